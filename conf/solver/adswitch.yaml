_target_: itsqp_exp.solvers.adswitch.Adswitch
beta: 1.0
switch: 1e-2
offset: 1e-5
damping: 1e-5
armijo: 1e-4
