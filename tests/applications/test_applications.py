"""The applications' constraints, against PYPOWER. tests/test_examples.py solves them."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import api, idx_brch, idx_bus, idx_gen
from scipy.optimize import approx_fprime

from itsqp_exp import InputError, solve
from itsqp_exp.applications import control, logistic, power_flow, regimes


def pypowers_optimum(buses):
    """Its result, and that as our x."""
    result = api.runopf(getattr(api, f"case{buses}")(), api.ppoption(VERBOSE=0, OUT_ALL=0))
    bus, gen = result["bus"], result["gen"][result["gen"][:, idx_gen.GEN_BUS].argsort()] / result["baseMVA"]
    is_reference = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    angles = np.radians(bus[~is_reference, idx_bus.VA] - bus[is_reference, idx_bus.VA])
    return result, np.concatenate([angles, bus[:, idx_bus.VM], gen[:, idx_gen.PG], gen[:, idx_gen.QG]])


@pytest.mark.parametrize(("buses", "binding_lines"), [(14, 0), (30, 2)])
@pytest.mark.slow
def test_pypowers_optimum_is_a_kkt_point_of_ours_with_the_same_flows(buses, binding_lines):
    problem, (result, x) = power_flow.power_flow(buses, "constraints"), pypowers_optimum(buses)
    assert power_flow.DOLLARS * problem.objective(x) == pytest.approx(result["f"])
    balance, flows = np.split(problem.constraints(x), [2 * buses])
    real, reactive = (result["branch"][:, ends].T for ends in ([idx_brch.PF, idx_brch.PT], [idx_brch.QF, idx_brch.QT]))
    np.testing.assert_allclose(balance, 0, atol=1e-5)
    np.testing.assert_allclose(result["baseMVA"] * np.sqrt(flows), np.hypot(real, reactive).ravel(), atol=1e-8)
    assert (flows > 0.9999 * problem.limits.c_upper[2 * buses :]).reshape(2, -1).any(axis=0).sum() == binding_lines
    assert solve(replace(problem, x0=x), "spd", noise=0.0, iterations=1).trace["kkt"][0] < 1e-4


def test_penalty_form_is_the_default_and_charges_for_exceeding_a_limit():
    problem = power_flow.power_flow(14)
    assert (problem.name, problem.m, problem.has_limits) == ("power_flow_14", 28, False)
    result, x = pypowers_optimum(14)
    assert power_flow.DOLLARS * problem.objective(x) == pytest.approx(result["f"])
    x[13] = result["bus"][0, idx_bus.VMAX] + 0.01  # The first voltage.
    assert problem.objective(x) - result["f"] / power_flow.DOLLARS == pytest.approx(power_flow.VOLTAGE_PENALTY * 1e-4)
    with pytest.raises(InputError, match="limits"):
        power_flow.power_flow(14, "hard")


def test_only_the_control_is_bounded():
    limits = control.poisson_control(2, max_control=0.5).limits
    assert limits.x_upper.tolist() == (-limits.x_lower).tolist() == [np.inf] * 4 + [0.5] * 4
    assert not control.poisson_control(2).has_limits
    with pytest.raises(InputError, match="max_control"):
        control.poisson_control(2, max_control=0)


def test_logistic_samples_are_unbiased_and_one_constraint_is_repeated():
    problem, rng = logistic.logistic_regression("wine", batch=100_000), np.random.default_rng(0)
    x = 0.1 * problem.x0
    np.testing.assert_allclose(problem.gradient(x), approx_fprime(x, problem.objective), atol=1e-6)
    np.testing.assert_allclose(problem.sample(x, rng), problem.gradient(x), atol=0.01)
    assert (problem.m, np.linalg.matrix_rank(problem.jacobian(rng.standard_normal(problem.n)))) == (6, 5)


def test_regimes_have_full_rank_a_repeated_row_and_an_inconsistent_one():
    licq, redundant, infeasible = problems = regimes.problems()
    assert [(p.m, np.linalg.matrix_rank(p.jacobian(p.x0))) for p in problems] == [(2, 2), (3, 2), (3, 2)]
    c = licq.constraints(licq.x0)
    np.testing.assert_allclose([p.constraints(p.x0) for p in (redundant, infeasible)], [[*c, c[0]], [*c, c[0] - 1]])
