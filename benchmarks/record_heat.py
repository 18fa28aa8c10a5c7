"""How rare a fit calls the heat of the years that follow it.

The record is `networks/era5_heat_maxima.nc` in XEVMISS_DATA_DIR: 100 cells, from 1940 to 2023.
Each cell is fitted from its first year to a cut, with its location following global warming. Each
of the next four years' maxima then gets its return period, at that year's warming. The cuts are
four years apart, from the 40th year on, so each later value is scored once.
"""

import warnings

import numpy as np
import xarray as xr

import xevmiss
from benchmarks.measure import report
from benchmarks.networks import load

CUTS = range(1979, 2020, 4)
N_AHEAD = 4
TARGET = {"at_least": 0.7, "at_most": 1.4}  # For predictive periods of over 100 years


def later_periods(maxima, warming, cut):
    table = xevmiss.from_blocks(maxima.sel(year=slice(cut)), dim="year")
    fit = table.evmiss.fit(covariates={"warming": warming}, interval=None)
    later = maxima.sel(year=slice(cut + 1, cut + N_AHEAD)).rename(year="later")
    at = {"warming": warming.sel(year=later["later"]).drop_vars("year")}
    answer = fit.evmiss.return_period(later, at=at, interval="posterior")
    return answer[["period", "predictive_period"]]


def times_too_often(periods, years):
    """The figure, and its 95% interval. That resamples whole years, since cells share weather."""
    counts = np.array([(periods > years).sum("cell"), periods.count("cell") / years])
    drawn = np.random.default_rng(0).integers(0, counts.shape[1], (2000, counts.shape[1]))
    resampled = np.divide(*counts[:, drawn].sum(axis=-1))
    return np.divide(*counts.sum(axis=-1)), *np.quantile(resampled, [0.025, 0.975])


def main():
    maxima = load("ERA5 heat")
    warming = xevmiss.tutorial.open_dataset("global_temperature").anomaly.rolling(year=4).mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        found = xr.concat([later_periods(maxima, warming, cut) for cut in CUTS], "later")
    verdicts = []
    for name, periods in found.items():
        for years in (100, 1000):
            times, *limits = times_too_often(periods, years)
            target = TARGET if (name, years) == ("predictive_period", 100) else {}
            work = f"{name} over {years:,} years: times too often"
            verdicts.append(
                report(work, times, detail="{:.2f} to {:.2f}".format(*limits), **target)
            )
        detail = f"of {int(periods.count()):,}; {int(np.isinf(periods).sum())} are infinite"
        report(f"{name} over a million years: values", int((periods > 1e6).sum()), detail=detail)
    return all(verdicts)
