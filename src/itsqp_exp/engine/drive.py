"""Drives a loop to its end, as Python or as machine code."""

import time
import traceback
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np

from itsqp_exp.engine.crosscheck import CrossCheck
from itsqp_exp.engine.loop import NOT_FINITE, Loop, W, Watcher
from itsqp_exp.native.layout import Image
from itsqp_exp.native.program import link

# Compiled code returns to Python about this often, so that Ctrl-C is noticed.
SLICE_SECONDS = 0.1
FIRST_SLICE, SLICE_GROWTH = 16, 32.0
_OWN_ARITHMETIC = ("itsqp_exp.solvers", "itsqp_exp.linalg", "itsqp_exp.engine", "itsqp_exp.scoring")


def run_compiled(loop: Loop[Watcher]) -> None:
    """Raises NotCompiled, after which the loop is spoilt; its message says why and how to mend it."""
    image = Image(loop)
    try:
        advance = link(image)
        check = CrossCheck(loop.stepper.content, image)
        stop, steps = 0, FIRST_SLICE
        while True:
            stop, began = min(stop + steps, check.next_step), time.perf_counter()
            if not advance(stop):
                break
            steps = max(1, int(steps * min(SLICE_GROWTH, SLICE_SECONDS / max(1e-9, time.perf_counter() - began))))
            if stop == check.next_step:
                check.compare()
        image.read_back()
    finally:
        image.release()


def run_uncompiled(loop: Loop[W], after_step: Callable[[Loop[W]], bool] | None = None) -> bool:
    """Run in Python. `after_step` is called after each step; if it returns True, the solve ends and so does this."""
    loop.it.on_passing = partial(Loop.on_passing, weakref.proxy(loop))  # A cycle would keep large arrays alive.
    with np.errstate(all="ignore"):
        while True:
            try:
                more = loop.advance(loop.it.k + 1)
            except (OverflowError, ZeroDivisionError) as error:
                # Python floats raise where compiled ones give inf. A user's own errors go through.
                *_, (frame, _) = traceback.walk_tb(error.__traceback__)
                if not frame.f_globals.get("__name__", "").startswith(_OWN_ARITHMETIC):
                    raise
                loop.ending, more = NOT_FINITE, False
            if after_step and loop.ending != NOT_FINITE and after_step(loop) and more:
                loop.end()
                return True
            if not more:
                return False
