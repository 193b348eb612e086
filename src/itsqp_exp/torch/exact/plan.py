"""Chooses how to solve with J J': directly, by conjugate residuals, or by those with a preconditioner.

The choice and the rows' scaling take many products, so they are renewed only now and then.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from itsqp_exp.torch.closures import ConstraintClosures
from itsqp_exp.torch.exact.dual import SolveAccuracy
from itsqp_exp.torch.exact.linearization import PRODUCT_MODES, LinearizedConstraints
from itsqp_exp.torch.exact.projector import FEW_ROWS, GRAM_RIDGE, Projector, fits
from itsqp_exp.torch.exact.scalar_model import ScalarModel
from itsqp_exp.torch.exact.scaling import RowScaling, estimate_scaling
from itsqp_exp.torch.vectors import length, noise_like

# A step leaves a tenth of its error to the next one.
ROUGH = SolveAccuracy(tolerance=0.1, iterations=10, pivots=4)
FINE = SolveAccuracy(tolerance=1e-3, iterations=200, pivots=10)
TRIAL = SolveAccuracy(tolerance=0.01, iterations=10, pivots=1)  # Takes about twice the iterations of a rough solve.
ORTHOGONAL = 0.01  # The sum of a row's cosines with the others, at most.
SMALL_JACOBIAN = 2**14  # Entries that are quicker to form than to avoid.
GRAM_ERROR = 100.0  # In units of epsilon. A smaller eigenvalue of a Gram matrix made of products stands for redundancy.
LONGEST_AGE = 100  # Of a plan, in steps.
COST = 15  # Of a new plan, in iterations.
GROWTH = 2.0  # A change in the parameters' norm by this factor outdates a plan.


@dataclass
class SolverPlan:
    scaling: RowScaling
    mode: str  # One of PRODUCT_MODES.
    parameter_norm: float  # Of those that the constraints depend on.
    rounding: float  # The distance from the constraints that is only rounding error.
    is_direct: bool = False
    gram: Tensor | None = None  # For a preconditioner.
    expected_iterations: int = 1  # Of a rough solve.
    age: int = 0
    extra_iterations: int = 0  # Beyond those expected, in all solves so far.

    @property
    def is_unpreconditioned(self) -> bool:
        return not self.is_direct and self.gram is None

    @property
    def is_outdated(self) -> bool:
        """A plan is renewed once keeping it has cost as much as a new one does."""
        return self.age >= LONGEST_AGE or self.extra_iterations >= COST + (0 if self.gram is None else len(self.gram))

    def projector(self, point: LinearizedConstraints, scalar_model: ScalarModel | None = None) -> Projector:
        tested = scalar_model if self.is_unpreconditioned else None
        return Projector(point, self.scaling.weights, self.is_direct, self.gram, tested)

    def switch_to_direct(self) -> None:
        self.is_direct = True

    def record_solve(self, projector: Projector) -> None:
        self.extra_iterations += max(0, projector.iterations - self.expected_iterations)
        self.gram, self.is_direct = projector.gram, projector.is_direct

    def record_step(self) -> None:
        self.age += 1

    def record_failed_restoration(self) -> None:
        self.extra_iterations += COST

    def record_parameter_norm(self, norm: float) -> None:
        if not self.parameter_norm / GROWTH <= norm <= self.parameter_norm * GROWTH:
            self.age = LONGEST_AGE

    def state_dict(self) -> StateDict:
        return {
            "row_weights": self.scaling.weights,
            "row_scales": self.scaling.scales,
            "epsilon": self.scaling.epsilon,
            "product_mode": self.mode,
            "parameter_norm": self.parameter_norm,
            "rounding": self.rounding,
            "is_direct": self.is_direct,
            "gram": self.gram,
            "expected_iterations": self.expected_iterations,
            "age": self.age,
            "extra_iterations": self.extra_iterations,
        }

    @classmethod
    def from_state(cls, state: StateDict, convert: Callable[[Tensor], Tensor]) -> Self:
        return cls(
            scaling=RowScaling(convert(state["row_weights"]), convert(state["row_scales"]), state["epsilon"]),
            mode=state["product_mode"],
            parameter_norm=state["parameter_norm"],
            rounding=state["rounding"],
            is_direct=state["is_direct"],
            gram=None if state["gram"] is None else convert(state["gram"]),
            expected_iterations=state["expected_iterations"],
            age=state["age"],
            extra_iterations=state["extra_iterations"],
        )


def _gram(projector: Projector) -> Tensor:
    if projector.rows:
        return projector.rows.gram
    weights = projector.weights
    basis = torch.eye(len(weights), dtype=weights.dtype, device=weights.device)
    gram = torch.stack([projector.apply(row) for row in basis])
    return (gram + gram.T) / 2


def _for_few_rows(plan: SolverPlan, point: LinearizedConstraints) -> SolverPlan:
    """No preconditioner if the rows are orthogonal, direct solves if they are short or nearly dependent."""
    m, entries = len(point.values), sum(tensor.numel() for tensor in point.tensors)
    is_cheap = m * entries <= SMALL_JACOBIAN or (point.mode == "differences" and fits(m, point.tensors))
    projector = Projector(point, plan.scaling.weights, is_cheap)
    gram = _gram(projector).to(plan.scaling.weights)
    factors = gram.diagonal().rsqrt().where(gram.diagonal() > 0, 1.0)
    gram = gram * factors * factors[:, None]
    plan = replace(plan, scaling=plan.scaling._replace(weights=projector.weights * factors))
    overlap = (gram.abs().sum(1) - gram.diagonal()).max()
    if overlap <= ORTHOGONAL and point.mode != "differences":
        return plan
    eigenvalues = torch.linalg.eigvalsh(gram)
    is_weak = (eigenvalues > GRAM_ERROR * torch.finfo(gram.dtype).eps) & (eigenvalues < 10 * GRAM_RIDGE)
    is_direct = is_cheap or (bool(is_weak.any()) and fits(m, point.tensors))
    gram = gram + torch.diag(torch.full_like(factors, GRAM_RIDGE))
    return replace(plan, is_direct=is_direct, gram=gram, expected_iterations=2)


def _for_many_rows(
    plan: SolverPlan, point: LinearizedConstraints, binding: Tensor, generator: torch.Generator
) -> SolverPlan:
    """Iterative solves, unless a trial shows that they converge slowly on the rows that bind."""
    trial = plan.projector(point)
    b = trial.times([noise_like(tensor, generator) for tensor in point.tensors])
    trial.iterate(b, binding if binding.any() else None, 0.0, TRIAL)
    is_direct = trial.iterations == TRIAL.iterations and fits(int(binding.sum()), point.tensors)
    if point.closures.has_inequalities and trial.iterations > 1:
        is_direct |= len(b) * sum(tensor.numel() for tensor in point.tensors) <= SMALL_JACOBIAN
    return replace(plan, is_direct=is_direct, expected_iterations=max(1, trial.iterations // 2))


def make_plan(
    closures: ConstraintClosures, parameters: list[Tensor], seed: int, active: Tensor | None, last: SolverPlan | None
) -> tuple[SolverPlan, LinearizedConstraints]:
    """`active` marks the inequalities that blocked the last step. The random probes depend on the seed alone."""
    generator = torch.Generator(parameters[0].device).manual_seed(seed)
    point, scaling = estimate_scaling(closures, parameters, generator, last.mode if last else PRODUCT_MODES[0])
    rounding = scaling.epsilon * length([scaling.weights * scaling.scales])
    plan = SolverPlan(scaling, point.mode, length(point.tensors), rounding)
    if point.tensors and len(point.values) <= FEW_ROWS:
        plan = _for_few_rows(plan, point)
    elif point.tensors:
        binding = ~point.evaluated.is_inequality | (point.values > 0)
        if active is not None and active.shape == binding.shape:
            binding |= active
        plan = _for_many_rows(plan, point, binding, generator)
        if closures.has_inequalities and last is not None and last.is_direct:
            plan.switch_to_direct()  # The rows that bind just now say little about those that will.
    return plan, point
