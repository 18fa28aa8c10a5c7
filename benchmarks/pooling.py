"""The error and the coverage of the pooled 100-year level, on simulated fields."""

import warnings

import numpy as np

import xevmiss
from benchmarks.measure import report
from benchmarks.simulated_fields import DESIGN, OTHERS, simulate, windows_of_storms

# The most that the rmse of the log level may be, over the plain fit's.
ERROR_TARGETS = dict(zip(DESIGN, (0.4, 0.4, 0.6, 0.7, 0.8), strict=True))
INTERVALS = {"profile": 1, "delta": 1, "posterior": 3, "bootstrap": 5}  # Every so many cells
LEAST_COVERAGE = 91
# A known limit of the method, which the manual states. It is held just below what is measured.
LOWER_COVERAGES = {("rough", "delta"): 89}
FIRST_SEED = 100  # The method was chosen on seeds below this.


def fit(maxima, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        table = xevmiss.from_blocks(maxima, dim="year")
        return table.evmiss.fit(**{"return_periods": 100, "interval": None} | options)


def measured(kind, storms, n_fields, intervals=INTERVALS, first_seed=FIRST_SEED, **field):
    """The ratio of errors, and the share of cells that each kind of interval covers."""
    errors, covered = [], []
    for seed in range(first_seed, first_seed + n_fields):
        maxima, truth = simulate(kind, storms, seed, **field)
        fits = fit(maxima), fit(maxima, pool="neighbours")
        squares = [np.log(f["return_level"] / truth) ** 2 for f in fits]
        errors.append([float(square.where(squares[0].notnull()).mean()) for square in squares])
        covered.append([_coverage(fits[1], truth, *each) for each in intervals.items()])
    plain, pooled = np.mean(errors, axis=0)
    return np.sqrt(pooled / plain), dict(zip(intervals, np.mean(covered, axis=0), strict=True))


def _coverage(pooled, truth, interval, every):
    some = dict.fromkeys(truth.dims, slice(every // 2, None, every))
    levels = pooled.isel(some).evmiss.return_level(100, interval=interval)
    lower, upper = levels["return_level_lower"], levels["return_level_upper"]
    return float(((lower <= truth.isel(some)) & (truth.isel(some) <= upper)).mean())


def narrowing(kind, storms):
    """The share by which intervals narrow if each cell is repeated, to twice the resolution."""
    maxima, _ = simulate(kind, storms, FIRST_SEED)
    twice = {dim: np.repeat(np.arange(maxima.sizes[dim]), 2) for dim in ("lat", "lon")}
    finer = maxima.isel(twice)
    finer = finer.assign_coords({d: finer[d] + np.resize([-1, 1], 60) / 16 for d in twice})
    fits = (fit(each, pool="neighbours", interval="profile") for each in (maxima, finer))
    coarse, fine = (float((f["return_level_upper"] - f["return_level_lower"]).mean()) for f in fits)
    return 1 - fine / coarse


def window_coverage(correlation, n_cells=2000):
    maxima, truth = windows_of_storms(correlation, n_cells)
    return _coverage(fit(maxima, pool="windows"), truth, "profile", 1)


def main():
    verdicts = []
    for correlation in (0.5, 0.8, 0.95):
        work = f"windows, each correlated {correlation} with the next: % covered"
        verdicts.append(report(work, 100 * window_coverage(correlation), at_least=LEAST_COVERAGE))
    for name, (kind, storms) in (DESIGN | OTHERS).items():
        is_target = name in DESIGN
        intervals = INTERVALS if is_target else {"profile": 2}
        ratio, covered = measured(kind, storms, 30 if storms > 1 else 10, intervals)
        most = ERROR_TARGETS.get(name)
        verdicts.append(report(f"{name}: error, over the plain fit's", ratio, at_most=most))
        for interval, share in covered.items():
            least = LOWER_COVERAGES.get((name, interval), LEAST_COVERAGE) if is_target else None
            verdicts.append(report(f"  % covered by {interval}", 100 * share, at_least=least))
        if is_target:
            work = "  % narrower with each cell repeated"
            verdicts.append(report(work, 100 * narrowing(kind, storms), at_most=10))
    return all(verdicts)
