# @package _global_
# How often the error bars of `minimize` cover the solution, on small problems with equalities, inequalities and bounds.
defaults:
  - override /solver: auto
study: coverage
report: true
early_stop: false
error_bars: true
problems:
  name: small
  rule: [cutest, inequalities, bounds]
  max_n: 3
  max_m: 2
  redundant: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise: 1e-4,1e-2
      seed: range(5)
