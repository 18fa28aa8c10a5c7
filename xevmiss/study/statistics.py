"""Statistics of a sample of errors, each with its Monte Carlo standard error.

Every one is, to first order, a mean of one term for each replicate: its influence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    se: float


def _estimate(value: float | np.floating, influence: np.ndarray) -> Estimate:
    return Estimate(float(value), float(influence.std(ddof=1) / np.sqrt(len(influence))))


def _root(square: Estimate) -> Estimate:
    root = square.value**0.5
    return Estimate(root, square.se / (2 * root) if root else 0.0)


def mean(errors: np.ndarray) -> Estimate:
    return _estimate(errors.mean(), errors)


def sd(errors: np.ndarray) -> Estimate:
    return _root(_estimate(errors.var(ddof=1), (errors - errors.mean()) ** 2))


def rmse(errors: np.ndarray) -> Estimate:
    return _root(mean(errors**2))


def mae(errors: np.ndarray) -> Estimate:
    return mean(np.abs(errors))


def _quantile(errors: np.ndarray, p: float) -> tuple[float, np.ndarray]:
    """A quantile and its influence. The spacing of nearby quantiles gives the density."""
    width = min(0.5 * len(errors) ** (-1 / 3), 0.2)
    below, value, above = np.quantile(errors, [p - width, p, p + width])
    return value, (errors > value) * (above - below) / (2 * width)


def median(errors: np.ndarray) -> Estimate:
    return _estimate(*_quantile(errors, 0.5))


def iqr(errors: np.ndarray) -> Estimate:
    low, low_influence = _quantile(errors, 0.25)
    high, high_influence = _quantile(errors, 0.75)
    return _estimate(high - low, high_influence - low_influence)


Statistic = Callable[[np.ndarray], Estimate]
OF_PARAMETERS: dict[str, Statistic] = {"bias": mean, "sd": sd, "rmse": rmse}
OF_LEVELS: dict[str, Statistic] = {
    "bias": mean,
    "median_bias": median,
    "sd": sd,
    "iqr": iqr,
    "rmse": rmse,
    "mae": mae,
}


def measure(statistic: Statistic, errors: np.ndarray) -> Estimate:
    """The statistic over the replicates that have a fit."""
    errors = errors[~np.isnan(errors)]
    return statistic(errors) if len(errors) > 1 else Estimate(np.nan, np.nan)
