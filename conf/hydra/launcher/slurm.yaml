# Needs the extra `slurm`. Any key of Hydra's submitit launcher can be set, such as hydra.launcher.partition.
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 1
mem_gb: 2
max_num_timeout: 3 # a task that runs out of time is queued again, and skips its finished jobs
