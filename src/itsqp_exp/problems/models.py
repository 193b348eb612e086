"""A problem as the solver evaluates it: through its kernels, or through its Python callables.

Both models multiply the constraints by `row_factors` once `rescaled` is set. The objective and its
gradients stay in the problem's own units.
"""

from typing import Any

import numpy as np

from itsqp_exp.linalg.vectors import draw_normal, multiply
from itsqp_exp.native.kernel import call
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.problems.problem import Kernels, Problem


class Model(Record):
    """Evaluates the Python callables. They get a copy of x, so they may keep or change it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.has_gradient = problem.gradient is not None
        self.is_random = problem.sample is not None
        self.row_factors = np.ones(problem.m)
        self.rescaled = False
        self.seed = 0

    def constraints(self, x: Vector, out: Vector) -> Vector:
        out[:] = self.problem.constraints(x.copy())
        return multiply(out, self.row_factors, out) if self.rescaled else out

    def linearize(self, x: Vector, c: Vector, J: Any) -> None:
        self.constraints(x, c)
        matrix = self.problem.jacobian(x.copy())
        J.update(
            matrix if hasattr(matrix, "shape") else np.asarray(matrix), self.row_factors if self.rescaled else None
        )

    def in_own_units(self, y: Vector, out: Vector) -> Vector:
        """y over the factors that multiply the constraints."""
        if not self.rescaled:
            return y
        for i in range(y.size):
            out[i] = y[i] / self.row_factors[i]
        return out

    def update_matrices(self, x: Vector, H: Any, M: Any) -> None:
        for function, matrix in ((self.problem.hessian, H), (self.problem.preconditioner, M)):
            if function is not None:
                matrix.hold(function(x.copy()))

    def objective(self, x: Vector) -> float:
        return np.nan if self.problem.objective is None else float(self.problem.objective(x.copy()))

    def gradient(self, x: Vector, out: Vector) -> Vector:
        assert self.problem.gradient is not None
        out[:] = self.problem.gradient(x.copy())
        return out

    def draw(self, rng: np.random.Generator) -> None:
        """Choose the problem's own random data for the next calls of `sample`."""
        self.seed = int(rng.integers(2**63))

    def sample(self, x: Vector, out: Vector) -> Vector:
        assert self.problem.sample is not None
        out[:] = self.problem.sample(x.copy(), np.random.default_rng(self.seed))
        return out


class NativeModel(Model):
    """Evaluates the kernels; fit for compiled code."""

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        super().__init__(problem)
        self.linear = kernels.linear
        self.w, self.value = np.zeros(kernels.draws), np.zeros(1)
        self.constraint_kernel, self.linearization_kernel = kernels.constraints.load(), kernels.linearization.load()
        self.objective_kernel, self.gradient_kernel, self.sample_kernel = (
            code.load() if code else 0 for code in (kernels.objective, kernels.gradient, kernels.sample)
        )

    def constraints(self, x: Vector, out: Vector) -> Vector:
        call(self.constraint_kernel, x, x, out, out)
        return multiply(out, self.row_factors, out) if self.rescaled else out

    def linearize(self, x: Vector, c: Vector, J: Any) -> None:
        if self.linear and J.filled:
            self.constraints(x, c)
            return
        call(self.linearization_kernel, x, x, c, J.values)
        J.changed()
        if self.rescaled:
            multiply(c, self.row_factors, c)
            J.scale_rows(self.row_factors)

    def update_matrices(self, x: Vector, H: Any, M: Any) -> None:
        pass

    def objective(self, x: Vector) -> float:
        if self.objective_kernel == 0:
            return np.nan
        call(self.objective_kernel, x, x, self.value, self.value)
        return float(self.value[0])

    def gradient(self, x: Vector, out: Vector) -> Vector:
        call(self.gradient_kernel, x, x, out, out)
        return out

    def draw(self, rng: np.random.Generator) -> None:
        draw_normal(rng, self.w)

    def sample(self, x: Vector, out: Vector) -> Vector:
        call(self.sample_kernel, x, self.w, out, out)
        return out
