"""Choose the columns that become variables.

By default they are all the columns of numbers that are not about time or place. A table of block
extremes may also hold counts of observed values, bounds on extremes that are not known exactly, or
each block's several largest values. These are put in the form of a block table.
"""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from xevmiss.core.cf import BOUNDS, COUNTS
from xevmiss.io.text.cells import TableError, is_gap, is_missing, plain_name, quote, quote_all
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import Column, Table


def variable_name(column: Column) -> str:
    """The name of a column's variable.

    Counts and bounds get their standard names however they are spelt. If its counts went
    unrecognised, a block table would be fitted as if it had no gaps.
    """
    key = plain_name(column.name)
    return key if key in (*COUNTS, *BOUNDS) else column.name


def value_columns(
    table: Table, keys: Collection[Column], chosen: Column | None, *, keeps_empty: bool
) -> list[Column]:
    """The chosen column, or else all that hold numbers, together with any counts.

    With `keeps_empty`, a named column with no values is kept, as a station with no data should be.
    """
    others = [column for column in table.columns if column not in keys]
    counts = [column for column in others if variable_name(column) in COUNTS]
    numeric = [c for c in others if holds_numbers(c) and not _numbers_the_rows(c)]
    _check_short_rows(table, keys, numeric)
    if chosen:
        columns = [chosen]
    elif table.value_names is not None:
        columns = [column for column in numeric if column.name in table.value_names]
    elif keeps_empty:
        columns = numeric + [c for c in others if c.header and all(map(is_missing, c.texts))]
    else:
        columns = numeric
    if not set(columns) - set(counts):
        raise TableError(
            f"found no values among {quote_all(column.name for column in table.columns)}. "
            "Name their column with variable= to see why."
        )
    return sorted({*columns, *counts}, key=lambda column: column.position)


def describing_columns(table: Table, taken: Collection[Column]) -> list[Column]:
    """An agency's columns of whole numbers that only describe the values, such as flags."""
    return [
        column
        for column in table.columns
        if column not in taken
        and column.name.lower() not in ("time", "station")
        and any(column.texts)
        and all(
            (t.isascii() and t.isdigit()) or (is_missing(t) and not is_gap(t)) for t in column.texts
        )
    ]


def _numbers_the_rows(column: Column) -> bool:
    """Whether this is the unnamed index that pandas and R write before the first column."""
    if column.position or column.header or len(column.texts) < len(column.codes):
        return False
    start = int(column.texts[0] == "1")
    return all(text == str(number) for number, text in enumerate(column.texts, start))


def _check_short_rows(table: Table, keys: Collection[Column], numeric: list[Column]) -> None:
    """Refuse a row with only some of its values, since it does not say which are absent."""
    if not numeric:
        return
    spaced = "space" in table.delimiter
    if spaced and len(numeric) > 1 and table.widths.max() < len(table.columns):
        raise TableError(
            f"the header has {len(table.columns)} names but no line has over "
            f"{table.widths.max()} cells. Put quotes round any name that holds a space."
        )
    first = numeric[0].position
    # A row that stops before its first value is fine, since all of its values are missing.
    leading_keys = [column.position for column in keys if column.position < first]
    after_keys = max(leading_keys, default=-1) + 1
    table.refuse_short_rows((table.widths <= numeric[-1].position) & (table.widths != after_keys))


# The counts, bounds and ranks of a table of block extremes


_LOWER, _UPPER = BOUNDS
_SIDES = {
    **dict.fromkeys([_LOWER, "lower", "lower_bound", "at_least"], _LOWER),
    **dict.fromkeys([_UPPER, "upper", "upper_bound", "at_most"], _UPPER),
}


def bound_names(names: Iterable[str], times: np.ndarray) -> dict[str, str]:
    """The names of the columns that may be the lower and the upper bound, by side.

    The table must look like one of blocks. In a daily record, "upper" and "lower" are more likely
    to be two gauges.
    """
    keys = {plain_name(name): name for name in names}
    sides = {_SIDES[key]: name for key, name in keys.items() if key in _SIDES}
    if not sides or keys.keys() & {*BOUNDS, *COUNTS}:
        return sides
    spacing = np.diff(np.unique(times))
    return sides if len(spacing) and np.median(spacing) > np.timedelta64(250, "D") else {}


def with_bounds(
    dataset: xr.Dataset, sides: dict[str, str], new_name: str | None
) -> tuple[xr.Dataset | None, list[str]]:
    """Make a block table with bounds, and return it with any remarks.

    The table is None if the columns prove not to be bounds. If no column holds the extremes and
    `new_name` is given, they are taken from the rows whose two bounds are equal, under that name.
    """
    blank = xr.full_like(dataset[next(iter(sides.values()))], np.nan)
    lower, upper = (dataset[sides[side]] if side in sides else blank for side in BOUNDS)
    has_bound = lower.notnull() | upper.notnull()
    is_exact = lower == upper
    others = [name for name in dataset.data_vars if name not in (*COUNTS, *sides.values())]
    names = [name for name in others if _could_be_extremes(dataset[name], lower, upper)]
    is_declared = any(plain_name(name) in BOUNDS for name in sides.values())
    if len(names) > 1:
        raise TableError(
            f"its bounds could be those of {quote_all(map(str, names))}. Choose with variable=."
        )
    if names:
        name, values = names[0], dataset[names[0]]
    elif new_name and new_name not in others and (is_declared or _are_often_equal(lower, upper)):
        name, values = new_name, blank
    else:
        return None, []
    _require_order(lower, values, upper)
    both = int((values.notnull() & has_bound & ~is_exact).sum())
    remark = (
        f"{both:,} of its rows have both a value and a bound, and the value was used. "
        "Empty it wherever only the bound is known."
    )
    values = values.where(values.notnull() | ~is_exact, lower)
    bounds = {
        side: bound.where(values.isnull())
        for side, bound in zip(BOUNDS, (lower, upper), strict=True)
        if side in sides
    }
    table = dataset.set_coords([n for n in sides.values() if n not in BOUNDS])
    table = table.assign({name: values.variable, **{s: b.variable for s, b in bounds.items()}})
    return _with_counts(table, values.notnull() | has_bound), [remark] if both else []


def _could_be_extremes(values: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray) -> bool:
    """Whether a column could hold the extremes that the bounds are about.

    It is a covariate if it ignores the bounds, and an estimate with its confidence limits if it has
    a value on just the rows that have a range.
    """
    has_bound = lower.notnull() | upper.notnull()
    has_value = values.notnull()
    shared = int((has_bound & has_value).sum())
    outside = int(((values < lower) | (values > upper)).sum())
    is_estimate = bool((has_value == (has_bound & (lower != upper))).all())
    is_exact_elsewhere = bool(((lower == upper) & (values != lower) & has_value).any())
    is_covariate = 2 * outside > shared or (is_exact_elsewhere and outside > 1)
    return bool(has_bound.any()) and not is_estimate and not is_covariate


def _are_often_equal(lower: xr.DataArray, upper: xr.DataArray) -> bool:
    """Whether the two are equal too often for two gauges, which tie only now and then."""
    exact = int((lower == upper).sum())
    apart = int(((lower < upper) | (lower > upper)).sum())
    return exact > 0 and 2 * exact >= apart


def _require_order(lower: xr.DataArray, values: xr.DataArray, upper: xr.DataArray) -> None:
    wrong = (lower > upper) | (values < lower) | (values > upper)
    if wrong.any():
        time = wrong["time"].values[np.argwhere(wrong.values)[0][0]]
        raise TableError(
            f"at {np.datetime_as_string(time, 'D')}, the lower bound, the value and the upper "
            "bound are not in that order. Correct that row."
        )


def with_ranks(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Stack the columns of each block's most extreme values into one variable, along `rank`."""
    names: list[Hashable] = [other for other in dataset.data_vars if other not in COUNTS]
    values = dataset[names].to_dataarray("rank").drop_vars("rank").transpose(..., "rank")
    steps = values.diff("rank")
    if len(names) < 2 or ((steps > 0).any() and (steps < 0).any()):
        raise TableError(
            f"the values of {quote_all(map(str, names), 12)} are not in order on each row. "
            "Keep only such columns, and sort each row, or leave out ranked=True."
        )
    if name in (*values.dims, *COUNTS):
        raise TableError(f"{quote(name)} cannot name the values. Give another variable=.")
    values.attrs = dataset[names[0]].attrs
    return _with_counts(
        dataset.drop_vars(names).assign({name: values}), values.notnull().any("rank")
    )


def _with_counts(dataset: xr.Dataset, is_known: xr.DataArray) -> xr.Dataset:
    """Add counts if there are none, taking every block with a value to be complete."""
    if any(name in dataset for name in COUNTS):
        return dataset
    observed = xr.Variable(is_known.dims, is_known.values.astype(float))
    return dataset.assign(n_observed=observed, n_possible=xr.ones_like(observed))
