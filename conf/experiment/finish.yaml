# @package _global_
# The paper's three solvers at their published betas, judged on final points, with and without the averaged finish.
study: finish
report: true
early_stop: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: itsqp,ssqp,ssqpl
      noise: 1e-4,1e-3,1e-2,1e-1
      finish: own,average
      seed: range(3)
