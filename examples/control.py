"""Control of a Poisson equation toward a random target, checked against the direct solution."""

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from pictures import save
from scipy import sparse
from scipy.optimize import LinearConstraint

from itsqp_exp import minimize
from itsqp_exp.applications.control import COST, poisson_control

MESH = 32
problem, rng = poisson_control(MESH), np.random.default_rng(0)
J = problem.jacobian(problem.x0)
result = minimize(
    None,
    problem.x0,
    jac=lambda x: problem.sample(x, rng),
    constraints=LinearConstraint(J, 0, 0),
    options={"maxiter": 4000},
)

# The expected objective is quadratic, so one linear system gives its minimizer.
H = sparse.diags_array(np.repeat([1.0, COST], problem.m))
system = sparse.block_array([[H, J.T], [J, None]], format="csc")
direct = sparse.linalg.spsolve(system, np.append(-problem.gradient(problem.x0), np.zeros(problem.m)))[: problem.n]
error = np.linalg.norm(result.x - direct) / np.linalg.norm(direct)
print(f"{result.status}: {problem.n:,} variables, violation {result.constr_violation:.1e}, relative error {error:.1e}")
assert result.success
assert error < 0.02

figure = Figure(figsize=(10, 2.9), layout="constrained")
fields = {
    "State": result.x[: problem.m],
    "Control": result.x[problem.m :],
    "Control less the direct one": (result.x - direct)[problem.m :],
}
for axes, (name, values) in zip(figure.subplots(1, 3), fields.items(), strict=True):
    # The fields are signed, so white is zero.
    image = axes.imshow(values.reshape(MESH, MESH), "RdBu_r", CenteredNorm(), origin="lower", extent=(0, 1, 0, 1))
    figure.colorbar(image)
    axes.set_title(name)
save(figure, "control")
