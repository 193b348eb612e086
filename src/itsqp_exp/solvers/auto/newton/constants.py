"""The constants of the Newton algorithm, by the file that uses them.

Lengths are in scaled variables. A noise threshold is a number of standard deviations. Values with no derivation were
chosen on the development halves of the CUTEst sets.
"""

# algorithm.py
CORRECTION_CUT = 0.4  # A step whose second-order correction fails is cut to this share,
CORRECTION_CUTS = 25  # so many times, which covers ten orders of magnitude.
STALLED_RADIUS = 1e-7  # At so small a radius, the constraints are suspected of being degenerate.

# batch.py
NOISE_PAIRS = 12  # Pairs of samples from which one batch makes draws of the noise.
INITIAL_SHARE = 0.04  # The most of the budget that is spent at x0, where samples only show the noise.

# differences.py
SIGNAL_TO_NOISE = 10.0  # A difference should change the gradient by this many times the noise;
SIGNAL_TO_ROUNDING = 1e6  # or, without noise, by this many times the rounding error.
SHORTEST_INTERVAL = 1e-8  # About the root of the machine's precision, as usual for forward differences.
LONGEST_EXACT_INTERVAL = 1e-4  # Without noise a longer one only adds truncation error.
ALLOWED_INTERVAL = 0.1  # With noise an interval may be this long, however small the trust region.
INTERVAL_TRIALS = 6  # Each costs as many samples as a direction does.
UNDEFINED_INTERVAL_CUT = 0.1  # The factor on an interval that has left the domain.
# A central difference is too long if its second difference exceeds both this many times the wanted change,
NONLINEARITY = 3.0
NONLINEAR_SHARE = 0.2  # and this share of its first difference.
DEEPEST_INTERVAL_CUT = 0.03  # The second difference need not be quadratic, so a cut by its root is limited.
WEAK_SIGNAL = 0.2  # It is too short if it shows less than this share of the wanted change,
INTERVAL_GROWTH = 10.0  # and then grows by this factor.
TIE_BREAK = 1e-12  # Of the largest curvature: sets equal eigenvalues apart, so that rounding does not order them.
ZERO_CURVATURE = 1e-14  # Of the largest curvature: the rounding error of an eigenvalue.

# eigenvalues.py
EIGENVALUE_SPREAD = 2.0**0.5  # Symmetric noise moves eigenvalues by this times the norm of a row's errors.
UNCERTAIN_EIGENVALUE = 3.0  # An eigenvalue within this many spreads of zero may be all noise.
NEGATIVE_EIGENVALUE = 5.0  # Standard errors. A step along a false negative curvature is costly, so the test is strict;
NEGLIGIBLE_EIGENVALUE = 1e-6  # and it must exceed this share of the largest, which truncation error may explain.
LEAST_NORMAL_CURVATURE = 1e-9  # Of the largest curvature, off the null space. It bounds the condition of B.

# gradient.py
RECENCY = 0.15  # A sample's weight grows as this power of its place, so that early bias fades at 2% more variance.
GRADIENT_ROUNDING = 1e-15  # The relative error of a gradient's terms.

# hessian.py
CHOLESKY_SHIFT = 1e-14  # Of the diagonal, so that rounding error cannot break the factorization.
POWELL_DAMPING = 0.2  # Powell's value: an update lowers the curvature along its step to at most this share.

# model.py
SIGNIFICANT = 2.0  # A predicted decrease is significant at this many standard deviations.
SADDLE_SLOPE = (
    0.1  # Negative curvature is followed where the slope is below this share of what it adds over the radius.
)
UNCERTAINTY_BOUND = 2.0  # Standard errors. Curvature this far beyond what a step has met is not there;
EVIDENT_CURVATURE = 6.0  # and curvature of this many is measured, even if the uncertainty would explain it.
MILD_MISFIT = 100.0  # A larger misfit comes from a long step, not from a random walk along a flat direction.
FORGETTING = 1.5  # A misfit counts this many times against the average, since it shows only the bias that is left.
RESET_RADIUS = 1e-3  # After B has been discarded, the first steps are short.
LARGEST_SCALE = 1e150  # The square of a larger one overflows.

# noise.py
NOISE_MEMORY = 60.0  # The most samples that earlier batches count for, since the variance changes with x.
NOISE_DRAWS = 32  # Draws of the noise that are kept. They give a standard deviation to 12%.
NOISE_DROP = 0.05  # A batch whose variance is below this share of the estimate shows that the noise has fallen,
NOISE_DROP_BATCH = 5  # if it has this many samples.
NEGLIGIBLE = 1e-9  # An entry below this share of the largest is a rounded zero.

# null_space.py
INDEPENDENT_ROW = 1e-7  # A row of length 1 that is this far from the span of the others takes a dimension away.

# point.py
INFEASIBLE = 1e-6  # A point further than this from the constraints is infeasible.

# proximal.py
PROXIMAL_DISTANCE = 0.5  # Where f is flat, the noise of the average moves each variable by about this.
LEAST_PROXIMAL_DISTANCE = 1e-4  # So that the point can always move.
PROXIMAL_CUT = 0.7  # The distance becomes this share of one at which the gradient proved nonlinear,
DEEPEST_PROXIMAL_CUT = 0.3  # but at least this share of itself, since that proof is noisy.
PROXIMAL_GROWTH = 1.2  # It recovers by this factor with each significant step.
LOW_NOISE = 0.4  # A direction has low noise below this share of what independent entries would give it.
LEAST_PROXIMAL_SHARE = 1e-5  # It keeps at least this share of its proximal term, which thus stays definite.

# relaxation.py
DEGENERATE_MULTIPLIER = 1e6  # A row is degenerate if its multiplier times its size exceeds the gradient by this factor.
RELAXATION = 1e-10  # Its margin is this share of its size: far above rounding, far below any test for feasibility.
FIRST_HOMOTOPY_STEP = 0.5  # The share of the violation that a homotopy removes at first,
HOMOTOPY_GROWTH, HOMOTOPY_CUT = 2.0, 0.25  # its factors after a success and a failure,
LEAST_HOMOTOPY_STEP = 1e-9  # and its least value.

# restoration.py
FIRST_RESTORATION_STEPS, CORRECTION_STEPS, LAST_RESTORATION_STEPS = 200, 10, 100  # Caps; they cost no samples.
LOWER_VIOLATION = 0.9  # A violation counts as lowered at this share.
EQUAL_VIOLATION = 1.001  # And as unchanged up to this factor, so that a step can move along a set of least violation.
ON_CONSTRAINTS = 1e-12  # A correction has succeeded at this distance.
CORRECTION_ROUNDS = 5  # With an inexact Jacobian convergence is linear, and a correction may take this many rounds,
CORRECTION_RATE = 0.01  # while each leaves less than this share.
LONGEST_CORRECTION = 0.5  # Of its step. Beyond that, the linearization has said little about where the step ends.
ROW_CURVATURE_STEP = 0.01  # A row's size includes its curvature, measured over this distance.

# sample_size.py
LEAST_BATCH = 2.0  # Two samples show the noise.
BATCH_SHARE = 0.125  # A batch within the noise is this share of the average's samples,
BATCH_SHARE_BY_DIMENSION = 2.0  # or this over the null space's dimension if less: many directions need many steps.
FEWEST_BATCHES = 32.0  # The budget holds at least this many batches,
FEWEST_LEAST_BATCHES = 100.0  # and this many of the least size.
BATCH_CUT = 0.7  # Batches shrink by this factor while steps are significant.
UNCERTAINTY_WEIGHT = 2.0  # Steps stay stable up to twice this many times the uncertain curvature.
DIFFERENCE_SHARE = 0.1  # Differences spend this share of the average's samples on each side,
AFFORDABLE_SHARE = 0.25  # and at most this share of the samples that are left.
REMEASURE_GROWTH = 4.0  # A consistent model gets a new Hessian when its samples have grown by this factor,
LAST_REMEASURE = 0.1  # up to this share of the budget.
# The same three where the curvature along a direction of low noise is uncertain. That takes several rounds to measure.
LOW_NOISE_DIFFERENCE_SHARE, LOW_NOISE_REMEASURE_GROWTH, LOW_NOISE_LAST_REMEASURE = 0.2, 1.5, 0.3

# scaling.py
# Without noise, a scale lies this far from the typical entry of x0 to its own, in logarithms: an entry may be small
# because of its unit, or because it is near zero.
OWN_ENTRY_WEIGHT = 0.5
NEAR_ZERO_SCALE = 1e-3  # The least scale of a variable that may not cross zero, over its magnitude when that is found.
NARROWEST_SCALE = 1e-6  # Close bounds shrink a scale to at least this share.
LEAST_NOISE_SHARE = 0.1  # Of the typical noise, so that one quiet entry does not dominate every test.
EQUILIBRATION_SWEEPS = 4  # Geometric scaling of a matrix gains little from more.
RESCALE_RATIO = 30.0  # Scales that x0 = 0 left arbitrary are raised once most variables are this many times as large.

# starts.py
RESTART_DISTANCES = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 0.03, 0.3, 3.0)  # From x0: near ones first, to keep its minimum.

# subproblem.py
RADIUS_TOLERANCE = 1.3  # A step may exceed the radius by this factor, which saves factorizations.
SHIFT_TRIALS = 12  # Each at least doubles the shift.
SHIFT_DECAY = 0.1  # The shift starts at this share of the last step's, or its square after a short step,
LEAST_SHIFT = 1e-10  # and never below this share of the gradient over the radius.
KEPT_MULTIPLIER = 1e3  # An inequality keeps this many times the reduced gradient of its multiplier, to stay active,
LEAST_KEPT_MULTIPLIER = 1e-6  # and at least this share.
HOMOTOPY_RADIUS = 5.0  # A step that must meet the constraints may be this many times as long as the way to them.

# termination.py
ZERO_STEP = 1e-11  # A step that moves nothing.
TINY_STEP = 1e-9  # So short a step at a large gradient has stalled.
# A run ends after this many steps in a row that promise less than this share of the terms of g'x, as on a set of minima
# with differenced gradients.
IDLE_STEPS, IDLE_DECREASE = 100, 1e-14
NEW_POINT = 1e-7  # After a longer step, the point needs another check for negative curvature.
LARGE_GRADIENT = 10.0  # A reduced gradient is large at this many standard deviations,
LARGE_GRADIENT_SHARE = 1e-3  # and at this share of the whole gradient.
STALL_CONFIRMATIONS = 100  # Equal samples that end a run at such a gradient, which is often due to noise not yet seen.
HESSIAN_RESET_STEP, MAX_HESSIAN_RESETS = 1e-20, 20  # So short a step at such a gradient shows that B has blown up.
HALF_WIDTH = 2.5  # Of a 95% interval, in standard errors, with room for the error of that estimate.
UNMEASURED_SHARE = 0.1  # `tol` stops a run only if less of the curvature than this is uncertain or added,
LEAST_AVERAGED = 30.0  # and the average has this many samples, so that its variance can be believed.

# trust_region.py
CONSISTENT = 3.0  # A gradient within this many standard deviations of the prediction agrees with it.
CLEAR_MISFIT = 4.0  # A misfit this large says something about the curvature.
ACCURATE = 0.1  # B needs no new differences while it predicts the gradient to this share.
# The usual thresholds on the ratio of actual to predicted decrease: to accept, to keep the radius, and to enlarge it.
ACCEPTABLE_RATIO, FAIR_RATIO, GOOD_RATIO = 0.05, 0.25, 0.7
MIN_SECANT_RATIO = -100.0  # Below this, f is far from quadratic along the step, which is no use as a secant.
# The radius over the last step's length: after a rejected step, a poor one and a good one.
REJECTED_FACTOR, POOR_FACTOR, RADIUS_GROWTH = 0.3, 0.5, 2.5
FIRST_RADIUS, MAX_RADIUS = 0.3, 1e3  # The first is for each variable.
DEEPEST_NOISY_CUT = 0.3  # One noisy test leaves at least this share of the radius.
MIN_RADIUS, MIN_NOISY_RADIUS = 1e-14, 1e-10  # Near rounding error; with noise no shorter step can be judged.
