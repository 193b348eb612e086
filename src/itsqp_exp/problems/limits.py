"""Lower and upper bounds on the variables and on the constraints' values."""

from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.errors import InputError
from itsqp_exp.native.record import Vector


class Limits(NamedTuple):
    """Full vectors, with infinities where there is no bound. An equality has equal bounds."""

    x_lower: Vector
    x_upper: Vector
    c_lower: Vector
    c_upper: Vector

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.x_lower).any() or np.isfinite(self.x_upper).any())

    @property
    def has_inequalities(self) -> bool:
        return bool((self.c_lower != self.c_upper).any())

    def counts(self) -> dict[str, int]:
        """How many constraints are not equalities, and how many variables have a bound."""
        bounded = np.isfinite(self.x_lower) | np.isfinite(self.x_upper)
        return {"inequalities": int((self.c_lower != self.c_upper).sum()), "bounds": int(bounded.sum())}

    def arguments(self) -> dict[str, Any]:
        """The keywords of `Problem` for these bounds; none for plain c(x) = 0."""
        return self._asdict() if self.has_bounds or self.c_lower.any() or self.c_upper.any() else {}

    def as_bytes(self) -> bytes:
        """For digests; empty for plain c(x) = 0."""
        return portable_bytes(np.concatenate(self)) if self.arguments() else b""


def portable_bytes(values: Vector) -> bytes:
    """The values in single precision at any magnitude, so that machines agree on a digest of them."""
    with np.errstate(all="ignore"):
        mantissas, exponents = np.frexp(np.nan_to_num(values, nan=np.pi))
    return (mantissas.astype(np.float32) + np.float32(0.0)).tobytes() + b"\0" + exponents.astype(np.int32).tobytes()


def _read_bound(given: Any, size: int, missing: float, name: str) -> Vector:
    try:
        entries = np.array(given)
        if np.iscomplexobj(entries) or entries.dtype.kind in "US":
            raise TypeError
        bound = np.where(np.equal(entries, None), missing, entries).astype(np.float64)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, or None for no bound; it is {given!r:.60}.") from None
    if sum(extent != 1 for extent in bound.shape) > 1 or bound.size not in (1, size):
        raise InputError(f"{name} has shape {bound.shape}; it must be one number, or have {size} entries.")
    bound = np.broadcast_to(bound.ravel(), size).copy()
    if (bad := np.flatnonzero(np.isnan(bound) | (bound == -missing))).size:
        raise InputError(f"Entry {bad[0]} of {name} is {bound[bad[0]]}; for no bound, write None or {missing}.")
    bound.flags.writeable = False
    return bound


def read_limits(lower: Any, upper: Any, size: int, names: tuple[str, str]) -> tuple[Vector, Vector]:
    """Two vectors of this size, from numbers or sequences with None for no bound. An error names the entry."""
    low, high = _read_bound(lower, size, -np.inf, names[0]), _read_bound(upper, size, np.inf, names[1])
    if (crossed := np.flatnonzero(low > high)).size:
        i = crossed[0]
        raise InputError(
            f"Entry {i} of {names[0]} is {low[i]:.17g}, above {high[i]:.17g} in {names[1]}; swap or correct them."
        )
    return low, high
