# The defaults. `python -m itsqp_exp --help` and docs/configuration.md explain the keys.
defaults:
  - schema
  - plugins
  - _self_
  - solver: itsqp
  - problems: cutest

noise: 1e-2
noise_model: gaussian
constraint_noise: 0.0
beta: null # the solver's
seed: 0
iterations: 10000
sample_budget: null
early_stop: true
scale: false
finish: own
objective_factor: 1.0
constraint_factor: 1.0
variable_factor: 1.0
trace: log
diagnostics: false
error_bars: false
estimate_batch: 2000
compiled: true
study: default
tuned_on: null
tune_scale: false
tuned_on_part: false

problems:
  name: null
  rule: null
  members: null
  names: null
  file: null
  redundant: false
  backend: s2mpj
  _target_: null

output_dir: outputs
force: false
report: false
tracking:
  enabled: true
  uri: null
  experiment: itsqp_exp

hydra:
  output_subdir: null # The runner writes the config itself, without passwords.
  job:
    name: itsqp_exp
  run:
    dir: ${expanduser:${output_dir}}/hydra/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${expanduser:${output_dir}}/hydra/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ""
