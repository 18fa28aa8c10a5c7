"""Values at which a fit is asked about: covariates for `at` and `reference`, and event sizes."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xevmiss.core.messages import choices
from xevmiss.io.plain_values import in_units
from xevmiss.model.covariate_years import in_years


def climate_values(given: object, names: list[str], option: str) -> Mapping[str, object]:
    """The covariates that were given a value. One needs no name, and a year stands for any."""
    if given is None:
        return {}
    if not names:
        raise ValueError(f"{option}= needs a fit with covariates, such as covariates='year'.")
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise ValueError(f"{option}= must name its covariates, as in {{{names[0]!r}: ...}}.")
        return {names[0]: given}
    for name in given:
        if name not in (*names, "year"):
            valid = choices(name, dict.fromkeys([*names, "year"]))
            raise ValueError(f"{option}= names {name!r}, which is no covariate. {valid}")
    if set(given) > set(names):
        raise ValueError(f"{option}= gives every covariate, and a year too. Give one or the other.")
    return given


def climate_field(
    name: str, covariates: Mapping[str, xr.Variable], given: object, option: str, fit: xr.Dataset
) -> xr.DataArray | None:
    """The value that `at` or `reference` gives one covariate, by its name or by a year, if any."""
    chosen = climate_values(given, list(covariates), option)
    prefix = "" if option == "at" else f"{option}_"
    if name in chosen:
        units = covariates[name].attrs.get("units")
        return as_field(chosen[name], f"{option}[{name!r}]", prefix + name, fit, units)
    if "year" not in chosen or "year" in covariates:
        return None
    years = as_field(chosen["year"], f"{option}['year']", prefix + "year", fit, "year")
    return in_years(name, covariates[name], years, fit).assign_attrs(years=years.variable)


def as_field(
    given: object, what: str, dim: str, fit: xr.Dataset, units: str | None = None
) -> xr.DataArray:
    """A number, a list along a new dimension `dim`, or a DataArray lined up with the cells.

    Quantities of pint are converted to the units.
    """
    given = in_units(given, units, what)
    values = given if isinstance(given, xr.DataArray) else np.asarray(given)
    if values.dtype.kind not in "iuf" or values.size == 0:
        raise ValueError(
            f"{what} must be a number, a list of numbers or a DataArray, not {given!r}."
        )
    if isinstance(values, xr.DataArray):
        if "block" in values.dims:  # The fit's own blocks must stay apart from these.
            values = values.rename(block=f"{dim}_block")
        return on_cells(values, what, fit).astype(np.float64, keep_attrs=True)
    if values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, and a field must be a DataArray, not {given!r}.")
    return xr.DataArray(
        values.astype(np.float64), {dim: values} if values.ndim else None, [dim][: values.ndim]
    )


def on_cells(values: xr.DataArray, what: str, fit: xr.Dataset) -> xr.DataArray:
    """The values at the fit's cells, all of which they must cover."""
    extremes = fit["block_extreme"]
    for dim in values.dims:
        is_cell_dim = dim in extremes.dims and dim != "block"
        is_selected = dim in fit.coords and fit[dim].ndim == 0 and dim != "return_period"
        try:
            if (is_cell_dim or is_selected) and dim in values.indexes and dim in fit.coords:
                if is_selected or not values.indexes[dim].equals(fit.indexes[dim]):
                    values = values.sel({dim: fit[dim].values})
            elif is_cell_dim and values.sizes[dim] != extremes.sizes[dim]:
                raise KeyError(dim)
        except (KeyError, ValueError):
            raise ValueError(
                f"{what} does not cover the record's {dim!r}. Put it on the same cells first, "
                "with .interp_like or .reindex_like."
            ) from None
    return values
