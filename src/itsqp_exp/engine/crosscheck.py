"""Checks a user's method against itself: the same step from the same state, as Python and as machine code.

It compares results, so it needs no list of the ways in which they can differ.
It restores the state afterwards, so it changes no number.
"""

import dis
from collections import Counter
from typing import Any

import numpy as np

from itsqp_exp.engine.stepper import FINISH, STEP, Stepper
from itsqp_exp.native import waiting
from itsqp_exp.native.compiler import NotCompiled
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import callable_at, entry_of
from itsqp_exp.native.reasons import place
from itsqp_exp.solvers.method import Method
from itsqp_exp.sources.fingerprint import fingerprint
from itsqp_exp.sources.imports import is_ours

# A process checks this many solves of each method and setting of its parameters. In the method's first solve it checks
# every one of the first steps, so that periodic branches are met, and in the others a few; then ever fewer steps.
SOLVES, FIRST_STEPS_AT_FIRST, FIRST_STEPS, SPACING = 8, 128, 4, 1.7
NEVER = 2**62
# Results agree to this share of their change in the step, plus rounding error.
TOLERANCE, ROUNDING = 1e-6, 1e-13
# Where they do not, Python repeats the step from states disturbed by rounding error. A difference within this factor
# of what that causes is the step's own sensitivity.
DISTURBANCES, SENSITIVITY = 6, 100.0

Results = dict[str, Any]
_checked: Counter[object] = Counter()
_failed: dict[object, str] = {}


class _State:
    """A copy of all that a step can change."""

    def __init__(self, image: Image) -> None:
        self.records = [(part, dict(vars(part.record)), bytes(part.memory)) for part in image.descendants()]
        values = [value for _, attributes, _ in self.records for value in attributes.values()]
        self.arrays = [(value, value.copy()) for value in values if type(value) is np.ndarray and value.flags.writeable]
        self.streams = [(value, value.bit_generator.state) for value in values if type(value) is np.random.Generator]

    def restore(self, disturbance: np.random.Generator | None = None) -> None:
        for part, attributes, memory in self.records:
            vars(part.record).clear()
            vars(part.record).update(attributes)
            part.memory.raw = memory
        for array, saved in self.arrays:
            array[...] = saved
            if disturbance and array.dtype == np.float64:
                array *= 1.0 + ROUNDING * disturbance.standard_normal(array.shape)
        for stream, state in self.streams:
            stream.bit_generator.state = state


def _gap(a: Any, b: Any) -> float:
    if a.shape != b.shape:
        return np.inf
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return float(np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf).max(where=~same, initial=0.0))


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biuf")


def _size(a: Any) -> float:
    return float(np.abs(a).max(where=np.isfinite(a), initial=0.0))


class CrossCheck:
    """`compare` is due whenever the loop has taken `next_step` steps."""

    def __init__(self, stepper: Stepper, image: Image) -> None:
        self.stepper, self.image, self.next_step = stepper, image.of(stepper), NEVER
        if is_ours(type(stepper.method).__module__):
            return
        entry = entry_of(self.image.layout)
        parameters = [getattr(stepper.method, name) for name in stepper.method.__dataclass_fields__]
        self.key, self.compiled = (entry, repr(parameters)), callable_at(entry, self.image.address)
        if self.key in _failed:
            raise NotCompiled(_failed[self.key])
        _checked[self.key] += 1
        self.first_steps = FIRST_STEPS if _checked[entry] else FIRST_STEPS_AT_FIRST
        _checked[entry] += 1
        self.next_step = 0 if _checked[self.key] <= SOLVES else NEVER

    def compare(self) -> None:
        """Raises NotCompiled if the two differ."""
        step = self.next_step
        self.next_step = step + 1 if step < self.first_steps else int(SPACING * step) + 1
        with waiting.counted():
            self.image.read_back()
            state = _State(self.image)
            for action in (STEP,) if type(self.stepper.method).finish is Method.finish else (STEP, FINISH):
                if name := self.difference(state, action):
                    _failed[self.key] = self.describe(name, step)
                    raise NotCompiled(_failed[self.key])

    def results(self) -> Results:
        it, method = self.stepper.it, self.stepper.method
        found = {"it.x": it.x, "it.samples": it.samples}
        found |= {f"self.{name}": value for name, value in vars(method).items()}
        return {name: np.array(value, float) for name, value in found.items() if _is_numeric(value)}

    def as_python(self, state: _State, action: int, disturbance: np.random.Generator | None = None) -> Results:
        state.restore(disturbance)
        try:
            self.stepper.advance(action)
            return self.results()
        except Exception as error:  # The uncompiled solve raises it again, with its traceback.
            raise NotCompiled(f"As Python it raised {error!r}.") from error
        finally:
            state.restore()

    def difference(self, state: _State, action: int) -> str:
        """The first result that differs, if any."""
        before, plain = self.results(), self.as_python(state, action)
        if changed_kind := set(before) - set(plain):
            return min(changed_kind)
        self.compiled(action)
        self.image.read_back()
        fast = self.results()
        state.restore()
        gaps = {
            name: gap
            for name, old in before.items()
            if (gap := _gap(plain[name], fast[name])) > TOLERANCE * _size(plain[name] - old) + ROUNDING * _size(old)
        }
        again, rng = self.as_python(state, action) if gaps else {}, np.random.default_rng(0)
        repeats = not any(_gap(plain[name], again[name]) for name in gaps)  # Else it is random, not sensitive.
        for _ in range(DISTURBANCES if gaps and repeats else 0):
            other = self.as_python(state, action, rng)
            gaps = {name: gap for name, gap in gaps.items() if gap > SENSITIVITY * _gap(plain[name], other[name])}
        return min(gaps, key=lambda name: name.startswith("it."), default="")  # Its own state is nearer the cause.

    def describe(self, name: str, step: int) -> str:
        codes = [function.__code__ for function in fingerprint(type(self.stepper.method)).functions]
        codes = [code for code in codes if code.co_name != "start"] or codes
        lines = [
            place(code.co_filename, operation.positions.lineno or code.co_firstlineno)
            for code in codes
            for operation in dis.get_instructions(code)
            if operation.opname == "STORE_ATTR" and operation.argval == name.partition(".")[2] and operation.positions
        ]
        first = next((code for code in codes if code.co_name == "step"), codes[0] if codes else None)
        where = lines[0] if lines else place(first.co_filename, first.co_firstlineno) if first else "In its step"
        return (
            f"{where}: at step {step}, machine code gives another {name} than Python. Simplify what leads to it, or "
            "set `compilable = False` in the class to accept the speed."
        )
