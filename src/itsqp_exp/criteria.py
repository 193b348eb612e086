"""The thresholds, the statuses and the test for solved. Light enough for code that only reads results."""

from enum import StrEnum
from typing import Any

import numpy as np

# The paper's thresholds on |c|_inf and on the KKT error.
FEASIBLE = 1e-6
STATIONARY = 1e-4
# A solved point's KKT error is at most this many times the noise `floor`, or below the least target.
FLOORS = 10.0
LEAST_TARGET = 1e-6
LEVEL = 0.95  # Of the confidence intervals that a sweep scores.
SOLVED_IN_WORDS = (
    f"A run is solved if its final point has infeasibility at most {FEASIBLE:g} and a KKT error of at most "
    f"max({LEAST_TARGET:g}, {FLOORS:g} sqrt(variance / K))."
).replace("e-0", "e-")
SAMPLED_IN_WORDS = (
    f"With sampled constraints, the infeasibility may be {FLOORS:g} sqrt(constraint_noise / K), and the variance "
    "includes constraint_noise |y|², with y the least-norm multipliers."
)


class Status(StrEnum):
    """How a solve ended; docs/results.md explains each."""

    CONVERGED = "converged"
    BUDGET = "budget"
    INFEASIBLE_STATIONARY = "infeasible_stationary"
    DIVERGED = "diverged"
    RANK_DEFICIENT = "rank_deficient"
    ERROR = "error"


# These leave no final point, so their final errors are infinite.
FAILURES = (Status.DIVERGED.value, Status.ERROR.value)


def floor(variance: Any, budget: Any) -> Any:
    """The error left in the mean of `budget` samples. Takes numbers or columns, as do the functions below."""
    return np.sqrt(variance / budget)


def kkt_target(variance: Any, budget: Any) -> Any:
    """The KKT error that counts as solved. `variance` is the artificial noise plus that of the problem's samples."""
    return np.maximum(LEAST_TARGET, FLOORS * floor(variance, budget))


def feasibility_target(variance: Any, budget: Any) -> Any:
    """The infeasibility that counts as solved. `variance` is that of a sampled constraint's value; 0 if exact."""
    return np.maximum(FEASIBLE, FLOORS * floor(variance, budget))


def stationary(target: float) -> float:
    """The KKT error that counts as converged: the paper's, unless that would stop a run short of being solved."""
    return min(STATIONARY, target)


def is_solved(infeasibility: Any, kkt: Any, target: Any, feasible: Any = FEASIBLE) -> Any:
    return (infeasibility <= feasible) & (kkt <= target)
