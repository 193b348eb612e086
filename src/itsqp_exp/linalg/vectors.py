"""Vector operations that allocate nothing: NumPy calls from Python, plain loops in compiled code."""

import numpy as np

from itsqp_exp.native.arrays import overlap
from itsqp_exp.native.loops import entry_by_entry, larger_magnitude, reduction
from itsqp_exp.native.normals import draw_fast_normals
from itsqp_exp.native.record import Matrix, Vector, compiled_as, jitable

# BLAS shares larger products among its threads, which on a busy machine wait for each other. `einsum` has none.
UNTHREADED = 9_000

_sum_of_products = reduction(lambda code, a, b: code.fmul(a, b), lambda code, a, b: code.fadd(a, b))
_largest_magnitude = reduction(lambda code, a: a, larger_magnitude)
_write_sum = entry_by_entry(lambda code, a, s, b: code.fadd(a, code.fmul(s, b)))
_write_product = entry_by_entry(lambda code, a, b: code.fmul(a, b))
_write_copy = entry_by_entry(lambda code, a: a)


def _require_sizes(a: Vector, a_size: int, b: Vector, b_size: int) -> None:
    if a.size != a_size or b.size != b_size:
        raise ValueError("a method passed a vector of the wrong size")


# Compiled loops and kernels check no index, so each way into them checks its sizes first.
require_sizes = compiled_as(_require_sizes)(_require_sizes)


def _dot(a: Vector, b: Vector) -> float:
    require_sizes(a, a.size, b, a.size)
    total: float = _sum_of_products((a, b))
    return total


@compiled_as(_dot)
def dot(a: Vector, b: Vector) -> float:
    return np.float64(np.dot(a, b) if len(a) <= UNTHREADED else np.einsum("i,i", a, b))


@jitable
def norm(a: Vector) -> float:
    length: float = np.sqrt(dot(a, a))
    return length


def _norm_inf(a: Vector) -> float:
    largest: float = _largest_magnitude((a,))
    return largest


@compiled_as(_norm_inf)
def norm_inf(a: Vector) -> float:
    """The largest magnitude; NaN if any entry is."""
    return np.float64(np.maximum.reduce(np.abs(a), None, initial=0.0))


def _add_scaled(a: Vector, s: float, b: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, b, out.size)
    _write_sum((a, s, b, out))
    return out


@compiled_as(_add_scaled)
def add_scaled(a: Vector, s: float, b: Vector, out: Vector) -> Vector:
    """out = a + s b. `out` may be `a` or `b`."""
    return np.add(a, b if s == 1.0 else s * b, out)


def _scaled(s: float, a: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, out, out.size)
    _write_product((s, a, out))
    return out


@compiled_as(_scaled)
def scaled(s: float, a: Vector, out: Vector) -> Vector:
    """out = s a. `out` may be `a`."""
    return np.multiply(s, a, out=out)


def _multiply(a: Vector, b: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, b, out.size)
    _write_product((a, b, out))
    return out


@compiled_as(_multiply)
def multiply(a: Vector, b: Vector, out: Vector) -> Vector:
    """out = a b, entry by entry."""
    return np.multiply(a, b, out=out)


def _copy(a: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, out, out.size)
    _write_copy((a, out))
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
    i = draw_fast_normals(rng, out, 0)
    while i < out.size:
        out[i] = rng.standard_normal()
        i = draw_fast_normals(rng, out, i + 1)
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


def _divide(a: Vector, b: Vector, out: Vector) -> Vector:
    require_sizes(a, out.size, b, out.size)
    for i in range(out.size):
        out[i] = a[i] / b[i]
    return out


@compiled_as(_divide)
def divide(a: Vector, b: Vector, out: Vector) -> Vector:
    """out = a / b, entry by entry."""
    return np.divide(a, b, out=out)


def _clip(a: Vector, lower: Vector, upper: Vector, out: Vector) -> Vector:
    require_sizes(a, lower.size, out, upper.size)
    for i in range(out.size):
        out[i] = lower[i] if a[i] < lower[i] else upper[i] if a[i] > upper[i] else a[i]
    return out


@compiled_as(_clip)
def clip(a: Vector, lower: Vector, upper: Vector, out: Vector) -> Vector:
    """NaN stays NaN."""
    return np.minimum(np.maximum(a, lower), upper, out=out)


def _excess(a: Vector, lower: Vector, upper: Vector, out: Vector) -> Vector:
    require_sizes(a, lower.size, out, upper.size)
    for i in range(out.size):
        out[i] = a[i] - (lower[i] if a[i] < lower[i] else upper[i] if a[i] > upper[i] else a[i])
    return out


@compiled_as(_excess)
def excess(a: Vector, lower: Vector, upper: Vector, out: Vector) -> Vector:
    """How far each entry is outside its bounds, with a sign. NaN where it is not finite."""
    return np.subtract(a, np.minimum(np.maximum(a, lower), upper), out=out)


def _pick(signs: Vector, lower: Vector, upper: Vector, otherwise: Vector, out: Vector) -> Vector:
    for i in range(out.size):
        out[i] = lower[i] if signs[i] < 0.0 else upper[i] if signs[i] > 0.0 else otherwise[i]
    return out


@compiled_as(_pick)
def pick(signs: Vector, lower: Vector, upper: Vector, otherwise: Vector, out: Vector) -> Vector:
    """The lower or the upper entry where `signs` is negative or positive. It checks no size."""
    out[:] = np.where(signs < 0.0, lower, np.where(signs > 0.0, upper, otherwise))
    return out


def _least(a: Vector) -> float:
    found = np.inf
    for i in range(a.size):
        found = a[i] if a[i] < found else found
    return found


@compiled_as(_least)
def least(a: Vector) -> float:
    """The smallest entry that is not NaN."""
    return np.float64(np.fmin.reduce(a, initial=np.inf))


def _rows_times(a: Matrix, p: Vector, out: Vector) -> Vector:
    for i in range(out.size):
        out[i] = dot(a[i, : p.size], p)
    return out


@compiled_as(_rows_times)
def rows_times(a: Matrix, p: Vector, out: Vector) -> Vector:
    """out = A p, with A as much of the top left of `a` as the two vectors need."""
    out[:] = a[: out.size, : p.size] @ p
    return out


def _add_rows(a: Matrix, s: float, w: Vector, out: Vector) -> Vector:
    for i in range(w.size):
        if w[i] != 0.0:
            add_scaled(out, s * w[i], a[i, : out.size], out)
    return out


@compiled_as(_add_rows)
def add_rows(a: Matrix, s: float, w: Vector, out: Vector) -> Vector:
    """out += s A' w, with A as in `rows_times`."""
    out += (s * w) @ a[: w.size, : out.size]
    return out
