"""How often the default fit of real grids and networks has a caution."""

import warnings

import pandas as pd
import xarray as xr

import xevmiss
from benchmarks.measure import report
from benchmarks.real_gaps import use_data
from xevmiss.core.flags import CAUTIONS, OK

# Each one's file, variable and extreme. Those with dates are raw records.
RECORDS = {
    "E-OBS heat": ("tx_0.25deg*", "tx", "max"),
    "E-OBS rain": ("rr_0.25deg*", "rr", "max"),
    "CanESM5 snow": ("prsn_day_*", "prsn", "max"),
    "ERA5 heat": ("era5_heat_maxima.nc", "txx", "max"),
    "Swiss rain": ("swiss_rain_maxima.nc", "rain", "max"),
    "Canadian rain": ("canada_rain_maxima.nc", "rain_24h", "max"),
    "Dutch gusts": ("netherlands_gust_maxima.nc", "gust", "max"),
    "US heat": ("ushcn_temperature_extremes.nc", "summer_max", "max"),
    "US cold": ("ushcn_temperature_extremes.nc", "winter_min", "min"),
}
RIVERS = {
    "US floods": ("hcdn_flow_maxima.nc", "flow", "max"),
    "British floods": ("britain_flow_maxima.nc", "flow", "max"),
}


def default_fit(file, variable, extreme):
    values = xr.load_dataset(next(use_data().rglob(file)))[variable]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        if "time" in values.dims:
            return values.evmiss.fit(extreme=extreme)
        values = values.rename({"winter": "year"} if "winter" in values.dims else {})
        return xevmiss.from_blocks(values, dim="year", extreme=extreme).evmiss.fit()


def count_cautions(fit):
    """The fitted cells, those with any caution but the trend's, and those with each caution."""
    cautions = fit.cautions.values[fit.status.values == OK]
    counts = {name: (cautions & flag.code > 0).sum() for name, flag in CAUTIONS.items()}
    others = cautions & ~CAUTIONS["trend_suspect"].code
    return {"cells": len(cautions), "any but the trend": (others > 0).sum(), **counts}


def main():
    fits = {name: default_fit(*source) for name, source in (RECORDS | RIVERS).items()}
    table = pd.DataFrame({name: count_cautions(fit) for name, fit in fits.items()}).T
    print(table.loc[:, table.any()].to_string())
    for name, group in {"outside the rivers": RECORDS, "of the rivers": RIVERS}.items():
        total = table.loc[list(group)].sum()
        for column in ("any but the trend", "trend_suspect"):
            detail = f"{total[column]} of {total['cells']:,}"
            report(
                f"% of cells {name}: {column}", 100 * total[column] / total["cells"], detail=detail
            )
    return True
