_target_: hydra_plugins.itsqp_sweeper.sweeper.ResumingSweeper
params: null # axes that all grids share, as {key: "a,b"}
grids: null # a list of further sets of axes; the sweep is their union
jobs_per_task: null # jobs in one task of the launcher; chosen from the sweep's size by default
