"""What `minimize` returns: the algorithm's name, types that mypy checks, and pickles."""

import pickle
import re
import subprocess

import numpy as np
import pytest

from itsqp_exp import Method, minimize
from itsqp_exp.interface.result import HistoryColumns, Result
from tests.helpers import ROOT, command

SPHERE = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}


class Halving(Method):
    def step(self, it):
        it.x -= 0.5 * it.sample(self.u)


class Choosing(Halving):
    def algorithm_name(self):
        return "halving"

    def choice_notice(self):
        return "The option beta has chosen halving." if self.beta != 1.0 else ""


@pytest.mark.parametrize(
    ("method", "options", "algorithm"),
    [
        ("auto", {}, "newton"),
        ("auto", {"metric": "diagonal"}, "scaled_gradient"),
        ("auto", {"beta": 1.0001}, "projected_gradient"),
        ("auto", {"sampled_constraints": True}, "sampled_newton"),
        ("auto", {"sampled_constraints": True, "metric": "none"}, "sampled_gradient"),
        ("ITSQP", {}, "itsqp"),
        (Halving, {}, "Halving"),
    ],
)
def test_the_result_names_the_algorithm(method, options, algorithm):
    result = minimize(
        None, [1, 0], method=method, jac=np.ones_like, constraints=SPHERE, options=options | {"maxiter": 5}
    )
    assert result.algorithm == algorithm


def test_a_notice_of_the_choice_ends_the_message():
    plain, chosen = (
        minimize(None, [3.0], method=Choosing, jac=lambda x: x - 1, options={"maxiter": 60, "beta": beta})
        for beta in (1.0, 2.0)
    )
    assert (chosen.algorithm, chosen.status) == ("halving", "converged")
    assert chosen.message == f"{plain.message} The option beta has chosen halving."


def test_the_annotations_list_the_fields():
    result = minimize(None, [3.0], jac=lambda x: x - 1)
    assert set(result) == set(Result.__annotations__) - {"_error_bars"}
    assert set(result.history) == set(HistoryColumns.__annotations__)


# Each line that mypy must refuse ends with the code of its error.
SCRIPT = """
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint
from itsqp_exp import minimize

def f(x: NDArray[np.float64]) -> float: return float(x @ x)
def g(x: NDArray[np.float64]) -> NDArray[np.float64]: return 2 * x
def both(x: NDArray[np.float64], a: int) -> tuple[float, NDArray[np.float64]]: return f(x), g(x)

row, options, pairs = {"type": "eq", "fun": f}, {"maxiter": 5}, [(0, None), (None, 1.5)]
result = minimize(f, [1, 2], jac=g, bounds=pairs, constraints=[row, LinearConstraint([1, 1])], options=options)
minimize(both, np.ones(2), (1,), jac=True, bounds=Bounds(0, 1), constraints=row, hess=np.eye(2), callback=print)
minimize(f, 1.0, jac="3-point", bounds=np.ones((1, 2)), hess="2-point")
low, high = result.confidence_interval(0.9)
print(result.x @ low, result.nit + 1, result.algorithm.upper(), result.history.x[-1], result["status"])

minimize("f", [1])  # arg-type
minimize(f, [1], jac="exact")  # arg-type
minimize(f, [1], bounds=[0, 1])  # list-item
minimize(f, [1], constraints=f)  # arg-type
minimize(f, [1], tol="tight")  # arg-type
result.sucess  # attr-defined
result.history.kkt  # attr-defined
result.nit + result.status  # operator
"""


@pytest.mark.slow
def test_mypy_checks_a_users_script(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    arguments = command("--follow-imports=silent", "--cache-dir", tmp_path / "cache", script, module="mypy")
    output = subprocess.run(arguments, cwd=ROOT, text=True, capture_output=True).stdout
    found = {(int(line), code) for line, code in re.findall(r"script\.py:(\d+): error: .*\[([a-z-]+)\]", output)}
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == {(number, line.partition("# ")[2]) for number, line in lines if "# " in line}, output


def test_a_result_that_a_release_pickled_keeps_its_error_bars():
    result = pickle.loads((ROOT / "tests" / "data" / "minimize_result.pickle").read_bytes())
    assert (result.status, result.nit, list(result.x)) == ("converged", 300, [2.0095042406961556, 0.0])
    np.testing.assert_allclose(result.confidence_interval(), [[1.9974773654819329, 0], [2.021531115910378, 0]], 1e-14)
