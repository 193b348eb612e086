"""`auto`, the project's own method: one setting for every problem, noise level and choice of units."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

from itsqp_exp.errors import InputError, Refusal
from itsqp_exp.parameters import Count, NonNegative
from itsqp_exp.solvers.auto.newton.parts import Part, Parts
from itsqp_exp.solvers.auto.newton.search import NewtonSearch
from itsqp_exp.solvers.auto.newton.stopping import Stopping
from itsqp_exp.solvers.auto.projected_gradient.algorithm import Descent
from itsqp_exp.solvers.auto.sampled_gradient.algorithm import SampledDescent
from itsqp_exp.solvers.auto.sampled_newton.search import SampledSearch
from itsqp_exp.solvers.auto.scaled_gradient.search import DiagonalSearch
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.shared.step_sizes import StepSizes

# The metric is dense, and a step with it costs n^2 (n + m) operations.
METRIC_VARIABLES, METRIC_ROWS = 300, 2_000
MAX_METRIC_VARIABLES = 3_000
DIAGONAL_BUDGET = 200  # With fewer samples, learning a diagonal metric costs more than it earns.
FIRST_ORDER_PARAMETERS = ("beta", "stability", "momentum", "dogleg", "averaging")
NAMES = {
    NewtonSearch: "newton",
    SampledSearch: "sampled_newton",
    DiagonalSearch: "scaled_gradient",
    Descent: "projected_gradient",
    SampledDescent: "sampled_gradient",
}


def _needs_preconditioner(it: Iterate) -> bool:
    """It is made for the caller's units, and in others an operator's solves take many times as long."""
    return not it.M.is_identity and it.jacobian_is_operator()


@dataclass
class Auto(Method):
    """Newton steps on a measured Hessian, with batches that grow as the gradient sinks into the noise.

    A large problem gets projected gradient steps with momentum instead, in a learned diagonal metric. `beta`,
    `stability`, `momentum` and `averaging` apply to those, and `dogleg` to `metric=none` on equalities alone, which
    ignores `tol`. Sampled constraints have a search of each kind. In each case a step takes one sample.
    """

    stability: bool = True
    momentum: bool = True
    dogleg: bool = True
    averaging: Literal["adaptive", "half", "none"] = "adaptive"
    metric: Literal["by_size", "learned", "diagonal", "none"] = "by_size"
    tol: NonNegative = 0.0
    without: Part = "nothing"
    confirmations: Count = 3
    takes_limits: ClassVar[bool] = True
    uses_hessian: ClassVar[bool] = True
    stops_at_tol: ClassVar[bool] = True
    is_tuning_free: ClassVar[bool] = True

    def start(self, it: Iterate) -> None:
        self.search: Any
        metric, sizes = self.metric_for(it), StepSizes(it.n, self.beta, self.stability, self.momentum)
        if metric == "learned":
            search = SampledSearch if it.sampled else NewtonSearch
            self.search = search(it, Stopping(it.n, self.tol, self.confirmations), self.u, Parts(self.without))
        elif it.sampled:
            self.search = SampledDescent(it, self.beta, self.stability, self.momentum, self.u, self.v)
        elif metric == "none" and not it.has_limits:
            self.search = Descent(it, sizes, self.dogleg, self.averaging, self.u, self.v)
        else:
            self.search = DiagonalSearch(it, sizes, metric == "diagonal", self.averaging, self.tol, self.u, self.v)

    def metric_for(self, it: Iterate) -> str:
        if self.metric == "learned" and max(it.n, it.m) > MAX_METRIC_VARIABLES:
            raise Refusal(
                f"metric=learned takes at most {MAX_METRIC_VARIABLES:,} variables and constraints; leave it out."
            )
        if self.metric != "by_size":
            return self.metric
        if it.n > METRIC_VARIABLES or it.m > METRIC_ROWS:
            learns = (it.has_limits or it.budget >= DIAGONAL_BUDGET) and not _needs_preconditioner(it)
            return "diagonal" if learns else "none"
        sets_descent = any(getattr(self, name) != getattr(Auto, name) for name in FIRST_ORDER_PARAMETERS)
        return "none" if sets_descent else "learned"

    def step(self, it: Iterate) -> None:
        self.search.step(it)
        self.alpha, self.beta_k, self.done = self.search.alpha, self.search.beta, self.search.done

    def finish(self, it: Iterate) -> None:
        self.search.finish(it)

    def ends_averaged(self) -> bool:
        return self.averaging == "adaptive"

    def algorithm_name(self) -> str:
        return NAMES[type(self.search)]

    def rejects_undefined_points(self) -> bool:
        return isinstance(self.search, NewtonSearch)

    def with_gradients_at_iterates(self) -> Method:
        if self.metric not in ("by_size", "none"):
            raise InputError(
                f"metric={self.metric!r} needs gradients away from the parameters, which an optimizer does not get. "
                "Leave it out, or use itsqp_exp.minimize."
            )
        return replace(self, metric="none")

    def effective_samples(self) -> float:
        """After `finish`: the final point is as precise as a Newton step from the mean of this many gradients."""
        return float(self.search.effective_samples())

    def effective_constraint_samples(self) -> float:
        """Likewise for the values of sampled constraints."""
        return float(self.search.effective_constraint_samples())
