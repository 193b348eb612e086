# @package _global_
# Every method at the best setting that +experiment=tuning found for each finish, at equal gradient samples.
study: leaderboard
report: true
tuned_on: tuning
tune_scale: true
early_stop: false
sample_budget: 10000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise: 1e-4,1e-3,1e-2,1e-1
      seed: range(3)
      finish: own,average
    grids:
      - solver: itsqp,itsqp_inexact,tssqp,ssqp,ssqpl,spd,mlalm,ssl_alm,nupi,sqp_al,trust_region,adswitch,slsqp,trust_constr
      - { solver: auto, finish: own } # It averages by itself.
      # At the budget that its authors allow it, with their cap on the batch.
      - { solver: sqp_al, solver.max_batch: 100000, sample_budget: 10000000, tuned_on: "null" }
