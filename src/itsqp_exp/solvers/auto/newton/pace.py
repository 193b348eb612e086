"""How the samples are shared out between steps and surveys."""

from itsqp_exp.native.record import Record
from itsqp_exp.solvers.auto.newton.referee import Referee
from itsqp_exp.solvers.iterate import Iterate

# A batch within the noise is this share of the pool, or the second number over the face's dimension if that is less:
# many directions are poorly measured, and need many steps.
BATCH_SHARE, SHARED_OUT = 0.125, 2.0
LEAST_BATCH, FEWEST_BATCHES = 2.0, 32.0  # Two samples show the noise; and the budget holds this many batches.
FEWEST_BATCHES_IF_HIDDEN = 100.0
# Batches shrink by the first factor while steps are clear of the noise, and by the second when they are this far clear.
SHRINK, SHRINK_FAST, FAR_CLEAR = 0.7, 0.5, 4.0
CAUTION = 2.0  # Steps stay stable up to this many times the curvature that is in doubt, and twice that.
# A survey spends this share of the pool's count on each side, and at most the second share of the samples left.
SURVEY_SHARE, AFFORDABLE = 0.1, 0.25
# A pool that agrees with the metric gets a new survey when it has grown by this factor, up to this share of the budget.
RESURVEY, LAST_RESURVEY = 4.0, 0.1
# The same three where a quiet direction's curvature is in doubt: there it can be measured, but only in several rounds.
EAGER_SHARE, EAGER_RESURVEY, LAST_EAGER_RESURVEY = 0.2, 1.5, 0.3
LATE = 0.75  # From this share of the budget, a run that has reached the noise only refines its point.


class Pace(Record):
    """`size` is that of the next batch. `freedom` and `count` are those of the face and the pool, as last told."""

    def __init__(self) -> None:
        self.size, self.freedom, self.count, self.is_random, self.has_settled = LEAST_BATCH, 0, 0.0, False, False
        self.surveyed_at, self.surveyed_count, self.is_fresh = -(2**40), 0.0, False
        self.is_eager, self.least = False, LEAST_BATCH

    def tell(self, freedom: int, count: float, is_random: bool) -> None:
        self.freedom, self.count, self.is_random = freedom, count, is_random

    def raise_least(self, it: Iterate) -> None:
        """After a batch too small to show the noise, as of an indicator or a rare event."""
        self.least = max(self.least, min(2.0 * self.least, it.budget / FEWEST_BATCHES_IF_HIDDEN))
        self.size = max(self.size, self.least)

    def share(self) -> float:
        return min(BATCH_SHARE, SHARED_OUT / max(1, self.freedom))

    def caution(self) -> float:
        """The share of the doubt that steps take: a batch moves the pool's mean only by its own share."""
        return min(1.0, CAUTION * max(LEAST_BATCH / self.count, self.share()))

    def is_late(self, it: Iterate) -> bool:
        return self.has_settled and it.k > LATE * it.budget

    def next_batch(self, it: Iterate, clearness: float, is_consistent: bool) -> int:
        """`clearness` is the step's promise over what noise could promise."""
        if not self.is_random:
            return 1
        if clearness > 1.0 and not (is_consistent and self.is_late(it)):
            self.size = max(self.least, self.size * (SHRINK_FAST if clearness > FAR_CLEAR else SHRINK))
        else:
            grown = max(self.size / (1.0 - self.share() * 2.0 / 3.0), self.share() * self.count)
            self.size, self.has_settled = min(max(LEAST_BATCH, it.budget / FEWEST_BATCHES), grown), True
        return int(self.size)

    def repeats(self) -> int:
        """The samples at each point of a survey."""
        share = EAGER_SHARE if self.is_eager else SURVEY_SHARE
        return max(1, int(max(self.size, share * self.count) / max(1, self.freedom))) if self.is_random else 1

    def survey_cost(self) -> int:
        return (2 if self.is_random else 1) * self.freedom * self.repeats()

    def can_survey(self, it: Iterate) -> bool:
        return not self.is_fresh and 0 < self.survey_cost() <= AFFORDABLE * (it.budget - it.k)

    def wants_survey(self, it: Iterate, referee: Referee) -> bool:
        """Surveys take at most half of the samples."""
        if not self.can_survey(it) or it.k - self.surveyed_at < self.survey_cost():
            return False
        if referee.is_consistent and self.is_random:
            growth, last = (EAGER_RESURVEY, LAST_EAGER_RESURVEY) if self.is_eager else (RESURVEY, LAST_RESURVEY)
            return growth * self.surveyed_count < self.count < last * it.budget
        return not referee.is_accurate and not self.is_late(it)

    def after_survey(self, it: Iterate, is_eager: bool) -> None:
        self.is_eager = is_eager
        self.surveyed_at, self.surveyed_count, self.is_fresh = it.k, self.count, True
