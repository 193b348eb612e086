# @package _global_
# Control of a Poisson equation toward a random target.
noise: 0.0 # the problems bring their own randomness
problems:
  _target_: itsqp_exp.applications.control.problems
  meshes: [8, 16]
  cubic: 0.0
  matrix_free: false
  max_control: null # a bound on the size of the control at each point
