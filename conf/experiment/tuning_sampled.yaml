# @package _global_
# The first stage of the leaderboard with sampled constraints: each rival's grid, on a third of the problems.
study: tuning
early_stop: false
sample_budget: 10000
seed: 100
scale: true
finish: average
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problems.every: 3
      constraint_noise: 1e-4,1e-2
    grids:
      - { solver: "itsqp,itsqp_inexact,tssqp", beta: "3e-4,1e-3,3e-3,1e-2,3e-2,1e-1,3e-1" }
      - { solver: "ssqp,ssqpl,adswitch", beta: "1e-3,3e-3,1e-2,3e-2,1e-1,3e-1,1,3,10" }
      - { solver: trust_region, beta: "1,3,10,30,100,300" }
      - { solver: "spd,mlalm", beta: "1e-3,3e-3,1e-2,3e-2", solver.b: "0.01,0.03,0.1,0.3,1,3", solver.dual_step: "0.03,0.3,1" }
      - solver: ssl_alm
        beta: 1e-3,3e-3,1e-2,3e-2
        solver.rho: 0.003,0.01,0.03,0.1,0.3,1
        solver.eta: 0.01,0.05,0.25
        solver.mu: 0,2
      - { solver: nupi, beta: "1e-3,3e-3,1e-2,3e-2", solver.ki: "0.01,0.05,0.25", solver.kp: "0.03,0.1,0.3,1,3", solver.nu: "0,0.5" }
      - { solver: sqp_al, solver.max_batch: "1,3,10,100" }
