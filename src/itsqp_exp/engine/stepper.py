"""The one part of a solve that differs between methods, and so the one part that is compiled for each."""

import math

import numpy as np

from itsqp_exp.native.arrays import number_or_nan
from itsqp_exp.native.record import Record, Vector
from itsqp_exp.solvers.iterate import Iterate
from itsqp_exp.solvers.method import Method

STEP, FINISH = range(2)


class StepSummary(Record):
    """What a method tells the loop about its last step, in one layout for all methods."""

    def __init__(self, method: Method, n: int) -> None:
        self.alpha, self.beta, self.tau = math.nan, math.nan, math.nan
        self.u, self.v = _vector_or_zeros(method.u, n), _vector_or_zeros(method.v, n)
        self.done, self.rank_deficient = False, False


def _vector_or_zeros(value: object, n: int) -> Vector:
    if type(value) is np.ndarray and value.shape == (n,) and value.dtype == np.float64:
        return value
    return np.zeros(n)


class Stepper(Record):
    def __init__(self, method: Method, it: Iterate) -> None:
        self.method, self.it, self.summary = method, it, StepSummary(method, it.n)

    def advance(self, action: int) -> bool:
        method, summary = self.method, self.summary
        if action == FINISH:
            method.finish(self.it)
            return True
        method.step(self.it)
        summary.alpha, summary.beta = number_or_nan(method.alpha), number_or_nan(method.beta_k)
        summary.tau = number_or_nan(method.tau)
        summary.done, summary.rank_deficient = bool(method.done), bool(method.rank_deficient)
        return True
