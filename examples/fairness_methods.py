"""Three ways to train under a bound on the gap. Each wraps the same Adam and sees the same minibatches."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import cooper
import torch
from fairness_task import BATCH, Rows, split
from humancompatible.train import dual_optim

from itsqp_exp.torch import ConstrainedOptimizer
from itsqp_exp.torch.sampled.estimates import share_of_step

Model, Adam = torch.nn.Module, torch.optim.Adam


def sampled(model: Model, adam: Adam, batches: Iterable[Rows], bound: float) -> None:
    optimizer = ConstrainedOptimizer(adam, inequalities=lambda: rows.excess(model(rows.features), bound), sampled=True)
    for rows in batches:
        optimizer.zero_grad()
        rows.loss(model(rows.features)).backward()
        optimizer.step()
    optimizer.finish()


def nupi(model: Model, adam: Adam, batches: Iterable[Rows], bound: float, integral: float, proportional: float) -> None:
    """Cooper's Lagrangian with its PI controller, which is plain gradient ascent when `proportional` is 0."""

    class Fair(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.gap = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY, multiplier=cooper.multipliers.DenseMultiplier(2)
            )

        def compute_cmp_state(self, rows: Rows) -> cooper.CMPState:
            scores = model(rows.features)
            return cooper.CMPState(rows.loss(scores), {self.gap: cooper.ConstraintState(rows.excess(scores, bound))})

    problem = Fair()
    dual = cooper.optim.nuPI(problem.dual_parameters(), 1.0, Kp=proportional, Ki=integral, ema_nu=0.9, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(cmp=problem, primal_optimizers=adam, dual_optimizers=dual)
    for rows in batches:
        optimizer.roll(compute_cmp_state_kwargs={"rows": rows})


def _with_dual(model: Model, primal: Adam, batches: Iterable[Rows], bound: float, dual: dual_optim.ALM) -> None:
    for rows in batches:
        model.zero_grad()
        scores = model(rows.features)
        dual.forward_update(rows.loss(scores), rows.excess(scores, bound)).backward()
        primal.step()


def alm(
    model: Model, adam: Adam, batches: Iterable[Rows], bound: float, dual_rate: float, penalty: float, mu: float = 0.0
) -> None:
    """humancompatible-train's augmented Lagrangian. With `mu` it is the smoothed one, SSL-ALM."""
    dual = dual_optim.ALM(2, dual_rate, penalty=penalty, is_ineq=True, augmentation="quadratic" if penalty else None)
    _with_dual(model, dual_optim.MoreauEnvelope(adam, mu=mu) if mu else adam, batches, bound, dual)


def pbm(model: Model, adam: Adam, batches: Iterable[Rows], bound: float, gamma: float) -> None:
    """humancompatible-train's penalty-barrier method."""
    dual = dual_optim.PBM(2, gamma=gamma, init_duals=0.1, epoch_length=len(split(0)[0].white) // BATCH)
    _with_dual(model, adam, batches, bound, dual)


def unconstrained(model: Model, adam: Adam, batches: Iterable[Rows], bound: float) -> None:
    for rows in batches:
        adam.zero_grad()
        rows.loss(model(rows.features)).backward()
        adam.step()


def averaging(batches: Iterable[Rows], model: Model, average: Model) -> Iterator[Rows]:
    """Keeps in `average` the same mean of the iterates that `sampled` ends with, so that the rivals can end with it."""
    for count, rows in enumerate(batches, 1):
        with torch.no_grad():
            for mean, tensor in zip(average.parameters(), model.parameters(), strict=True):
                mean.lerp_(tensor, share_of_step(count))
        yield rows


DUAL_RATES = (0.003, 0.01, 0.03)
CANDIDATES: dict[str, list[Callable[..., None]]] = {
    "sampled=True": [partial(sampled)],
    "Cooper": [partial(nupi, integral=rate, proportional=gain) for rate in DUAL_RATES for gain in (0.0, 0.3, 1.0, 3.0)],
    "humancompatible-train": [
        *(partial(alm, dual_rate=rate, penalty=penalty) for rate in DUAL_RATES for penalty in (0.0, 1.0, 3.0)),
        partial(alm, dual_rate=0.05, penalty=1.0, mu=2.0),
        *(partial(pbm, gamma=gamma) for gamma in (0.1, 0.9)),
    ],
}
