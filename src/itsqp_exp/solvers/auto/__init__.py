"""`auto`, the project's own method. It chooses one of five algorithms, each in a folder here; see docs/auto.md."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from itsqp_exp.errors import InputError, Refusal
from itsqp_exp.parameters import Count, NonNegative
from itsqp_exp.solvers.auto.heuristics import BY_ALGORITHM, heuristics_without, switched_off
from itsqp_exp.solvers.auto.newton.algorithm import Newton
from itsqp_exp.solvers.auto.projected_gradient.algorithm import ProjectedGradient
from itsqp_exp.solvers.auto.sampled_gradient.algorithm import SampledGradient
from itsqp_exp.solvers.auto.sampled_newton.algorithm import SampledNewton
from itsqp_exp.solvers.auto.scaled_gradient.algorithm import ScaledGradient
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method
from itsqp_exp.solvers.shared.step_sizes import StepSizes

__all__ = ["Auto"]

# The Newton algorithms are dense, and a step costs n^2 (n + m) operations. They are chosen up to the first sizes, and
# can be asked for up to the last.
NEWTON_VARIABLES, NEWTON_CONSTRAINTS, MAX_NEWTON_SIZE = 300, 2_000, 3_000
SCALING_BUDGET = 200  # With fewer samples, learning the variables' scales costs more than it earns.
FIRST_ORDER_PARAMETERS = ("beta", "stability", "momentum", "dogleg", "averaging")
_STEP_SIZES = ("beta", "stability", "momentum")
# For each algorithm, the `metric` that asks for it and the other parameters that it reads.
ALGORITHMS = {
    "newton": ("learned", ("tol", "confirmations")),
    "sampled_newton": ("learned", ()),
    "scaled_gradient": ("diagonal", (*_STEP_SIZES, "averaging", "tol")),
    "projected_gradient": ("none", FIRST_ORDER_PARAMETERS),
    "sampled_gradient": ("diagonal", _STEP_SIZES),
}

Algorithm = Newton | SampledNewton | ScaledGradient | ProjectedGradient | SampledGradient


def algorithm_for(metric: str, it: Iterate) -> str:
    if metric == "learned":
        return "sampled_newton" if it.sampled else "newton"
    if it.sampled:
        return "sampled_gradient"
    return "scaled_gradient" if metric == "diagonal" or it.has_limits else "projected_gradient"


@dataclass
class Auto(Method):
    """Trust-region SQP with an adaptive sample size; for large problems, projected gradient steps with momentum.

    `metric` chooses among them. `beta`, `stability`, `momentum`, `dogleg` and `averaging` belong to the gradient
    algorithms, so changing one selects those. `without` switches off heuristics. A step draws one sample.
    """

    stability: bool = True
    momentum: bool = True
    dogleg: bool = True
    averaging: Literal["adaptive", "half", "none"] = "adaptive"
    metric: Literal["by_size", "learned", "diagonal", "none"] = "by_size"
    tol: NonNegative = 0.0
    without: str = "nothing"
    confirmations: Count = 3
    takes_limits: ClassVar[bool] = True
    uses_hessian: ClassVar[bool] = True
    stops_at_tol: ClassVar[bool] = True
    is_tuning_free: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.metric in ALGORITHMS:
            raise InputError(f"{self.metric} is an algorithm; ask for it by metric={ALGORITHMS[self.metric][0]}.")
        super().__post_init__()
        switched_off(self.without)

    def start(self, it: Iterate) -> None:
        metric, self.choice_text = self.choose_metric(it)
        self.chosen_algorithm, uses, u, v = algorithm_for(metric, it), heuristics_without(self.without), self.u, self.v
        sizes = StepSizes(it.n, self.beta, self.stability, self.momentum)
        self.algorithm: Algorithm
        if self.chosen_algorithm == "newton":
            self.algorithm = Newton(it, self.tol, self.confirmations, uses, u)
        elif self.chosen_algorithm == "sampled_newton":
            self.algorithm = SampledNewton(it, uses, u)
        elif self.chosen_algorithm == "scaled_gradient":
            self.algorithm = ScaledGradient(it, sizes, metric == "diagonal", self.averaging, self.tol, uses, u, v)
        elif self.chosen_algorithm == "projected_gradient":
            self.algorithm = ProjectedGradient(it, sizes, self.dogleg, self.averaging, u, v)
        else:
            self.algorithm = SampledGradient(it, self.beta, self.stability, self.momentum, uses, u, v)

    def choose_metric(self, it: Iterate) -> tuple[str, str]:
        """With a notice if an option other than `metric` has changed the choice."""
        if self.metric == "learned" and max(it.n, it.m) > MAX_NEWTON_SIZE:
            raise Refusal(f"metric=learned takes at most {MAX_NEWTON_SIZE:,} variables and constraints; leave it out.")
        if self.metric != "by_size":
            return self.metric, ""
        usual = "learned" if it.n <= NEWTON_VARIABLES and it.m <= NEWTON_CONSTRAINTS else "diagonal"
        if usual == "learned":
            cause = " and ".join(self.changed(FIRST_ORDER_PARAMETERS))
        elif it.budget < SCALING_BUDGET and not it.has_limits:
            cause = f"a budget below {SCALING_BUDGET}"
        else:  # A preconditioner is made for the given variables. In others, solves take many times as long.
            cause = "the preconditioner" if not it.M.is_identity and it.jacobian_is_operator() else ""
        if not cause:
            return usual, ""
        chosen, otherwise = algorithm_for("none", it), algorithm_for(usual, it)
        if chosen == otherwise == "sampled_gradient":
            return "none", ""
        return "none", (
            f"Because of {cause}, auto runs {chosen} in unscaled variables, and not {otherwise}"
            f"{' in scaled ones' * (chosen == otherwise)}. It may need far more samples. "
            f"{'Leave that out' if usual == 'learned' else 'Set metric=diagonal'} for the usual algorithm, or set "
            "metric=none to keep this one without a notice."
        )

    def changed(self, names: Iterable[str]) -> list[str]:
        """Those of these parameters that are not at their defaults, with their values."""
        return [f"{name}={getattr(self, name)}" for name in names if getattr(self, name) != getattr(Auto, name)]

    def step(self, it: Iterate) -> None:
        self.algorithm.step(it)
        self.alpha, self.beta_k, self.done = self.algorithm.alpha, self.algorithm.beta, self.algorithm.done

    def finish(self, it: Iterate) -> None:
        self.algorithm.finish(it)

    def ends_averaged(self) -> bool:
        return self.averaging == "adaptive"

    def effective_samples(self) -> float:
        return float(self.algorithm.effective_samples())

    def effective_constraint_samples(self) -> float:
        if isinstance(self.algorithm, SampledNewton | SampledGradient):
            return float(self.algorithm.effective_constraint_samples())
        return 0.0

    def algorithm_name(self) -> str:
        return self.chosen_algorithm

    def choice_notice(self) -> str:
        name = self.chosen_algorithm
        unread = self.changed(
            key for key in (*FIRST_ORDER_PARAMETERS, "tol", "confirmations") if key not in ALGORITHMS[name][1]
        )
        unread += [f"without={key}" for key in switched_off(self.without) if key not in BY_ALGORITHM[name]]
        ignored = f"{' and '.join(unread)} cannot change the steps of auto's algorithm {name}." if unread else ""
        return f"{self.choice_text} {ignored}".strip()

    def rejects_undefined_points(self) -> bool:
        return isinstance(self.algorithm, Newton | SampledNewton)

    def with_gradients_at_iterates(self) -> Method:
        if self.metric not in ("by_size", "none"):
            raise InputError(
                f"metric={self.metric!r} needs gradients away from the parameters, which an optimizer does not get. "
                "Leave it out, or use itsqp_exp.minimize."
            )
        return replace(self, metric="none")
