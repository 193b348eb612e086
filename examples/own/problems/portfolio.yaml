# @package _global_
noise: 0.0 # the problem brings its own randomness
problems:
  _target_: portfolio.portfolio
  assets: 5
