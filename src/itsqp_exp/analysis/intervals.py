"""Bootstrap intervals, with the problem as the unit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

RESAMPLES = 4_000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def text(self, pattern: str = "{:.2f}") -> str:
        value, low, high = (pattern.format(number) for number in self)
        return f"{value} [{low}, {high}]"

    def percent(self) -> str:
        return self.text("{:z.0f}").replace(" ", "% ", 1)


def resample(values: Any) -> Any:
    """Seeded resamples of the rows of `values`, along a new first axis."""
    values = np.asarray(values, float)
    return values[np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))]


def estimate(values: Any, statistic: Callable[..., Any] = np.median) -> Estimate:
    """The statistic with its 95% percentile interval."""
    low, high = np.quantile(statistic(resample(values), axis=1), [0.025, 0.975])
    return Estimate(float(statistic(np.asarray(values, float))), float(low), float(high))


def digits(errors: Any) -> Any:
    """log10 of errors, within 1e-16 and 1e16 so that zeros and failures count."""
    return np.log10(errors.fillna(np.inf).clip(1e-16, 1e16))
