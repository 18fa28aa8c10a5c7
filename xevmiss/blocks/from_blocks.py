"""A block table from block extremes that the user already holds.

The extremes, and any counts, bounds and ranks, may be plain arrays or labelled ones. They are lined
up with each other and checked. Lazy ranks and bounds are checked as they are computed.
"""

import numbers
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from dask.array.utils import meta_from_array
from numpy.typing import ArrayLike

from xevmiss.blocks.options import Extreme
from xevmiss.core.cf import label_table
from xevmiss.core.coordinates import cell_coordinates
from xevmiss.core.messages import quote_names, require_choice, suggest_choices, warn
from xevmiss.core.notes import keeps_warnings
from xevmiss.core.options import checks_keywords
from xevmiss.core.provenance import keep_origin
from xevmiss.io.masking import (
    as_plain,
    convert_quantity,
    is_quantity,
    require_numbers,
    strip_quantities,
)
from xevmiss.time.calendars import as_dates, calendar_of, compute_now, dates_along
from xevmiss.time.timestamps import lone_year_notes, require_dates

Values: TypeAlias = xr.DataArray | pd.Series | pd.DataFrame | ArrayLike


@checks_keywords
@keeps_warnings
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
    array = _as_data_array(maxima, rank_dim if isinstance(rank_dim, str) else "station")
    beside = {"n_observed": n_observed, "n_possible": n_possible, "lower": lower, "upper": upper}
    given = {name: values for name, values in beside.items() if values is not None}
    dataset = array.coords.to_dataset()
    table = assemble_table(dataset, array, given, dim, rank_dim, extreme, blocks_per_year)
    return keep_origin(table, array)


def assemble_table(
    dataset: xr.Dataset,
    array: xr.DataArray,
    beside: dict[str, Values],
    dim: Hashable | None,
    rank_dim: Hashable | None,
    extreme: Extreme,
    blocks_per_year: float | None = None,
) -> xr.Dataset:
    """Make the table of the extremes in `array`, with the cells' coordinates from `dataset`.

    `beside` holds any of `n_observed`, `n_possible`, `lower` and `upper`.
    """
    rank_dim = None if rank_dim is None else _rank_dimension(array, rank_dim)
    dim = _block_dimension(array, dim, rank_dim)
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
    values = values.where(abs(values) < np.inf)
    peaks = {}
    if rank_dim is not None:
        ranked = _check_ranks(values, rank_dim, extreme).transpose(..., dim, rank_dim)
        peaks = {"block_peaks": xr.Variable((*ranked.dims[:-2], "block", "rank"), ranked.data)}
        array, values = array.isel({rank_dim: 0}, drop=True), ranked.isel({rank_dim: 0})
    variables = _block_variables(values, array, beside, dim)
    coordinates = _block_coordinates(array, dim)
    if "year" in coordinates:
        warn(lone_year_notes(_years_held(coordinates["year"], variables["n_observed"])))
        blocks_per_year = blocks_per_year or (1.0 if _is_yearly(coordinates["year"]) else None)
    attributes = {"extreme": extreme, "blocks_per_year": blocks_per_year, "dim": str(dim)}
    kept = cell_coordinates(strip_quantities(dataset), array, dim)
    table = label_table(variables | peaks, coordinates, array, kept, attributes)
    return table.assign_coords(_index_levels(array, dim, table))


def _block_variables(
    values: xr.Variable, array: xr.DataArray, beside: dict[str, Values], dim: Hashable
) -> dict[str, xr.Variable]:
    """The table's variables on (..., block). Without counts, each known block is 1 of 1."""
    bounds = {}
    is_known = values.notnull()
    if "lower" in beside or "upper" in beside:
        lower = _align_bound(beside.get("lower", np.nan), array, dim, "lower")
        upper = _align_bound(beside.get("upper", np.nan), array, dim, "upper")
        values, lower, upper = _check_bounds(values, lower, upper, dim)
        bounds = {"block_lower": lower, "block_upper": upper}
        is_known = values.notnull() | lower.notnull() | upper.notnull()
    if "n_observed" in beside:
        observed = _align_counts(beside["n_observed"], array, dim, "n_observed")
        possible = _align_counts(beside["n_possible"], array, dim, "n_possible")
        observed, possible = _check_counts(observed, possible, is_known, dim)
    else:
        observed = is_known.astype(np.int32)
        possible = xr.Variable(dim, np.ones(array.sizes[dim], np.int32))
    variables = {
        "block_extreme": values,
        "n_observed": observed.set_dims(array.sizes),
        "n_possible": possible,
        "in_record": _between_first_and_last(is_known, dim),
        **bounds,
    }
    ordered = {name: variable.transpose(..., dim) for name, variable in variables.items()}
    return {name: xr.Variable((*v.dims[:-1], "block"), v.data) for name, v in ordered.items()}


def _between_first_and_last(is_known: xr.Variable, dim: Hashable) -> xr.Variable:
    """Flag the blocks from a cell's first known one to its last, as `in_record`.

    A station then has the same record alone as when it is padded with NaN in a network.
    """
    n = is_known.sizes[dim]
    if n == 0:
        return is_known.astype(np.int8)
    position = xr.Variable(dim, np.arange(n))
    first = is_known.argmax(str(dim))
    from_end = is_known.isel({dim: slice(None, None, -1)}).argmax(str(dim))
    return ((position >= first) & (position < n - from_end) & is_known.any([dim])).astype(np.int8)  # type: ignore[operator]


def _block_coordinates(array: xr.DataArray, dim: Hashable) -> dict[str, np.ndarray]:
    """The blocks' labels, and their years if dates or a coordinate give them."""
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
            coordinates["year"] = compute_now(values).values
    return coordinates


def _index_levels(
    array: xr.DataArray, dim: Hashable, table: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """The labels of stacked blocks as plain coordinates, which a file can hold."""
    index = array.indexes.get(dim)
    names = index.names if isinstance(index, pd.MultiIndex) else []
    free = [name for name in names if name in array.coords and name not in table.variables]
    return {name: xr.Variable("block", array[name].values) for name in free}


def _years_held(years: np.ndarray, n_observed: xr.Variable) -> np.ndarray:
    """The years that have a value. A reader may have added empty ones, up to a mistyped year."""
    if n_observed.chunks:
        return years
    return years[n_observed.values.any(axis=tuple(range(n_observed.ndim - 1)))]


def _is_yearly(years: np.ndarray) -> bool:
    spacing = np.diff(np.sort(years))
    return len(spacing) > 0 and spacing.min() == 1 and np.median(spacing) == 1


# Lining up what is given


def _as_data_array(given: Values, columns: Hashable = "station") -> xr.DataArray:
    """`columns` names the dimension of a DataFrame's columns, if they have no name."""
    if isinstance(given, xr.DataArray):
        return given
    if isinstance(given, xr.Dataset):
        raise TypeError(
            f"Give one variable, not a Dataset. This one has {quote_names(given.data_vars)}."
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


def _rank_dimension(array: xr.DataArray, rank_dim: Hashable) -> Hashable:
    if array.ndim < 2:
        raise ValueError("rank_dim= needs a row of values for each block. Leave it out for one.")
    if isinstance(rank_dim, int) and -array.ndim <= rank_dim < array.ndim:
        return array.dims[rank_dim]
    if rank_dim in array.dims:
        return rank_dim
    if isinstance(rank_dim, str) and array.dims == ("dim_0", "dim_1"):
        return "dim_1"
    raise ValueError(f"There is no dimension {rank_dim!r}. {suggest_choices(rank_dim, array.dims)}")


def _block_dimension(
    array: xr.DataArray, dim: Hashable | None, rank_dim: Hashable | None = None
) -> Hashable:
    """The dimension that was given, or else the only one that could run over the blocks."""
    if array.ndim == 0:
        raise ValueError("The maxima are a single number. Give one for each block.")
    dims = [d for d in array.dims if d != rank_dim]
    if isinstance(dim, int) and -array.ndim <= dim < array.ndim:
        dim = array.dims[dim]
    if dim in dims:
        return dim
    if dim is not None and (dims != ["dim_0"] or dim == rank_dim):
        raise ValueError(
            f"There is no dimension {dim!r} for the blocks. {suggest_choices(dim, dims)}"
        )
    named = [d for d in dims if str(d).lower() in ("block", "year")]
    stacked = [array[n].dims[0] for n in array.xindexes if str(n).lower() in ("block", "year")]
    dated = [d for d in dims if len(dims) == 1 or as_dates(array[d]) is not None]
    likely = named or stacked or dated
    if len(likely) != 1:
        raise ValueError(f"Say with dim= which of {quote_names(dims)} runs over the blocks.")
    return likely[0]


def _align_with_extremes(
    given: Values, extremes: xr.DataArray, dim: Hashable, name: str, units: str | None
) -> xr.DataArray:
    """Counts or bounds, in these units, on some or all of the extremes' dimensions."""
    values = _as_data_array(convert_quantity(given, units, name)).rename(name)
    require_numbers(values)
    values = as_plain(values)
    if not isinstance(given, xr.DataArray):
        dims = extremes.dims if values.ndim == extremes.ndim else (dim,)[: values.ndim]
        values = values.rename(dict(zip(values.dims, dims, strict=False)))
    if set(values.dims) <= set(extremes.dims):
        with suppress(ValueError):
            return xr.align(extremes, values, join="exact", copy=False)[1]
    raise ValueError(
        f"{name} does not line up with the maxima: it has sizes {dict(values.sizes)}, and they "
        f"have {dict(extremes.sizes)}. Give it the same length and the same index."
    )


def _align_counts(given: Values, array: xr.DataArray, dim: Hashable, name: str) -> xr.Variable:
    counts = _align_with_extremes(given, array, dim, name, "1")
    return counts.variable.set_dims({dim: array.sizes[dim], **counts.sizes})


def _align_bound(given: Values, array: xr.DataArray, dim: Hashable, name: str) -> xr.Variable:
    units = array.attrs.get("units")
    bound = _align_with_extremes(given, array, dim, name, units)
    if units and bound.attrs.get("units", units) != units:
        raise ValueError(
            f"{name} is in {bound.attrs['units']!r}, and the maxima are in {units!r}. Convert it, "
            "and set its attribute 'units' to theirs."
        )
    return bound.variable.astype(np.float64)


# Checks of counts, ranks and bounds


def _check_counts(
    observed: xr.Variable, possible: xr.Variable, is_known: xr.Variable, dim: Hashable
) -> tuple[xr.Variable, xr.Variable]:
    """The counts, with 0 for NaN. Lazy ones are left for the fit to check."""
    observed, possible = (n.fillna(0) if n.dtype.kind == "f" else n for n in (observed, possible))
    is_uncounted = (observed == 0) & is_known
    faults = {
        "n_observed is negative": observed < 0,
        "n_possible is negative or infinite": (possible < 0) | (possible == np.inf),
        "n_observed is above n_possible": observed > possible,
        "n_observed is 0 or missing, although there is an extreme or a bound,": is_uncounted,
    }
    for fault, where in faults.items():
        if not where.chunks and where.values.any():
            block = np.argwhere(where.values)[0][where.get_axis_num(dim)]
            raise ValueError(
                f"{fault} in {where.values.sum()} blocks, first at position {block}. The counts "
                "must satisfy 0 <= n_observed <= n_possible; a block with none has a NaN extreme, "
                "and one whose bound holds for all of it has n_observed = n_possible."
            )
    return observed, possible


def _check_ranks(values: xr.Variable, rank_dim: Hashable, extreme: str) -> xr.Variable:
    """The values, if each block's run from the most extreme, with any NaN last."""
    earlier, later = (values.isel({rank_dim: part}) for part in (slice(-1), slice(1, None)))
    is_beyond = later > earlier if extreme == "max" else later < earlier
    order, other = ("largest", "min") if extreme == "max" else ("smallest", "max")
    return refuse_where(
        (is_beyond | (earlier.isnull() & later.notnull())).any([rank_dim]),
        values,
        f"The values along {rank_dim!r} must run from the {order}, with any NaN last. Sort each "
        f"block's, or give extreme={other!r} if that is what they are. If a block lacks one of "
        f"its {order} values, keep only those before it.",
    )


def _check_bounds(
    extremes: xr.Variable, lower: xr.Variable, upper: xr.Variable, dim: Hashable
) -> tuple[xr.Variable, xr.Variable, xr.Variable]:
    """The extremes, and the bounds of the blocks without one. Bounds that meet are an extreme."""
    for name, bound in {"lower": lower, "upper": upper}.items():
        is_unused = extremes.notnull() & (abs(bound) < np.inf) & (bound != extremes)
        # One bound for all blocks is meant for those with no extreme.
        if dim in bound.dims and not is_unused.chunks and is_unused.values.any():
            warn(
                [
                    f"{name} is given for {is_unused.values.sum()} blocks that have an extreme, "
                    "which is taken as exact. Where only the bound is known, make the extreme NaN."
                ]
            )
    lower = refuse_where(
        extremes.isnull() & ((lower > upper) | (lower == np.inf) | (upper == -np.inf)),
        lower,
        "lower is above upper for some blocks. Each is in the data's own sign, for minima too: "
        "the extreme is at least lower, and at most upper.",
    )
    lower, upper = (bound.where(abs(bound) < np.inf) for bound in (lower, upper))
    extremes = extremes.fillna(lower.where(lower == upper))
    lower, upper = (b.set_dims(extremes.sizes).where(extremes.isnull()) for b in (lower, upper))
    return extremes, lower, upper


def refuse_where(is_wrong: xr.Variable, values: xr.Variable, message: str) -> xr.Variable:
    """The values, or an error if any is wrong. For lazy ones, it is raised as they are computed."""
    if not is_wrong.chunks:
        _refuse(message, is_wrong.values)
        return values
    passed = is_wrong.data.map_blocks(
        partial(_refuse, message), meta=meta_from_array(is_wrong.data)
    )
    return values.where(is_wrong.copy(data=passed))


def _refuse(message: str, is_wrong: np.ndarray) -> np.ndarray:
    if np.any(is_wrong):
        raise ValueError(message)
    return ~is_wrong
