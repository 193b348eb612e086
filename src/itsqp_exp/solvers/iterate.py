"""All that a method sees of a problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.linalg.jacobian import Jacobian
from itsqp_exp.linalg.jacobians.matrices import MatrixJacobian
from itsqp_exp.linalg.jacobians.pattern import PatternJacobian
from itsqp_exp.linalg.krylov import Identity
from itsqp_exp.linalg.vectors import apart_from, copy, norm, require_sizes
from itsqp_exp.native.record import Matrix, Record, Vector, compiled_once
from itsqp_exp.problems.oracle import Oracle
from itsqp_exp.solvers.shared.region import EqualityRegion, InequalityRegion


class Iterate(Record):
    """The current point. A step moves `x` in place; the loop then brings the rest up to date.

    x, c, J:          the point, the constraints and their Jacobian.
    violation:        how far each constraint is outside its bounds, with a sign; c_norm is its 2-norm.
    has_limits:       whether there are bounds or inequalities. If not, `violation` is c.
    x_lower, x_upper: the bounds. The loop clips x to them, and so does each call that takes a point.
    c_lower, c_upper: the bounds on c; both are 0 for an equality.
    n, m, k, budget:  the sizes, the number of steps taken, and K, the most steps or samples allowed.
    H, M:             the tangential step's matrix, and the preconditioner; both I unless given.
    rng:              for the method's own random choices.
    samples:          the gradient samples spent so far.
    sampled:          whether the constraints can only be sampled. c and J are then a fresh sample at each iterate.
    constraint_samples: the number of those so far.
    replayable:       whether `resample_at` really repeats the last sample.
    has_values:       whether `mean_value_at` works.
    region:           the feasible set. `region.inside(x)` clips x to the bounds, and `region.lower` and `region.upper`
                      hold the bounds on c, then those on x.
    trial_J:          what `jacobian_at` last returned.

    A method may set two attributes, to save work:

    moved:            False after a step that left x alone, so that c and J need not be evaluated again.
    draws_constraints: False, in `start`, if it calls `draw_constraints` itself and does not read c and J.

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
        self.J, self.trial_J = jacobians
        self.H, self.M = matrices
        # Only `sample` uses the first stream, so that all methods see the same noise at the same count.
        self._noise, self.rng = generators
        self.n, self.m, self.k, self.budget = self.J.n, self.J.m, 0, budget
        self.x, self.c, self.c_norm = x0.copy(), np.zeros(self.m), 0.0
        lower, upper = self._model.limits()
        self.c_lower, self.x_lower = lower[: self.m], lower[self.m :]
        self.c_upper, self.x_upper = upper[: self.m], upper[self.m :]
        self.has_limits = self._model.problem.has_limits
        self.region = (InequalityRegion if self.has_limits else EqualityRegion)(self.x, self.c, self.J, lower, upper)
        self.violation = np.zeros(self.m) if self.has_limits else self.c
        self.moved = True
        self.samples, self.constraint_samples = 0, 0
        self.sampled = self._model.sampler.is_on
        self.draws_constraints = self.sampled
        self.replayable = oracle.model.problem.replayable
        self.has_values = oracle.model.problem.objective is not None
        self._work, self._spare = np.zeros((2, self.n))
        self._work_m = np.zeros(self.m)
        # For `finish=average`: the step's gradient, and whether it has one yet, from elsewhere (1) or from x (2).
        self._keeps_gradient, self._gradient, self._has_gradient = False, np.zeros(self.n), 0
        self.on_passing: Callable[[], bool] | None = None

    @compiled_once
    def sample(self, out: Vector) -> Vector:
        """A fresh stochastic gradient at x. Call it before moving x."""
        self.samples += 1
        require_sizes(out, self.n, out, self.n)
        self._oracle.draw(self._noise)
        return self._keep(self._oracle.gradient(self.region.inside(self.x), True, out), 2)

    def sample_at(self, x: Vector, out: Vector) -> Vector:
        """A fresh stochastic gradient at another point."""
        self._oracle.draw(self._noise)
        return self._keep(self.resample_at(x, out), 1)

    def _argument(self, x: Vector, out: Vector) -> Vector:
        return apart_from(out, self.region.inside(x), self._spare)

    @compiled_once
    def resample_at(self, x: Vector, out: Vector) -> Vector:
        """The gradient of the last sample at another point. It counts as a sample."""
        self.samples += 1
        require_sizes(x, self.n, out, self.n)
        return self._oracle.gradient(self._argument(x, out), False, out)

    @compiled_once
    def mean_gradient_at(self, x: Vector, batch: int, out: Vector) -> Vector:
        """The mean of `batch` fresh stochastic gradients."""
        self.samples += batch
        require_sizes(x, self.n, out, self.n)
        self._oracle.mean_gradient(self._argument(x, out), batch, self.rng, self._work, out)
        return self._keep(out, 1)

    def _keep(self, g: Vector, priority: int) -> Vector:
        if self._keeps_gradient and priority >= self._has_gradient:
            self._has_gradient = priority
            copy(g, self._gradient)
        return g

    def keep_gradients(self) -> Vector:
        """For the averaged finish: from now on, the returned vector holds the gradient that the last step drew."""
        self._keeps_gradient = True
        return self._gradient

    def has_new_gradient(self) -> bool:
        """Whether that vector has changed since the last such call."""
        is_new, self._has_gradient = self._has_gradient > 0, 0
        return is_new

    def mean_value_at(self, x: Vector, batch: int) -> float:
        """The mean of `batch` noisy objective values. They come free with a batch of gradients."""
        require_sizes(x, self.n, x, self.n)
        return self._oracle.mean_value(self.region.inside(x), batch, self.rng)

    def mean_hessian(self, batch: int, out: Matrix) -> None:
        """The mean of `batch` noisy Hessians of the objective at x, into an n x n array; free likewise."""
        require_sizes(out[0], self.n, out[-1], out.shape[0])
        x = self.region.inside(self.x)
        self._oracle.mean_hessian(x, self.x_lower, self.x_upper, batch, self.rng, self._work, out)

    def draw_constraints(self) -> None:
        """Take a fresh sample of the constraints for the next two calls, if they are sampled. c and J stay."""
        if self.sampled:
            self.constraint_samples += 1
            self._model.sampler.draw()

    def constraints_at(self, x: Vector, out: Vector) -> Vector:
        """The constraints at another point. Sampled ones repeat their last sample where they can, at no cost."""
        require_sizes(x, self.n, out, self.m)
        return self._model.constraints(self._argument(x, out), out)

    def jacobian_at(self, x: Vector, c: Vector) -> Jacobian:
        """The Jacobian at another point, valid until the next such call; `c` gets the constraints there."""
        require_sizes(x, self.n, c, self.m)
        self._model.linearize(self._argument(x, c), c, self.trial_J)
        return self.trial_J

    def new_jacobian(self) -> Jacobian:
        """An empty one of J's kind, for a mean of samples. Call it in `start`."""
        J: Any = self.J
        return PatternJacobian(J.structure) if isinstance(J, PatternJacobian) else MatrixJacobian(J.m, J.n, self.M)

    def hessian_at(self, x: Vector) -> Matrix:
        """The problem's own `hessian` as an n x n array, for n products. Call it in `start`."""
        self._model.update_matrices(self.region.inside(x), self.H, self.M)
        return np.array([self.H.times(row, np.empty(self.n)) for row in np.eye(self.n)])

    def jacobian_is_operator(self) -> bool:
        """Whether J is known only by its products. Call it in `start`."""
        return isinstance(self._model.problem.first_linearization()[1], LinearOperator)

    def violation_norm(self, c: Vector) -> float:
        """The 2-norm of the violations of these constraint values."""
        return norm(self.region.violation(c, self._work_m))

    def project(self, d: Vector, out: Vector) -> Vector:
        """The step nearest to d that keeps the bounds and meets the linearized constraints, as far as one can.

        With equalities alone it is P d - J+ c.
        """
        require_sizes(d, self.n, out, self.n)
        return self.region.project(d, out)

    def project_tangent(self, d: Vector, v: Vector, out: Vector) -> Vector:
        """The step nearest to d that, taken after v, keeps the bounds and worsens no linearized constraint.

        With equalities alone it is P d.
        """
        require_sizes(d, self.n, out, self.n)
        return self.region.project_tangent(d, v, out)

    def pass_through(self, x: Vector) -> bool:
        """Count x as an iterate, for an uncompiled step that calls a whole solver. False if the run is to end."""
        self.x = x
        return self.on_passing is None or self.on_passing()

    @compiled_once
    def refresh(self) -> None:
        """Bring c and J up to date with x."""
        self._oracle.has_true_gradient = False
        if self.has_limits:
            copy(self.region.inside(self.x), self.x)
        if self.draws_constraints:
            self.draw_constraints()
        self._model.linearize(self.x, self.c, self.J)
        self._model.update_matrices(self.x, self.H, self.M)
        self.c_norm = norm(self.region.violation(self.c, self.violation))
