_target_: itsqp_exp.solvers.trust_region.TrustRegion
beta: 1.0
zeta: 10.0
delta: 10.0
mu: 1.0
beta_max: 1.0
lipschitz_gradient: null # null estimates it
lipschitz_jacobian: null # null estimates it
lipschitz_period: 100 # iterations between estimates
lipschitz_search: power # how L is estimated: by power iteration, or along random directions
decay: 0.0 # beta is divided by (k + 1) to this power
