# @package _global_
# The theorems' setting: beta = eta / sqrt(K) with eta = 1, and a fixed alpha.
study: rates
report: true
diagnostics: true
early_stop: false
beta: 1.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problems: regimes
      seed: range(10)
    grids:
      - solver: itsqp,itsqp_inexact
        solver.beta_schedule: sqrt_budget
        solver.alpha_rule: fixed
        solver.nu: 0.5
        iterations: 100,1000,10000,100000,1000000
      # SSQP has no schedule, so its beta is written out.
      - { solver: ssqp, iterations: 100, beta: 0.1 }
      - { solver: ssqp, iterations: 1000, beta: 0.0316227766 }
      - { solver: ssqp, iterations: 10000, beta: 0.01 }
      - { solver: ssqp, iterations: 100000, beta: 0.00316227766 }
      - { solver: ssqp, iterations: 1000000, beta: 0.001 }
