"""The statuses of the verdict, each with a message that says what to try."""

import math
from typing import NamedTuple

from itsqp_exp.criteria import Status

INCONCLUSIVE = "inconclusive"


class Diagnosis(NamedTuple):
    status: str
    message: str
    samples_needed: int | None = None


CONVERGED = Diagnosis(
    Status.CONVERGED.value, "The point is feasible, and stationary to within the noise or the tolerance."
)
TOL_MISSED = Diagnosis(
    CONVERGED.status,
    "The point is feasible, and stationary to within the noise. The run ended before it was as certain as tol asks; "
    "see confidence_interval(), and raise maxiter.",
)
UNDEFINED = Diagnosis(
    Status.DIVERGED.value,
    "The run has left the objective's domain: fun is NaN at x. Add bounds or constraints that keep it inside.",
)
STOPPED = Diagnosis("stopped", "The callback stopped the run before a solution was reached.")
RANK_DEFICIENT = Diagnosis(
    Status.RANK_DEFICIENT.value, "This method needs a Jacobian of full rank. Use method='auto' or 'itsqp'."
)
TOO_COARSE = Diagnosis(
    INCONCLUSIVE,
    "The values of fun are too coarse to tell whether the point is stationary, and more samples would not help. "
    "Return more digits, or give jac.",
)


def without_noise(is_tuning_free: bool) -> Diagnosis:
    advice = " If it is rare, raise auto's options['confirmations'] to ten times the samples between events."
    advice *= is_tuning_free
    return Diagnosis(
        CONVERGED.status, f"The point is feasible, and stationary to the tolerance. No noise showed.{advice}"
    )


def violation(name: str, amount: float, error: float) -> str:
    """A clause for the next two."""
    return f"the violation of {name} is {amount:.3g}" + f", with a standard error of {error:.2g}" * bool(error)


def locally_infeasible(worst: str) -> Diagnosis:
    return Diagnosis(
        Status.INFEASIBLE_STATIONARY.value,
        f"No nearby point violates the constraints less; {worst}. Check whether they contradict each other or the "
        "bounds, or start elsewhere. If that violation is acceptable, set options['constraint_tol'].",
    )


def not_feasible(worst: str, has_stalled: bool, is_tuning_free: bool) -> Diagnosis:
    advice = "The method has stalled: start again from x, or nearer the constraints."
    if not has_stalled:
        hint = "Check whether they contradict each other."
        hint = hint if is_tuning_free else "Of the methods, 'auto' meets them best."
        advice = f"Raise maxiter, or start nearer the constraints. {hint}"
    return Diagnosis(Status.BUDGET.value, f"The constraints are not met yet; {worst}. {advice}")


def still_moving(entry: int) -> Diagnosis:
    return Diagnosis(
        Status.BUDGET.value,
        f"The gradient is small, but the run was still moving, most in x[{entry}]. "
        "Raise maxiter, or start again from x.",
    )


def not_stationary(entry: int, has_stalled: bool) -> Diagnosis:
    advice = (
        "The method has stalled: check that the functions are smooth there, or start again from x."
        if has_stalled
        else "Raise maxiter, scale the variables alike, or pass hess."
    )
    return Diagnosis(
        Status.BUDGET.value, f"The point is feasible but not stationary, most clearly in x[{entry}]. {advice}"
    )


def _two_digits(samples: float) -> int:
    return int(round(samples, 1 - math.floor(math.log10(samples))))


def feasibility_unknown(name: str, error: float, samples: float) -> Diagnosis:
    return Diagnosis(
        INCONCLUSIVE,
        f"The noise is too large to tell whether the point satisfies {name}: its standard error is {error:.2g}. "
        f"That takes about {_two_digits(samples):,} samples: raise maxiter, or use larger batches.",
        _two_digits(samples),
    )


def inconclusive(samples: float, is_lower_bound: bool, starts_at_zero: bool) -> Diagnosis:
    """`is_lower_bound` if the Hessian cannot be told from a singular one, so that more may be needed."""
    hint = " If the solution may be 0, start at a point of typical size instead, which tells what counts as small."
    rounded = _two_digits(samples)
    return Diagnosis(
        INCONCLUSIVE,
        "The point is feasible, but the noise is too large to tell whether it is stationary. That takes "
        f"{'at least' if is_lower_bound else 'about'} {rounded:,} samples: raise maxiter, or use larger batches."
        + (hint if starts_at_zero else ""),
        rounded,
    )


def saddle(entry: int) -> Diagnosis:
    return Diagnosis(
        "saddle",
        f"The point is stationary, but a maximum or a saddle: the objective falls along a direction led by x[{entry}]. "
        "Start again a little to one side.",
    )


def _no_minimum(entry: int) -> str:
    return (
        f"The problem looks unbounded, or has no minimum: the objective keeps falling as x[{entry}] runs off, as far "
        "out as was tried. Look for a wrong sign, or a missing bound or constraint."
    )


def unbounded(entry: int) -> Diagnosis:
    return Diagnosis("unbounded", _no_minimum(entry))


def diverged(unbounded_entry: int | None, is_tuning_free: bool) -> Diagnosis:
    advice = "Lower beta, or use method='auto'. " * (not is_tuning_free)
    advice += "Check that the functions and their derivatives are finite near x, or keep x away by bounds."
    cause = advice if unbounded_entry is None else _no_minimum(unbounded_entry)
    return Diagnosis(
        Status.DIVERGED.value, f"A NaN or an overflow ended the run; x is the last finite iterate. {cause}"
    )


def wrong_derivative(text: str) -> Diagnosis:
    return Diagnosis(
        "wrong_derivative",
        f"{text} Correct the derivative; if the two are meant to differ, set options['check_derivatives'] to False.",
    )


def wrong_factor(text: str) -> str:
    return f"{text} It is off only by a positive factor, so x stands, but the multipliers do not."


def nearly_dependent(entry: int, move: float) -> str:
    return (
        f"The constraints are met within the tolerance, but some are nearly dependent: meeting them exactly would move "
        f"x[{entry}] by about {move:.2g}. If a row is not meant to repeat others, replace it by its difference from "
        "them."
    )
