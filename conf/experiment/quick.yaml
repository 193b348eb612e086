# @package _global_
# A first look: the paper's three solvers at their published betas, on small problems.
study: quick
report: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: itsqp,ssqp,ssqpl
      problems: smoke
      noise: 1e-4,1e-3,1e-2,1e-1
      seed: range(3)
