"""The three ways to train a constrained network. All use Adam with a cosine decay, on the same minibatches."""

import time
import warnings

import cooper
import torch
from networks_cases import Case, digits
from torch import Tensor

from itsqp_exp.torch import ConstrainedOptimizer

BATCH = 64


class Trainer:
    def __init__(self, case: Case, seed: int, steps: int, rate: float) -> None:
        torch.manual_seed(seed)
        self.case, self.model, self.steps, self.seconds = case, case.model(), steps, 0.0
        self.batches = torch.Generator().manual_seed(seed)
        self.adam = torch.optim.Adam(self.model.parameters(), rate)
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.adam, steps)
        self.warnings: list[str] = []

    def loss(self) -> Tensor:
        images, labels = digits()["train"]
        rows = torch.randint(len(labels), (BATCH,), generator=self.batches)
        return torch.nn.functional.cross_entropy(self.model(images[rows]), labels[rows])

    def values(self) -> Tensor:
        return self.case.constraints(self.model)

    def missed(self) -> Tensor:
        return self.values().relu() if self.case.is_inequality else self.values()

    def constrained(self, params: object, steps: int | None = None) -> ConstrainedOptimizer:
        closure = {"inequalities" if self.case.is_inequality else "constraints": self.values}
        return ConstrainedOptimizer(params, steps=steps, **closure)

    def step(self) -> None:
        raise NotImplementedError

    def advance(self, steps: int) -> None:
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            try:
                for _ in range(steps):
                    self.step()
            except FloatingPointError as error:  # The run is scored as it stands.
                self.warnings.append(str(error))
        self.seconds += time.process_time() - began
        self.warnings += [str(warning.message) for warning in caught]

    def finish(self) -> None:
        """The rivals' points are moved onto the constraints just as ours is."""
        self.constrained(torch.optim.SGD(self.model.parameters())).finish()

    @torch.no_grad()
    def accuracy(self, part: str) -> float:
        images, labels = digits()[part]
        share = (self.model.eval()(images).argmax(1) == labels).double().mean().item()
        self.model.train()
        return 100 * share

    @torch.no_grad()
    def violation(self) -> float:
        return self.missed().abs().max().item()


class Ours(Trainer):
    def __init__(self, case: Case, seed: int, steps: int, rate: float) -> None:
        super().__init__(case, seed, steps, rate)
        self.optimizer = self.constrained(self.adam)

    def step(self) -> None:
        self.optimizer.zero_grad()
        self.loss().backward()
        self.optimizer.step()
        self.schedule.step()

    def finish(self) -> None:
        self.optimizer.finish()


class Defaults(Ours):
    """Parameters in place of an optimizer, and no setting."""

    def __init__(self, case: Case, seed: int, steps: int) -> None:
        Trainer.__init__(self, case, seed, steps, 0.0)
        self.optimizer = self.constrained(self.model.parameters(), steps)

    def step(self) -> None:
        self.optimizer.zero_grad()
        self.loss().backward()
        self.optimizer.step()


class Penalty(Trainer):
    def __init__(self, case: Case, seed: int, steps: int, rate: float, weight: float) -> None:
        super().__init__(case, seed, steps, rate)
        self.weight = weight

    def step(self) -> None:
        self.adam.zero_grad()
        (self.loss() + self.weight * self.missed().square().sum()).backward()
        self.adam.step()
        self.schedule.step()


class Cooper(Trainer):
    """The augmented Lagrangian, with the multipliers' rate as a share of the penalty's weight."""

    def __init__(self, case: Case, seed: int, steps: int, rate: float, weight: float, dual_rate: float) -> None:
        super().__init__(case, seed, steps, rate)
        problem = CooperProblem(self, 2 * weight)  # Cooper halves its penalty.
        dual = torch.optim.SGD(problem.dual_parameters(), dual_rate * 2 * weight, maximize=True)
        self.optimizer = cooper.optim.SimultaneousOptimizer(
            cmp=problem, primal_optimizers=self.adam, dual_optimizers=dual
        )

    def step(self) -> None:
        self.optimizer.roll()
        self.schedule.step()


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, trainer: Trainer, weight: float) -> None:
        super().__init__()
        self.trainer, kinds = trainer, cooper.ConstraintType
        self.rows = cooper.Constraint(
            kinds.INEQUALITY if trainer.case.is_inequality else kinds.EQUALITY,
            cooper.formulations.AugmentedLagrangian,
            multiplier=cooper.multipliers.DenseMultiplier(len(trainer.values())),
            penalty_coefficient=cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(weight)),
        )

    def compute_cmp_state(self) -> cooper.CMPState:
        return cooper.CMPState(self.trainer.loss(), {self.rows: cooper.ConstraintState(self.trainer.values())})
