"""The base class of methods."""

import math
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from itsqp_exp.errors import InputError, Refusal
from itsqp_exp.native.record import Record
from itsqp_exp.parameters import Count, Fraction, NonNegative, Positive, Range, check_fields
from itsqp_exp.solvers.iterate import Iterate

__all__ = ["Count", "Fraction", "Method", "NonNegative", "Positive", "Range"]
_CONSTANT = frozenset((int, float, bool, str))


@dataclass
class Method(Record):
    """A method is a dataclass of parameters with a `start` and a `step`.

    Each solve works on its own copy. A step may set these, which go into the traces:
    `alpha`, `beta_k`, `tau`, and the vectors `u` and `v`. A parameter of such a name keeps its value.
    """

    beta: Positive = 1.0
    # False for a method that is meant to run as plain Python.
    compilable: ClassVar[bool] = True
    # True for a method that respects bounds and inequalities. A subclass with its own `step` must say so again.
    takes_limits: ClassVar[bool] = False
    # True if its steps use `it.H`. `minimize` refuses `hess` for the others.
    uses_hessian: ClassVar[bool] = False
    # True if it has a parameter `tol` at which it stops, which `minimize` then sets from its own.
    stops_at_tol: ClassVar[bool] = False
    # True if it chooses its own step sizes and ends on the constraints. A failure is then blamed on the problem.
    is_tuning_free: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _refuse_ignored_defaults(type(self))
        check_fields(self, "solver.")

    def prepare(self, it: Iterate) -> None:
        """Make this copy ready for a solve."""
        own = _constants(type(self)) | vars(self)
        self.alpha, self.beta_k, self.tau = math.nan, self.beta, math.nan
        self.u, self.v = np.zeros(it.n), np.zeros(it.n)
        self.capped_solves = 0  # Iterative solves that ended without passing their test.
        self.rank_deficient = False  # Set it to end a solve that needs full rank.
        self.done = False  # Set it to end the solve after this step.
        # Arrays are copied, so that nothing leaks from one solve into the next.
        vars(self).update({name: value.copy() if type(value) is np.ndarray else value for name, value in own.items()})
        self.start(it)

    def start(self, it: Iterate) -> None:
        """Create the state, as numbers and arrays. This runs as plain Python, before the first evaluation."""

    def step(self, it: Iterate) -> None:
        """Move `it.x`."""
        raise NotImplementedError

    def finish(self, it: Iterate) -> None:
        """Move `it.x` to the point that the method returns, if that is not its last iterate."""

    def ends_averaged(self) -> bool:
        """True if `finish` already does what `finish=average` would."""
        return False

    def effective_samples(self) -> float:
        """After `finish`: the final point is as precise as a Newton step from the mean of this many gradients.

        0 if that is not known. Confidence intervals need it.
        """
        return 0.0

    def effective_constraint_samples(self) -> float:
        """Likewise for the values of sampled constraints."""
        return 0.0

    def algorithm_name(self) -> str:
        """After `start`, for a method that chooses among algorithms: the one that it runs."""
        return ""

    def choice_notice(self) -> str:
        """After `start`: what to tell the user about that choice, if it may be a surprise."""
        return ""

    def rejects_undefined_points(self) -> bool:
        """After `start`: whether it tries few points, and backs away from one whose gradient is NaN.

        `minimize` then also checks `fun` at each, since a gradient's formula may hold where the function does not.
        """
        return False

    def with_gradients_at_iterates(self) -> "Method":
        """The variant that draws gradients only at its iterates, which is all that a PyTorch optimizer gets."""
        return self


def takes_limits(cls: type[Method]) -> bool:
    """An inherited claim does not cover a new `step`, which may know nothing of bounds and inequalities."""
    body = next(vars(base) for base in cls.__mro__ if {"takes_limits", "step"} & vars(base).keys())
    return bool(body.get("takes_limits", False))


def require_values(it: Iterate, method: str, max_variables: int) -> None:
    """For a method with a line search and dense matrices."""
    if not it.has_values:
        raise Refusal(
            f"{method} needs the objective's values; give the problem an `objective`, or pick another method."
        )
    if it.n > max_variables:
        raise Refusal(f"{method} takes at most {max_variables:,} variables, not {it.n:,}; pick another method.")


def _constants(cls: type) -> dict[str, object]:
    """Numbers and text set in the body of the class or of its bases. Compiled code sees only an instance's."""
    merged: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        merged.update({} if base in Method.__mro__ else vars(base))
    return {name: value for name, value in merged.items() if type(value) in _CONSTANT and not name.startswith("__")}


def _refuse_ignored_defaults(cls: type[Method]) -> None:
    """`beta = 0.1` in a class body has no effect without an annotation and @dataclass."""
    for field in fields(cls):
        written = getattr(cls, field.name, None)
        if type(written) in _CONSTANT and written != field.default:
            raise InputError(
                f"{cls.__name__} sets {field.name} = {written!r}, but would run with {field.default!r}. Put @dataclass "
                f"above the class, and annotate the line: `{field.name}: {type(written).__name__} = {written!r}`."
            )
