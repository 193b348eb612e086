"""All that a method sees of a problem."""

from collections.abc import Callable

import numpy as np

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.vectors import apart_from, copy, norm, require_sizes
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.problems.oracle import Oracle


class Iterate(Record):
    """The current point. A step moves `x` in place; the loop then brings the rest up to date.

    x, c, c_norm, J:  the point, the constraints, their 2-norm and their Jacobian.
    n, m, k, budget:  the sizes, the number of steps taken, and K, the most steps or samples allowed.
    H, M:             the tangential step's matrix, and the preconditioner; both I unless given.
    rng:              for the method's own random choices.
    samples:          the gradient samples spent so far.
    replayable:       whether `resample_at` really repeats the last sample.
    has_values:       whether `mean_value_at` works.

    Vectors passed in are contiguous float64 of size n, or m for constraint values.
    """

    def __init__(
        self,
        x0: Vector,
        oracle: Oracle,
        jacobians: tuple[Jacobian, Jacobian],
        matrices: tuple[Identity, Identity],
        generators: tuple[np.random.Generator, np.random.Generator],
        budget: int,
    ) -> None:
        self._oracle, self._model = oracle, oracle.model
        self.J, self._other_J = jacobians
        self.H, self.M = matrices
        # Only `sample` uses the first stream, so that all methods see the same noise at the same count.
        self._noise, self.rng = generators
        self.n, self.m, self.k, self.budget = self.J.n, self.J.m, 0, budget
        self.x, self.c, self.c_norm = x0.copy(), np.zeros(self.m), 0.0
        self.samples = 0
        self.replayable = oracle.model.problem.replayable
        self.has_values = oracle.model.problem.objective is not None
        self._work, self._spare = np.zeros((2, self.n))
        # For `finish=average`: the step's gradient, and whether it has one yet, from elsewhere (1) or from x (2).
        self._keeps_gradient, self._gradient, self._has_gradient = False, np.zeros(0), 0
        self._warning = ""
        self._on_passing: Callable[[], bool] | None = None

    @compiled_once
    def sample(self, out: Vector) -> Vector:
        """A fresh stochastic gradient at x. Call it before moving x."""
        self.samples += 1
        require_sizes(out, self.n, out, self.n)
        self._oracle.draw(self._noise)
        return self._keep(self._oracle.gradient(self.x, True, out), 2)

    @compiled_once
    def resample_at(self, x: Vector, out: Vector) -> Vector:
        """The gradient of the last sample at another point. It counts as a sample."""
        self.samples += 1
        require_sizes(x, self.n, out, self.n)
        return self._oracle.gradient(apart_from(out, x, self._spare), False, out)

    @compiled_once
    def mean_gradient_at(self, x: Vector, batch: int, out: Vector) -> Vector:
        """The mean of `batch` fresh stochastic gradients."""
        self.samples += batch
        require_sizes(x, self.n, out, self.n)
        self._oracle.mean_gradient(apart_from(out, x, self._spare), batch, self.rng, self._work, out)
        return self._keep(out, 1)

    def _keep(self, g: Vector, worth: int) -> Vector:
        if self._keeps_gradient and worth >= self._has_gradient:
            self._has_gradient = worth
            copy(g, self._gradient)
        return g

    def mean_value_at(self, x: Vector, batch: int) -> float:
        """The mean of `batch` noisy objective values. They come free with a batch of gradients."""
        require_sizes(x, self.n, x, self.n)
        return self._oracle.mean_value(x, batch, self.rng)

    def mean_hessian(self, batch: int, out: Vector) -> None:
        """The mean of `batch` noisy Hessians of the objective at x, into an n x n array; free likewise."""
        require_sizes(out[0], self.n, out[-1], out.shape[0])
        self._oracle.mean_hessian(self.x, batch, self.rng, self._work, out)

    def constraints_at(self, x: Vector, out: Vector) -> Vector:
        require_sizes(x, self.n, out, self.m)
        return self._model.constraints(apart_from(out, x, self._spare), out)

    def jacobian_at(self, x: Vector, c: Vector) -> Jacobian:
        """The Jacobian at another point, valid until the next such call; `c` gets the constraints there."""
        require_sizes(x, self.n, c, self.m)
        self._model.linearize(apart_from(c, x, self._spare), c, self._other_J)
        return self._other_J

    def pass_through(self, x: Vector) -> bool:
        """Count x as an iterate, for an uncompiled step that calls a whole solver. False if the run is to end."""
        self.x = x
        return self._on_passing is None or self._on_passing()

    @compiled_once
    def refresh(self) -> None:
        """Bring c and J up to date with x."""
        self._oracle.has_true_gradient = False
        self._model.linearize(self.x, self.c, self.J)
        self._model.update_matrices(self.x, self.H, self.M)
        self.c_norm = norm(self.c)
