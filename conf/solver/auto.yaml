_target_: itsqp_exp.solvers.auto.Auto
metric: by_size # by_size, learned, diagonal or none
tol: 0.0 # With noise, stop once each entry is this certain; 0 uses the whole budget.
confirmations: 3 # Equal samples after which the learned metric takes a problem to have no noise, and stops.
without: nothing # A part of the learned metric to leave out: units, surveys, secants, doubt, pool or margins.
# These belong to the first-order searches. With metric=by_size, changing one selects them.
beta: 1.0
stability: true
momentum: true
dogleg: true
averaging: adaptive # adaptive, half or none
