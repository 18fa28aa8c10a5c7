"""The simulation study of Simpson and Northrop (2026), section 4, and scenarios with outages.

A *process* gives series whose block maximum has an exactly known distribution. A *scenario* is a
process, a length of record, and a way for values to go missing. `run` simulates records from each
scenario and fits them by each method. The replicates are the cells of a grid, and go through the
same `fit` that users call.
"""

import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xevmiss.accessor import DataArrayAccessor
from xevmiss.core.messages import EvmissWarning, require_choice, whole_number
from xevmiss.core.progress import Stage

PAPER_BLOCK = 90  # The values in a block of the paper's scenarios
YEAR = 365
HOTTEST_DAY = 196

FULL = "full"  # The name of the fit to a record before any value is removed
METHODS = ("adjust", "weight2", "weight1", "naive", "discard", "events")
PERIOD = 100
# The replicates that are simulated at once. Each batch has its own random stream, so another size
# gives other samples.
BATCH = 500
RESULT_VARIABLES = [
    "mu",
    "sigma",
    "xi",
    "return_level",
    "return_level_lower",
    "return_level_upper",
    "status",
    "cautions",
]

# Processes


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
        mass = np.ones(1)
        means, sd = np.zeros(1), 1.0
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


# Gaps and scenarios

# A function that is given the shape (series, block, step), and says which values are missing.
Gaps = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]


def scattered(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The paper's gaps: up to a fifth of each block, at random.

    The paper does not say how the number missing is rounded. Rounding up reproduces its tables.
    """
    n_missing = np.ceil(shape[-1] * rng.uniform(0, 0.2, (*shape[:-1], 1)))
    return rng.permuted(np.arange(shape[-1]) < n_missing, axis=-1)


@dataclass(frozen=True)
class Outages:
    """Each block has an even chance of one outage, which wraps round the block's ends."""

    shortest: int
    longest: int
    within: tuple[int, int] | None = None  # The first step, and the one after the last

    def __call__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        size = (*shape[:-1], 1)
        n_steps = shape[-1]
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


def _four_months_around(day: int) -> tuple[int, int]:
    return day - 60, day + 60


SCENARIOS = {
    "exponential": Scenario(Independent("expon")),
    "gaussian": Scenario(Independent("norm")),
    "student_t": Scenario(Independent("t", (2,))),
    "beta": Scenario(Independent("beta", (1, 10))),
    "max_autoregressive": Scenario(MaxAutoregressive(0.5)),
    "summer_outages": Scenario(
        SeasonalTemperature(), Outages(30, 90, _four_months_around(HOTTEST_DAY))
    ),
    "winter_outages": Scenario(
        SeasonalTemperature(), Outages(30, 90, _four_months_around(HOTTEST_DAY - YEAR // 2))
    ),
    "half_year_outages": Scenario(SeasonalTemperature(), Outages(182, 183), n_blocks=30),
}

# Running the study


def run(
    scenarios: str | Iterable[str] | None = None,
    *,
    methods: str | Iterable[str] | None = None,
    replicates: int = 10_000,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """Simulate records, remove values, and fit each record by each method.

    Parameters
    ----------
    scenarios
        By default, all. The paper's have 50 blocks of 90 values, with up to a fifth of each block
        missing at random: ``"exponential"``, ``"gaussian"``, ``"student_t"``, ``"beta"`` and
        ``"max_autoregressive"``. The others are daily temperatures with an outage in half the
        years: ``"summer_outages"`` and ``"winter_outages"`` (50 years; 30 to 90 days), and
        ``"half_year_outages"`` (30 years; any time of year).
    methods
        By default, all. ``"full"``, the fit before any value is removed, is always added.
    replicates
        The number of records in each scenario.
    seed
        A scenario's records do not depend on which other scenarios or methods are run.
    progress
        Show a progress bar on a terminal or in a notebook.

    Returns
    -------
    xarray.Dataset
        On (scenario, approach, replicate): `mu`, `sigma`, `xi`, the 100-block `return_level` with
        its 95% profile limits, `status` and `cautions`. On scenario: `true_level`, and
        `penultimate_level`, that of Smith's (1987) approximation to the GEV of a finite block.
        The methods lie along `approach`, since ``.sel(method=...)`` means something else.

    Examples
    --------
    >>> results = xevmiss.study.run("exponential", methods="adjust", replicates=20)
    >>> results.sizes["replicate"]
    20
    """
    names = _choose_names("scenarios", scenarios, SCENARIOS)
    fitted = list(dict.fromkeys([FULL, *_choose_names("methods", methods, (FULL, *METHODS))]))
    replicates = whole_number("replicates", replicates, 2)
    seed = whole_number("seed", seed, 0)
    bar = Stage("Simulating", len(names) * replicates)
    with bar if progress else nullcontext():
        parts = [_run_scenario(name, fitted, replicates, seed, bar) for name in names]
    results = xr.concat(parts, "scenario", data_vars="all").assign_coords(scenario=names)
    results.attrs = {"title": "xevmiss simulation study", "seed": seed}
    return results


def _choose_names(
    option: str, given: str | Iterable[str] | None, valid: Iterable[str]
) -> list[str]:
    given = valid if given is None else given
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise ValueError(f"{option} is empty. Name at least one, or leave it out to have all.")
    for name in names:
        require_choice(option, name, valid)
    return list(dict.fromkeys(names))


def _run_scenario(
    name: str, methods: list[str], replicates: int, seed: int, bar: Stage
) -> xr.Dataset:
    scenario = SCENARIOS[name]
    parts = []
    for complete, gappy in batches(name, scenario, replicates, seed):
        fits = [_fit_by_method(complete if method == FULL else gappy, method) for method in methods]
        parts.append(xr.concat(fits, "approach"))
        bar.advance(len(complete))
    results = xr.concat(parts, "replicate").assign_coords(approach=methods)
    return results.assign(_reference_levels(scenario.process))


def batches(
    name: str, scenario: Scenario, replicates: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The complete records and those with gaps, a few at a time to bound the memory."""
    for start in range(0, replicates, BATCH):
        rng = np.random.default_rng([seed, zlib.crc32(name.encode()), start])
        yield scenario.draw(rng, min(BATCH, replicates - start))


def fit_records(values: np.ndarray, **options: Any) -> xr.Dataset:
    """The fit of values on (replicate, block, step). Cautions are counted later, not warned of."""
    record = xr.DataArray(values.reshape(len(values), -1), dims=("replicate", "step"))
    blocks = {"dim": "step", "block": values.shape[-1], "edges": "keep"}
    with warnings.catch_warnings(action="ignore", category=EvmissWarning):
        # xarray caches `record.evmiss` on the record. That reference cycle would keep old batches
        # in memory, so the accessor is made directly.
        return DataArrayAccessor(record).fit(**blocks, return_periods=PERIOD, **options)


def _fit_by_method(values: np.ndarray, method: str) -> xr.Dataset:
    fit = fit_records(values, method="adjust" if method == FULL else method)
    return fit[RESULT_VARIABLES].squeeze("return_period", drop=True)


def _reference_levels(process: Process) -> dict[str, xr.Variable]:
    from scipy.stats import genextreme

    mu, sigma, xi = penultimate_gev(process)
    levels = {
        "true": process.maximum_quantile(1 - 1 / PERIOD),
        "penultimate": genextreme.isf(1 / PERIOD, -xi, mu, sigma),
    }
    return {
        f"{kind}_level": xr.Variable((), level, {"long_name": f"{kind} {PERIOD}-block level"})
        for kind, level in levels.items()
    }


def require_results(results: object) -> None:
    needed = [*RESULT_VARIABLES, "true_level", "penultimate_level"]
    is_whole = (
        isinstance(results, xr.Dataset)
        and all(name in results for name in needed)
        and set(results["mu"].dims) == {"scenario", "approach", "replicate"}
    )
    if not is_whole:
        raise ValueError(
            "Give the Dataset from xevmiss.study.run(), with its dimensions scenario, approach and "
            "replicate. To select from it, use lists: results.sel(scenario=['beta'])."
        )
