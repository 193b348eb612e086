"""Now and then measures the constraints, and chooses how to solve with their Jacobian."""

from dataclasses import dataclass

import torch
from torch import Tensor

from itsqp_exp.torch.closures import Closures
from itsqp_exp.torch.dual import Effort
from itsqp_exp.torch.products import ROUTES, Products
from itsqp_exp.torch.projection import FEW_ROWS, GRAM_RIDGE, Projection, fits
from itsqp_exp.torch.units import Units, measure
from itsqp_exp.torch.vectors import Parts, length, noise_like

# A step leaves a twentieth of its error to the next one.
ROUGH = Effort(tolerance=0.05, iterations=10, exchanges=4)
FINE = Effort(tolerance=1e-3, iterations=200, exchanges=10)
QUICK = 2  # Iterations that are cheaper than any other way.
SMALL_JACOBIAN = 2**14  # Entries that are quicker to write out than to avoid.
NEGLIGIBLE = 1e-5  # A smaller eigenvalue of a Gram matrix made of single-precision products stands for redundancy.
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
    is_direct: bool = False
    gram: Tensor | None = None  # For a preconditioner.
    iterations: int = 1  # That a rough solve took then.
    age: int = 0
    waste: int = 0  # Further iterations since.

    @property
    def units(self) -> Units:
        return Units(self.weights, self.scales, self.epsilon)

    def projection(self, at: Products) -> Projection:
        return Projection(at, self.weights, self.is_direct, self.gram)

    def charge(self, iterations: int) -> None:
        self.waste += max(0, iterations - self.iterations)

    def note_size(self, size: float) -> None:
        if not self.size / GROWTH <= size <= self.size * GROWTH:
            self.age = PERIOD

    @property
    def is_due(self) -> bool:
        """A new survey is made once its absence has cost as much as it does."""
        return self.age >= PERIOD or self.waste >= COST + (0 if self.gram is None else len(self.gram))


def _gram(projection: Projection) -> Tensor:
    weights = projection.weights
    basis = torch.eye(len(weights), dtype=weights.dtype, device=weights.device)
    gram = torch.stack([projection.apply(row) for row in basis])
    return (gram + gram.T) / 2


def _choose(survey: Survey, at: Products, binding: Tensor, generator: torch.Generator) -> None:
    """Products alone where they converge at once, then with a preconditioner, and written rows as the last resort."""
    m, entries = len(at.values), sum(tensor.numel() for tensor in at.tensors)
    is_few = m <= FEW_ROWS and fits(m, at.tensors)
    if m == 1 or (is_few and (m * entries <= SMALL_JACOBIAN or at.route == "differences")):
        survey.is_direct = True
        return
    trial = survey.projection(at)
    b = trial.times([noise_like(tensor, generator) for tensor in at.tensors])
    trial.iterate(b, binding if binding.any() else None, 0.0, ROUGH)
    survey.iterations = max(1, trial.iterations)
    if trial.iterations <= QUICK:
        return
    if m <= FEW_ROWS:
        survey.gram, survey.iterations = _gram(trial), 1
        eigenvalues = torch.linalg.eigvalsh(survey.gram)
        is_hard = bool(((eigenvalues > NEGLIGIBLE) & (eigenvalues < 10 * GRAM_RIDGE)).any())
    else:
        is_hard = trial.iterations >= ROUGH.iterations
    survey.is_direct = is_hard and (fits(m, at.tensors) or (at.closures.has_inequalities and m > FEW_ROWS))


def take_survey(
    closures: Closures, parameters: Parts, seed: int, active: Tensor | None, last: Survey | None
) -> tuple[Survey, Products]:
    """`active` marks the inequalities that bound the last step. The probes depend on the seed alone."""
    generator = torch.Generator(parameters[0].device).manual_seed(seed)
    at, units = measure(closures, parameters, generator, last.route if last else ROUTES[0])
    survey = Survey(*units, at.route, length(at.tensors))
    if at.tensors:
        binding = ~at.evaluated.is_inequality | (at.values > 0)
        _choose(
            survey, at, binding | active if active is not None and len(active) == len(binding) else binding, generator
        )
    return survey, at
