# @package _global_
# `power_flow` with its voltage, generation and line limits as constraints; needs the extra `applications`.
noise: 0.0 # the problems bring their own randomness
problems:
  _target_: itsqp_exp.applications.power_flow.problems_with_limits
  buses: [14, 30, 118]
