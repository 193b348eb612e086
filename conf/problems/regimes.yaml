# One small problem three times: with LICQ, with a repeated constraint, and with no feasible point.
_target_: itsqp_exp.applications.regimes.problems
