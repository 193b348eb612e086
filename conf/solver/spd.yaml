_target_: itsqp_exp.solvers.primal_dual.Spd
beta: 1e-3
b: 10.0
dual_step: 0.1 # rho over b
