"""Would `events` do better with other constants, or with a censored term for its poorest blocks?

Each variant is tried on the same simulated and real records. Errors are from the complete record's
fit, but for a simulated record's level, whose true value is known.
"""

import argparse
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import genextreme

import xevmiss
from benchmarks import censored, real_gaps
from xevmiss.blocks import events
from xevmiss.model import methods
from xevmiss.study.replicates import PERIOD, fit_records
from xevmiss.study.scenarios import SCENARIOS, Outages

SIMULATED = ("exponential", "max_autoregressive", "summer_outages", "half_year_outages")
# A variant wins if it gains this much on simulated and real records alike, and nowhere loses it.
MARGIN = 0.02


def real_records():
    """Complete records on (cell, year, day), without leap days."""
    found = {}
    for name in ("tx", "rr"):
        grid = real_gaps.complete_grid(name).convert_calendar("noleap")
        found[name] = grid.transpose("cell", "time").values.reshape(grid.sizes["cell"], -1, 365)
    station = xevmiss.tutorial.open_dataset("ahccd").sel(location="Vancouver")
    return found | {"tasmax": station.tasmax.values.reshape(1, -1, 365)}


class Bed(NamedTuple):
    kind: str
    name: str
    complete: np.ndarray
    gappy: np.ndarray
    true_level: float = np.nan


def beds(patterns, n):
    rng = np.random.default_rng(0)
    for name in SIMULATED:
        true_level = SCENARIOS[name].process.maximum_quantile(1 - 1 / PERIOD)
        yield Bed("simulated", name, *SCENARIOS[name].draw(rng, n), true_level)
    for name, record in real_records().items():
        whole = record[np.arange(n) % len(record)]
        is_missing = real_gaps.draw_patterns(patterns, rng, whole.shape[:2])[..., :365]
        yield Bed("real", f"{name}, real gaps", whole, np.where(is_missing, np.nan, whole))
        years = rng.integers(whole.shape[1] - 29, size=(n, 1)) + np.arange(30)
        short = whole[np.arange(n)[:, None], years]
        is_missing = Outages(182, 183)(rng, short.shape)
        yield Bed("real", f"{name}, half years", short, np.where(is_missing, np.nan, short))


def estimates(values, method="events"):
    fit = fit_records(values, method=method, interval=None)
    return fit.mu.values, fit.sigma.values, fit.xi.values


def patched(module, name, value, values):
    with mock.patch.object(module, name, value):
        return estimates(values)


def with_censoring(rule, least_exposure, values):
    """The exposures are those of the real fit. Blocks with less than the least get the rule."""
    fit = fit_records(values, method="events", interval=None).transpose("replicate", ...)
    extreme, exposure = fit.block_extreme.values, fit.exposure.values
    good = np.where(exposure >= least_exposure, extreme, np.nan)
    terms = rule(extreme, exposure, good, np.isnan(good) & np.isfinite(extreme))
    return censored.maximise(terms, np.nanquantile(good, 0.37, axis=1), np.nanstd(good, axis=1))


def at_least_observed(extreme, exposure, good, is_poor):
    """A poor block says only that the year's maximum was at least the observed one."""
    return censored.Terms(extreme, exposure, np.isfinite(good), is_poor, np.zeros_like(is_poor))


def tail_only(extreme, exposure, good, is_poor):
    """A poor block counts in full above the good blocks' first decile, and is censored below."""
    floor = np.nanquantile(good, 0.1, axis=1, keepdims=True)
    is_low = is_poor & (extreme < floor)
    value, is_exact = np.where(is_low, floor, extreme), np.isfinite(extreme) & ~is_low
    return censored.Terms(value, exposure, is_exact, np.zeros_like(is_low), is_low)


def _constant(module, name, *values):
    return {f"{name} = {value}": partial(patched, module, name, value) for value in values}


VARIANTS = {
    "at least the observed, r < 0.25": partial(with_censoring, at_least_observed, 0.25),
    "tail only, r < 0.25": partial(with_censoring, tail_only, 0.25),
    "tail only, r < 0.4": partial(with_censoring, tail_only, 0.4),
    "tail only, r < 0.6": partial(with_censoring, tail_only, 0.6),
    **_constant(methods, "LEAST_EVENT_EXPOSURE", 0.05, 0.15, 0.35, 0.5),
    **_constant(events, "EVENTS_PER_BLOCK", 1.0, 3.0, 4.0),
    **_constant(events, "DAYS_BETWEEN_NEIGHBOURS", 1, 4),
    **_constant(events, "DAYS_OF_SHIFT", 0, 3),
}


def level_of(mu, sigma, xi):
    return genextreme.isf(1 / PERIOD, -xi, mu, sigma)


def errors(found, full, true_level):
    """On (measure, cell): the parameters' squared errors, and the level's absolute one."""
    mu, sigma, xi = np.subtract(found, full)
    target = level_of(*full) if np.isnan(true_level) else true_level
    squares = np.square([mu / full[1], sigma / full[1], xi])
    return np.vstack([squares, abs(level_of(*found) - target) / full[1]])


def relative_errors(variant, present):
    """Over the cells where both have a fit: ratios of the parameters' rmse and the level error."""
    both = np.isfinite(variant + present).all(axis=0)
    ratios = variant[:, both].mean(axis=1) / present[:, both].mean(axis=1)
    return {"parameters": np.sqrt(ratios[:3]).mean(), "level": ratios[3]}


def compare(bed, variants):
    """On (measure, variant): each error over that of `events` as it stands."""
    error_of = partial(errors, full=estimates(bed.complete, "adjust"), true_level=bed.true_level)
    present = error_of(estimates(bed.gappy))
    ratios = {key: relative_errors(error_of(f(bed.gappy)), present) for key, f in variants.items()}
    return pd.DataFrame(ratios).stack()


def by_kind(ratios):
    return ratios.T.groupby(level=0, sort=False).mean().T


def winners(ratios):
    gains = (by_kind(ratios).max(axis=1) < 1 - MARGIN).groupby(level=1).any()
    is_harmless = (ratios.max(axis=1) < 1 + MARGIN).groupby(level=1).all()
    return list(gains.index[gains & is_harmless])


def main(data=None, n=2000) -> bool:
    """Print the comparison, and return whether no variant beats the method as it stands."""
    patterns = real_gaps.read_patterns(real_gaps.use_data(data))
    variants = {"adjust": partial(estimates, method="adjust"), **VARIANTS}
    ratios = pd.DataFrame({bed[:2]: compare(bed, variants) for bed in beds(patterns, n)})
    print(f"Errors over those of events, in {n} records of each kind. Below 1 is better.")
    for measure in ("parameters", "level"):
        table = ratios.loc[measure]
        means = by_kind(table).assign(best=table.min(axis=1), worst=table.max(axis=1))
        print(f"\n{measure}\n{table.round(2).to_string()}\n\n{means.round(3).to_string()}")
    better = winners(ratios)
    print(f"\nBetter on simulated and real records alike: {'; '.join(better) or 'none'}.")
    return not better


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of real records; by default, XEVMISS_DATA_DIR")
    parser.add_argument("--records", type=int, default=2000)
    arguments = parser.parse_args()
    raise SystemExit(0 if main(arguments.data, arguments.records) else 1)
