"""A block table from block extremes that the user already holds."""

import numbers
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.block_options import Extreme
from xevmiss.blocks.given_arrays import Values, as_array, block_dimension, lined_up, rank_dimension
from xevmiss.blocks.given_checks import checked_bounds, checked_counts, checked_ranks
from xevmiss.core.coordinates import cell_coordinates
from xevmiss.core.messages import require_choice, warn
from xevmiss.core.metadata import labelled_table
from xevmiss.io.calendars import as_dates, calendar_of, dates_along, loaded
from xevmiss.io.lone_dates import lone_year_notes
from xevmiss.io.plain_values import as_plain, require_numbers, without_quantities
from xevmiss.io.timestamps import require_dates


def from_blocks(
    maxima: Values,
    n_observed: Values | None = None,
    n_possible: Values | None = None,
    *,
    dim: Hashable | None = None,
    extreme: Extreme = "max",
    blocks_per_year: float | None = None,
    lower: Values | None = None,
    upper: Values | None = None,
    rank_dim: Hashable | None = None,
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
    lower, upper
        For blocks whose extreme is NaN: it was at least `lower`, at most `upper`, or both. They
        line up with `maxima`, with NaN for no bound. One number serves every such block.
    rank_dim
        The dimension that holds several of each block's largest values, most extreme first and
        padded with NaN, for ``fit(largest=)``. For an array, its axis; for a DataFrame, any name
        for its columns.

    Returns
    -------
    xarray.Dataset
        `block_extreme`, `n_observed`, `n_possible` and `in_record`; with bounds, `block_lower` and
        `block_upper`; and with ranks, `block_peaks`.

    Examples
    --------
    Two years that stayed below 300, a flood that passed it, and two gauged years:

    >>> from numpy import nan
    >>> import xevmiss
    >>> table = xevmiss.from_blocks(
    ...     [nan, nan, nan, 120, 85],
    ...     lower=[nan, 300, nan, nan, nan],
    ...     upper=[300, nan, 300, nan, nan],
    ...     blocks_per_year=1,
    ... )
    >>> table.block_lower.values.tolist()
    [nan, 300.0, nan, nan, nan]
    """
    require_choice("extreme", extreme, ("max", "min"))
    array = as_array(maxima, rank_dim if isinstance(rank_dim, str) else "station")
    beside = {"n_observed": n_observed, "n_possible": n_possible, "lower": lower, "upper": upper}
    given = {name: values for name, values in beside.items() if values is not None}
    dataset = array.coords.to_dataset()
    return given_table(dataset, array, given, dim, rank_dim, extreme, blocks_per_year)


def given_table(
    dataset: xr.Dataset,
    array: xr.DataArray,
    beside: dict[str, Values],
    dim: Hashable | None,
    rank_dim: Hashable | None,
    extreme: Extreme,
    blocks_per_year: float | None = None,
) -> xr.Dataset:
    """`beside` holds any of `n_observed`, `n_possible`, `lower` and `upper`."""
    rank_dim = None if rank_dim is None else rank_dimension(array, rank_dim)
    dim = block_dimension(array, dim, rank_dim)
    require_numbers(array)
    if ("n_observed" in beside) != ("n_possible" in beside):
        raise ValueError("Give both n_observed and n_possible, or neither for complete blocks.")
    is_positive = isinstance(blocks_per_year, numbers.Real) and 0 < float(blocks_per_year) < np.inf
    if blocks_per_year is not None and not is_positive:
        raise ValueError(f"blocks_per_year must be a positive number, not {blocks_per_year!r}.")

    array = as_plain(array)
    if array.attrs.get("extreme") == "min" and extreme == "max":
        warn(["These values say that they are minima, and count as maxima. Give extreme='min'."])
    values = array.variable if array.dtype.kind == "f" else array.variable.astype(np.float64)
    values, peaks = values.where(abs(values) < np.inf), {}
    if rank_dim is not None:
        ranked = checked_ranks(values, rank_dim, extreme).transpose(..., dim, rank_dim)
        peaks = {"block_peaks": xr.Variable((*ranked.dims[:-2], "block", "rank"), ranked.data)}
        array, values = array.isel({rank_dim: 0}, drop=True), ranked.isel({rank_dim: 0})
    variables = _by_block(values, array, beside, dim)
    coordinates = _coordinates(array, dim)
    if "year" in coordinates:
        warn(lone_year_notes(_years_held(coordinates["year"], variables["n_observed"])))
        blocks_per_year = blocks_per_year or (1.0 if _is_yearly(coordinates["year"]) else None)
    attributes = {"extreme": extreme, "blocks_per_year": blocks_per_year, "dim": str(dim)}
    kept = cell_coordinates(without_quantities(dataset), array, dim)
    table = labelled_table(variables | peaks, coordinates, array, kept, attributes)
    return table.assign_coords(_levels(array, dim, table))


def _by_block(
    values: xr.Variable, array: xr.DataArray, beside: dict[str, Values], dim: Hashable
) -> dict[str, xr.Variable]:
    bounds, is_known = {}, values.notnull()
    if "lower" in beside or "upper" in beside:
        given = (_bound(beside.get(name, np.nan), array, dim, name) for name in ("lower", "upper"))
        values, lower, upper = checked_bounds(values, next(given), next(given), dim)
        bounds = {"block_lower": lower, "block_upper": upper}
        is_known = values.notnull() | lower.notnull() | upper.notnull()
    counts = is_known.astype(np.int32), xr.Variable(dim, np.ones(array.sizes[dim], np.int32))
    if "n_observed" in beside:
        observed, possible = (
            _counts(beside[n], array, dim, n) for n in ("n_observed", "n_possible")
        )
        counts = checked_counts(observed, possible, is_known, dim)
    variables = {
        "block_extreme": values,
        "n_observed": counts[0].set_dims(array.sizes),
        "n_possible": counts[1],
        "in_record": _between_first_and_last(is_known, dim),
        **bounds,
    }
    ordered = {name: variable.transpose(..., dim) for name, variable in variables.items()}
    return {name: xr.Variable((*v.dims[:-1], "block"), v.data) for name, v in ordered.items()}


def _counts(given: Values, array: xr.DataArray, dim: Hashable, name: str) -> xr.Variable:
    counts = lined_up(given, array, dim, name, "1")
    return counts.variable.set_dims({dim: array.sizes[dim], **counts.sizes})


def _bound(given: Values, array: xr.DataArray, dim: Hashable, name: str) -> xr.Variable:
    units = array.attrs.get("units")
    bound = lined_up(given, array, dim, name, units)
    if units and bound.attrs.get("units", units) != units:
        raise ValueError(
            f"{name} is in {bound.attrs['units']!r}, and the maxima are in {units!r}. Convert it, "
            "and set its attribute 'units' to theirs."
        )
    return bound.variable.astype(np.float64)


def _between_first_and_last(is_known: xr.Variable, dim: Hashable) -> xr.Variable:
    """So that a station's record is the same alone as padded with NaN in a network."""
    n = is_known.sizes[dim]
    if n == 0:
        return is_known.astype(np.int8)
    position = xr.Variable(dim, np.arange(n))
    first, from_end = (
        v.argmax(str(dim)) for v in (is_known, is_known.isel({dim: slice(None, None, -1)}))
    )
    return ((position >= first) & (position < n - from_end) & is_known.any([dim])).astype(np.int8)  # type: ignore[operator]


def _coordinates(array: xr.DataArray, dim: Hashable) -> dict[str, np.ndarray]:
    index = array.indexes.get(dim)
    if index is not None and not index.is_unique:
        raise ValueError(
            f"{dim!r} holds {index[index.duplicated()][0]} twice. Give one extreme for each block; "
            "for several, put them along a dimension of their own, and name it with rank_dim= if "
            "they are its largest, or with fit(members=) if they are further samples."
        )
    is_stacked = isinstance(index, pd.MultiIndex)
    coordinates = {"block": np.arange(array.sizes[dim]) if is_stacked else array[dim].values}
    dates = dates_along(array, dim) if is_stacked else as_dates(array[dim])
    if dates is not None:
        require_dates(str(dim), dates)
        calendar = calendar_of(dates)
        ticks = calendar.ticks(dates)
        coordinates = {"block": calendar.dates(ticks), "year": calendar.month_of(ticks) // 12}
    for name, values in array.coords.items():
        if str(name).lower() == "year" and values.dims == (dim,) and values.dtype.kind in "iuf":
            coordinates["year"] = loaded(values).values
    return coordinates


def _levels(array: xr.DataArray, dim: Hashable, table: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The labels of stacked blocks as plain coordinates, which a file can hold."""
    index = array.indexes.get(dim)
    names = index.names if isinstance(index, pd.MultiIndex) else []
    free = [name for name in names if name in array.coords and name not in table.variables]
    return {name: xr.Variable("block", array[name].values) for name in free}


def _years_held(years: np.ndarray, n_observed: xr.Variable) -> np.ndarray:
    """A reader may have filled in the years up to a mistyped one."""
    if n_observed.chunks:
        return years
    return years[n_observed.values.any(axis=tuple(range(n_observed.ndim - 1)))]


def _is_yearly(years: np.ndarray) -> bool:
    spacing = np.diff(np.sort(years))
    return len(spacing) > 0 and spacing.min() == 1 and np.median(spacing) == 1
