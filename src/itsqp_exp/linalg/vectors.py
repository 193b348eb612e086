"""Vector operations that allocate nothing: NumPy calls from Python, plain loops in compiled code."""

import numpy as np

from itsqp_exp.native.arrays import overlap
from itsqp_exp.native.record import Vector, compiled_as, jitable


def _require_sizes(a: Vector, a_size: int, b: Vector, b_size: int) -> None:
    if a.size != a_size or b.size != b_size:
        raise ValueError("a method passed a vector of the wrong size")


# Compiled loops and kernels check no index, so each way into them checks its sizes first.
require_sizes = compiled_as(_require_sizes)(_require_sizes)


def _dot(a: Vector, b: Vector) -> float:
    require_sizes(a, a.size, b, a.size)
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled_as(_dot)
def dot(a: Vector, b: Vector) -> float:
    return np.float64(a @ b)


@jitable
def norm(a: Vector) -> float:
    length: float = np.sqrt(dot(a, a))
    return length


def _norm_inf(a: Vector) -> float:
    largest = total = 0.0
    for i in range(a.size):
        size = abs(a[i])
        largest = size if size > largest else largest
        total += size
    return largest if total == total else total


@compiled_as(_norm_inf)
def norm_inf(a: Vector) -> float:
    """The largest magnitude; NaN if any entry is."""
    return np.float64(np.abs(a).max(initial=0.0))


def _add_scaled(a: Vector, s: float, b: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, b, out.size)
    for i in range(out.size):
        out[i] = a[i] + s * b[i]
    return out


@compiled_as(_add_scaled)
def add_scaled(a: Vector, s: float, b: Vector, out: Vector) -> Vector:
    """out = a + s b. `out` may be `a` or `b`."""
    return np.add(a, s * b, out=out)


def _scaled(s: float, a: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, out, out.size)
    for i in range(out.size):
        out[i] = s * a[i]
    return out


@compiled_as(_scaled)
def scaled(s: float, a: Vector, out: Vector) -> Vector:
    """out = s a. `out` may be `a`."""
    return np.multiply(s, a, out=out)


def _multiply(a: Vector, b: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, b, out.size)
    for i in range(out.size):
        out[i] = a[i] * b[i]
    return out


@compiled_as(_multiply)
def multiply(a: Vector, b: Vector, out: Vector) -> Vector:
    """out = a b, entry by entry."""
    return np.multiply(a, b, out=out)


def _copy(a: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, out, out.size)
    for i in range(out.size):
        out[i] = a[i]
    return out


@compiled_as(_copy)
def copy(a: Vector, out: Vector) -> Vector:
    out[:] = a
    return out


def _fill(value: float, out: Vector) -> Vector:
    for i in range(out.size):
        out[i] = value
    return out


@compiled_as(_fill)
def fill(value: float, out: Vector) -> Vector:
    out[:] = value
    return out


def _draw_normal(rng: np.random.Generator, out: Vector) -> Vector:
    for i in range(out.size):
        out[i] = rng.standard_normal()
    return out


@compiled_as(_draw_normal)
def draw_normal(rng: np.random.Generator, out: Vector) -> Vector:
    """Standard normal draws; the same ones compiled and uncompiled."""
    return rng.standard_normal(out=out)


def _apart_from(out: Vector, a: Vector, spare: Vector) -> Vector:
    if overlap(a, out):
        return copy(a, spare[: a.size])
    return a


@compiled_as(_apart_from)
def apart_from(out: Vector, a: Vector, spare: Vector) -> Vector:
    """`a`, or if it shares memory with `out`, a copy of it in `spare`."""
    return copy(a, spare[: a.size]) if np.may_share_memory(a, out) else a
