_target_: itsqp_exp.solvers.ssl_alm.SslAlm
beta: 0.01
rho: 1.0 # the penalty
eta: 0.05 # the dual step
mu: 2.0 # the pull toward z
b: 0.5 # the share of the way that z moves toward x
