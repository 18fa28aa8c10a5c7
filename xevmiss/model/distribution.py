"""The GEV distribution on plain arrays, through its Gumbel variate y: G = exp(-exp(-y))."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, hyp1f1

from xevmiss.model.periods import Numbers


class GEV(NamedTuple):
    """For minima `sign` is -1, so that a larger variate is always a more extreme value."""

    mu: Any
    sigma: Any
    xi: float
    sign: float = 1.0

    def level(self, variate: Numbers) -> np.ndarray:
        return self.mu + self.sign * self.sigma * standard_level(variate, self.xi)

    def variate(self, value: ArrayLike) -> np.ndarray:
        """Infinite beyond an end of the distribution."""
        z = self.sign * (np.asarray(value, np.float64) - self.mu) / self.sigma
        with np.errstate(divide="ignore"):
            return z if self.xi == 0 else np.log1p(np.maximum(self.xi * z, -1.0)) / self.xi

    def density(self, value: ArrayLike) -> np.ndarray:
        y = self.variate(value)
        with np.errstate(over="ignore", invalid="ignore"):
            inside = np.exp(-(1 + self.xi) * y - np.exp(-y)) / self.sigma
        return np.where(np.isinf(y), 0.0, inside)


def standard_level(variate: Numbers, xi: float) -> np.ndarray:
    """(exp(xi y) - 1) / xi."""
    return variate * exprel(xi * variate)


def standard_level_by_xi(variate: Numbers, xi: float) -> np.ndarray:
    """The derivative of the standard level in xi, in a form that holds at xi = 0."""
    return variate**2 * hyp1f1(2, 3, xi * variate) / 2


def probability_of_variate(variate: Numbers) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(-variate))


def variate_of_probability(probability: Numbers) -> np.ndarray:
    return -np.log(-np.log(probability))
