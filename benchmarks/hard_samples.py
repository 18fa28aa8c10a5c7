"""Speed must not cost an answer: compare with a slow multi-start scipy fit on hard samples."""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr

import xevmiss
from tests import oracles

PERIOD = 100
FOUND_SHARE, CUT_TOLERANCE = 0.999, 1e-3


def hard_sample(seed):
    rng = np.random.default_rng(seed)
    n, xi = rng.integers(10, 101), rng.uniform(-0.9, 1.5)
    exposure = np.where(rng.random(n) < rng.choice([0, 0.1, 0.5]), 0.01 ** rng.random(n), 1.0)
    x = oracles.simulate(rng, n, mu=rng.choice([0, 10, 1000]), sigma=1, xi=xi, exposure=exposure)
    if rng.random() < 0.2:
        x[rng.integers(n)] += rng.choice([-5, 10, 50])
    if rng.random() < 0.25:
        resolution = rng.choice([0.05, 0.2, 0.5])
        x = np.round(x / resolution) * resolution
    return x * 10 ** rng.uniform(-9, 9), exposure


def fit_all(samples):
    maxima, exposure = np.full((2, len(samples), 100), np.nan)
    for k, (x, r) in enumerate(samples):
        maxima[k, : len(x)], exposure[k, : len(x)] = x, r
    dims = ("sample", "block")
    table = xevmiss.from_blocks(
        xr.DataArray(maxima, dims=dims), xr.DataArray(exposure, dims=dims), 1
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return table.evmiss.fit(return_periods=[PERIOD]).squeeze("return_period")


def judge(x, exposure, mu, sigma, xi, value, lower, upper):
    """The names of the things that are true of one sample."""
    slow, facts = oracles.multi_start_fit(x, exposure), []
    if slow is not None:
        facts.append("slow fit found" if value >= slow[3] - 1e-5 else "slow fit missed")
    if np.isnan(value):
        return facts
    z = (x - mu) / sigma

    def height(p):
        return oracles.log_likelihood(z, p[0], np.exp(p[1]), xi + p[2], exposure)

    # A thousandth of the way to the nearest end point, however near that is
    size = 1e-3 * min(np.min(1 + xi * z), 1)
    best = oracles.maximise(height, np.zeros(3), size, rounds=1)[1] - len(x) * np.log(sigma)
    facts.append("local maximum" if abs(best - value) < 1e-5 else "not a local maximum")
    for limit in (lower, upper):
        if np.isinf(limit):
            facts.append("infinite limit")
            continue
        miss = oracles.level_profile(x, limit, PERIOD, exposure) - (value - oracles.CUT)
        facts.append("limit on the cut" if abs(miss) <= CUT_TOLERANCE else "limit off the cut")
    return facts


def compare(seeds, processes=None):
    """For each seed, the facts about its sample. With 0 processes, all runs in this one."""
    samples = [hard_sample(seed) for seed in seeds]
    fit = fit_all(samples)
    names = ("mu", "sigma", "xi", "log_likelihood", "return_level_lower", "return_level_upper")
    columns = (*zip(*samples, strict=True), *(fit[name].values for name in names))
    if processes == 0:
        return dict(zip(seeds, map(judge, *columns), strict=True))
    with ProcessPoolExecutor(processes) as pool:
        return dict(zip(seeds, pool.map(judge, *columns, chunksize=10), strict=True))


def main(n_samples=10_000, processes=None):
    """Print the counts, and return whether the targets are met."""
    facts = compare(range(n_samples), processes)
    counts = Counter(fact for own in facts.values() for fact in own)
    print(f"{n_samples} hard samples")
    for fact, count in sorted(counts.items()):
        seeds = [seed for seed, own in facts.items() if fact in own]
        is_fault = fact in ("slow fit missed", "not a local maximum", "limit off the cut")
        print(f"  {fact:22}{count:6}" + (f"  seeds {seeds[:30]}" if is_fault else ""))
    found, missed = counts["slow fit found"], counts["slow fit missed"]
    faults = counts["not a local maximum"] + counts["limit off the cut"]
    return found >= FOUND_SHARE * (found + missed) and not faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    raise SystemExit(0 if main(arguments.samples, arguments.processes) else 1)
