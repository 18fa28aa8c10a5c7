"""A block table from block extremes that the user already holds."""

import numbers
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import cell_coordinates
from xevmiss.core.messages import choices, listed, require_choice
from xevmiss.core.metadata import labelled_table
from xevmiss.io.calendars import as_dates, calendar_of, loaded
from xevmiss.io.record import as_plain, require_numbers
from xevmiss.io.timestamps import require_dates


def from_blocks(
    maxima: Any,
    n_observed: Any = None,
    n_possible: Any = None,
    *,
    dim: Hashable | None = None,
    extreme: str = "max",
    blocks_per_year: float | None = None,
) -> xr.Dataset:
    """Make a block table from block extremes, ready for ``.evmiss.fit()``.

    Parameters
    ----------
    maxima
        One extreme for each block, NaN where there is none: an array, a pandas Series, a DataFrame
        with a column for each station, or a DataArray.
    n_observed, n_possible
        How many values each block has, and how many it could have had: numbers, or anything that
        lines up with `maxima`. Leave out both if every block is complete.
    dim
        The dimension along which the blocks lie, if that is not plain. For an array, its axis.
    extreme
        ``"max"``, or ``"min"`` if the values are block minima.
    blocks_per_year
        Needed for return periods in years, unless the blocks are dated or named as years.
    """
    require_choice("extreme", extreme, ("max", "min"))
    array = _as_array(maxima)
    dim = _block_dimension(array, dim)
    return given_table(
        array.coords.to_dataset(), array, n_observed, n_possible, dim, extreme, blocks_per_year
    )


def table_with_counts(
    data: xr.Dataset, variable: Hashable, dim: Hashable | None, extreme: str
) -> xr.Dataset:
    """The block table of a dataset that has `n_observed` and `n_possible` beside its extremes."""
    dim = _block_dimension(data[variable], dim)
    return given_table(data, data[variable], data.n_observed, data.n_possible, dim, extreme, None)


def given_table(
    dataset: xr.Dataset,
    array: xr.DataArray,
    n_observed: Any,
    n_possible: Any,
    dim: Hashable,
    extreme: str,
    blocks_per_year: float | None,
) -> xr.Dataset:
    require_numbers(array)
    array = as_plain(array)
    if (n_observed is None) != (n_possible is None):
        raise ValueError("Give both n_observed and n_possible, or neither for complete blocks.")
    is_positive = isinstance(blocks_per_year, numbers.Real) and 0 < float(blocks_per_year) < np.inf
    if blocks_per_year is not None and not is_positive:
        raise ValueError(f"blocks_per_year must be a positive number, not {blocks_per_year!r}.")
    values = array.variable if array.dtype.kind == "f" else array.variable.astype(np.float64)
    has_value = abs(values) < np.inf
    counts = has_value.astype(np.int32), xr.Variable(dim, np.ones(array.sizes[dim], np.int32))
    if n_observed is not None:
        observed = _lined_up(n_observed, array, dim, "n_observed")
        counts = _checked(observed, _lined_up(n_possible, array, dim, "n_possible"), has_value, dim)
    variables = {
        "block_extreme": values.where(has_value),
        "n_observed": counts[0].set_dims(array.sizes),
        "n_possible": counts[1],
        "in_record": _between_first_and_last(has_value, dim),
    }
    for name, variable in variables.items():
        variable = variable.transpose(..., dim)
        variables[name] = xr.Variable((*variable.dims[:-1], "block"), variable.data)
    coordinates = _coordinates(array, dim)
    if blocks_per_year is None and "year" in coordinates and _is_yearly(coordinates["year"]):
        blocks_per_year = 1.0
    attributes = {"extreme": extreme, "blocks_per_year": blocks_per_year, "dim": str(dim)}
    return labelled_table(
        variables, coordinates, array, cell_coordinates(dataset, array, dim), attributes
    )


def _as_array(given: Any) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        return given
    if isinstance(given, xr.Dataset):
        raise TypeError(
            f"Give one variable, not a Dataset. This one has {listed(given.data_vars)}."
        )
    if isinstance(given, pd.Series | pd.DataFrame):
        dims = [
            axis.name or name for axis, name in zip(given.axes, ("block", "station"), strict=False)
        ]
        values = given.to_numpy()
        if values.dtype.kind == "O":  # Nullable or mixed columns
            with suppress(TypeError, ValueError):
                values = given.to_numpy(dtype=float, na_value=np.nan)
        name = given.name if isinstance(given, pd.Series) else None
        return xr.DataArray(values, dict(zip(dims, given.axes, strict=True)), dims, name)
    return xr.DataArray(given if np.ma.isMaskedArray(given) else np.asarray(given))


def _block_dimension(array: xr.DataArray, dim: Hashable | None) -> Hashable:
    if array.ndim == 0:
        raise ValueError("The maxima are a single number. Give one for each block.")
    if isinstance(dim, int) and -array.ndim <= dim < array.ndim:
        return array.dims[dim]
    if dim in array.dims:
        return dim
    if dim is not None and array.dims != ("dim_0",):
        raise ValueError(f"There is no dimension {dim!r}. {choices(dim, array.dims)}")
    named = [d for d in array.dims if str(d).lower() in ("block", "year")]
    likely = named or [d for d in array.dims if array.ndim == 1 or as_dates(array[d]) is not None]
    if len(likely) != 1:
        raise ValueError(f"Say with dim= which of {listed(array.dims)} runs over the blocks.")
    return likely[0]


def _lined_up(given: Any, array: xr.DataArray, dim: Hashable, name: str) -> xr.Variable:
    counts = _as_array(given).rename(name)
    require_numbers(counts)
    counts = as_plain(counts)
    if not isinstance(given, xr.DataArray):
        dims = array.dims if counts.ndim == array.ndim else (dim,)[: counts.ndim]
        counts = counts.rename(dict(zip(counts.dims, dims, strict=False)))
    try:
        if not set(counts.dims) <= set(array.dims):
            raise ValueError
        counts = xr.align(array, counts, join="exact", copy=False)[1]
    except ValueError:
        raise ValueError(
            f"{name} does not line up with the maxima: it has sizes {dict(counts.sizes)}, and they "
            f"have {dict(array.sizes)}. Give it the same length and the same index."
        ) from None
    return counts.variable.set_dims({dim: array.sizes[dim], **counts.sizes})


def _checked(
    observed: xr.Variable, possible: xr.Variable, has_value: xr.Variable, dim: Hashable
) -> tuple[xr.Variable, xr.Variable]:
    """Counts, with 0 for NaN. Lazy ones are checked as the fit is computed."""
    observed, possible = (n.fillna(0) if n.dtype.kind == "f" else n for n in (observed, possible))
    faults = {
        "n_observed is negative": observed < 0,
        "n_possible is negative or infinite": (possible < 0) | (possible == np.inf),
        "n_observed is above n_possible": observed > possible,
        "n_observed is 0 or missing, although there is an extreme,": (observed == 0) & has_value,
    }
    for fault, where in faults.items():
        if not where.chunks and where.values.any():
            block = np.argwhere(where.values)[0][where.get_axis_num(dim)]
            raise ValueError(
                f"{fault} in {where.values.sum()} blocks, first at position {block}. The counts "
                "must satisfy 0 <= n_observed <= n_possible; a block with none has a NaN extreme."
            )
    return observed, possible


def _between_first_and_last(has_value: xr.Variable, dim: Hashable) -> xr.Variable:
    """So that a station's record is the same alone as padded with NaN in a network."""
    n = has_value.sizes[dim]
    if n == 0:
        return has_value.astype(np.int8)
    position = xr.Variable(dim, np.arange(n))
    first, from_end = (
        v.argmax(str(dim)) for v in (has_value, has_value.isel({dim: slice(None, None, -1)}))
    )
    return ((position >= first) & (position < n - from_end) & has_value.any([dim])).astype(np.int8)  # type: ignore[operator]


def _coordinates(array: xr.DataArray, dim: Hashable) -> dict[str, np.ndarray]:
    labels, dates = array[dim], as_dates(array[dim])
    if dim in array.indexes and not array.indexes[dim].is_unique:
        index = array.indexes[dim]
        raise ValueError(
            f"{dim!r} holds {index[index.duplicated()][0]} twice. Give one extreme for each block."
        )
    coordinates = {"block": labels.values}
    if dates is not None:
        require_dates(str(dim), dates)
        calendar = calendar_of(dates)
        ticks = calendar.ticks(dates)
        coordinates = {"block": calendar.dates(ticks), "year": calendar.month_of(ticks) // 12}
    for name, values in array.coords.items():
        if str(name).lower() == "year" and values.dims == (dim,) and values.dtype.kind in "iuf":
            coordinates["year"] = loaded(values).values
    return coordinates


def _is_yearly(years: np.ndarray) -> bool:
    spacing = np.diff(np.sort(years))
    return len(spacing) > 0 and spacing.min() == 1 and np.median(spacing) == 1
