"""AC optimal power flow with random fuel prices. Power balance is hard; the operating limits are penalties.

PYPOWER checks the balance, and IPOPT, on the mean prices of a large sample, checks the cost.
"""

import casadi
import numpy as np
from matplotlib.figure import Figure
from pictures import save
from pypower.idx_bus import VMAX, VMIN
from pypower.idx_gen import PG, QG
from pypower.makeSbus import makeSbus
from pypower.makeYbus import makeYbus

from itsqp_exp import Settings, make_method, solve
from itsqp_exp.applications.power_flow import CASES, DOLLARS, network, power_flow, prices

figure = Figure(figsize=(9, 3.6), layout="constrained")
for buses, axes in zip(CASES, figure.subplots(1, 2), strict=True):
    outcome = solve(power_flow(buses), make_method("auto"), Settings(noise=0.0, iterations=100_000))

    grid = network(buses)
    voltage, generation = grid.operating_point(outcome.x)
    base, bus, gen = grid.case["baseMVA"], grid.case["bus"], grid.case["gen"].copy()
    gen[:, PG], gen[:, QG] = generation.real, generation.imag
    mismatch = abs(
        voltage * np.conj(makeYbus(base, bus, grid.case["branch"])[0] @ voltage) - makeSbus(base, bus, gen)
    ).max()
    excess = np.maximum(abs(voltage) - bus[:, VMAX], bus[:, VMIN] - abs(voltage)).max()

    mean_prices = prices(np.random.default_rng(1).standard_normal((100_000, len(gen)))).mean(axis=0)
    cost = casadi.dot(mean_prices, grid.costs) + grid.penalty
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    best = casadi.nlpsol("reference", "ipopt", {"x": grid.x, "f": cost, "g": grid.balance}, quiet)(
        x0=grid.x0, lbg=0, ubg=0
    )
    ours, theirs = DOLLARS * float(casadi.Function("cost", [grid.x], [cost])(outcome.x)), DOLLARS * float(best["f"])
    print(
        f"{buses} buses: ${ours:,.2f} an hour, IPOPT ${theirs:,.2f}; mismatch {mismatch:.0e} and "
        f"voltage excess {excess:.0e} per unit"
    )
    assert mismatch < 1e-10
    assert abs(ours / theirs - 1) < 1e-3

    axes.bar(range(len(gen)), grid.operating_point(best["x"].full().ravel())[1].real, color="lightgrey", label="IPOPT")
    axes.plot(generation.real, ".", label="auto")
    axes.set(title=f"IEEE {buses}-bus case", xlabel="Generator", ylabel="Real power, MW")
    axes.legend()
save(figure, "power_flow")
