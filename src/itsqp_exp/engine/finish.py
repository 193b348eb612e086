"""`finish=average`: the mean of the last iterates, moved onto the constraints, for any method."""

from itsqp_exp.engine.stepper import FINISH
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging import average_for


class AveragedFinish(Record):
    """Sees the samples that the method has drawn, and draws none. `x` holds the point that each step left."""

    def __init__(self, it: Iterate, x: Vector, counts_samples: bool) -> None:
        self.it, self.x, self.g, self.average = it, x, it.keep_gradients(), average_for(it)
        self.counts_samples, self.spent = counts_samples, 0

    def advance(self, action: int) -> bool:
        """After a step, while c and J are still those of the point it left; or at the end."""
        it = self.it
        if action == FINISH:
            self.average.finish(it)
            return True
        if it.has_new_gradient():
            self.average.add(it, self.x, self.g, self.spent)
        self.spent = max(it.k + 1, max(it.samples, it.constraint_samples) if self.counts_samples else 0)
        return True
