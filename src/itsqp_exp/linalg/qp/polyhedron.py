"""The point of a polyhedron that is nearest to a given one, which generalizes both P g and J+ c."""

from abc import ABC, abstractmethod

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.vectors import add_scaled
from itsqp_exp.native.record import Record, Vector


class Polyhedron(Record, ABC):
    """The steps p with lower <= (J p, p) <= upper, for a J of any rank. Lengths are those of p / `scales`.

    Vectors of size m + n hold the rows first, then the variables. After `nearest`, `working_set` is -1 or 1 for each
    active lower or upper bound, and `y` has their multipliers: (p - z) / scales^2 + (J', I) y = 0. The next call
    starts from this working set. An active constraint that the others imply may have a 0.
    """

    def __init__(self, m: int, n: int) -> None:
        self.m, self.n = m, n
        self.lower, self.upper, self.working_set, self.y = np.zeros((4, m + n))
        self.scales = np.ones(n)  # Set them before `load`.
        self.lengths = np.ones(m)  # Of the rows of J diag(scales); 1 for a row of zeros.
        self.contradictory = False  # Whether the last `nearest` found the rows inconsistent, and relaxed them.
        self.resolution = 0.0  # Singular values below this are resolved only by many slow steps, if at all.
        self.capped = 0  # Solves that ended at their cap on iterations.

    def centre(self, c: Vector, x: Vector, lower: Vector, upper: Vector) -> None:
        """Set the bounds on steps from the point x with values c, given those on (c, x)."""
        m = self.m
        add_scaled(lower[:m], -1.0, c, self.lower[:m])
        add_scaled(upper[:m], -1.0, c, self.upper[:m])
        add_scaled(lower[m:], -1.0, x, self.lower[m:])
        add_scaled(upper[m:], -1.0, x, self.upper[m:])

    @abstractmethod
    def load(self, J: Jacobian) -> None:
        """Take J's present entries."""

    @abstractmethod
    def nearest(self, z: Vector, out: Vector) -> Vector:
        """The p nearest to z, which is NaN if an input is. `out` may be `z`.

        The bounds hold exactly. Rows that cannot all hold are first relaxed as little as possible, in the least
        squares of their distances.
        """

    @abstractmethod
    def damped(self, damping: float, unscaled: bool, out: Vector) -> Vector:
        """The p within the bounds that minimizes |r|^2 + damping^2 |p|^2, with r the rows' violations.

        Those are distances, or if `unscaled` the rows' values as they are.
        """

    @abstractmethod
    def project_null_space(self, z: Vector, out: Vector) -> Vector:
        """The projection of z onto the null space of the working set."""
