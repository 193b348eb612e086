_target_: itsqp_exp.solvers.scipy_baselines.TrustConstr
batch: 1 # samples in each gradient and value
