defaults:
  - itsqp
  - _self_

_target_: itsqp_exp.solvers.itsqp.ItsqpInexact
normal: steihaug
tangential: minres
