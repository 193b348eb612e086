_target_: itsqp_exp.solvers.itsqp.Itsqp
beta: 1e-3
omega: 1e4 # trust radius of the normal step, over |J'c|
normal: dogleg # cauchy, dogleg or steihaug
tangential: exact # exact or minres
gamma_r: 1e-2 # Termination Test 1: |Ju| <= gamma_r beta
gamma_rho: 1.0 # and |Hu + J'y + g + Hv| <= gamma_rho beta
cg_tolerance: 1e-6 # relative residual that ends Steihaug's iteration
minres_iterations: null # the cap; null is 5 (n + m)
beta_schedule: constant # constant, sqrt_budget or adagrad
alpha_rule: backtracking # backtracking, adagrad or fixed
nu: 1.0
theta: 1.0
xi: 1e-3
rho: 0.5
q: 1e-9 # start of the AdaGrad floor's accumulator
b0: 1.0 # start of the adagrad beta schedule
