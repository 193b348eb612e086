defaults:
  - ssqp
  - _self_

_target_: itsqp_exp.solvers.ssqp.Ssqpl
