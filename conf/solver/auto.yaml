_target_: itsqp_exp.solvers.auto.Auto
beta: 1.0
stability: true
momentum: true
dogleg: true
averaging: adaptive # adaptive, half or none
