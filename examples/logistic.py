"""Constrained logistic regression with minibatches of 16, checked against a full-batch solve by SLSQP."""

import numpy as np
from matplotlib.figure import Figure
from pictures import save
from scipy import optimize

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

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.loglog(result.history.iteration[1:], abs(result.history.objective[1:] - reference.fun), ".-")
left.set(xlabel="Minibatches", ylabel="|loss - full-batch optimum|")
right.bar(range(problem.n), reference.x, color="lightgrey", label="full batch")
right.plot(result.x, ".", label="minibatches")
right.set(xlabel="Feature", ylabel="Weight")
right.legend()
save(figure, "logistic")
