"""The constants of the scaled gradient algorithm, by the file that uses them.

Those of its step sizes are in `shared/step_sizes.py`. Values with no derivation were chosen on development problems.
"""

# algorithm.py
RESCALING = 0.3  # New scales are taken once the logarithm of one has changed this much, since that restarts the steps.
PERTURBATION = 1e-6  # x0 moves at random by this share of itself, which takes it off a maximum or a saddle.
CORRECTION_STEPS = 2  # Up to this many normal steps follow a step
UNCORRECTED_DRIFT = 0.01  # that ends further from the constraints than this share of its length.
ROUNDING = 1e-14  # The share of a step, or of x, by which it may miss a bound.
BACKTRACK, MAX_BACKTRACKS = 0.25, 30  # From a point where a function is not finite, down to rounding error.
# A step also backtracks, a few times, from a gradient this many times the largest of late, which fades by the second
# number. One such gradient would ruin the step size.
GRADIENT_JUMP, GRADIENT_MEMORY, JUMP_BACKTRACKS = 30.0, 0.99, 4

# equilibration.py
ROUND_SIZES = (4, 4, 4, 4, 4, 4, 8, 8, 16)  # Samples. Early rounds are small, since they only find orders of magnitude.
LATER_ROUNDS = 2  # The first equilibration takes all rounds, and the later ones the last two.
BUDGET_SHARE = 0.25  # That the first may take. It leaves out rounds to fit.
SPACING = 2.0  # The next begins at this many times the step at which the last one ended, until half of the budget.
# The perturbations, as a share of a typical entry. While the scales are unknown they are smaller, and grow by the
# factor in each of the first rounds.
SAMPLING_RADIUS, RADIUS_GROWTH, NARROW_ROUNDS = 0.03, 5.0, 4
MAX_FAILURES = 6  # An equilibration ends after this many points where a function is not finite.
LINEAR_SLOPE = 0.1  # An entry that is linear counts as if it changed by this share over a typical distance.
LARGEST_CHANGE = 4.0  # Of a scale's logarithm, in one round.
SAMPLING_ERROR = 0.5  # Of that change, times the root of the round's samples.
CONSTANT_ENTRY = 1e-12  # An entry that varies by less than this share of itself is constant.
COLUMN_PRODUCTS, COLUMN_ERROR = 8, 0.5  # Products that estimate the columns' norms, and the error of their logarithms.

# given_hessian.py
MAX_WORKING_SETS = 10  # Tried for one direction. The method can cycle.

# momentum.py
CARRIED_SHARE = 0.5  # A constraint carries at most this share of the multiplier that noise alone would have built up.
RESTART_AGREEMENT = 0.8  # Uphill momentum restarts if successive gradients agree this well, so noise is not the cause.
TEST_STEP = 1e-3  # Of |x|: the step that finds the working set and the multipliers.
FIRST_STEP = 0.5  # In new scales, the step size starts at this over the typical curvature at most.
LEAST_SLOPE, SMALL = 1e-8, 1e-100  # A projected gradient counts as at least this share of the whole, and this long.

# termination.py
STATIONARY_STEPS, STATIONARY_STEP = 10, 1e-13  # Without noise: this many steps in a row are below this share of x,
STATIONARY_GRADIENT = 1e-8  # and the projected gradient and the change in g below this share of the largest g.
VANISHED = 1e-3  # A point that shrinks to zero is measured against this share of its largest norm.
RANDOM_SCALING_QUANTILE = 6.747  # The 97.5% quantile of the statistic.
FIRST_WINDOW, WINDOW_GROWTH = 100, 1.5  # In steps. The quantile holds for long windows.
SETTLED = 0.1  # In a stationary window the gradients cancel: their sum has at most this share of the noise's variance.
