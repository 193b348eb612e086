# @package _global_
# The leaderboard's first stage: each rival's grid, with both finishes, on a seed that is not reported.
# Scaling helps most methods, so it gets the finer grid.
study: tuning
early_stop: false
sample_budget: 10000
seed: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise: 1e-4,1e-3,1e-2,1e-1
      finish: own,average
      scale: true
    grids:
      - { solver: "itsqp,itsqp_inexact,tssqp", beta: "3e-4,1e-3,3e-3,1e-2,3e-2,1e-1" }
      - { solver: "itsqp,itsqp_inexact,tssqp", beta: "1e-3,1e-2", scale: false }
      - { solver: "ssqp,ssqpl,adswitch", beta: "1e-3,3e-3,1e-2,3e-2,1e-1,3e-1,1,3,10" }
      - { solver: "ssqp,ssqpl,adswitch", beta: "1e-2,1e-1,1,10", scale: false }
      - { solver: trust_region, beta: "1,3,10,30,100" }
      - { solver: trust_region, beta: "1,10", scale: false }
      - { solver: trust_region, beta: "10,100,1000", solver.decay: "0.6,0.8" }
      # solver.dual_step is rho / b, so these are rho = 1e-4 b, 0.1 b and b; the first is b / K.
      - { solver: spd, beta: "1e-4,1e-3,1e-2,1e-1", solver.b: "1,10,100", solver.dual_step: "1e-4,0.1,1" }
      - solver: mlalm
        beta: 1e-4,1e-3,1e-2,1e-1
        solver.b: 1,10,100
        solver.dual_step: 1e-4,0.1,1
        solver.a: 0.01,0.1,0.5
      - { solver: "spd,mlalm", beta: "1e-3,1e-2,1e-1", solver.b: "1,10", scale: false }
      - solver: ssl_alm
        beta: 1e-4,1e-3,1e-2,1e-1
        solver.rho: 0.01,0.1,1,10
        solver.eta: 0.05,0.5
        solver.mu: 0,2
      - { solver: nupi, beta: "1e-4,1e-3,1e-2,1e-1", solver.ki: "0.01,0.1,1", solver.kp: "0.1,1,10" }
      - { solver: sqp_al, solver.max_batch: "1,3,10,30,100,1000", scale: "true,false" }
      - { solver: "slsqp,trust_constr", solver.batch: "10,100", scale: false }
      - { solver: "slsqp,trust_constr", solver.batch: "100,300", solver.restart: true }
      - { solver: auto, solver.averaging: adaptive, finish: own, scale: false } # its one setting
