"""The bias of L-moments with gaps, and how often `floor=0` fits a river that runs dry."""

import warnings

import numpy as np
from scipy import special

import xevmiss
from benchmarks.measure import report

N_RECORDS, N_BLOCKS, DAYS = 4000, 50, 365


def table(maxima, counts=DAYS, **options):
    counts = np.broadcast_to(counts, maxima.shape)
    return xevmiss.from_blocks(maxima, counts, DAYS, dim=1, blocks_per_year=1, **options)


def moments(rng, xi):
    """Each block lacks up to 80% of its days. mu is 0 and sigma 1."""
    counts = rng.integers(DAYS // 5, DAYS + 1, (N_RECORDS, N_BLOCKS))
    waits, truth = rng.exponential(size=counts.shape), special.boxcox(-1 / np.log(0.99), xi)
    gappy = table(special.boxcox(counts / DAYS / waits, xi), counts)
    complete = table(special.boxcox(1 / waits, xi))
    for name, blocks, method in (
        ("complete", complete, "adjust"),
        ("naive", gappy, "naive"),
        ("adjust", gappy, "adjust"),
    ):
        fit = blocks.evmiss.fit(
            estimator="lmoments", method=method, interval=None, return_periods=100
        )
        failed = int((fit.status != 0).sum())
        detail = f"mu {fit.mu.mean():+.3f}, xi {fit.xi.mean() - xi:+.3f}; {failed} failed"
        report(
            f"L-moments, xi {xi}, {name}: bias of the level",
            float(fit.return_level.mean()) - truth,
            detail=detail,
        )
    fit = gappy.isel(dim_0=slice(1000)).evmiss.fit(
        estimator="lmoments", n_bootstrap=500, return_periods=100
    )
    covers = (fit.return_level_lower < truth) & (truth < fit.return_level_upper)
    report(f"L-moments, xi {xi}, adjust: coverage, %", 100 * float(covers.mean()))


def floor(name, lows):
    fit = table(np.maximum(lows - np.quantile(lows, 0.1), 0).round(2), extreme="min").evmiss.fit(
        floor=0
    )
    is_fitted = report(
        f"floor=0, {name}: fitted, %", 100 * float((fit.status == 0).mean()), at_least=97
    )
    lowest = float(fit[["return_level", "return_level_lower"]].to_dataarray().min())
    return report("the lowest level or limit", lowest, at_least=0) and is_fitted


def main():
    warnings.simplefilter("ignore", xevmiss.EvmissWarning)
    rng, shape = np.random.default_rng(0), (N_RECORDS, 40)
    for xi in (-0.2, 0.1):
        moments(rng, xi)
    lows = {
        "normal": rng.normal(size=shape),
        "Weibull(2)": rng.weibull(2, shape),
        "Weibull(1.5)": rng.weibull(1.5, shape),
        "exponential": rng.exponential(size=shape),
        "lognormal(0.5)": rng.lognormal(0, 0.5, shape),
    }
    verdicts = [floor(name, values) for name, values in lows.items()]
    return all(verdicts)
