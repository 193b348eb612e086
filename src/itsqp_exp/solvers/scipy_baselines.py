"""SciPy's SLSQP and trust-constr on the noisy oracle, as baselines. One `step` runs the whole solver."""

import traceback
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize

from itsqp_exp.errors import Refusal
from itsqp_exp.native.record import Vector
from itsqp_exp.parameters import Count
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method, require_values
from itsqp_exp.solvers.shared.bound_push import BOUND_PUSH, off_bounds

MAX_VARIABLES = 2_000
OVERFLOWS = 1e100  # Products of larger numbers do, inside SciPy.
RESTART_PUSH = 1e-6
SINGULAR_CONSTRAINTS = (6, 7)  # SLSQP's exit modes for a Jacobian without full rank.


class _Ended(Exception):
    """The budget cannot pay for another gradient, or the loop has seen enough."""


def _equalities(it: Iterate) -> int:
    return int(np.sum(it.c_lower == it.c_upper))


class _Calls:
    """The oracle as SciPy calls it."""

    def __init__(self, it: Iterate, batch: int) -> None:
        self.it, self.batch = it, batch
        self.met_non_finite = False

    def checked(self, value: Any) -> Any:
        self.met_non_finite |= not np.all(np.abs(value) < OVERFLOWS)
        return value

    def value(self, x: Vector) -> Any:
        return self.checked(self.it.mean_value_at(x, self.batch))

    def gradient(self, x: Vector) -> Any:
        if self.it.samples + self.batch > self.it.budget:
            raise _Ended
        return self.checked(self.it.mean_gradient_at(x, self.batch, np.empty(self.it.n)))

    def constraints(self, x: Vector) -> Any:
        return self.checked(self.it.constraints_at(x, np.empty(self.it.m)))

    def jacobian(self, x: Vector) -> Any:
        return self.checked(self.it.jacobian_at(x, np.empty(self.it.m)).toarray())

    def iterate(self, x: Vector, _state: Any = None) -> None:
        if not self.it.pass_through(x):
            raise _Ended

    def gradient_at_iterate(self, x: Vector) -> Any:
        if not np.array_equal(x, self.it.x):
            self.iterate(x)
        return self.gradient(x)

    def explains(self, error: ValueError) -> bool:
        """Whether this is SciPy's own complaint about a NaN or an overflow that it was given."""
        in_oracle = (frame.f_locals.get("self") is self for frame, _ in traceback.walk_tb(error.__traceback__))
        return self.met_non_finite and not any(in_oracle)


@dataclass
class Slsqp(Method):
    """SciPy's SLSQP. Each value and gradient is the mean of `batch` samples; only the gradients are charged.

    Noise makes SciPy give up early. With `restart` it begins again from there, until the budget is spent.
    """

    batch: Count = 1
    restart: bool = False
    compilable: ClassVar[bool] = False
    takes_limits: ClassVar[bool] = True
    scipy_name: ClassVar[str] = "SLSQP"

    def start(self, it: Iterate) -> None:
        require_values(it, self.scipy_name, MAX_VARIABLES)
        self.options = {"maxiter": it.budget} | self.options_for(it)

    def options_for(self, it: Iterate) -> dict[str, Any]:
        if (m := _equalities(it)) > it.n:
            raise Refusal(f"SLSQP takes no more equality constraints than variables; here m = {m} and n = {it.n}.")
        return {}

    def hooks(self, calls: _Calls) -> dict[str, Any]:
        # SLSQP's callback gets points that its line search may yet reject; gradients come at the accepted ones.
        return {"jac": calls.gradient_at_iterate}

    def first_point(self, it: Iterate) -> Vector:
        return it.x.copy()

    def bounds(self, it: Iterate) -> optimize.Bounds:
        return optimize.Bounds(it.x_lower, it.x_upper)

    def step(self, it: Iterate) -> None:
        while self.run(it) and self.restart:
            pass
        self.done = True

    def run(self, it: Iterate) -> bool:
        """One call of SciPy. False if another would be pointless."""
        calls = _Calls(it, self.batch)
        constraint = optimize.NonlinearConstraint(calls.constraints, it.c_lower, it.c_upper, calls.jacobian)
        arguments = {"constraints": constraint if it.m else (), "options": self.options, **self.hooks(calls)}
        if it.has_limits:
            arguments["bounds"] = self.bounds(it)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = optimize.minimize(calls.value, self.first_point(it), method=self.scipy_name, **arguments)
        except _Ended:
            return False
        except ValueError as error:
            if calls.explains(error):
                return False  # At its last iterate.
            raise
        it.x = result.x
        is_singular = self.scipy_name == "SLSQP" and result.status in SINGULAR_CONSTRAINTS
        self.rank_deficient = is_singular and it.k == 0  # It cannot even start.
        return not is_singular and bool(np.isfinite(it.x).all())


@dataclass
class TrustConstr(Slsqp):
    """SciPy's trust-constr, on the same terms as SLSQP.

    Its trial points can leave the bounds, and then get the values at the nearest point within them. `keep_feasible`
    is SciPy's option against that, with which it often stalls.
    """

    keep_feasible: bool = False
    scipy_name: ClassVar[str] = "trust-constr"

    def options_for(self, it: Iterate) -> dict[str, Any]:
        return {"factorization_method": "SVDFactorization"} if _equalities(it) > it.n else {}  # As SciPy advises.

    def first_point(self, it: Iterate) -> Vector:
        """An interior method cannot leave a bound that it starts on."""
        return off_bounds(it, BOUND_PUSH if it.k == 0 else RESTART_PUSH)

    def bounds(self, it: Iterate) -> optimize.Bounds:
        return optimize.Bounds(it.x_lower, it.x_upper, self.keep_feasible)

    def hooks(self, calls: _Calls) -> dict[str, Any]:
        return {"jac": calls.gradient, "callback": calls.iterate}
