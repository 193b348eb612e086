"""Constrained logistic regression with minibatches of 16, checked against a full-batch solve by SLSQP.

The error bars are checked against the sandwich formula, with the Hessian and the covariance at that solution.
"""

import numpy as np
from matplotlib.figure import Figure
from pictures import save
from scipy import linalg, optimize

from itsqp_exp import minimize
from itsqp_exp.applications.logistic import logistic_regression

problem, rng = logistic_regression("breast_cancer", batch=16), np.random.default_rng(0)
constraints = {"type": "eq", "fun": problem.constraints, "jac": problem.jacobian}
result = minimize(problem.objective, problem.x0, jac=lambda x: problem.sample(x, rng), constraints=constraints)

# SLSQP needs full rank, so it gets the constraints without the repeated one.
distinct = {"type": "eq", "fun": lambda x: problem.constraints(x)[:-1], "jac": lambda x: problem.jacobian(x)[:-1]}
reference = optimize.minimize(
    problem.objective, problem.x0, (), "SLSQP", problem.gradient, constraints=distinct, tol=1e-12
)
print(f"{result.status}: rank {result.rank} of {problem.m}, violation {result.constr_violation:.1e}")
print(f"loss {result.fun:.6f}, full batch {reference.fun:.6f}, distance {np.linalg.norm(result.x - reference.x):.1e}")
assert result.success
assert abs(result.fun - reference.fun) < 1e-4

# The mean of K samples leaves x with covariance V S V / K. V inverts the Lagrangian's Hessian along the constraints.
x, J = reference.x, distinct["jac"](reference.x)
y = np.linalg.lstsq(J.T, -problem.gradient(x))[0]
hessian = optimize.approx_fprime(x, problem.gradient, 1e-7) + 2 * y[0] * np.eye(problem.n)
Z = linalg.null_space(J)
V = Z @ np.linalg.solve(Z.T @ hessian @ Z, Z.T)
S = np.cov([problem.sample(x, rng) for _ in range(20_000)], rowvar=False)
efficient = 2 * 1.96 * np.sqrt(np.diag(V @ S @ V) / result.nit)
low, high = result.confidence_interval(0.95)
ratios, covered = (high - low) / efficient, np.sum((low <= x) & (x <= high))
print(
    f"95% intervals hold {covered} of {problem.n} weights, at {ratios.min():.2f} to {ratios.max():.2f} sandwich widths"
)
assert covered >= 0.75 * problem.n
assert 0.8 < np.median(ratios) < 2

figure = Figure(figsize=(12, 3.4), layout="constrained")
left, right, bars = figure.subplots(1, 3)
left.loglog(result.history.iteration[1:], abs(result.history.objective[1:] - reference.fun), ".-")
left.set(xlabel="Minibatches", ylabel="|loss - full-batch optimum|")
right.bar(range(problem.n), reference.x, color="lightgrey", label="full batch")
right.plot(result.x, ".", label="minibatches")
right.set(xlabel="Feature", ylabel="Weight")
right.legend()
bars.bar(range(problem.n), efficient, bottom=-efficient / 2, color="lightgrey", label="sandwich formula")
bars.errorbar(range(problem.n), result.x - x, [result.x - low, high - result.x], fmt=".", label="95% intervals")
bars.set(xlabel="Feature", ylabel="Weight - full-batch weight")
bars.legend()
save(figure, "logistic")
