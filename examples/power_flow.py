"""AC optimal power flow with random fuel prices, and limits on voltage, generation and the lines' flows.

The expected cost is that at the mean prices, so PYPOWER's own optimal power flow and IPOPT both give the answer.
PYPOWER also checks the balance and the limits. Arguments after the picture's folder pick the cases.
"""

import sys

import casadi
import numpy as np
from matplotlib.figure import Figure
from pictures import save
from pypower import api, idx_brch, idx_bus, idx_gen

from itsqp_exp import solve
from itsqp_exp.applications.power_flow import ALL_CASES, DOLLARS, Network, network, operating_limits, power_flow


def ipopt_cost(grid: Network) -> float:
    constraints, limits = operating_limits(grid)
    program = {"x": grid.x, "f": casadi.sum1(grid.costs), "g": constraints}
    solver = casadi.nlpsol(
        "reference", "ipopt", program, {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    )
    found = solver(x0=grid.x0, lbx=limits.x_lower, ubx=limits.x_upper, lbg=limits.c_lower, ubg=limits.c_upper)
    return DOLLARS * float(found["f"])


def mismatch_and_loading(grid: Network, voltage: np.ndarray, generation: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest imbalance at a bus, per unit, and each line's flow over its rating."""
    base, bus, gen, branch = (grid.case[key] for key in ("baseMVA", "bus", "gen", "branch"))
    gen = gen.copy()
    gen[:, idx_gen.PG], gen[:, idx_gen.QG] = generation.real, generation.imag
    at_buses, *at_ends = api.makeYbus(base, bus, branch)
    mismatch = abs(voltage * np.conj(at_buses @ voltage) - api.makeSbus(base, bus, gen)).max()
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).T
    flows = [abs(voltage[end] * np.conj(admittance @ voltage)) for end, admittance in zip(ends, at_ends, strict=True)]
    return mismatch, base * np.maximum(*flows) / branch[:, idx_brch.RATE_A]


cases = [int(text) for text in sys.argv[2:]] or ALL_CASES
figure = Figure(figsize=(3.6 * len(cases), 5.4), layout="constrained")
for buses, (upper, lower) in zip(cases, figure.subplots(2, len(cases), squeeze=False).T, strict=True):
    # The largest case is just beyond the size up to which `auto` learns a metric unasked.
    outcome = solve(power_flow(buses, "constraints"), "auto", metric="learned", noise=0.0, early_stop=False)
    grid = network(buses)
    voltage, generation = grid.operating_point(outcome.x)
    mismatch, loading = mismatch_and_loading(grid, voltage, generation)
    reference = api.runopf(getattr(api, f"case{buses}")(), api.ppoption(VERBOSE=0, OUT_ALL=0))
    ours, ipopt = DOLLARS * outcome.final_objective, ipopt_cost(grid)
    print(
        f"{buses} buses: ${ours:,.2f} an hour, PYPOWER ${reference['f']:,.2f}, IPOPT ${ipopt:,.2f}; mismatch "
        f"{mismatch:.0e} per unit, {np.sum(loading > 1 - 1e-6)} lines at their ratings; solved: {outcome.solved}"
    )
    lowest, highest = grid.case["bus"][:, [idx_bus.VMIN, idx_bus.VMAX]].T
    assert mismatch < 1e-9
    assert loading.max() < 1 + 1e-9
    assert np.all((lowest - 1e-12 < abs(voltage)) & (abs(voltage) < highest + 1e-12))
    assert abs(ipopt / reference["f"] - 1) < 1e-6
    assert abs(ours / reference["f"] - 1) < 1e-3

    generators = reference["gen"][grid.case["order"]["gen"]["e2i"]]  # In our order, which is by bus.
    upper.bar(range(len(generation)), generators[:, idx_gen.PG], color="lightgrey", label="PYPOWER")
    upper.plot(generation.real, ".", label="auto")
    upper.set(title=f"IEEE {buses}-bus case", xlabel="Generator", ylabel="Real power, MW")
    lower.plot(reference["bus"][:, idx_bus.VM], color="lightgrey", linewidth=3)
    lower.plot(abs(voltage), ".")
    lower.plot(np.column_stack([lowest, highest]), "k:", drawstyle="steps-mid", linewidth=1)
    lower.set(xlabel="Bus", ylabel="Voltage and its limits, per unit")
figure.axes[0].legend()
save(figure, "power_flow")
