"""Constrained logistic regression on data sets that scikit-learn ships, with true minibatches."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from itsqp_exp.applications import optional_module
from itsqp_exp.errors import InputError, suggest
from itsqp_exp.native.record import Matrix, Vector
from itsqp_exp.parameters import Count, checked
from itsqp_exp.problems.problem import Problem

DATASETS = ("breast_cancer", "wine", "digits")
LINEAR_CONSTRAINTS = 4


def logistic_regression(dataset: str = "breast_cancer", batch: int = 16) -> Problem:
    """Tells even from odd class labels, on standardized features.

    The weights have length 1 and satisfy four seeded random linear equations. The last equation is
    given twice, so the Jacobian is rank deficient everywhere.
    """
    if dataset not in DATASETS:
        raise InputError(f"The data set {dataset!r} is unknown. {suggest(str(dataset), DATASETS)}")
    batch = checked("batch", batch, Count)
    features, labels = getattr(optional_module("sklearn.datasets"), f"load_{dataset}")(return_X_y=True)
    features = features[:, features.std(axis=0) > 0]
    signed = (features - features.mean(axis=0)) / features.std(axis=0) * np.where(labels % 2, 1.0, -1.0)[:, None]
    n, rng = signed.shape[1], np.random.default_rng(0)
    A = rng.standard_normal((LINEAR_CONSTRAINTS, n))[[*range(LINEAR_CONSTRAINTS), -1]]
    b = A @ np.full(n, 0.5 / np.sqrt(n))  # A point inside the sphere, so that the constraints meet.

    def gradient(x: Vector, rows: Matrix = signed) -> Vector:
        result: Vector = -expit(-rows @ x) @ rows / len(rows)
        return result

    return Problem(
        f"logistic_{dataset}",
        np.ones(n),
        lambda x: np.append(x @ x - 1.0, A @ x - b),
        lambda x: np.vstack([2.0 * x, A]),
        gradient=gradient,
        objective=lambda x: np.logaddexp(0.0, -signed @ x).mean(),
        sample=lambda x, rng: gradient(x, signed[rng.integers(len(signed), size=batch)]),
    )


def problems(datasets: Sequence[str] = DATASETS, batch: int = 16) -> list[Problem]:
    return [logistic_regression(dataset, batch) for dataset in datasets]
