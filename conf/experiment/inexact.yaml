# @package _global_
# Accuracy against Jacobian products as Termination Test 1 is loosened, beside the exact method.
study: inexact
report: true
hydra:
  mode: MULTIRUN
  sweeper:
    grids:
      - solver: itsqp_inexact
        solver.gamma_r: 1e-4,1e-2,1,1e2
        solver.gamma_rho: 1e-2,1,1e2
      - solver: itsqp
