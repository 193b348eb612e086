_target_: itsqp_exp.solvers.nupi.Nupi
beta: 1e-3
ki: 0.1 # the integral gain, times the dual learning rate
kp: 1.0 # the proportional gain, likewise
nu: 0.0 # the memory of the average that the proportional part follows
