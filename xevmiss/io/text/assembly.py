"""From a table of texts to a Dataset."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from xevmiss.core.metadata import COUNTS
from xevmiss.io.text.block_columns import bound_names, with_bounds, with_ranks
from xevmiss.io.text.cell_texts import plain_number
from xevmiss.io.text.errors import TableError, option, quoted
from xevmiss.io.text.made_missing import EXCLUDED, Account, without_texts
from xevmiss.io.text.numbers import holds_numbers, read_numbers
from xevmiss.io.text.repeated_dates import explain_repeats, needed_rows, places
from xevmiss.io.text.stations import pivot, side_by_side, tidy_id
from xevmiss.io.text.table import Column, Table
from xevmiss.io.text.table_layout import Hints
from xevmiss.io.text.table_options import TableOptions
from xevmiss.io.text.time_columns import read_time
from xevmiss.io.text.unfolding import numbered_families, unfold
from xevmiss.io.text.value_columns import describing_columns, value_columns, variable_name


@dataclass(frozen=True)
class _Dated:
    table: Table
    time: xr.Variable
    station: Column | None
    keys: set[Column]  # the columns that say where, when or whether, and so are no variables


def assemble(
    table: Table, variable: str | None, options: TableOptions, hints: Hints, codes: Sequence[str]
) -> tuple[xr.Dataset, Account]:
    """The Dataset, and the account of its gaps. `codes` are the texts that mean missing."""
    dated = _dated(table, variable, options, hints, codes)
    table, account = dated.table, Account(dated.table)
    is_gathered = options.wide or options.ranked  # the columns make one variable
    names = [column.name for column in table.columns if column not in dated.keys]
    sides = {} if is_gathered else bound_names(names, dated.time.values)
    # A name that no column has is given to values that have no column of their own.
    is_column = variable and (table.matching(variable) or not (is_gathered or len(sides) == 2))
    chosen = table.find(variable, "variable") if variable and is_column else None
    columns = value_columns(table, dated.keys, chosen, keeps_empty=is_gathered)
    if options.ranked:
        columns = _ranks_among(columns)
    bounds = {side: table.find(name, "variable") for side, name in sides.items()}
    bounds = {side: c for side, c in bounds.items() if holds_numbers(c)}
    if bounds and chosen not in bounds.values():
        both = sorted({*columns, *bounds.values()}, key=lambda column: column.position)
        dataset = _dataset(dated, both, account, None)
        sides = {side: variable_name(column) for side, column in bounds.items()}
        bounded, remarks = with_bounds(dataset, sides, None if chosen else variable or "value")
        if bounded is not None and (chosen or not variable or variable in bounded):
            table.remarks += remarks
            return bounded, account
        account = Account(table)
    if variable and not chosen and not is_gathered:
        table.find(variable, "variable")
    dataset = _dataset(dated, columns, account, (variable or "value") if options.wide else None)
    if options.ranked:
        return with_ranks(dataset, variable or "value"), account
    if table.value_names is not None and not variable and "station" not in dataset.dims:
        for column in describing_columns(table, {*dated.keys, *columns}):
            dataset.coords[column.name] = "time", column.each(plain_number, float)
    return dataset, account


def _dated(
    table: Table, variable: str | None, options: TableOptions, hints: Hints, codes: Sequence[str]
) -> _Dated:
    name = options.station_column or (None if options.wide else table.station_column)
    if name:
        table.put(table.find(name, "station_column").rewritten(tidy_id))
    station = table.find(name, "station_column") if name else None
    table.columns = [
        column if column is station else without_texts(column, codes, expected=True)
        for column in table.columns
    ]
    if not options.ranked:
        table = unfold(table, variable, hints, station)
    station = table.columns[0] if station and station not in table.columns else station
    time, used, spare = read_time(table, hints.time_names, hints.date_format, station)
    conditions = [column for name in options.where or () for column in table.matching(name)]
    is_value = [] if len(table.columns) > len({*used, *spare, *conditions}) else conditions
    keys = {*used, *spare, *conditions, *([station] if station else [])} - {*is_value}
    if table.kept is not None:
        rows = needed_rows(places(time.values, station), table.kept)
        table, time = table if rows.all() else table.take(rows), time[rows]
        keys, used = (
            {table.columns[c.position] for c in keys},
            [table.columns[c.position] for c in used],
        )
        station = station and table.columns[station.position]
    others = [c for c in table.columns if c not in used and c is not station]
    if not options.wide:
        value = table.get(variable) if variable else None
        place = places(time.values, station)
        explain_repeats(time.values, place, used, others, value, bool(options.station_column))
    if station and not options.station_column and len(station.texts) == 1:
        table.station, station = station.texts[0], None
    return _Dated(table, time, station, keys)


def _ranks_among(columns: list[Column]) -> list[Column]:
    """Only the numbered columns, if there are such, and the counts."""
    families = list(numbered_families(columns).values())
    counts = [column for column in columns if variable_name(column) in COUNTS]
    return [*families[0], *counts] if len(families) == 1 else columns


def _dataset(
    dated: _Dated, columns: list[Column], account: Account, wide_name: str | None
) -> xr.Dataset:
    variables = _variables(dated.table, columns, account)
    dimensions = {"time", "station"} if dated.station or wide_name else {"time"}
    if taken := dimensions & ({wide_name} if wide_name else set(variables)):
        raise TableError(
            f"{taken.pop()!r} is the name of a dimension, so it cannot be that of the values. "
            f"Rename the column, or give another {option('variable')}."
        )
    if dated.station:
        return pivot(variables, dated.time, dated.station)
    if wide_name:
        counts = {name: variables.pop(name) for name in COUNTS if name in variables}
        if not variables or wide_name in COUNTS:
            raise TableError(f"{wide_name!r} is a count. Give another {option('variable')}.")
        return side_by_side(variables, wide_name).assign(counts).assign_coords(time=dated.time)
    has_id = dated.table.station and "station" not in variables
    station = {"station": dated.table.station} if has_id else {}
    return xr.Dataset(variables, {"time": dated.time, **station})


def _variables(table: Table, columns: list[Column], account: Account) -> dict[str, xr.Variable]:
    names = list(map(variable_name, columns))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise TableError(f"{count} columns are called {quoted(name)}. Give each its own name.")
    if table.kept is not None:
        columns = [
            column if name == "n_possible" else column.without(~table.kept, EXCLUDED)
            for name, column in zip(names, columns, strict=True)
        ]
    variables = {}
    for name, column, values in zip(names, columns, read_numbers(columns, table), strict=True):
        attrs = ({"units": column.units} if column.units else {}) | table.attrs
        values = values if name in COUNTS else account.masked(column, values)
        variables[name] = xr.Variable("time", values, attrs)
    return variables
