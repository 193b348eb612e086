_target_: itsqp_exp.solvers.scipy_baselines.TrustConstr
batch: 1 # samples in each gradient and value
restart: false # begin again wherever SciPy gives up, until the budget is spent
keep_feasible: false # SciPy's option for bounds; no function is called outside them either way
