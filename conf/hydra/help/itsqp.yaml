app_name: itsqp_exp
header: ""
footer: ""
template: |
  python -m itsqp_exp [-m] [+experiment=NAME] KEY=VALUE ...

  Runs one solver on a set of problems, writes Parquet files and logs them to MLflow.
  With -m, a list of values is swept on all cores. Jobs that are already done are skipped.

  Examples:
    python -m itsqp_exp solver=ssqp noise=1e-4 'problems.names=[HS46,BT11]'
    python -m itsqp_exp -m solver=itsqp,ssqp,ssqpl noise=1e-4,1e-1 'seed=range(3)'
    python -m itsqp_exp -m problems=smoke 'beta=geomspace(1e-4,1,5)'
    python -m itsqp_exp solver.alpha_rule=fixed solver.nu=0.5 problems=smoke trace=all
    python -m itsqp_exp -m +experiment=paper seed=0,1

  Config groups:
  $APP_CONFIG_GROUPS
  Keys, with their defaults:
    solver=itsqp            the method; its parameters are solver.NAME (list them with --cfg job)
    problems=cutest         the problem set
      problems.names        problems by name instead: [HS46,DTOC1L:50], where :50 picks a size
      problems.file         the same from a text or CSV file
      problems.max_n        only problems up to this size; also min_n, min_m, max_m, kind=linear|nonlinear
      problems.half         development or unseen: every other problem, in sorted order
      problems.every        3 keeps every third of the problems that are left
      problems.backend      s2mpj, or pycutest for Fortran CUTEst
      problems._target_     module.function that returns your own Problem, or a list of them
    noise=1e-2              the variance of the gradient noise; 0 is allowed
    noise_model=gaussian    or correlated, relative, heavy_tailed
    constraint_noise=0      the variance of the noise in constraint values and Jacobians
    beta                    the step size; by default the solver's
    seed=0                  with the problem's name, it fixes the noise
    iterations=10000        the budget
    sample_budget           a budget in gradient samples instead
    early_stop=true         stop at infeasibility <= 1e-6 and KKT error <= 1e-4, as the paper does
    scale=false             scale f and each constraint by its gradient at x0
    finish=own              average ends any method at the mean of its last iterates, pulled onto the constraints
    objective_factor=1      multiply the objective and its noise; errors stay in the original units
    constraint_factor=1     likewise for every other constraint
    variable_factor=1       multiply each variable by its own factor, between this and its inverse
    trace=log               keep about 40 log-spaced iterates; trace=all keeps every one
    error_bars=false        give final points the verdict and the intervals of minimize, and score them
    diagnostics=false       keep the running means that the paper's theorems bound
    estimate_batch=2000     samples for the KKT error of a problem with no true gradient
    compiled=true           false runs methods as plain Python, where print and breakpoint() work
    study=default           a label; the report treats each study by itself
    tuned_on                take beta and the solver's options from the best run of that study
    tune_scale=false        take scale from that run as well
    tuned_on_part=false     let that run be on another selection from the same problem set
    output_dir=outputs      holds results, MLflow's store, Hydra's logs and figures
    force=false             run finished jobs again
    report=false            draw the figures when the sweep ends
    tracking.uri            an MLflow store; by default MLFLOW_TRACKING_URI, else SQLite in output_dir
    tracking.enabled=true   tracking.experiment=itsqp_exp
    hydra.launcher.n_jobs   the number of workers; all cores by default
    hydra/launcher=slurm    run on a Slurm cluster

  Then: python -m itsqp_exp.analysis draws the figures, and python -m itsqp_exp.tracking ui opens MLflow.
  --config-dir DIR adds your own configs; --hydra-help lists Hydra's flags.
