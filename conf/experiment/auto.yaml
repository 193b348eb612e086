# @package _global_
# The tuning-free method on fresh seeds: by noise, budget, size and units, and with each ingredient removed.
study: auto
report: true
early_stop: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: auto
      noise: 1e-4,1e-3,1e-2,1e-1
      seed: 200,201
    grids:
      - { noise: "0,1e-4,1e-3,1e-2,1e-1" }
      - { problems: "cutest_redundant,cutest_large" }
      - { objective_factor: "1e-3,1e3" }
      - { constraint_factor: "1e-3,1e3" }
      - { iterations: "100,1000", noise: "0,1e-4,1e-3,1e-2,1e-1" }
      - { noise: "0,1e-4,1e-1", solver.stability: false }
      - { noise: "0,1e-4,1e-1", solver.momentum: false }
      - { noise: "0,1e-4,1e-1", solver.dogleg: false }
      - { noise: "0,1e-4,1e-1", solver.averaging: "half,none" }
