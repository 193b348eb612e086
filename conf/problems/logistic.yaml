# @package _global_
# Constrained logistic regression with minibatches; needs the extra `applications`.
noise: 0.0 # the problems bring their own randomness
problems:
  _target_: itsqp_exp.applications.logistic.problems
  datasets: [breast_cancer, wine, digits]
  batch: 16
