# @package _global_
# The comparison at the published betas, with one of our own choices changed at a time.
study: sensitivity
report: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise: 1e-4,1e-3,1e-2,1e-1
      seed: 0,1
    grids:
      - { solver: "itsqp,ssqp,ssqpl", scale: "false,true" }
      - { solver: "itsqp,ssqp,ssqpl", solver.omega: "1e2,1e6" }
      - { solver: "itsqp,ssqp,ssqpl", solver.normal: cauchy }
      - { solver: itsqp, solver.nu: "0.1,10" }
      - { solver: itsqp, solver.theta: 100 }
      - { solver: itsqp, solver.xi: 0.1 }
      - { solver: itsqp, solver.rho: 0.9 }
      - { solver: itsqp, solver.q: 10 }
      - { solver: itsqp, solver.alpha_rule: adagrad }
      - { solver: "ssqp,ssqpl", solver.lipschitz_period: "10,10000" }
      - { solver: "ssqp,ssqpl", solver.lipschitz_search: random }
      - { solver: "ssqp,ssqpl", solver.max_alpha: 1e9 }
