"""The applications' limits, against PYPOWER. tests/test_examples.py solves them."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import api, idx_brch, idx_bus, idx_gen

from itsqp_exp import InputError, solve
from itsqp_exp.applications import control, power_flow


def pypowers_optimum(buses):
    """Its result, and that as our x."""
    result = api.runopf(getattr(api, f"case{buses}")(), api.ppoption(VERBOSE=0, OUT_ALL=0))
    bus, gen = result["bus"], result["gen"] / result["baseMVA"]
    is_reference = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    angles = np.radians(bus[~is_reference, idx_bus.VA] - bus[is_reference, idx_bus.VA])
    return result, np.concatenate([angles, bus[:, idx_bus.VM], gen[:, idx_gen.PG], gen[:, idx_gen.QG]])


@pytest.mark.parametrize(("buses", "binding_lines"), [(14, 0), (30, 2)])
def test_pypowers_optimum_is_a_kkt_point_of_ours_with_the_same_flows(buses, binding_lines):
    problem, (result, x) = power_flow.power_flow(buses, "constraints"), pypowers_optimum(buses)
    assert power_flow.DOLLARS * problem.objective(x) == pytest.approx(result["f"])
    balance, flows = np.split(problem.constraints(x), [2 * buses])
    real, reactive = (result["branch"][:, ends].T for ends in ([idx_brch.PF, idx_brch.PT], [idx_brch.QF, idx_brch.QT]))
    np.testing.assert_allclose(balance, 0, atol=1e-5)
    np.testing.assert_allclose(result["baseMVA"] * np.sqrt(flows), np.hypot(real, reactive).ravel(), atol=1e-8)
    assert (flows > 0.9999 * problem.limits.c_upper[2 * buses :]).reshape(2, -1).any(axis=0).sum() == binding_lines
    errors = [solve(replace(problem, x0=x0), "spd", noise=0.0, iterations=1).trace["kkt"][0] for x0 in (x, problem.x0)]
    assert errors[0] < 1e-4 < 1e-2 < errors[1]


def test_penalty_form_is_the_default_and_has_no_limits():
    problem = power_flow.power_flow(14)
    assert (problem.name, problem.m, problem.has_limits) == ("power_flow_14", 28, False)
    outcome = solve(problem, "auto", noise=0.0, early_stop=False)
    # Exceeding the limits a little is cheaper than PYPOWER's optimum, at 8,081.53.
    assert 8_077 < power_flow.DOLLARS * outcome.final_objective < 8_081.5
    with pytest.raises(InputError, match="limits"):
        power_flow.power_flow(14, "hard")


def test_only_the_control_is_bounded():
    limits = control.poisson_control(2, max_control=0.5).limits
    assert limits.x_upper.tolist() == (-limits.x_lower).tolist() == [np.inf] * 4 + [0.5] * 4
    assert not control.poisson_control(2).has_limits
    with pytest.raises(InputError, match="max_control"):
        control.poisson_control(2, max_control=0)
