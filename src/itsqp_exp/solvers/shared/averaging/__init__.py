"""The averaged finish: the mean of the last iterates (Polyak and Juditsky, 1992), moved onto the constraints."""

from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.shared.averaging.average import Average
from itsqp_exp.solvers.shared.averaging.equalities import EqualityAverage
from itsqp_exp.solvers.shared.averaging.inequalities import InequalityAverage
from itsqp_exp.solvers.shared.averaging.sampled import SampledAverage


def average_for(it: Iterate) -> Average:
    """The one for this kind of constraints."""
    return SampledAverage(it) if it.sampled else InequalityAverage(it) if it.has_limits else EqualityAverage(it)
