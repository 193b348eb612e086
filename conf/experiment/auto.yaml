# @package _global_
# The tuning-free method on fresh seeds: by noise, budget, size and units, and with each metric.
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
      - { noise: "0,1e-4,1e-3,1e-2,1e-1", variable_factor: 1e3 }
      - { problems: cutest_redundant }
      - { problems: cutest_large, seed: 200 }
      - { noise: "1e-4,1e-1", objective_factor: "1e-3,1e3" }
      - { noise: "1e-4,1e-1", constraint_factor: "1e-3,1e3" }
      - { noise: "0,1e-4,1e-1", iterations: "100,1000" }
      - { noise: "0,1e-4,1e-1", seed: 200, variable_factor: "1,1e3", solver.metric: "diagonal,none" }
