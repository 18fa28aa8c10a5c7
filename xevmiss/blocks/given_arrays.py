"""What is given to `from_blocks`, as labelled arrays that line up."""

from collections.abc import Hashable
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xevmiss.core.messages import choices, listed
from xevmiss.io.calendars import as_dates
from xevmiss.io.plain_values import as_plain, in_units, is_quantity, require_numbers

Values: TypeAlias = xr.DataArray | pd.Series | pd.DataFrame | ArrayLike


def as_array(given: Values, columns: Hashable = "station") -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        return given
    if isinstance(given, xr.Dataset):
        raise TypeError(
            f"Give one variable, not a Dataset. This one has {listed(given.data_vars)}."
        )
    if isinstance(given, pd.Series | pd.DataFrame):
        dims = [axis.name or n for axis, n in zip(given.axes, ("block", columns), strict=False)]
        values = given.to_numpy()
        if values.dtype.kind == "O":  # Nullable or mixed columns
            with suppress(TypeError, ValueError):
                values = given.to_numpy(dtype=float, na_value=np.nan)
        name = given.name if isinstance(given, pd.Series) else None
        return xr.DataArray(values, list(zip(dims, given.axes, strict=False)), name=name)
    if is_quantity(given) and not np.ndim(given):
        return xr.DataArray(given * np.ones(()))  # type: ignore[operator]
    is_special = np.ma.isMaskedArray(given) or is_quantity(given) or hasattr(given, "todense")
    return xr.DataArray(given if is_special else np.asarray(given))


def rank_dimension(array: xr.DataArray, rank_dim: Hashable) -> Hashable:
    if array.ndim < 2:
        raise ValueError("rank_dim= needs a row of values for each block. Leave it out for one.")
    if isinstance(rank_dim, int) and -array.ndim <= rank_dim < array.ndim:
        return array.dims[rank_dim]
    if rank_dim in array.dims:
        return rank_dim
    if isinstance(rank_dim, str) and array.dims == ("dim_0", "dim_1"):
        return "dim_1"
    raise ValueError(f"There is no dimension {rank_dim!r}. {choices(rank_dim, array.dims)}")


def block_dimension(
    array: xr.DataArray, dim: Hashable | None, rank_dim: Hashable | None = None
) -> Hashable:
    if array.ndim == 0:
        raise ValueError("The maxima are a single number. Give one for each block.")
    dims = [d for d in array.dims if d != rank_dim]
    if isinstance(dim, int) and -array.ndim <= dim < array.ndim:
        dim = array.dims[dim]
    if dim in dims:
        return dim
    if dim is not None and (dims != ["dim_0"] or dim == rank_dim):
        raise ValueError(f"There is no dimension {dim!r} for the blocks. {choices(dim, dims)}")
    named = [d for d in dims if str(d).lower() in ("block", "year")]
    stacked = [array[n].dims[0] for n in array.xindexes if str(n).lower() in ("block", "year")]
    dated = [d for d in dims if len(dims) == 1 or as_dates(array[d]) is not None]
    likely = named or stacked or dated
    if len(likely) != 1:
        raise ValueError(f"Say with dim= which of {listed(dims)} runs over the blocks.")
    return likely[0]


def lined_up(
    given: Values, extremes: xr.DataArray, dim: Hashable, name: str, units: str | None
) -> xr.DataArray:
    """Counts or bounds, in these units, on some or all of the extremes' dimensions."""
    values = as_array(in_units(given, units, name)).rename(name)
    require_numbers(values)
    values = as_plain(values)
    if not isinstance(given, xr.DataArray):
        dims = extremes.dims if values.ndim == extremes.ndim else (dim,)[: values.ndim]
        values = values.rename(dict(zip(values.dims, dims, strict=False)))
    try:
        if not set(values.dims) <= set(extremes.dims):
            raise ValueError
        return xr.align(extremes, values, join="exact", copy=False)[1]
    except ValueError:
        raise ValueError(
            f"{name} does not line up with the maxima: it has sizes {dict(values.sizes)}, and they "
            f"have {dict(extremes.sizes)}. Give it the same length and the same index."
        ) from None
