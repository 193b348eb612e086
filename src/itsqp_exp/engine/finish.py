"""`finish=average`: the mean of the last iterates, pulled onto the constraints, for any method."""

import numpy as np

from itsqp_exp.engine.stepper import FINISH
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import NoiseMeter, TailAverage, steepest_descent
from itsqp_exp.solvers.shared.limited_average import LimitedAverage
from itsqp_exp.solvers.shared.restoration import Restoration
from itsqp_exp.solvers.shared.sampled_average import SampledAverage


class AveragedFinish(Record):
    """Sees the gradients that the method has drawn, and draws none. `x` holds the point that each step left."""

    def __init__(self, it: Iterate, x: Vector, counts_samples: bool) -> None:
        self.it, self.x, self.g = it, x, it.keep_gradients()
        self.counts_samples, self.spent = counts_samples, 0
        self.start(it)

    def advance(self, action: int) -> bool:
        """After a step, while J is still that of the point it left; or at the end."""
        it = self.it
        if action == FINISH:
            self.finish(it)
            return True
        if it.has_new_gradient():
            self.add(it)
        self.spent = max(it.k + 1, max(it.samples, it.constraint_samples) if self.counts_samples else 0)
        return True

    def start(self, it: Iterate) -> None:
        self.u, self.noise, self.average = np.zeros(it.n), NoiseMeter(it.n), TailAverage(it.n, it.budget)
        self.restoration = Restoration(it, dogleg=True)

    def add(self, it: Iterate) -> None:
        self.noise.observe(steepest_descent(it, self.g, self.u), self.average.count)
        self.average.add(self.x, self.u, self.spent)

    def finish(self, it: Iterate) -> None:
        self.average.finish(it, self.noise, self.restoration)


class LimitedFinish(AveragedFinish):
    """The same with bounds or inequalities."""

    def start(self, it: Iterate) -> None:
        self.limited = LimitedAverage(it)

    def add(self, it: Iterate) -> None:
        self.limited.add(self.x, self.g, self.spent)

    def finish(self, it: Iterate) -> None:
        self.limited.finish(it, True)


class SampledFinish(AveragedFinish):
    """The same with sampled constraints, of which it also sees those that the method was given, and draws none."""

    def start(self, it: Iterate) -> None:
        self.sampled = SampledAverage(it)

    def add(self, it: Iterate) -> None:
        self.sampled.add(self.x, self.g, it.c, it.J, self.spent)

    def finish(self, it: Iterate) -> None:
        self.sampled.finish(it)
