"""Values on a dimension of years, with no dates. They are taken to be the yearly extremes."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xevmiss.blocks.from_blocks import from_blocks
from xevmiss.blocks.options import BlockOptions
from xevmiss.core.cf import has_counts
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import quote_names
from xevmiss.time.calendars import date_coordinate

YEAR_NAMES = ("year", "years", "water_year")
USUAL_YEARS = (1700, 2300)
WITHIN_YEAR = re.compile("time|month|week|day|doy|hour", re.IGNORECASE)


def tabulate_years(
    data: xr.Dataset | xr.DataArray, variable: Hashable | None, options: BlockOptions
) -> xr.Dataset | None:
    """The block table of yearly extremes, each year complete. None for any other data."""
    if has_counts(data) or "block" in options.given():
        return None
    if options.dim is None and not any(str(dim).lower() in YEAR_NAMES for dim in data.dims):
        return None
    extremes = data if isinstance(data, xr.DataArray) else _choose(data, variable, options.dim)
    if extremes is None or (dim := _year_dimension(extremes, options.dim)) is None:
        return None
    if not any(str(name).lower() == "year" for name in (*extremes.coords, *extremes.dims)):
        extremes = extremes.assign_coords(year=(dim, extremes[dim].values))
    return from_blocks(extremes, dim=dim, extreme=options.extreme, blocks_per_year=1)


def _choose(
    data: xr.Dataset, variable: Hashable | None, dim: Hashable | None
) -> xr.DataArray | None:
    """The variable that was named, or else the only yearly one, with what describes its places."""
    if variable is None:
        if any(date_coordinate(data, each) for each in data.dims):
            return None
        others = bounds_and_mappings(data)
        numbers = [
            n for n, v in data.data_vars.items() if v.dtype.kind in "iuf" and n not in others
        ]
        names = [name for name in numbers if _year_dimension(data[name], dim) is not None]
        if len(names) > 1:
            raise ValueError(f"The record holds {quote_names(names)}. Choose one with variable=.")
        variable = names[0] if names else None
    if not isinstance(variable, Hashable) or variable not in data.data_vars:
        return None
    years = _year_dimension(data[variable], dim)
    places = [name for name, v in data.data_vars.items() if years not in v.dims]
    return None if years is None else data.set_coords(places)[variable]


def _year_dimension(array: xr.DataArray, given: Hashable | None) -> Hashable | None:
    """The dimension of years, if the array has no dates and one value a year."""
    named = [dim for dim in array.dims if str(dim).lower() in YEAR_NAMES]
    dims = named if given is None else [given]
    if len(dims) != 1 or dims[0] not in array.xindexes or array[dims[0]].dtype.kind not in "iuf":
        return None
    if any(date_coordinate(array, dim) or WITHIN_YEAR.match(str(dim)) for dim in array.dims):
        return None
    if {"quantity", "extreme"} <= set(array.attrs):  # A table's extremes, which have counts
        return None
    years = array[dims[0]].values
    is_usual = np.all((years >= USUAL_YEARS[0]) & (years <= USUAL_YEARS[1]))
    is_whole = np.all(years % 1 == 0) and len(set(years)) == len(years)
    return dims[0] if is_whole and (dims[0] in named or is_usual) else None
