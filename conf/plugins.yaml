# Not in config.yaml, whose overrides would silently win over an experiment's.
defaults:
  - override /hydra/sweeper: resuming
  - override /hydra/launcher: joblib
  - override /hydra/help: itsqp
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none
