"""SciPy's SLSQP and trust-constr on the noisy oracle, as baselines. A whole run counts as one step."""

import contextlib
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Count
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method

MAX_VARIABLES = 2_000


class _Spent(Exception):
    """The budget cannot pay for another gradient."""


@dataclass
class Slsqp(Method):
    """Each value and each gradient is the mean of `batch` samples; only the gradients are charged."""

    batch: Count = 1
    compilable: ClassVar[bool] = False
    scipy_name: ClassVar[str] = "SLSQP"

    def start(self, it: Iterate) -> None:
        if it.n > MAX_VARIABLES or not it.has_values:
            raise InputError(f"{self.scipy_name} needs objective values and at most {MAX_VARIABLES:,} variables.")

    def step(self, it: Iterate) -> None:
        def gradient(x: Vector) -> Vector:
            if it.samples + self.batch > it.budget:
                raise _Spent
            return it.mean_gradient_at(x, self.batch, np.empty(it.n))

        def jacobian(x: Vector) -> Vector:
            J = it.jacobian_at(x, np.empty(it.m))
            return np.array([J.transpose_times(row, np.empty(it.n)) for row in np.eye(it.m)])

        def keep(x: Vector, *_: Any) -> None:
            it.x = x

        constraint = optimize.NonlinearConstraint(lambda x: it.constraints_at(x, np.empty(it.m)), 0.0, 0.0, jacobian)
        # SciPy raises ValueError on a NaN, and for m > n; the run then ends at its last iterate.
        with warnings.catch_warnings(), contextlib.suppress(_Spent, ValueError):
            warnings.simplefilter("ignore")
            it.x = optimize.minimize(
                lambda x: it.mean_value_at(x, self.batch),
                it.x.copy(),
                method=self.scipy_name,
                jac=gradient,
                constraints=constraint,
                callback=keep if self.scipy_name == "SLSQP" else lambda x, state: keep(x),
                options={"maxiter": it.budget},
            ).x
        self.done = True


@dataclass
class TrustConstr(Slsqp):
    scipy_name: ClassVar[str] = "trust-constr"
