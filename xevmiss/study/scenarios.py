"""A scenario is a process, a record length, and a way for values to go missing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xevmiss.study.processes import (
    HOTTEST_DAY,
    YEAR,
    Independent,
    MaxAutoregressive,
    Process,
    SeasonalTemperature,
)

# Given the shape (series, block, step), says which values are missing.
Gaps = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]


def scattered(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The paper's gaps. It does not say how it rounds; rounding up gives its tables."""
    n_missing = np.ceil(shape[-1] * rng.uniform(0, 0.2, (*shape[:-1], 1)))
    return rng.permuted(np.arange(shape[-1]) < n_missing, axis=-1)


@dataclass(frozen=True)
class Outages:
    """Each block has an even chance of one outage, which wraps round the block's ends."""

    shortest: int
    longest: int
    within: tuple[int, int] | None = None  # The first step, and the one after the last

    def __call__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        size, n_steps = (*shape[:-1], 1), shape[-1]
        length = rng.integers(self.shortest, self.longest, size, endpoint=True)
        first, last = (self.within[0], self.within[1] - length) if self.within else (1, n_steps)
        start = rng.integers(first, last, size, endpoint=True)
        return (np.arange(n_steps) - start) % n_steps < length * (rng.random(size) < 0.5)


@dataclass(frozen=True)
class Scenario:
    process: Process
    gaps: Gaps = scattered
    n_blocks: int = 50

    def draw(self, rng: np.random.Generator, n_series: int) -> tuple[np.ndarray, np.ndarray]:
        """The complete values and those with gaps, on (series, block, step)."""
        complete = self.process.draw(rng, n_series, self.n_blocks)
        return complete, np.where(self.gaps(rng, complete.shape), np.nan, complete)


def _four_months_round(day: int) -> tuple[int, int]:
    return day - 60, day + 60


SCENARIOS = {
    "exponential": Scenario(Independent("expon")),
    "gaussian": Scenario(Independent("norm")),
    "student_t": Scenario(Independent("t", (2,))),
    "beta": Scenario(Independent("beta", (1, 10))),
    "max_autoregressive": Scenario(MaxAutoregressive(0.5)),
    "summer_outages": Scenario(
        SeasonalTemperature(), Outages(30, 90, _four_months_round(HOTTEST_DAY))
    ),
    "winter_outages": Scenario(
        SeasonalTemperature(), Outages(30, 90, _four_months_round(HOTTEST_DAY - YEAR // 2))
    ),
    "half_year_outages": Scenario(SeasonalTemperature(), Outages(182, 183), n_blocks=30),
}
