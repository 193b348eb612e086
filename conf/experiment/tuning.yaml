# @package _global_
# The leaderboard's first stage: each rival's grid, on a seed that is not reported.
study: tuning
early_stop: false
sample_budget: 10000
seed: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise: 1e-4,1e-3,1e-2,1e-1
    grids:
      - solver: itsqp,itsqp_inexact,tssqp,ssqp,ssqpl,trust_region,adswitch
        beta: 1e-5,1e-4,1e-3,1e-2,1e-1,1,10
      # solver.dual_step is rho / b, so these are rho = 1e-4 b, 0.1 b and b; the first is b / K.
      - { solver: spd, beta: "1e-5,1e-4,1e-3,1e-2,1e-1", solver.b: "1,10,100", solver.dual_step: "1e-4,0.1,1" }
      - solver: mlalm
        beta: 1e-5,1e-4,1e-3,1e-2,1e-1
        solver.b: 1,10,100
        solver.dual_step: 1e-4,0.1,1
        solver.a: 0.01,0.1,0.5
      - { solver: sqp_al, solver.max_batch: "1,10,100,1000,100000" }
      - { solver: "slsqp,trust_constr", solver.batch: "1,10,100,1000" }
      - { solver: auto, solver.averaging: adaptive } # its one setting
