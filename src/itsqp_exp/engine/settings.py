"""What a solve is given besides the problem and the method."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray

from itsqp_exp.criteria import kkt_target
from itsqp_exp.parameters import NonNegative, Positive, Range, check_fields

TRACE_POINTS = 40
Budget = Annotated[int, Range(1, 10**9, closed=True)]


@dataclass(frozen=True)
class Settings:
    """The fields are the config keys of the same names; docs/configuration.md explains them."""

    noise: NonNegative = 1e-2
    noise_model: Literal["gaussian", "correlated", "relative", "heavy_tailed"] = "gaussian"
    seed: Annotated[int, Range(0, 2**53, closed=True)] = 0
    iterations: Budget = 10_000
    sample_budget: Budget | None = None
    early_stop: bool = True
    scale: bool = False
    objective_factor: Positive = 1.0
    constraint_factor: Positive = 1.0
    trace: Literal["log", "all"] = "log"
    diagnostics: bool = False
    estimate_batch: Annotated[int, Range(0, 10**9, closed=True)] = 2_000
    finish: Literal["own", "average"] = "own"
    variable_factor: Positive = 1.0
    error_bars: bool = False
    constraint_noise: NonNegative = 0.0

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def budget(self) -> int:
        """K: the sample budget if there is one, else the iterations."""
        return self.sample_budget or self.iterations

    def target(self, own_variance: float = 0.0) -> float:
        """The KKT error that counts as solved: ten times the error left in the mean of K samples."""
        return float(kkt_target(self.noise + own_variance, self.budget))

    def marks(self) -> NDArray[np.int64]:
        """The iterations to trace. The point where a run ends is traced as well."""
        if self.trace == "all":
            return np.arange(self.budget + 1)
        return _logarithmic_marks(self.budget).copy()


@lru_cache(maxsize=16)
def _logarithmic_marks(budget: int) -> NDArray[np.int64]:
    return np.append(0, np.unique(np.rint(budget ** np.linspace(0, 1, TRACE_POINTS + 2)).astype(np.int64)))
