"""The averaged finish for equalities alone."""

import numpy as np

from itsqp_exp.linalg.vectors import dot, fill, scaled
from itsqp_exp.native.record import Vector, jitable
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.average import Average, WindowSums
from itsqp_exp.solvers.shared.damped_newton import DampedNewton
from itsqp_exp.solvers.shared.gradient_variance import GradientVariance


@jitable
def steepest_descent(it: Iterate, g: Vector, u: Vector) -> Vector:
    """u = -P g."""
    scaled(-1.0, it.J.project(g, u), u)
    return fill(0.0, u) if dot(u, u) < 1e-28 * dot(g, g) else u  # Rounding error is no direction.


class EqualityAverage(Average):
    """The sums hold projected gradients u. `averaging` is as in `Auto`."""

    def __init__(self, it: Iterate, averaging: str = "adaptive", restoration: DampedNewton | None = None) -> None:
        super().__init__()
        self.sums, self.noise = WindowSums(it.n, it.budget, averaging), GradientVariance(it.n)
        self.averaging, self.restoration, self.work = averaging, restoration or DampedNewton(it, True), np.zeros(it.n)

    def add(self, it: Iterate, x: Vector, g: Vector, spent: int) -> None:
        self.add_direction(x, steepest_descent(it, g, self.work), spent)

    def add_direction(self, x: Vector, u: Vector, spent: int) -> None:
        """For a method that has projected its gradient already."""
        self.noise.observe(u, self.sums.count)
        self.sums.add(x, u, spent)

    def finish(self, it: Iterate) -> None:
        """On a quadratic, the gradient at a mean of T iterates is the mean of their u less the mean of their noise.

        So its square is about |mean u|^2 + variance / T. The last iterate competes as a window of one.
        """
        sums, last, variance = self.sums, self.noise.previous_u, self.noise.variance
        least = np.inf if self.averaging == "half" else dot(last, last) + variance
        for window in range(0 if self.averaging == "none" else sums.opened):
            length, total = sums.length(window), sums.total_u(window, self.work)
            error = (dot(total, total) / length + variance) / length
            if error < least:
                least, self.chosen = error, length
                sums.mean_x(window, it.x)
        self.restoration.restore(it)
