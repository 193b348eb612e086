# @package _global_
# Each method that takes limits, at the settings that +experiment=tuning_limits found, on each half of each set.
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
      problems: cutest_inequalities,cutest_bounds
      problems.half: development,unseen
      problems.max_n: 50 # Nine tenths of the rivals' time on the whole sets would go to the larger problems.
      noise: 1e-2
      finish: own,average
    grids:
      - { solver: "itsqp,ssqp,ssqpl,spd,mlalm,ssl_alm,nupi,slsqp,trust_constr", scale: true }
      - { solver: auto, finish: own, tuned_on: "null", solver.averaging: adaptive } # its one setting
