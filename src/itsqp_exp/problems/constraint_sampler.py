"""The randomness in constraints that can only be sampled: the problem's own, plus artificial noise."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from itsqp_exp.errors import Refusal
from itsqp_exp.linalg.jacobians.matrices import NO_OPERATORS
from itsqp_exp.linalg.vectors import draw_normal, scaled
from itsqp_exp.native.record import Record, compiled_once
from itsqp_exp.problems.problem import Problem


def _pattern(problem: Problem) -> sparse.coo_array:
    """The problem's own; else the entries that the Jacobian stores at x0, which for an array are all."""
    if problem.pattern is not None:
        return problem.pattern.tocoo()
    matrix = problem.first_linearization()[1]
    if isinstance(matrix, LinearOperator):
        raise Refusal(NO_OPERATORS)
    return sparse.coo_array(matrix if sparse.issparse(matrix) else np.ones((problem.m, problem.n)))


class ConstraintSampler(Record):
    """Holds one sample, which a model evaluates at as many points as wanted until the next `draw`.

    `is_own` if the problem's `constraint_sample` is in use. The artificial noise, of this variance, is `value_noise`
    on c and `entry_noise` on J's pattern, both before any scaling.
    """

    def __init__(self, problem: Problem, is_own: bool, variance: float, rng: np.random.Generator) -> None:
        self.is_own, self.rng, self.seed = is_own, rng, 0
        self.deviation = float(np.sqrt(variance)) if problem.m else 0.0
        self.is_on = is_own or self.deviation > 0.0
        self.places: tuple[Any, ...] = _pattern(problem).coords if self.deviation else ((), ())
        self.w = np.zeros(problem.kernels.draws if problem.kernels and is_own else 0)
        self.value_noise = np.zeros(problem.m)
        self.entry_noise = np.zeros(len(self.places[0]))

    @compiled_once
    def draw(self) -> None:
        if self.is_own:
            self.seed = int(self.rng.random() * 2.0**53)  # For a Python function; a kernel takes `w`.
            draw_normal(self.rng, self.w)
        if self.deviation > 0.0:
            scaled(self.deviation, draw_normal(self.rng, self.value_noise), self.value_noise)
            scaled(self.deviation, draw_normal(self.rng, self.entry_noise), self.entry_noise)

    def with_entry_noise(self, matrix: Any) -> Any:
        """A new array or sparse matrix. Python only."""
        if self.deviation == 0.0:
            return matrix
        if sparse.issparse(matrix):
            return matrix + sparse.csr_array((self.entry_noise, self.places), matrix.shape)
        noisy = np.array(matrix, float)
        noisy[self.places] += self.entry_noise
        return noisy
