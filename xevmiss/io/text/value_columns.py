"""Which of a table's columns become variables."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from xevmiss.core.cf import BOUNDS, COUNTS
from xevmiss.io.text.cells import TableError, is_gap, is_missing, listed, option, plain_name, quoted
from xevmiss.io.text.numbers import holds_numbers
from xevmiss.io.text.table import Column, Mask, Table

# MERGED: Which of a table's columns become variables.


def variable_name(column: Column) -> str:
    """A block table's counts are known however they are spelt, or it would fit as complete."""
    key = plain_name(column.name)
    return key if key in (*COUNTS, *BOUNDS) else column.name


def value_columns(
    table: Table, keys: Collection[Column], chosen: Column | None, *, keeps_empty: bool
) -> list[Column]:
    """The chosen column, or else all that hold numbers; and any counts."""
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
            f"found no values among {listed(column.name for column in table.columns)}. "
            f"Name their column with {option('variable')} to see why."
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
    """A row with some of its values but not all gives no way to tell which are absent."""
    if not numeric:
        return
    spaced = "space" in table.delimiter
    if spaced and len(numeric) > 1 and table.widths.max() < len(table.columns):
        raise TableError(
            f"the header has {len(table.columns)} names but no line has over "
            f"{table.widths.max()} cells. Put quotes round any name that holds a space."
        )
    first = numeric[0].position
    after_keys = (
        max((column.position for column in keys if column.position < first), default=-1) + 1
    )
    require_widths(table, (table.widths <= numeric[-1].position) & (table.widths != after_keys))


def require_widths(table: Table, short: Mask) -> None:
    if short.any():
        row = np.argmax(short)
        raise TableError(
            f"line {table.lines[row]} has {table.widths[row]} cells but the header has "
            f"{len(table.columns)}. Write NA for each missing value."
        )


# MERGED: What a table of block extremes may hold beside them: counts, bounds and ranks.


_SIDES = {
    name: side
    for side, word, phrase in zip(BOUNDS, ("lower", "upper"), ("at_least", "at_most"), strict=True)
    for name in (side, word, f"{word}_bound", phrase)
}


def bound_names(names: Iterable[str], times: np.ndarray) -> dict[str, str]:
    """The name on each side, of the columns that may be bounds.

    In a daily record, upper and lower are more likely to be two gauges.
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
    """The block table, or None if the columns are not bounds after all; and any remarks.

    With `new_name`, the extremes may be those of the rows whose two bounds are equal.
    """
    blank = xr.full_like(dataset[next(iter(sides.values()))], np.nan)
    lower, upper = (dataset[sides[side]] if side in sides else blank for side in BOUNDS)
    has_bound, is_exact = lower.notnull() | upper.notnull(), lower == upper
    others = [name for name in dataset.data_vars if name not in (*COUNTS, *sides.values())]
    names = [name for name in others if _could_be_extremes(dataset[name], lower, upper)]
    is_declared = any(plain_name(name) in BOUNDS for name in sides.values())
    if len(names) > 1:
        raise TableError(
            f"its bounds could be those of {listed(map(str, names))}. "
            f"Choose with {option('variable')}."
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
    """Not a covariate, which ignores the bounds, nor an estimate with limits on every row."""
    has_bound, has_value = lower.notnull() | upper.notnull(), values.notnull()
    shared, outside = (
        int((has_bound & has_value).sum()),
        int(((values < lower) | (values > upper)).sum()),
    )
    is_estimate = bool((has_value == (has_bound & (lower != upper))).all())
    is_exact_elsewhere = bool(((lower == upper) & (values != lower) & has_value).any())
    is_covariate = 2 * outside > shared or (is_exact_elsewhere and outside > 1)
    return bool(has_bound.any()) and not is_estimate and not is_covariate


def _are_often_equal(lower: xr.DataArray, upper: xr.DataArray) -> bool:
    """Whether the two are equal too often for two gauges, which tie only now and then."""
    exact, apart = int((lower == upper).sum()), int(((lower < upper) | (lower > upper)).sum())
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
    """One variable from the columns of each block's most extreme values."""
    names: list[Hashable] = [other for other in dataset.data_vars if other not in COUNTS]
    values = dataset[names].to_dataarray("rank").drop_vars("rank").transpose(..., "rank")
    steps = values.diff("rank")
    if len(names) < 2 or ((steps > 0).any() and (steps < 0).any()):
        raise TableError(
            f"the values of {listed(map(str, names), 12)} are not in order on each row. "
            "Keep only such columns, and sort each row, or leave out ranked=True (--ranked)."
        )
    if name in (*values.dims, *COUNTS):
        raise TableError(
            f"{quoted(name)} cannot name the values. Give another {option('variable')}."
        )
    values.attrs = dataset[names[0]].attrs
    return _with_counts(
        dataset.drop_vars(names).assign({name: values}), values.notnull().any("rank")
    )


def _with_counts(dataset: xr.Dataset, is_known: xr.DataArray) -> xr.Dataset:
    """Blocks with no counts are complete."""
    if any(name in dataset for name in COUNTS):
        return dataset
    observed = xr.Variable(is_known.dims, is_known.values.astype(float))
    return dataset.assign(n_observed=observed, n_possible=xr.ones_like(observed))
