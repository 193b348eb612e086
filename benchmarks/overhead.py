"""Prints, as JSON, the microseconds that `minimize` spends on an iteration of a small problem beside its callbacks.

The time is that of the whole call, verdict included, in a process that has compiled nothing. `waiting.py` runs this
file under two versions of the package.
"""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from itsqp_exp import minimize

REPEATS = 5


def microseconds(method: str) -> float:
    """A noisy quadratic in five variables, on a sphere and a plane."""
    rng, target, inside = np.random.default_rng(0), np.arange(5.0), 0.0

    def timed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def call(x: Any) -> Any:
            nonlocal inside
            began, value = time.perf_counter(), function(x)
            inside += time.perf_counter() - began
            return value

        return call

    rows = {"fun": timed(lambda x: [x @ x - 4.0, x.sum() - 1.0]), "jac": timed(lambda x: np.array([2 * x, np.ones(5)]))}
    began = time.perf_counter()
    result = minimize(
        timed(lambda x: 0.5 * (x - target) @ (x - target)),
        [1.0, 0.5, -1.0, 0.0, 1.0],
        jac=timed(lambda x: x - target + 0.1 * rng.standard_normal(5)),
        constraints={"type": "eq", **rows},
        method=method,
    )
    return float(1e6 * (time.perf_counter() - began - inside) / result.nit)


if __name__ == "__main__":
    print(json.dumps({method: min(microseconds(method) for _ in range(REPEATS)) for method in ("auto", "itsqp")}))
