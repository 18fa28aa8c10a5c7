"""Run the study. Replicates are the cells of a grid, and go through the public fit."""

import warnings
import zlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xevmiss.accessor import DataArrayAccessor
from xevmiss.core.messages import EvmissWarning, require_choice, whole_number
from xevmiss.study.processes import Process, penultimate_gev
from xevmiss.study.scenarios import SCENARIOS, Scenario

if TYPE_CHECKING:
    from tqdm import tqdm

FULL = "full"
METHODS = ("adjust", "weight2", "weight1", "naive", "discard", "events")
PERIOD = 100
# Each batch has its own random stream, so another size gives other samples.
BATCH = 500
KEPT = [
    *("mu", "sigma", "xi", "return_level", "return_level_lower", "return_level_upper"),
    *("status", "cautions"),
]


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
        Show a progress bar on a terminal.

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
    from tqdm import tqdm

    names = _chosen("scenarios", scenarios, SCENARIOS)
    fitted = list(dict.fromkeys([FULL, *_chosen("methods", methods, (FULL, *METHODS))]))
    replicates, seed = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    hidden = None if progress else True  # None hides it unless there is a terminal.
    with tqdm(total=len(names) * replicates, unit="record", disable=hidden, leave=False) as bar:
        parts = [_run_scenario(name, fitted, replicates, seed, bar) for name in names]
    results = xr.concat(parts, "scenario", data_vars="all").assign_coords(scenario=names)
    results.attrs = {"title": "xevmiss simulation study", "seed": seed}
    return results


def _chosen(option: str, given: str | Iterable[str] | None, valid: Iterable[str]) -> list[str]:
    given = valid if given is None else given
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise ValueError(f"{option} is empty. Name at least one, or leave it out to have all.")
    for name in names:
        require_choice(option, name, valid)
    return list(dict.fromkeys(names))


def _run_scenario(
    name: str, methods: list[str], replicates: int, seed: int, bar: "tqdm"
) -> xr.Dataset:
    scenario, parts = SCENARIOS[name], []
    for complete, gappy in batches(name, scenario, replicates, seed):
        fits = [_fit(complete if method == FULL else gappy, method) for method in methods]
        parts.append(xr.concat(fits, "approach"))
        bar.update(len(complete))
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
        # This is record.evmiss, less xarray's cache of it: a cycle that would keep old batches.
        return DataArrayAccessor(record).fit(**blocks, return_periods=PERIOD, **options)


def _fit(values: np.ndarray, method: str) -> xr.Dataset:
    fit = fit_records(values, method="adjust" if method == FULL else method)
    return fit[KEPT].squeeze("return_period", drop=True)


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
    needed = [*KEPT, "true_level", "penultimate_level"]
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
