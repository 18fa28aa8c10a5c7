"""The part of a fit that a table or a page is about."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xevmiss.core.statuses import NO_DATA
from xevmiss.inference.points import Point, coordinate_meant, select
from xevmiss.report.fit_words import naming

CHUNK_VALUES = 4_000_000


def chosen(fit: xr.Dataset, point: Point) -> xr.Dataset:
    """The fit at the points, with the whole of any dimension that they leave open."""
    dims = list(fit["status"].dims)
    if not fit["status"].size:
        raise ValueError("This fit has no cells. Check the selection that it was cut by.")
    # A cell that has only a position keeps it when it is picked out.
    fit = fit.assign_coords(
        {n: np.arange(fit.sizes[n]) for n in naming(fit) if n not in fit.coords}
    )
    names = {coordinate_meant(fit, keyword, dims): value for keyword, value in point.items()}
    settled = [dim for dim in dims if any(dim in fit[name].dims for name in names)]
    return select(fit, point, settled) if point else fit


def in_chunks(fit: xr.Dataset) -> xr.Dataset:
    """So that a large grid's blocks are never all in memory."""
    if fit["weight"].chunks or fit["weight"].size <= CHUNK_VALUES:
        return fit
    dim, size = max(fit["status"].sizes.items(), key=lambda item: item[1])
    chunks = {dim: max(size * CHUNK_VALUES // fit["weight"].size, 1)}
    along = {n: v for n, v in fit.data_vars.variables.items() if dim in v.dims}
    return fit.assign({name: variable.chunk(chunks) for name, variable in along.items()})


def with_whole_flags(fit: xr.Dataset) -> xr.Dataset:
    """`fit.where(...)` leaves NaN in the flags of the cells that it masks."""
    status, cautions = fit.variables["status"].fillna(NO_DATA), fit.variables["cautions"].fillna(0)
    return fit.assign(status=status.astype(np.int8), cautions=cautions.astype(np.int32))


def years_used(fit: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Each cell's first and last year in use, if its blocks have years."""
    if "first_year" in fit.data_vars:  # A page finds them once.
        return {name: fit.variables[name] for name in ("first_year", "last_year")}
    if "year" not in fit.coords or not fit["year"].size:
        return {}
    years, is_used = fit.variables["year"].astype(np.float32), fit.variables["weight"] > 0
    years = years.set_dims(is_used.sizes)
    first = years.where(is_used, np.inf).min("block")
    last = years.where(is_used, -np.inf).max("block")
    return {"first_year": first.where(first <= last), "last_year": last.where(first <= last)}
