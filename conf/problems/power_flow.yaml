# @package _global_
# Stochastic AC optimal power flow, with its operating limits as penalties; needs the extra `applications`.
noise: 0.0 # the problems bring their own randomness
problems:
  _target_: itsqp_exp.applications.power_flow.problems
  buses: [14, 118]
