# @package _global_
# The first stage of the leaderboard with limits: each rival's grid, on a third of the development half of each set.
study: tuning
early_stop: false
sample_budget: 10000
seed: 100
scale: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problems: cutest_inequalities,cutest_bounds
      problems.half: development
      problems.max_n: 50
      problems.every: 3
      noise: 1e-2
      finish: own,average
    grids:
      - { solver: itsqp, beta: "3e-4,1e-3,3e-3,1e-2,3e-2,1e-1,3e-1" }
      - { solver: "ssqp,ssqpl", beta: "3e-3,1e-2,3e-2,1e-1,3e-1,1,3,10,30" }
      # solver.dual_step is rho / b, at most 1. With bounds alone, neither it nor b has an effect.
      - solver: spd,mlalm
        problems: cutest_inequalities
        beta: 1e-3,3e-3,1e-2,3e-2,1e-1
        solver.b: 0.01,0.1,1,10
        solver.dual_step: 0.01,0.1,1
      - solver: mlalm
        problems: cutest_inequalities
        beta: 1e-3,3e-3,1e-2,3e-2,1e-1
        solver.b: 0.1,1
        solver.a: 1e-4,1e-3,1e-2,0.5
      - { solver: spd, problems: cutest_bounds, beta: "3e-4,1e-3,3e-3,1e-2,3e-2,1e-1,3e-1", solver.b: 10 }
      - solver: mlalm
        problems: cutest_bounds
        beta: 3e-4,1e-3,3e-3,1e-2,3e-2,1e-1,3e-1
        solver.a: 1e-4,1e-3,1e-2,0.1,0.5
      - solver: ssl_alm
        problems: cutest_inequalities
        beta: 1e-3,3e-3,1e-2,3e-2,1e-1
        solver.rho: 0.1,1,10
        solver.eta: 0.05,0.5
        solver.mu: 0,2
      - { solver: nupi, problems: cutest_inequalities, beta: "1e-3,3e-3,1e-2,3e-2,1e-1", solver.ki: "0.01,0.1,1", solver.kp: "0.1,1,10" }
      - { solver: "ssl_alm,nupi", problems: cutest_bounds, beta: "3e-4,1e-3,3e-3,1e-2,3e-2,1e-1,3e-1" }
      - { solver: "slsqp,trust_constr", solver.batch: "100,300,1000", solver.restart: "true,false" }
      - { solver: "slsqp,trust_constr", solver.batch: 30, solver.restart: true }
