"""Long-only mean-variance weights from sampled returns, checked against IPOPT on the exact moments."""

import casadi
from matplotlib.figure import Figure
from own.portfolio import LARGEST_CONCENTRATION, RISK, mean_returns, portfolio
from pictures import save

from itsqp_exp import solve

ASSETS = 12
outcome = solve(portfolio(ASSETS), "auto", noise=0.0, iterations=100_000, early_stop=False)

x = casadi.SX.sym("x", ASSETS)
gain = casadi.dot(mean_returns(ASSETS), x)
program = {"x": x, "f": gain**2 + RISK**2 * casadi.sumsqr(x) - gain, "g": casadi.vertcat(casadi.sum1(x), x.T @ x)}
quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}
found = casadi.nlpsol("reference", "ipopt", program, quiet)(lbx=0, lbg=[1, 0], ubg=[1, LARGEST_CONCENTRATION])
exact = found["x"].full().ravel()
error, left_out = abs(outcome.x - exact).max(), outcome.x == 0
print(f"{left_out.sum()} of {ASSETS} weights are exactly 0; the others are within {error:.1e} of IPOPT's")
assert error < 0.01
assert left_out.any()
assert list(left_out) == list(exact < 1e-6)

figure = Figure(figsize=(5.5, 3.2), layout="constrained")
axes = figure.subplots()
axes.bar(mean_returns(ASSETS), exact, 0.025, color="lightgrey", label="IPOPT, exact moments")
axes.plot(mean_returns(ASSETS), outcome.x, "o", clip_on=False, label="auto, sampled returns")
axes.set(xlabel="Mean return of the asset", ylabel="Weight")
axes.legend()
save(figure, "portfolio")
