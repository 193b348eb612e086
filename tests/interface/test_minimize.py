"""`minimize` takes the arguments of SciPy's."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from itsqp_exp import InputError, minimize, scipy_method
from itsqp_exp.applications.control import poisson_control
from tests.helpers import ROOT

SPHERE = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
OPTIMUM = np.full(3, -1 / np.sqrt(3))


def noisy(deviation=0.1):
    rng = np.random.default_rng(0)
    return lambda x: 1 + deviation * rng.standard_normal(3)


def run(x0=(1, 0, 0), fun=None, maxiter=300, options=None, **arguments):
    arguments = {"jac": noisy(), "constraints": SPHERE} | arguments
    return minimize(fun, x0, options={"maxiter": maxiter} | (options or {}), **arguments)


@pytest.mark.parametrize("factor", [1, 1000])
@pytest.mark.parametrize("deviation", [0.0, 0.1])
def test_sphere_given_twice(factor, deviation):
    again = NonlinearConstraint(lambda x: factor * (x @ x), factor, factor)
    result = run(fun=np.sum, jac=noisy(deviation), constraints=[SPHERE, again], maxiter=1000)
    assert (result.success, result.status, result.rank) == (True, "converged", 1)
    assert result.fun == pytest.approx(-np.sqrt(3), abs=1e-3 if deviation else 1e-10)
    assert result.multipliers @ [1, factor] == pytest.approx(np.sqrt(3) / 2, abs=0.02)
    assert result.history.x.shape == (len(result.history.iteration), 3)


def test_rounding_in_a_single_precision_jacobian_adds_no_rank():
    twice = {
        "type": "eq",
        "fun": lambda x: [x @ x - 1, 0.3 * (x @ x - 1)],
        "jac": lambda x: np.float32([2 * x, 0.6 * x]),
    }
    result = run(constraints=twice)
    assert (result.success, result.rank) == (True, 1)
    np.testing.assert_allclose(result.x, OPTIMUM, atol=0.03)


def test_contradictory_constraints_end_at_a_least_squares_point():
    result = run(constraints=[SPHERE, {"type": "eq", "fun": lambda x: 2 * (x @ x - 2)}])
    assert (result.success, result.status) == (False, "infeasible_stationary")
    assert result.x @ result.x == pytest.approx(1.8)

    def apart(x):
        return [x @ x - 1, 3 * ((x[0] - 4) ** 2 + x[1:] @ x[1:] - 1)]

    result = run((1, 1, 1), constraints={"type": "eq", "fun": apart})
    assert result.status == "infeasible_stationary"
    np.testing.assert_allclose(result.x, optimize.least_squares(apart, [1, 1, 1], xtol=1e-14, ftol=1e-14).x, atol=1e-2)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_no_success_short_of_a_solution(scale):
    gradient = noisy()
    early = run(jac=lambda x: scale * gradient(x), maxiter=3)
    assert (early.success, early.status) == (False, "budget")
    assert "not stationary" in early.message
    infeasible = run(method="itsqp", options={"beta": 0.3})
    assert not infeasible.success
    assert infeasible.constr_violation == pytest.approx(abs(infeasible.x @ infeasible.x - 1))
    unbounded = run(
        jac=lambda x: -x, constraints=LinearConstraint([0, 0, 1], 0, 0), method="itsqp", options={"beta": 1e3}
    )
    assert unbounded.status == "diverged"
    assert np.isfinite(unbounded.x).all()


@pytest.mark.parametrize(
    "form", [np.array, np.ndarray.tolist, sparse.csr_matrix, sparse.coo_array, aslinearoperator, None]
)
def test_jacobians_of_every_form_mix_with_linear_constraints(form):
    jac = (lambda x: form(2 * x[None])) if form else "2-point"
    plane = LinearConstraint(sparse.csr_array([[1, -1, 0]]), 0, 0)
    result = run(jac=noisy(0), constraints=(NonlinearConstraint(lambda x: x @ x, 1, 1, jac), plane))
    assert result.success
    np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "itsqp", "itsqp_inexact", "ssqp", "ssqpl", "tssqp", "adswitch"])
def test_methods_plug_into_scipy(method):
    options = {"maxiter": 600} | ({"beta": 0.02} if "tsqp" in method or method == "tssqp" else {"beta": 0.5})
    gradient = noisy(0.01)
    result = optimize.minimize(
        lambda x, shift: (x.sum() + shift, gradient(x)),
        [1, 0, 0],
        (5,),
        scipy_method(method),
        True,
        constraints=SPHERE,
        options=options,
    )
    assert result.fun == pytest.approx(5 - np.sqrt(3), abs=0.01)


def test_no_gradient_and_no_constraints():
    result = minimize(lambda x: (x - 2) @ (x - 2), np.zeros(2, np.float32), options={"maxiter": 300})
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


@pytest.mark.parametrize("method", ["itsqp", "itsqp_inexact"])
def test_hess_gives_the_newton_step(method):
    H = np.diag([1.0, 100.0, 1e4])
    arguments = {
        "jac": lambda x: H @ x,
        "constraints": LinearConstraint(np.ones(3), 1, 1),
        "method": method,
        "maxiter": 1,
    }
    options = {"beta": 1.0, "gamma_r": 1e-10, "gamma_rho": 1e-10}
    for given in ({"hess": H}, {"hess": lambda x: sparse.csr_array(H)}, {"hessp": lambda x, p: H @ p}):
        np.testing.assert_allclose(
            run((0, 0, 1), options=options, **arguments, **given).x, 1 / np.diag(H) / 1.0101, atol=1e-9
        )


def test_callbacks_stop_the_run(capsys):
    seen = []

    def with_result(intermediate_result):
        if intermediate_result.nit == 4:
            raise StopIteration

    assert run(callback=with_result).nit == 4
    result = run(callback=lambda x: seen.append(x) or len(seen) == 6, options={"disp": True})
    assert (result.nit, result.status, result.success) == (6, "stopped", False)
    assert "6/300" in capsys.readouterr().err
    run(callback=seen.append, maxiter=5)
    assert len(seen) == 11


def test_scipys_other_callbacks_and_hessians_are_taken():
    states = []
    run(fun=np.sum, maxiter=40, hess=optimize.BFGS(), callback=lambda x, state: states.append((x, state)))
    run(fun=np.sum, maxiter=40, hess="3-point", callback=lambda intermediate_result: states.append(intermediate_result))
    assert (states[39][1].fun, states[39][1].nit) == (states[39][0].sum(), 40)
    assert states[-1].fun == states[-1].x.sum() < 0
    assert run(hess=optimize.SR1(), method="ssqp", callback=lambda x, state: state.nit == 3).nit == 3


def test_callers_arrays_and_exceptions_are_left_alone():
    x0, shared = np.array([1.0, 0.0, 0.0]), np.ones(3)

    def careless(x):
        x[:] = np.nan
        return shared

    assert run(x0, jac=careless).success
    assert (list(x0), list(shared)) == ([1, 0, 0], [1, 1, 1])
    for kind in (ZeroDivisionError, OverflowError, ValueError):
        calls, error = iter(range(5)), kind("mine")

        def failing(x, calls=calls, error=error):
            if next(calls, None) is None:
                raise error
            return shared

        with pytest.raises(kind) as raised:
            run(jac=failing)
        assert raised.value is error


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x0": [1, np.nan, 0]}, "x0"),
        ({"x0": np.ones((3, 3))}, "x0"),
        ({"x0": "abc"}, "x0"),
        ({"jac": None}, "jac"),
        ({"jac": lambda x: np.ones(4)}, r"jac has shape \(4,\)"),
        ({"jac": lambda x: np.full(3, np.inf)}, "jac is not finite"),
        ({"bounds": [(0, None)] * 2}, "length 2 and x0 has length 3"),
        ({"bounds": [(0, 1), 5, (0, 1)]}, r"bounds\[1\] is 5"),
        ({"bounds": [(0, 1), (0, 1), (2, 1)]}, "Entry 2 of the lower bounds is 2, above 1"),
        ({"bounds": optimize.Bounds(0, [1, np.nan, 1])}, r"Entry 1 of bounds\.ub is nan"),
        ({"bounds": [(0, 1)] * 3, "method": "adswitch"}, "takes no bounds or inequalities; use itsqp"),
        ({"constraints": SPHERE | {"type": "less"}}, "'eq' or 'ineq'"),
        ({"constraints": [SPHERE, LinearConstraint(np.eye(3), [0, 2, 0], 1)]}, r"Entry 1 of constraints\[1\]\.lb"),
        ({"constraints": NonlinearConstraint(np.sin, 0, [1, 1])}, r"constraints\.ub has shape \(2,\)"),
        ({"constraints": [SPHERE, NonlinearConstraint(np.log, 0, 1)]}, r"row 1 of constraints\[1\] is not finite"),
        ({"constraints": LinearConstraint(np.ones(4), 0, 0)}, r"constraints\.A"),
        ({"constraints": SPHERE | {"jac": lambda x: np.ones((2, 3))}}, "Jacobian of constraints"),
        ({"constraints": np.sum}, "constraints must be"),
        ({"hess": np.eye(2)}, "hess"),
        ({"method": "itspq"}, "itsqp"),
        ({"method": "sqp_al", "fun": np.sum}, "repeated"),
        ({"options": {"maxitre": 3}}, "maxiter"),
        ({"maxiter": 0}, "maxiter=0"),
        ({"options": {"beta": -1}}, "beta=-1"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        run(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "itsqp_inexact"])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_large_rank_deficient_problem_forms_nothing_dense(method, matrix_free):
    n = 20_000
    A = sparse.eye_array(n // 2, n) + 0.5 * sparse.eye_array(n // 2, n, k=1)
    A = sparse.vstack([A, 3 * A.tocsr()[:100]], format="csr")
    target = np.random.default_rng(0).standard_normal(n)
    constraint = {"type": "eq", "fun": lambda x: A @ x, "jac": lambda x: aslinearoperator(A) if matrix_free else A}
    options = {"beta": 0.5, "gamma_rho": 1e-6, "gamma_r": 1e-6} if method != "auto" else {}
    tracemalloc.start()
    result = run(target, jac=lambda x: x - target, constraints=constraint, method=method, maxiter=20, options=options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * A.shape[0] * n
    expected = target - sparse.linalg.lsqr(A, A @ target, atol=1e-13, btol=1e-13)[0]
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
    assert result.rank == (None if matrix_free else n // 2)


@pytest.mark.slow
def test_preconditioner_saves_jacobian_products():
    problem, counts = poisson_control(16, matrix_free=True), []
    for options in ({}, {"preconditioner": problem.preconditioner}):
        J, calls = problem.jacobian(problem.x0), []
        counted = sparse.linalg.LinearOperator(J.shape, lambda p, J=J, calls=calls: calls.append(1) or J @ p, J.rmatvec)
        constraint = {"type": "eq", "fun": problem.constraints, "jac": lambda x, counted=counted: counted}
        run(
            problem.x0,
            jac=problem.gradient,
            constraints=constraint,
            method="itsqp_inexact",
            maxiter=10,
            options=options,
        )
        counts.append(len(calls))
    assert counts[1] < counts[0] / 10


@pytest.mark.slow
def test_readme_example_runs_and_loads_no_heavy_library():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    checks = """
import sys
assert result.success and abs(result.x.sum() + 3**0.5) < 1e-4
assert not {"hydra", "mlflow", "matplotlib", "pandas", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code + checks], check=True)
