# @package _global_
# Sampled constraints: auto beside each rival at the settings that +experiment=tuning_sampled found.
study: leaderboard
report: true
tuned_on: tuning
tuned_on_part: true
early_stop: false
sample_budget: 10000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      constraint_noise: 1e-4,1e-2
      seed: 200,201
    grids:
      - solver: itsqp,itsqp_inexact,tssqp,ssqp,ssqpl,adswitch,trust_region,spd,mlalm,ssl_alm,nupi,sqp_al
        scale: true
        finish: average
      - { solver: auto, problems: "cutest,cutest_redundant", tuned_on: "null" }
      # The paper's methods as published, and with a repeated constraint.
      - { solver: "itsqp,ssqp,ssqpl", problems: "cutest,cutest_redundant", tuned_on: "null" }
      - { solver: "itsqp,ssqp,ssqpl", problems: cutest_redundant, finish: average, tuned_on: "null" }
