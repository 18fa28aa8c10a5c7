"""Series to simulate, each with the exact distribution of its block maximum."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

PAPER_BLOCK = 90
YEAR = 365
HOTTEST_DAY = 196


class Process(Protocol):
    def draw(self, rng: np.random.Generator, n_series: int, n_blocks: int) -> np.ndarray:
        """Values on (series, block, step)."""

    def maximum_quantile(self, probability: float) -> float:
        """A quantile of the maximum of a complete block."""


@dataclass(frozen=True)
class Independent:
    """Independent values from the distribution that scipy.stats knows by this name."""

    name: str
    shapes: tuple[float, ...] = ()

    def _distribution(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.name)(*self.shapes)

    def draw(self, rng: np.random.Generator, n_series: int, n_blocks: int) -> np.ndarray:
        return self._distribution().rvs((n_series, n_blocks, PAPER_BLOCK), random_state=rng)

    def maximum_quantile(self, probability: float) -> float:
        return float(self._distribution().ppf(probability ** (1 / PAPER_BLOCK)))


@dataclass(frozen=True)
class MaxAutoregressive:
    """X[i] = max((1 - theta) X[i - 1], theta Z[i]), moved from Frechet to exponential margins."""

    theta: float

    def draw(self, rng: np.random.Generator, n_series: int, n_blocks: int) -> np.ndarray:
        log_shock = rng.gumbel(size=(n_series, n_blocks * PAPER_BLOCK))
        log_shock[:, 1:] += np.log(self.theta)
        # With the decay taken out, the recursion is a running maximum.
        decay = np.log1p(-self.theta) * np.arange(log_shock.shape[1])
        log_frechet = np.maximum.accumulate(log_shock - decay, axis=1) + decay
        exponential = -np.log(-np.expm1(-np.exp(-log_frechet)))
        return exponential.reshape(n_series, n_blocks, PAPER_BLOCK)

    def maximum_quantile(self, probability: float) -> float:
        n_effective = 1 + (PAPER_BLOCK - 1) * self.theta
        return float(-np.log1p(-(probability ** (1 / n_effective))))


@dataclass(frozen=True)
class SeasonalTemperature:
    """A yearly cosine plus Gaussian AR(1) anomalies, like a mid-latitude daily maximum."""

    mean: float = 14.0
    amplitude: float = 10.0
    sd: float = 4.0
    correlation: float = 0.75

    @property
    def _cycle(self) -> np.ndarray:
        phase = 2 * np.pi * (np.arange(YEAR) - HOTTEST_DAY) / YEAR
        return self.mean + self.amplitude * np.cos(phase)

    @property
    def _shock_sd(self) -> float:
        return (1 - self.correlation**2) ** 0.5

    def draw(self, rng: np.random.Generator, n_series: int, n_blocks: int) -> np.ndarray:
        from scipy.signal import lfilter

        shocks = rng.standard_normal((n_series, n_blocks * YEAR))
        shocks[:, 0] /= self._shock_sd
        anomaly = lfilter([self.sd * self._shock_sd], [1, -self.correlation], shocks)
        return anomaly.reshape(n_series, n_blocks, YEAR) + self._cycle

    def maximum_quantile(self, probability: float) -> float:
        from scipy.optimize import brentq

        peak = self.mean + self.amplitude
        return brentq(lambda x: self._maximum_cdf(x) - probability, peak, peak + 7 * self.sd)

    def _maximum_cdf(self, level: float) -> float:
        """Carry the anomaly's density through the year, and cut it off each day at the level."""
        nodes, weights = np.polynomial.legendre.leggauss(64)
        reach = 8.0
        mass, means, sd = np.ones(1), np.zeros(1), 1.0
        for top in np.minimum((level - self._cycle) / self.sd, reach):
            half_width = (top + reach) / 2
            points = half_width * (nodes + 1) - reach
            density = np.exp(-0.5 * ((points[:, None] - means) / sd) ** 2) @ mass
            mass = half_width * weights * density / (sd * np.sqrt(2 * np.pi))
            means, sd = self.correlation * points, self._shock_sd
        return float(mass.sum())


def penultimate_gev(process: Process) -> tuple[float, float, float]:
    """Smith's (1987) mu, sigma and xi for a block of finite length.

    That GEV has the maximum's quantile and its first two derivatives at a Gumbel variate of 0.
    """
    step = 0.01
    below, mu, above = (process.maximum_quantile(np.exp(-np.exp(-y))) for y in (-step, 0, step))
    sigma = (above - below) / (2 * step)
    return mu, sigma, (above - 2 * mu + below) / step**2 / sigma
