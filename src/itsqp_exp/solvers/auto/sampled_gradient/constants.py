"""The constants of the sampled gradient algorithm. Those of its step sizes are in `shared/step_sizes.py`.

Values with no derivation were chosen on the development half of `cutest`.
"""

BATCH = 4  # Samples between two moves. Their variance shows the noise in J.
MEAN_WINDOWS = 4.0  # The means of c and J cover about the last 1 / this of the run, at most, since x moves.
JACOBIAN_CHANGE = 4.0  # A batch whose J is this many variances from the mean shows that J has changed.
# The projection's damping, for rows of length 1. Multipliers are residuals over its square, so it may not vanish.
LEAST_DAMPING, MOST_DAMPING = 1e-3, 1.0
# That damping over the noise left in the mean J: along the constraints, and toward them, where the same error would
# push each step the same way.
TANGENTIAL_DAMPING, NORMAL_DAMPING = 10.0, 60.0
FINAL_NEWTON_STEPS = 4  # On the exact rows, at the end. From a near point they reach rounding error.
BACKTRACK, MAX_BACKTRACKS = 0.25, 30  # From a point where a function is not finite, down to rounding error.
