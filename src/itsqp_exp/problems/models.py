"""A problem as the solver evaluates it: through its kernels, or through its Python callables.

Both models shift equalities to c = 0, and multiply the constraints by `row_factors` once `rescaled` is set. They take
scaled points, whose entries are those of the problem times `x_factors`. The objective and its gradients are returned
unscaled. Where the `sampler` is on, c and J are those of its present sample.
"""

from typing import Any

import numpy as np

from itsqp_exp.linalg.vectors import add_scaled, clip, divide, draw_normal, multiply, norm, pick
from itsqp_exp.native.kernel import call
from itsqp_exp.native.record import Record, Vector, compiled_once
from itsqp_exp.problems.constraint_sampler import ConstraintSampler
from itsqp_exp.problems.problem import Kernels, Problem


class Model(Record):
    """Evaluates the Python callables. They get a copy of x, so they may keep or change it."""

    def __init__(self, problem: Problem, sampler: ConstraintSampler, x_factors: Vector | None = None) -> None:
        self.problem, self.sampler = problem, sampler
        self.has_gradient = problem.gradient is not None
        self.is_random = problem.sample is not None
        self.row_factors = np.ones(problem.m)
        self.rescaled = False
        self.seed = 0
        self.stream: np.random.Generator | None = None  # For samples that cannot be repeated, one serves all.
        limits = problem.limits
        self.targets = np.where(limits.c_lower == limits.c_upper, limits.c_lower, 0.0)
        self.shifted = bool(self.targets.any())
        self.has_x_factors = x_factors is not None
        self.x_factors = np.ones(0) if x_factors is None else x_factors
        self.inverse_x_factors, self.unscaled_x, self.at_bound = (
            1.0 / self.x_factors,
            *np.zeros((2, self.x_factors.size)),
        )
        self.x_lower, self.x_upper = (bound[: self.x_factors.size].copy() for bound in limits[:2])

    def limits(self) -> tuple[Vector, Vector]:
        """The lower and the upper bounds on (c, x), before any `row_factors`."""
        own, factors = self.problem.limits, self.x_factors if self.has_x_factors else 1.0
        lower = np.append(own.c_lower - self.targets, own.x_lower * factors)
        return lower, np.append(own.c_upper - self.targets, own.x_upper * factors)

    def unscaled_point(self, x: Vector) -> Vector:
        """x without the variable scaling, valid until the next call."""
        return self.divide_by_factors(x) if self.has_x_factors else x

    @compiled_once
    def divide_by_factors(self, x: Vector) -> Vector:
        """Rounding takes no entry off its bound, or past it."""
        for j in range(x.size):
            factor = self.x_factors[j]
            self.at_bound[j] = (
                -1.0 if x[j] == self.x_lower[j] * factor else 1.0 if x[j] == self.x_upper[j] * factor else 0.0
            )
        own = clip(divide(x, self.x_factors, self.unscaled_x), self.x_lower, self.x_upper, self.unscaled_x)
        return pick(self.at_bound, self.x_lower, self.x_upper, own, own)

    def adjusted(self, c: Vector) -> Vector:
        if self.sampler.deviation > 0.0:
            add_scaled(c, 1.0, self.sampler.value_noise, c)
        if self.shifted:
            add_scaled(c, -1.0, self.targets, c)
        return multiply(c, self.row_factors, c) if self.rescaled else c

    def own_sample(self, x: Vector) -> tuple[Vector, Any]:
        assert self.problem.constraint_sample is not None
        return self.problem.constraint_sample(self.unscaled_point(x).copy(), np.random.default_rng(self.sampler.seed))

    def constraints(self, x: Vector, out: Vector) -> Vector:
        out[:] = (
            self.own_sample(x)[0] if self.sampler.is_own else self.problem.constraints(self.unscaled_point(x).copy())
        )
        return self.adjusted(out)

    def linearize(self, x: Vector, c: Vector, J: Any) -> None:
        if self.sampler.is_own:
            c[:], matrix = self.own_sample(x)
            self.adjusted(c)
        else:
            self.constraints(x, c)
            matrix = self.problem.jacobian(self.unscaled_point(x).copy())
        factors = self.row_factors if self.rescaled else None, self.inverse_x_factors if self.has_x_factors else None
        J.update(self.sampler.with_entry_noise(matrix if hasattr(matrix, "shape") else np.asarray(matrix)), *factors)
        if type(matrix) is not np.ndarray:
            J.rounding = 1e-13 * norm(x)

    def unscaled_rows(self, y: Vector, out: Vector) -> Vector:
        """y over the factors that multiply the constraints."""
        if not self.rescaled:
            return y
        for i in range(y.size):
            out[i] = y[i] / self.row_factors[i]
        return out

    def update_matrices(self, x: Vector, H: Any, M: Any) -> None:
        for function, matrix in ((self.problem.hessian, H), (self.problem.preconditioner, M)):
            if function is not None:
                matrix.hold(function(self.unscaled_point(x).copy()))

    def objective(self, x: Vector) -> float:
        return (
            np.nan if self.problem.objective is None else float(self.problem.objective(self.unscaled_point(x).copy()))
        )

    def gradient(self, x: Vector, out: Vector) -> Vector:
        assert self.problem.gradient is not None
        out[:] = self.problem.gradient(self.unscaled_point(x).copy())
        return out

    def draw(self, rng: np.random.Generator) -> None:
        """Choose the problem's own random data for the next calls of `sample`."""
        if self.problem.replayable or self.stream is None:
            self.seed = int(rng.integers(2**63))
            self.stream = None if self.problem.replayable else np.random.default_rng(self.seed)

    def sample(self, x: Vector, out: Vector) -> Vector:
        assert self.problem.sample is not None
        out[:] = self.problem.sample(self.unscaled_point(x).copy(), self.stream or np.random.default_rng(self.seed))
        return out


class NativeModel(Model):
    """Evaluates the kernels; fit for compiled code."""

    def __init__(
        self, problem: Problem, sampler: ConstraintSampler, kernels: Kernels, x_factors: Vector | None = None
    ) -> None:
        super().__init__(problem, sampler, x_factors)
        self.linear = kernels.linear and not sampler.is_on
        self.w, self.value = np.zeros(kernels.draws), np.zeros(1)
        exact = kernels.constraints, kernels.linearization
        pair = (kernels.sampled_constraints, kernels.sampled_linearization) if sampler.is_own else exact
        self.constraint_kernel, self.linearization_kernel = (code.load() if code else 0 for code in pair)
        self.objective_kernel, self.gradient_kernel, self.sample_kernel = (
            code.load() if code else 0 for code in (kernels.objective, kernels.gradient, kernels.sample)
        )

    def constraints(self, x: Vector, out: Vector) -> Vector:
        call(self.constraint_kernel, self.unscaled_point(x), self.sampler.w, out, out)
        return self.adjusted(out)

    def linearize(self, x: Vector, c: Vector, J: Any) -> None:
        if self.linear and J.filled:
            self.constraints(x, c)
            return
        call(self.linearization_kernel, self.unscaled_point(x), self.sampler.w, c, J.values)
        if self.sampler.deviation > 0.0:
            add_scaled(J.values, 1.0, self.sampler.entry_noise, J.values)
        J.changed()
        self.adjusted(c)
        if self.rescaled:
            J.scale_rows(self.row_factors)
        if self.has_x_factors:
            J.scale_columns(self.inverse_x_factors)

    def update_matrices(self, x: Vector, H: Any, M: Any) -> None:
        pass

    def objective(self, x: Vector) -> float:
        if self.objective_kernel == 0:
            return np.nan
        call(self.objective_kernel, self.unscaled_point(x), x, self.value, self.value)
        return float(self.value[0])

    def gradient(self, x: Vector, out: Vector) -> Vector:
        call(self.gradient_kernel, self.unscaled_point(x), x, out, out)
        return out

    def draw(self, rng: np.random.Generator) -> None:
        draw_normal(rng, self.w)

    def sample(self, x: Vector, out: Vector) -> Vector:
        call(self.sample_kernel, self.unscaled_point(x), self.w, out, out)
        return out
