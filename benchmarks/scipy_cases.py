"""How often `minimize` ends at the answer that SciPy's own tests of its constrained solvers expect. Needs pytest.

The installed SciPy's tests are run as they are. Each call with bounds or constraints that succeeds, in a test that
passes, is then made again with our `minimize`, without SciPy's method, tolerance, options, Hessian and callback.
"""

import argparse
import copy
import inspect
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import optimize
from threadpoolctl import threadpool_limits

from itsqp_exp import minimize

FILES = ("slsqp", "minimize_constrained", "constraint_conversion", "cobyla", "cobyqa")
PROBLEM = ("fun", "x0", "args", "jac", "bounds", "constraints")
TOLERANCE = 1e-3  # Of max(1, the expected value), for each entry of x or for the objective.
FEASIBLE = 1e-6


class Call(NamedTuple):
    test: str
    problem: dict[str, Any]
    expected: optimize.OptimizeResult


class Recorder:
    """A pytest plugin."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.pending: list[Call] = []

    @pytest.fixture(autouse=True)
    def record(self, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
        def recorded(*args: Any, **keywords: Any) -> optimize.OptimizeResult:
            given = inspect.signature(optimize.minimize).bind(*args, **keywords).arguments
            problem = {key: copy.copy(given[key]) for key in PROBLEM if key in given}
            result = optimize.minimize(*args, **keywords)
            if result.success and (problem.get("bounds") is not None or problem.get("constraints")):
                self.pending.append(Call(request.node.name, problem, result))
            return result

        self.pending = []
        monkeypatch.setattr(request.module, "minimize", recorded)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" and report.passed:
            self.calls += self.pending


def judge(call: Call) -> tuple[str, str]:
    """Where it ended, and its status."""
    try:
        result = minimize(**call.problem)
    except Exception as error:  # A test's own assertion may be inside its objective.
        return "raised", type(error).__name__
    x, value = call.expected.x, float(np.squeeze(call.expected.fun))
    if np.all(np.abs(result.x - x) <= TOLERANCE * np.maximum(1.0, np.abs(x))):
        return "same point", result.status
    if result.constr_violation <= FEASIBLE and result.fun <= value + TOLERANCE * max(1.0, abs(value)):
        return "another feasible point, no worse", result.status
    return "elsewhere", result.status


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    folder, recorder = Path(optimize.__file__).with_name("tests"), Recorder()
    files = [str(folder / f"test_{name}.py") for name in FILES]
    quietly = ["-q", "--disable-warnings", "--noconftest", "-p", "no:cacheprovider", "-o", "addopts="]
    pytest.main([*quietly, "-o", "filterwarnings=", *files], plugins=[recorder])
    if not recorder.calls:
        raise SystemExit(f"No test in {folder} made a call; install a SciPy that ships its tests.")
    warnings.simplefilter("ignore")
    endings = [judge(call) for call in recorder.calls]
    print(f"\n{len(endings)} calls in {len({call.test for call in recorder.calls})} tests:")
    for (place, status), count in Counter(endings).most_common():
        calls = [call for call, each in zip(recorder.calls, endings, strict=True) if each == (place, status)]
        tests = {call.test.partition("[")[0] for call in calls}
        names = "" if (place, status) == ("same point", "converged") else f" ({', '.join(sorted(tests))})"
        print(f"{count:5} {count / len(endings):6.1%}  {place}; {status}{names}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
