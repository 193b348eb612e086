"""The constants that sampled constraints add to those of the Newton algorithm, by the file that uses them.

Lengths are in scaled variables. Values with no derivation were chosen on the development half of `cutest`.
"""

# algorithm.py
SCREENING_SHARE = 8  # One in so many of a trial point's samples first shows whether it is on the constraints.
ALLOWED_DRIFT = 0.05  # It may be this share of its step away from them.
MAX_CORRECTIONS = 4  # Beyond that it is corrected, at most so many times.
NORMAL_RADIUS = 0.1  # A normal step may always be this long. A longer one is left to the feasibility phase.
LEAST_RADIUS = 1e-4  # Nor is the trust radius below a normal step's length: then the step is not what fails.
RESTORATION_PAUSE = 0.05  # Of the budget, between a feasibility phase that has failed and the next.
FINAL_RADIUS = 3.0  # In the final phase, a tangential step may be this many times the normal step that calls for it.
LEAST_BATCH_SHARE = 0.01  # Of the samples so far. The values need large batches even if the gradient has no noise.
FINAL_SHARE = 0.03  # The final phase takes at least this share of the budget,
VALUE_SHARE = 0.15  # and brings the samples behind each value up to this share, which puts it well within the target.

# feasibility.py
LEAST_BATCH, LARGEST_BATCH_SHARE = 3, 0.003  # A batch grows after each failure, up to this share of the budget.
PHASE_SHARE, ATTEMPT_SHARE = 0.25, 0.08  # Of the budget: the most for all attempts, and for one.
NEARLY_FEASIBLE = 1e-4  # A normal step this short is left to the main loop.
MAX_STALLS = 12  # An attempt ends after this many steps in a row
STALLED_GAIN = 1e-2  # that have each gained less than this share.
RADIUS_FACTOR = 2.0  # After a good step and a bad one.

# kalman.py
NOISE_MEMORY = 60.0  # The most samples that earlier batches count for, since a variance changes with x.
# A squared innovation exceeds its variance by the first factor rarely, and by the second never. Between them, a long
# mean is given up only if the move can explain the innovation: one false alarm would cost all its samples.
RARE_INNOVATION, IMPOSSIBLE_INNOVATION = 12.0, 36.0
ROW_CURVATURE = 3.0  # A row may miss its linearization by this many times its length, times the square of the move.
LARGEST_DRIFT = 3.0  # Variances of a row, for a move of length 1. A row far above its noise shows a change itself.
LONG_MEAN = 10.0  # A mean is long beside a batch that is this many times smaller.

# normal_step.py
CLEAR_VIOLATION = 4.0  # A violation of so many standard errors is real, and a constraint within them may be active.
NOISE_STEP = 0.1  # Normal steps are damped where the values' noise alone would move x by more than this.
FIRST_DAMPING, DAMPING_FACTOR, DAMPING_TRIALS = 1e-4, 4.0, 30  # As in Levenberg and Marquardt's method on exact values.
LEAST_DAMPING = 1e-6  # Keeps dependent exact rows solvable.
EXACT_ROW_DAMPING = 1e-3  # Exact rows get this share of the damping, so that no estimate pulls a point off them.
ROUNDING = 1e-11  # Of a distance.
