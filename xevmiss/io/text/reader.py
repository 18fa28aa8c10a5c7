"""`read_table`: from a text file or a workbook to a Dataset.

The file is first made a table of texts. Its rows are then given their times and stations, and its
other columns become the variables. Whatever would take a guess, or lose a value, is an error.
"""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from xevmiss.core.cf import COUNTS
from xevmiss.core.matching import alike_ids, respelling_notes
from xevmiss.core.messages import hide_secrets, warn
from xevmiss.core.notes import keeps_warnings
from xevmiss.core.options import checks_keywords
from xevmiss.core.provenance import describe_call, mark_origin
from xevmiss.io.options import Code, TableOptions, as_codes, as_conditions
from xevmiss.io.remote.downloads import local_copy
from xevmiss.io.text.agencies import read_source
from xevmiss.io.text.agencies.peak_lists import is_peak_list, read_peak_list
from xevmiss.io.text.cells import TableError, plain_number, quote, read_bytes
from xevmiss.io.text.dates import check_date_format
from xevmiss.io.text.networks import merge_spellings, station_places
from xevmiss.io.text.numbers import (
    EXCLUDED,
    GapTally,
    add_caller_codes,
    holds_numbers,
    mask_texts,
    read_numbers,
)
from xevmiss.io.text.reshape import numbered_families, pivot, stack_stations, tidy_id, unfold
from xevmiss.io.text.source import TextSource
from xevmiss.io.text.table import Column, HeaderHints, Table
from xevmiss.io.text.time_columns import (
    check_repeated_dates,
    needed_rows,
    observation_ids,
    read_time,
)
from xevmiss.io.text.value_columns import (
    bound_names,
    describing_columns,
    value_columns,
    variable_name,
    with_bounds,
    with_ranks,
)


@dataclass(frozen=True)
class _DatedTable:
    """A table with one date a row, and the time and station of each row."""

    table: Table
    time: xr.Variable
    station: Column | None
    keys: set[Column]  # The columns of stations, times and `where=`, which are not variables


@checks_keywords
@keeps_warnings
def read_table(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    wide: bool = False,
    ranked: bool = False,
    station_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    missing_values: Code | Iterable[Code] | None = None,
    where: Mapping[str, Code | Iterable[Code]] | None = None,
) -> xr.Dataset:
    r"""Read a record from delimited text, an agency's text format or an ``.xlsx`` workbook.

    The encoding, separator, header line, decimal mark and style of date are inferred. Column
    names match in any letter case, with or without their units. An agency's format is known by
    its content: its units are set, and its missing codes, failed values and totals of several
    days become gaps. Other values stay as written.

    Parameters
    ----------
    path
        The file.
    variable
        The one column to read; by default, every column of numbers. The counts and bounds of a
        block table are always kept. Where several columns make one variable, a name that no
        column has is given to it; otherwise it is called ``value``.
    wide
        Whether each column is a station.
    ranked
        Whether the columns are each block's largest values, in order, for ``largest=``.
    station_column
        The column of station ids in a long table.
    time_column
        The column of dates. Several, with commas between them, are a date and a time of day,
        or the year, month, day, hour, minute and second in that order.
    date_format
        A ``strptime`` format, such as ``"%d/%m/%Y"``.
    missing_values
        Numbers or texts that mean missing, such as ``-9999`` or ``["MM", 99]``.
    where
        The values to keep in some columns, such as ``{"Quality": ["Y", "G"]}``. The other rows
        become gaps.

    Returns
    -------
    xarray.Dataset
        ``float64`` variables on ``time``, and on ``station`` for a wide or long table. A list of
        peaks, such as NRFA's ``.PT``, gives a block table. The attribute ``made_missing`` says
        which values were made gaps, and why. It is also given as a warning, unless the options or
        the file's own titles asked for them all.

    Raises
    ------
    TableError
        If the file cannot be read without a guess or a loss.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> import xevmiss
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "rain.csv")
    ...     _ = path.write_text("Date;Rain (mm);Quality\n13/03/2001;4,2;G\n14/03/2001;81,0;R\n")
    ...     record = xevmiss.read_table(path, where={"Quality": "G"})
    >>> record["Rain (mm)"].values
    array([4.2, nan])
    >>> record.made_missing
    "Values of 'Rain (mm)' were made gaps: 1 on rows that where= leaves out."
    """
    options = TableOptions(
        wide=wide,
        ranked=ranked,
        station_column=station_column,
        time_column=time_column,
        date_format=date_format,
        where=where,
    )
    codes = [] if missing_values is None else as_codes("missing_values", missing_values)
    name = hide_secrets(str(path) if str(path).isprintable() else repr(str(path)))
    try:
        with local_copy(path) as copy:
            dataset, notes = _read(copy, variable, options, codes)
    except TableError as error:
        raise TableError(f"{name}: {error}") from error.__cause__
    warn(notes)
    given = {"variable": variable, "missing_values": codes or None, **options.given()}
    return mark_origin(dataset, [path], describe_call("read_table", [path], given))


def _read(
    path: Path, variable: str | None, options: TableOptions, codes: list[Code]
) -> tuple[xr.Dataset, list[str]]:
    """Read a file. Return the Dataset and the warnings to give."""
    _check_options(options)
    written = options.time_column
    names = [name.strip() for name in written.split(",")] if written else []
    hints = HeaderHints(names, options.date_format, options.wide, options.station_column, variable)
    source = TextSource(read_bytes(path), hints, as_conditions("where", options.where or {}))
    if is_peak_list(source):
        _refuse_options_for_peaks(options, codes)
        peaks, remarks = read_peak_list(source, variable)
        return peaks.assign_attrs({"made_missing": remarks[0]} if remarks else {}), remarks
    table = read_source(source)
    if written and table.columns_named(written):
        hints = replace(hints, time_names=[written])  # a name with a comma in it
    dataset, tally = _assemble(table, variable, options, hints, add_caller_codes(table, codes))
    gaps = " ".join(filter(None, [tally.sentence(), *tally.table.remarks]))
    if gaps:
        dataset.attrs["made_missing"] = gaps
    needs_warning = tally.table.remarks or not tally.is_expected
    return dataset, [gaps] if needs_warning else []


def _check_options(options: TableOptions) -> None:
    if options.wide and options.station_column is not None:
        raise TableError("a table is wide or long. Give wide=True or station_column=.")
    if options.wide and options.ranked:
        raise TableError("its columns are stations or ranks. Give wide=True or ranked=True.")
    if options.date_format is not None:
        check_date_format(options.date_format)


def _refuse_options_for_peaks(options: TableOptions, codes: list[Code]) -> None:
    given = {name: getattr(options, name) for name in options.given()} | {"missing_values": codes}
    for name, value in given.items():
        if value and name != "date_format":
            raise TableError(f"it is a list of peaks, with a fixed layout. Leave out {name}=.")


def _assemble(
    table: Table,
    variable: str | None,
    options: TableOptions,
    hints: HeaderHints,
    codes: Sequence[str],
) -> tuple[xr.Dataset, GapTally]:
    """Make the Dataset, and the tally of its gaps. `codes` are the texts that mean missing."""
    dated = _date_rows(table, variable, options, hints, codes)
    table = dated.table
    tally = GapTally(table)
    is_gathered = options.wide or options.ranked  # Then all the columns make one variable.
    names = [column.name for column in table.columns if column not in dated.keys]
    sides = {} if is_gathered else bound_names(names, dated.time.values)
    # `variable` usually names a column. But where the values are made from several columns (the
    # stations, the ranks or two bounds), it may be a new name for them.
    is_column = variable and (table.columns_named(variable) or not (is_gathered or len(sides) == 2))
    chosen = table.find(variable, "variable") if variable and is_column else None
    columns = value_columns(table, dated.keys, chosen, keeps_empty=is_gathered)
    if options.ranked:
        columns = _ranks_among(columns)
    bounds = {side: table.find(name, "variable") for side, name in sides.items()}
    bounds = {side: c for side, c in bounds.items() if holds_numbers(c)}
    if bounds and chosen not in bounds.values():
        both = sorted({*columns, *bounds.values()}, key=lambda column: column.position)
        dataset = _build_dataset(dated, both, tally, None)
        sides = {side: variable_name(column) for side, column in bounds.items()}
        bounded, remarks = with_bounds(dataset, sides, None if chosen else variable or "value")
        if bounded is not None and (chosen or not variable or variable in bounded):
            table.remarks += remarks
            return bounded, tally
        tally = GapTally(table)  # They were not bounds, so count the gaps afresh.
    if variable and not chosen and not is_gathered:
        table.find(variable, "variable")  # No column has that name, so this raises.
    dataset = _build_dataset(dated, columns, tally, (variable or "value") if options.wide else None)
    if options.ranked:
        return with_ranks(dataset, variable or "value"), tally
    if table.value_names is not None and not variable and "station" not in dataset.dims:
        for column in describing_columns(table, {*dated.keys, *columns}):
            dataset.coords[column.name] = "time", column.apply(plain_number, float)
    return dataset, tally


def _date_rows(
    table: Table,
    variable: str | None,
    options: TableOptions,
    hints: HeaderHints,
    codes: Sequence[str],
) -> _DatedTable:
    """Find the time and the station of each row, and drop the rows that `where=` makes spare."""
    name = options.station_column or (None if options.wide else table.station_column)
    if name:
        table.put(table.find(name, "station_column").map_texts(tidy_id))
    station = table.find(name, "station_column") if name else None
    table.columns = [
        column if column is station else mask_texts(column, codes, expected=True)
        for column in table.columns
    ]
    if not options.ranked:
        table = unfold(table, variable, hints, station)
    if station and station not in table.columns:  # Unfolding has put the stations first.
        station = table.columns[0]
    time, used, spare = read_time(table, hints.time_names, hints.date_format, station)
    if station:
        station = merge_spellings(station, time.values)
        table.columns[station.position] = station
    conditions = [column for name in options.where or () for column in table.columns_named(name)]
    keys = {*used, *spare, *conditions}
    if station:
        keys.add(station)
    if len(table.columns) <= len({*used, *spare, *conditions}):
        keys -= set(conditions)  # No other column is left, so `where=` is about the values.
    if table.kept is not None:
        rows = needed_rows(observation_ids(time.values, station), table.kept)
        if not rows.all():
            table = table.take(rows)
        time = time[rows]
        # Taking rows makes new columns, at the same positions.
        keys = {table.columns[column.position] for column in keys}
        used = [table.columns[column.position] for column in used]
        station = station and table.columns[station.position]
    others = [c for c in table.columns if c not in used and c is not station]
    if not options.wide:
        value = table.get(variable) if variable else None
        observation = observation_ids(time.values, station)
        check_repeated_dates(
            time.values, observation, used, others, value, bool(options.station_column)
        )
    if station and not options.station_column and len(station.texts) == 1:
        table.station = station.texts[0]  # An agency's file of one station is a plain series.
        station = None
    return _DatedTable(table, time, station, keys)


def _ranks_among(columns: list[Column]) -> list[Column]:
    """Keep the counts and the numbered columns, if there is one such family. Else keep all."""
    families = list(numbered_families(columns).values())
    counts = [column for column in columns if variable_name(column) in COUNTS]
    return [*families[0], *counts] if len(families) == 1 else columns


def _build_dataset(
    dated: _DatedTable, columns: list[Column], tally: GapTally, wide_name: str | None
) -> xr.Dataset:
    """Parse the columns and arrange them by station. `wide_name` names a wide table's values."""
    variables = _parse_variables(dated.table, columns, tally)
    dimensions = {"time", "station"} if dated.station or wide_name else {"time"}
    if taken := dimensions & ({wide_name} if wide_name else set(variables)):
        raise TableError(
            f"{taken.pop()!r} is the name of a dimension, so it cannot be that of the values. "
            "Rename the column, or give another variable=."
        )
    if dated.station:
        places = station_places(dated.table, dated.station, {dated.station, *columns})
        return pivot(variables, dated.time, dated.station).assign_coords(places)
    if wide_name:
        counts = {name: variables.pop(name) for name in COUNTS if name in variables}
        if not variables or wide_name in COUNTS:
            raise TableError(f"{wide_name!r} is a count. Give another variable=.")
        warn(respelling_notes(alike_ids(variables), is_merged=False))
        return stack_stations(variables, wide_name).assign(counts).assign_coords(time=dated.time)
    has_id = dated.table.station and "station" not in variables
    station = {"station": dated.table.station} if has_id else {}
    return xr.Dataset(variables, {"time": dated.time, **station})


def _parse_variables(
    table: Table, columns: list[Column], tally: GapTally
) -> dict[str, xr.Variable]:
    names = list(map(variable_name, columns))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise TableError(f"{count} columns are called {quote(name)}. Give each its own name.")
    if table.kept is not None:
        columns = [
            column if name == "n_possible" else column.with_gaps(~table.kept, EXCLUDED)
            for name, column in zip(names, columns, strict=True)
        ]
    variables = {}
    for name, column, values in zip(names, columns, read_numbers(columns, table), strict=True):
        attrs = ({"units": column.units} if column.units else {}) | table.attrs
        values = values if name in COUNTS else tally.mask_codes(column, values)
        variables[name] = xr.Variable("time", values, attrs)
    return variables
