"""Where `fun` is defined. Its gradient's formula may hold further out, as 1 / x does for log x."""

import numpy as np

from itsqp_exp.interface.differences import Function, tentative
from itsqp_exp.native.record import Vector


class Domain:
    """`fun` may be costly, so it is called only beyond the box around the points where it has been defined."""

    def __init__(self, fun: Function, x0: Vector) -> None:
        self.fun, self.lower, self.upper = tentative(fun), x0.copy(), x0.copy()

    def holds(self, x: Vector) -> bool:
        if np.count_nonzero((self.lower <= x) & (x <= self.upper)) == x.size:
            return True
        with np.errstate(all="ignore"):
            if not self.fun(x) < np.inf:
                return False
        self.lower, self.upper = np.minimum(self.lower, x), np.maximum(self.upper, x)
        return True
