"""Control of a Poisson equation toward a random target, free and bounded, checked against direct solutions.

After the folder for the picture, the command line may give the meshes of the two cases.
"""

import sys

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from pictures import save
from scipy import sparse
from scipy.optimize import lsq_linear

from itsqp_exp import Problem, solve
from itsqp_exp.applications.control import COST, poisson_control

FREE_MESH, BOUNDED_MESH = map(int, sys.argv[2:] or (32, 12))
CASES = {"Free": (FREE_MESH, None), "Bounded": (BOUNDED_MESH, 0.8)}  # The mesh, and the largest size of the control.


def direct_solution(problem: Problem) -> np.ndarray:
    """The state is linear in the control, which leaves a least-squares problem with bounds."""
    m, J, limits = problem.m, sparse.csc_array(problem.jacobian(problem.x0)), problem.limits
    response = -sparse.linalg.splu(J[:, :m]).solve(J[:, m:].toarray())
    matrix, target = np.vstack([response, np.sqrt(COST) * np.eye(m)]), -problem.gradient(problem.x0)
    control = lsq_linear(matrix, target, (limits.x_lower[m:], limits.x_upper[m:]), "bvls").x
    return np.append(response @ control, control)


figure = Figure(figsize=(10, 5.6), layout="constrained")
for (label, (mesh, largest)), row in zip(CASES.items(), figure.subplots(2, 3), strict=True):
    problem = poisson_control(mesh, max_control=largest)
    outcome = solve(problem, "auto", noise=0.0, iterations=4000, early_stop=False)
    direct, (state, control) = direct_solution(problem), np.split(outcome.x, 2)
    error = np.linalg.norm(outcome.x - direct) / np.linalg.norm(direct)
    print(f"{label}: {problem.n:,} variables, violation {outcome.final_infeasibility:.1e}, relative error {error:.1e}")
    assert outcome.solved
    assert error < 0.03
    if largest:
        ours, theirs = np.sum(control == largest), np.sum(direct[problem.m :] > largest - 1e-12)
        print(f"The control is exactly on its bound at {ours} points, and the direct one at {theirs}.")
        assert abs(control).max() == largest

    fields = {"State": state, f"{label} control": control, "Control less the direct one": control - direct[problem.m :]}
    for axes, (name, values) in zip(row, fields.items(), strict=True):
        # The fields are signed, so white is zero.
        image = axes.imshow(values.reshape(mesh, mesh), "RdBu_r", CenteredNorm(), origin="lower", extent=(0, 1, 0, 1))
        figure.colorbar(image)
        axes.set_title(name)
save(figure, "control")
