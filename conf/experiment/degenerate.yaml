# @package _global_
# The paper's comparison where LICQ fails, and on systems of equations.
study: degenerate
report: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: itsqp,ssqp,ssqpl
    grids:
      - { problems: cutest_redundant, noise: "1e-4,1e-3,1e-2,1e-1", seed: "0,1" }
      - { problems: cutest_equations, noise: "1e-4,1e-1" }
