"""Bootstrap intervals, with the problem as the unit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

RESAMPLES = 4_000


class BootstrapEstimate(NamedTuple):
    value: float
    low: float
    high: float

    def text(self, pattern: str = "{:.2f}") -> str:
        value, low, high = (pattern.format(number) for number in self)
        return f"{value} [{low}, {high}]"

    def percent(self) -> str:
        return self.text("{:z.0f}").replace(" ", "% ", 1)


def resample(values: ArrayLike) -> NDArray[np.float64]:
    """Seeded resamples of the rows of `values`, along a new first axis."""
    values = np.asarray(values, float)
    return values[np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))]


def estimate(values: ArrayLike, statistic: Callable[..., Any] = np.median) -> BootstrapEstimate:
    """The statistic with its 95% percentile interval."""
    low, high = np.quantile(statistic(resample(values), axis=1), [0.025, 0.975])
    return BootstrapEstimate(float(statistic(np.asarray(values, float))), float(low), float(high))


def digits(errors: pd.Series) -> pd.Series:
    """log10 of errors, within 1e-16 and 1e16 so that zeros and failures count."""
    return np.log10(errors.fillna(np.inf).clip(1e-16, 1e16))
