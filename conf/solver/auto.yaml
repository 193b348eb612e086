_target_: itsqp_exp.solvers.auto.Auto
metric: by_size # by_size, learned, diagonal or none
tol: 0.0 # With noise, stop once each entry is this certain; 0 uses the whole budget.
confirmations: 3 # Equal samples after which the Newton algorithm takes a problem to have no noise, and stops.
without: nothing # Heuristics to switch off, such as bfgs_updates+forgetting. docs/auto.md lists them.
# These belong to the gradient algorithms. With metric=by_size, changing one selects them.
beta: 1.0
stability: true
momentum: true
dogleg: true
averaging: adaptive # adaptive, half or none
