"""The covariates in each year of a service life.

They come from the series that the call gives, or else from the one that the fit was given: a fit
keeps that series' values for the years before and after its record (covariates.py). A year that the
series does not reach is refused. Nothing is extrapolated in silence, but the year itself.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.messages import is_number, quote_names, suggest_choices, warn
from xevmiss.io.masking import as_plain, require_numbers
from xevmiss.model.covariates import align_to_cells, value_in_years, years_known
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import MAX_LIFE
from xevmiss.time.calendars import compute_now, dates_along

WHOLE_YEAR = 0.95  # A year counts if it has this share of the values of a usual year.
# A series may have another baseline if, in the years that it shares with the fit's, their means
# differ by so many standard deviations of the fit's.
OTHER_BASELINE = 0.5


def covariates_in_years(
    fit: xr.Dataset, first: int, last: int, given: Mapping[str, object] | None
) -> dict[str, xr.DataArray]:
    """Each of the fit's covariates along the dimension "life_year"."""
    names = model_of(fit).covariates
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        example = names[0] if names else "warming"
        raise TypeError(f"covariates= must name each series, as in {{{example!r}: series}}.")
    for name in set(given) - set(names):
        remedy = suggest_choices(name, names) if names else "It has none: fit with covariates=."
        raise ValueError(f"covariates= names {name!r}, which is no covariate of the fit. {remedy}")
    if not names:
        return {}
    if last - first >= MAX_LIFE:
        raise ValueError(f"With covariates, a service life has at most {MAX_LIFE:,} years.")
    years = np.arange(first, last + 1)
    found = {}
    for name in names:
        _require_yearly(fit, name)
        if name in given:
            found[name] = _from_call(fit, name, given[name], years)
        else:
            found[name] = _from_fit(fit, name, years)
    return found


def _require_yearly(fit: xr.Dataset, name: str) -> None:
    """Refuse a covariate that follows the seasons, for which a year's mean cannot stand."""
    covariate = fit[f"covariate_{name}"]
    if model_of(fit).blocks_per_year <= 1 or covariate.ndim > 1 or "year" not in fit.coords:
        return
    values = pd.Series(covariate.values)
    within = values - values.groupby(fit["year"].values).transform("mean")
    if within.var() > 0.5 * values.var():
        raise ValueError(
            f"The covariate {name!r} changes mostly within each year, and a service life takes one "
            "value a year. Fit yearly blocks, or one season= at a time."
        )


def _from_fit(fit: xr.Dataset, name: str, years: np.ndarray) -> xr.DataArray:
    covariate = fit.variables[f"covariate_{name}"]
    wanted = xr.DataArray(years.astype(np.float64), dims="life_year")
    if "year" not in fit.coords:
        raise ValueError(
            f"These blocks have no years, so the fit does not know {name!r} in {years[0]}. Give "
            f"the call its series, as in covariates={{{name!r}: series}}."
        )
    if covariate.ndim == 1 and np.array_equal(covariate.values, fit["year"].values):
        return wanted
    what = f"The fit's covariate {name!r}"
    if covariate.ndim > 1:
        what += ", which differs by cell and so is kept only for the record's years,"
    _require_reached(what, name, years, years_known(covariate, fit))
    return value_in_years(name, covariate, wanted, fit)


def _from_call(fit: xr.Dataset, name: str, given: object, years: np.ndarray) -> xr.DataArray:
    what = f"covariates[{name!r}]"
    if isinstance(given, pd.Series):
        given = xr.DataArray(given.rename_axis("year"))
    elif is_number(given) and np.isfinite(np.asarray(given)):
        given = xr.DataArray(given)
    if not isinstance(given, xr.DataArray):
        raise TypeError(
            f"{what} is a {type(given).__name__}, with no years. Give a DataArray with dates or a "
            "'year' coordinate, or one number to hold it at."
        )
    require_numbers(given.rename(name))
    series = align_to_cells(as_plain(given), what, fit).astype(np.float64)
    _require_same_units(fit, name, given)
    if not series.ndim:
        return series.drop_vars(series.coords).expand_dims(life_year=len(years))
    yearly = _yearly_means(series, what)
    is_known = (abs(yearly) < np.inf).any([dim for dim in yearly.dims if dim != "life_year"])
    known = yearly["life_year"].values[compute_now(is_known).values]
    _require_reached(what, name, years, known)
    _warn_of_baseline(fit, name, yearly)
    return yearly.sel(life_year=years).drop_vars("life_year")


def _yearly_means(series: xr.DataArray, what: str) -> xr.DataArray:
    """The series' mean in each year that it covers whole, along the dimension "life_year"."""
    dim, years = _find_years(series, what)
    labels = xr.DataArray(years, dims=[dim], name="life_year")
    along = [name for name, c in series.coords.items() if dim in c.dims or not c.dims]
    series = series.drop_vars(along)
    counts = pd.Series(years).value_counts()
    if counts.max() == 1:
        return series.rename({dim: "life_year"}).assign_coords(life_year=years)
    whole = counts.index[counts >= WHOLE_YEAR * counts.median()].sort_values()
    return series.groupby(labels).mean([dim]).sel(life_year=whole.to_numpy())


def _find_years(series: xr.DataArray, what: str) -> tuple[Hashable, np.ndarray]:
    """The dimension along which time runs, and the year of each of its values."""
    for dim in series.dims:
        if (dates := dates_along(series, dim)) is not None:
            return dim, np.asarray(dates.year)
    for name, coordinate in series.coords.items():
        if str(name).lower() == "year" and coordinate.ndim == 1 and coordinate.dtype.kind in "iuf":
            return coordinate.dims[0], np.floor(compute_now(coordinate).values).astype(np.int64)
    raise ValueError(
        f"{what} runs along {quote_names(series.dims)}, which has no years. Give it dates, or a "
        "'year' coordinate."
    )


def _require_reached(what: str, name: str, years: np.ndarray, known: np.ndarray) -> None:
    absent = np.setdiff1d(years, known)
    if not len(absent):
        return
    lacks = (
        f"{absent[0]}" if len(absent) == 1 else f"{len(absent)} years, {absent[0]} to {absent[-1]}"
    )
    span = f" It runs from {known.min():g} to {known.max():g}." if len(known) else ""
    raise ValueError(
        f"{what} does not reach every year of the service life: it lacks {lacks}.{span} Extend the "
        f"series with a scenario, and give it to this call as covariates={{{name!r}: series}}. Or "
        "give one number there, to hold it still."
    )


def _require_same_units(fit: xr.Dataset, name: str, series: xr.DataArray) -> None:
    own, given = fit[f"covariate_{name}"].attrs.get("units", "1"), series.attrs.get("units", "1")
    if "1" not in (own, given) and own != given:
        raise ValueError(
            f"covariates[{name!r}] is in {given!r}, and the fit's in {own!r}. Convert it; or, if "
            f"those are the same, say so with .assign_attrs(units={own!r})."
        )


def _warn_of_baseline(fit: xr.Dataset, name: str, yearly: xr.DataArray) -> None:
    """Scenarios often count from 1850-1900, and observations from some later decades."""
    covariate = fit[f"covariate_{name}"]
    if covariate.ndim > 1 or yearly.chunks or "year" not in fit.coords:
        return
    own = pd.Series(covariate.values).groupby(fit["year"].values).mean().dropna()
    shared = np.intersect1d(own.index, yearly["life_year"].values)
    if not len(shared):
        return
    offset = float(yearly.sel(life_year=shared).mean()) - own[shared].mean()
    if abs(offset) > OTHER_BASELINE * own.std():
        warn(
            [
                f"In the years {shared[0]:g} to {shared[-1]:g}, covariates[{name!r}] differs from "
                f"the series that was fitted by {offset:+.3g} on average. If it has another "
                "baseline or other units, convert it to those of the fit."
            ]
        )
