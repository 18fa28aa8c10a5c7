"""What several agencies' readers share."""

import numpy as np

from xevmiss.io.text.cell_texts import gap
from xevmiss.io.text.errors import TableError, quoted
from xevmiss.io.text.table import Column, Mask, Table
from xevmiss.io.text.text_source import Source
from xevmiss.io.text.time_columns import read_time

FAILED = gap("that failed a quality check")
SUSPECT = gap("flagged as suspect")
ACCUMULATED = gap("on days measured only as a total of several")
WATER_YEARS = {"default_block": "YS-OCT"}


def required(table: Table, name: str) -> Column:
    if column := table.get(name):
        return column
    raise TableError(
        f"it looks like an agency's format, but has no column {quoted(name)}. Give the file as it "
        "was downloaded, or save only the dates and the values, under names of your own."
    )


def use_station(table: Table, name: str) -> Column | None:
    column = table.get(name)
    table.station_column = column.name if column else None
    return column


def times_of(table: Table, source: Source) -> np.ndarray:
    station = table.get(table.station_column) if table.station_column else None
    return read_time(table, source.hints.time_names, source.hints.date_format, station)[0].values


def covered(table: Table, source: Source, days: np.ndarray) -> Mask:
    """The rows within a total of several days, which is entered on its last day."""
    rows = np.flatnonzero(days > 1)
    if not len(rows):
        return np.zeros(len(days), bool)
    station = table.get(table.station_column) if table.station_column else None
    day = times_of(table, source).astype("M8[D]").view(np.int64)
    day = day + (station.codes.astype(np.int64) << 32 if station else 0)
    order = np.argsort(day, kind="stable")
    first = np.searchsorted(day[order], day[rows] - np.minimum(days[rows], 1e6) + 1)
    after = np.searchsorted(day[order], day[rows], "right")
    depth = np.bincount(first, minlength=len(day) + 1) - np.bincount(after, minlength=len(day) + 1)
    return np.asarray(depth.cumsum()[np.argsort(order)] > 0)
