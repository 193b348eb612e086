"""TSSQP: O'Neill, arXiv:2408.16656, as the full-rank case of ITSQP."""

from dataclasses import dataclass
from typing import ClassVar

from itsqp_exp.linalg.vectors import scaled
from itsqp_exp.native.record import Vector
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.itsqp import Itsqp


@dataclass
class Tssqp(Itsqp):
    """ITSQP with v = -J+ c and no trust region, so `omega` and `normal` have no effect. Needs full rank."""

    takes_limits: ClassVar[bool] = False

    def normal_step(self, it: Iterate) -> Vector:
        self.rank_deficient = 0 <= it.J.rank() < it.m
        return scaled(-1.0, it.J.least_squares(it.c, self.v), self.v)
