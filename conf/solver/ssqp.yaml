_target_: itsqp_exp.solvers.ssqp.Ssqp
beta: 1.0
omega: 1e4 # trust radius of the normal step, over |J'c|
normal: dogleg # cauchy, dogleg or steihaug
tangential: exact # exact or minres
gamma_r: 1e-2 # Termination Test 1: |Ju| <= gamma_r beta
gamma_rho: 1.0 # and |Hu + J'y + g + Hv| <= gamma_rho beta
cg_tolerance: 1e-6 # relative residual that ends Steihaug's iteration
minres_iterations: null # the cap; null is 5 (n + m)
tau0: 0.1 # the merit parameter's start
xi: 1.0
sigma: 0.1
eps: 1e-2
chi: 0.1
eta: 0.5
theta: 1e4
lipschitz_gradient: null # null estimates it
lipschitz_jacobian: null # null estimates it
lipschitz_period: 100 # iterations between estimates
lipschitz_search: power # how L is estimated: by power iteration, or along random directions
max_alpha: 1.0 # the largest step size
