"""A physics-informed network for -Laplace u = f on the unit square, with hard boundary conditions.

Each edge has five boundary points, so each corner is constrained twice. The exact solution is known.
Adam kept on the constraints is compared with Adam on a penalty and with Cooper's augmented Lagrangian. Each is tuned
on one seed; all are then run on three others, at equal gradient samples and at equal time. So is the call with no
setting. Every result is also scored after `finish()` has moved it onto the constraints.
"""

import itertools
import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import cooper
import torch
from matplotlib.figure import Figure
from pictures import save
from threadpoolctl import threadpool_limits

from itsqp_exp.torch import ConstrainedOptimizer

STEPS, BATCH, SEEDS, TUNING_SEED = 1500, 64, (0, 1, 2), 100


def exact(p: torch.Tensor) -> torch.Tensor:
    return torch.sin(2 * p[:, 0]) * torch.cos(2 * p[:, 1])  # -Laplace u = 8 u


class Pinn(torch.nn.Sequential):
    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        super().__init__(
            torch.nn.Linear(2, 24), torch.nn.Tanh(), torch.nn.Linear(24, 24), torch.nn.Tanh(), torch.nn.Linear(24, 1)
        )
        self.double()
        t = torch.linspace(0, 1, 5, dtype=torch.float64)
        self.boundary = torch.cat(
            [torch.stack(pair, 1) for side in (0 * t, 0 * t + 1) for pair in ((t, side), (side, t))]
        )

    def misfit(self, p: torch.Tensor) -> torch.Tensor:
        return self(4 * p - 2)[:, 0] - exact(p)

    def violation(self) -> torch.Tensor:
        return self.misfit(self.boundary)

    def loss(self) -> torch.Tensor:
        p = torch.rand(BATCH, 2, dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(self(4 * p - 2).sum(), p, create_graph=True)
        laplacian = sum(torch.autograd.grad(slope[:, i].sum(), p, create_graph=True)[0][:, i] for i in range(2))
        return (laplacian + 8 * exact(p)).square().mean()


def projected_adam(net: Pinn, steps: int, rate: float) -> None:
    optimizer = ConstrainedOptimizer(torch.optim.Adam(net.parameters(), rate), net.violation)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        net.loss().backward()
        optimizer.step()
        schedule.step()
    optimizer.finish()


def no_setting(net: Pinn, steps: int) -> None:
    optimizer = ConstrainedOptimizer(net.parameters(), net.violation, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        net.loss().backward()
        optimizer.step()
    optimizer.finish()


def penalty(net: Pinn, steps: int, rate: float, weight: float) -> None:
    optimizer = torch.optim.Adam(net.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (net.loss() + weight * net.violation().square().sum()).backward()
        optimizer.step()
        schedule.step()


def augmented_lagrangian(net: Pinn, steps: int, rate: float, weight: float, dual_rate: float) -> None:
    class Constrained(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.boundary = cooper.Constraint(
                cooper.ConstraintType.EQUALITY,
                cooper.formulations.AugmentedLagrangian,
                multiplier=cooper.multipliers.DenseMultiplier(len(net.boundary), dtype=torch.float64),
                penalty_coefficient=cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(weight).double()),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            return cooper.CMPState(net.loss(), {self.boundary: cooper.ConstraintState(net.violation())})

    problem, primal = Constrained(), torch.optim.Adam(net.parameters(), rate)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate * weight, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(cmp=problem, primal_optimizers=primal, dual_optimizers=dual)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(primal, steps)
    for _ in range(steps):
        optimizer.roll()
        schedule.step()


class Run(NamedTuple):
    violation: float
    error: float  # Relative, in the 2-norm, on a grid.
    feasible_error: float  # The same, on the constraints.
    seconds: float


@torch.no_grad()
def solution_error(net: Pinn) -> float:
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41, dtype=torch.float64)] * 2)
    return (net.misfit(grid).norm() / exact(grid).norm()).item()


def train(method: Callable[..., None], seed: int, steps: int, *settings: float) -> Run:
    net, began = Pinn(seed), time.process_time()
    method(net, steps, *settings)
    seconds, violation, error = time.process_time() - began, net.violation().abs().max().item(), solution_error(net)
    if math.isfinite(violation):
        ConstrainedOptimizer(torch.optim.SGD(net.parameters()), net.violation).finish()
    return Run(violation, error, solution_error(net), seconds)


def median_run(method: Callable[..., None], steps: int, *settings: float) -> Run:
    runs = [train(method, seed, steps, *settings) for seed in SEEDS]
    return Run(*map(statistics.median, zip(*runs, strict=True)))


def tune() -> dict[Callable[..., None], tuple[float, ...]]:
    """Each method's settings with the lowest solution error."""
    rates, weights, dual_rates = (1e-2, 3e-2, 1e-1), (1.0, 10.0, 100.0), (3e-4, 3e-3, 3e-2)
    tuned = {}
    grids = {projected_adam: (rates,), penalty: (rates, weights), augmented_lagrangian: (rates, weights, dual_rates)}
    for method, axes in grids.items():
        errors = {settings: train(method, TUNING_SEED, STEPS, *settings).error for settings in itertools.product(*axes)}
        tuned[method] = min((settings for settings in errors if math.isfinite(errors[settings])), key=errors.get)
        print(f"{method.__name__}: the lowest error is at {tuned[method]}", flush=True)
    return tuned


def compare(tuned: dict[Callable[..., None], tuple[float, ...]]) -> None:
    ours = median_run(projected_adam, STEPS, *tuned.pop(projected_adam))
    results = {f"projected_adam, {STEPS} steps": ours, f"no_setting, {STEPS} steps": median_run(no_setting, STEPS)}
    for method, best in tuned.items():
        results[f"{method.__name__}, {STEPS} steps"] = run = median_run(method, STEPS, *best)
        steps = round(STEPS * ours.seconds / run.seconds)
        results[f"{method.__name__}, {steps} steps (equal time)"] = median_run(method, steps, *best)

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, run in results.items():
        errors = f"error {run.error:.1e}, and {run.feasible_error:.1e} after finish()"
        print(f"{name:<48} violation {run.violation:.1e}   {errors}   {run.seconds:.1f} s")
        axes.loglog(run.violation, run.error, "s" if "equal time" in name else "o", label=name.replace("_", " "))
    axes.set(xlabel="Boundary violation, max norm", ylabel="Relative error of the solution")
    figure.legend(loc="outside right center", fontsize="small")
    save(figure, "pinn")


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):  # Idle threads would count as time.
        compare(tune())
