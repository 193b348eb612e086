# @package _global_
# The paper's section 5: 900 jobs.
study: paper
report: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: itsqp,ssqp,ssqpl
      noise: 1e-4,1e-3,1e-2,1e-1
      beta: 1e-4,1e-3,1e-2,1e-1,1
      seed: range(15)
