"""A covariate's value in a year, as in ``reference={"year": 1900}`` for global temperature."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.calendars import dates_along, loaded

MOST_OTHER_YEARS = 4000  # An attribute of a NetCDF file should stay under 64 kB.


def other_years(given: xr.DataArray | None, on_blocks: xr.Variable, table: xr.Dataset) -> dict:
    """Attributes that keep a series' values for the years before and after the record.

    There are none unless the yearly means are what the blocks were given, in the years of both.
    """
    if given is None or given.ndim != 1 or on_blocks.chunks or "year" not in table.coords:
        return {}
    yearly = _yearly_means(given)
    of_blocks = pd.Series(on_blocks.values).groupby(table["year"].values).mean().dropna()
    own, given_to_blocks = yearly.align(of_blocks, join="inner")
    others = yearly.drop(of_blocks.index, errors="ignore")
    # The means of a year's months and of its days differ a little.
    is_alike = (own - given_to_blocks).abs().max() <= 1e-3 * of_blocks.std()
    if not (is_alike and 0 < len(others) <= MOST_OTHER_YEARS):
        return {}
    return {"other_years": others.index.to_numpy(np.float64), "other_values": others.to_numpy()}


def in_years(
    name: str, covariate: xr.Variable, years: xr.DataArray, fit: xr.Dataset
) -> xr.DataArray:
    """The mean of the covariate over each year's blocks, or its value in another year."""
    if "year" not in fit.coords:
        raise ValueError(f"These blocks have no years. Give the value, as in {{{name!r}: ...}}.")
    known, values = fit["year"].values, xr.Variable(covariate.dims, covariate.data)
    if "other_years" in covariate.attrs and covariate.ndim == 1:
        known = np.append(known, covariate.attrs["other_years"])
        values = xr.Variable("block", np.append(values, covariate.attrs["other_values"]))
    present = known[np.isfinite(values.values)] if values.ndim == 1 else known
    _require_years(name, loaded(years).values, present)
    is_used = (xr.Variable("block", known) == years.variable) & values.notnull()
    count = is_used.sum("block")
    return xr.DataArray(
        values.where(is_used, 0.0).sum("block") / count.where(count > 0), years.coords
    )


def _require_years(name: str, wanted: np.ndarray, present: np.ndarray) -> None:
    for year in np.setdiff1d(wanted[~np.isnan(wanted)], present)[:1]:
        span = (
            f", but has years from {present.min():g} to {present.max():g}" if len(present) else ""
        )
        raise ValueError(
            f"The fit holds no value of {name!r} for the year {year:g}{span}. Give the value "
            f"itself, as in {{{name!r}: ...}}."
        )


def _yearly_means(given: xr.DataArray) -> "pd.Series[float]":
    """Of the years that the series covers whole."""
    dates: Any = dates_along(given, given.dims[0])
    named = [c for name, c in given.coords.items() if str(name).lower() == "year" and c.dims]
    if dates is None and not (named and named[0].dtype.kind in "iuf"):
        return pd.Series([], dtype=np.float64)
    years = loaded(named[0]).values if dates is None else np.asarray(dates.year)
    by_year = pd.Series(given.values, dtype=np.float64).groupby(years)
    return by_year.mean()[by_year.count() >= 0.95 * by_year.count().median()].dropna()
