"""Now and then measures the constraints, and chooses how to solve with their Jacobian."""

from dataclasses import dataclass

import torch
from torch import Tensor

from itsqp_exp.torch.closures import Closures
from itsqp_exp.torch.dual import Effort
from itsqp_exp.torch.products import ROUTES, Products
from itsqp_exp.torch.projection import FEW_ROWS, GRAM_RIDGE, Projection, fits
from itsqp_exp.torch.routine import Routine
from itsqp_exp.torch.units import Units, measure
from itsqp_exp.torch.vectors import Parts, length, noise_like

# A step leaves a tenth of its error to the next one.
ROUGH = Effort(tolerance=0.1, iterations=10, exchanges=4)
FINE = Effort(tolerance=1e-3, iterations=200, exchanges=10)
TRIAL = Effort(tolerance=0.01, iterations=10, exchanges=1)  # Takes about twice the iterations of a rough solve.
ORTHOGONAL = 0.01  # The sum of a row's cosines with the others, at most.
SMALL_JACOBIAN = 2**14  # Entries that are quicker to write out than to avoid.
GRAM_ERROR = 100.0  # In units of epsilon. A smaller eigenvalue of a Gram matrix made of products stands for redundancy.
PERIOD = 100  # Steps between surveys, at most.
COST = 15  # Of a survey, in iterations.
GROWTH = 2.0  # A change in the parameters' size that outdates one.


@dataclass
class Survey:
    weights: Tensor
    scales: Tensor
    epsilon: float
    route: str
    size: float  # The length of the parameters that the constraints touch.
    rounding: float  # The distance from the constraints that is only rounding error.
    is_direct: bool = False
    gram: Tensor | None = None  # For a preconditioner.
    iterations: int = 1  # That a rough solve took then.
    age: int = 0
    waste: int = 0  # Further iterations since.

    @property
    def units(self) -> Units:
        return Units(self.weights, self.scales, self.epsilon)

    def projection(self, at: Products, routine: Routine | None = None) -> Projection:
        """With a `routine`, it tests that on each solve."""
        return Projection(at, self.weights, self.is_direct, self.gram, routine if self.is_plain else None)

    @property
    def is_plain(self) -> bool:
        return not self.is_direct and self.gram is None

    def learn_from(self, projection: Projection) -> None:
        """After one solve."""
        self.waste, self.gram = self.waste + max(0, projection.iterations - self.iterations), projection.gram
        self.is_direct = projection.is_direct

    def note_size(self, size: float) -> None:
        if not self.size / GROWTH <= size <= self.size * GROWTH:
            self.age = PERIOD

    @property
    def is_due(self) -> bool:
        """A new survey is made once its absence has cost as much as it does."""
        return self.age >= PERIOD or self.waste >= COST + (0 if self.gram is None else len(self.gram))


def _gram(projection: Projection) -> Tensor:
    if projection.rows:
        return projection.rows.gram
    weights = projection.weights
    basis = torch.eye(len(weights), dtype=weights.dtype, device=weights.device)
    gram = torch.stack([projection.apply(row) for row in basis])
    return (gram + gram.T) / 2


def _choose_for_few(survey: Survey, at: Products) -> None:
    """Products alone if the rows are orthogonal. Else written rows, if they are short or nearly dependent."""
    m, entries = len(at.values), sum(tensor.numel() for tensor in at.tensors)
    is_cheap = m * entries <= SMALL_JACOBIAN or (at.route == "differences" and fits(m, at.tensors))
    projection = Projection(at, survey.weights, is_cheap)
    gram = _gram(projection).to(survey.weights)
    factors = gram.diagonal().rsqrt().where(gram.diagonal() > 0, 1.0)
    survey.weights, gram = projection.weights * factors, gram * factors * factors[:, None]
    overlap = (gram.abs().sum(1) - gram.diagonal()).max()
    if overlap <= ORTHOGONAL and at.route != "differences":
        return
    eigenvalues = torch.linalg.eigvalsh(gram)
    is_weak = (eigenvalues > GRAM_ERROR * torch.finfo(gram.dtype).eps) & (eigenvalues < 10 * GRAM_RIDGE)
    survey.is_direct = is_cheap or (bool(is_weak.any()) and fits(m, at.tensors))
    survey.gram, survey.iterations = gram + torch.diag(torch.full_like(factors, GRAM_RIDGE)), 2


def _choose_for_many(survey: Survey, at: Products, binding: Tensor, generator: torch.Generator) -> None:
    """Products alone, unless a trial shows that they converge slowly on the rows that bind."""
    trial = survey.projection(at)
    b = trial.times([noise_like(tensor, generator) for tensor in at.tensors])
    trial.iterate(b, binding if binding.any() else None, 0.0, TRIAL)
    survey.iterations = max(1, trial.iterations // 2)
    survey.is_direct = trial.iterations == TRIAL.iterations and fits(int(binding.sum()), at.tensors)
    if at.closures.has_inequalities and trial.iterations > 1:
        survey.is_direct |= len(b) * sum(tensor.numel() for tensor in at.tensors) <= SMALL_JACOBIAN


def take_survey(
    closures: Closures, parameters: Parts, seed: int, active: Tensor | None, last: Survey | None
) -> tuple[Survey, Products]:
    """`active` marks the inequalities that bound the last step. The probes depend on the seed alone."""
    generator = torch.Generator(parameters[0].device).manual_seed(seed)
    at, units = measure(closures, parameters, generator, last.route if last else ROUTES[0])
    rounding = units.epsilon * length([units.weights * units.scales])
    survey = Survey(*units, at.route, length(at.tensors), rounding)
    if at.tensors and len(at.values) <= FEW_ROWS:
        _choose_for_few(survey, at)
    elif at.tensors:
        binding = ~at.evaluated.is_inequality | (at.values > 0)
        if active is not None and active.shape == binding.shape:
            binding |= active
        _choose_for_many(survey, at, binding, generator)
        # The rows that bind just now say little about those that will.
        survey.is_direct |= closures.has_inequalities and last is not None and last.is_direct
    return survey, at
