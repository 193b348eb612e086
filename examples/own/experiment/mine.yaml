# @package _global_
study: mine
report: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: itsqp,heavy_ball
      problems: smoke
      noise: 1e-4,1e-1
