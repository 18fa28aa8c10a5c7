"""The UK's National River Flow Archive: annual maxima for WINFAP, and daily series."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.io.text.agencies.format_parts import WATER_YEARS, times_of
from xevmiss.io.text.cell_texts import code_gap, gap
from xevmiss.io.text.errors import TableError
from xevmiss.io.text.headers import as_units
from xevmiss.io.text.table import Row, Table
from xevmiss.io.text.text_source import Source

_FLAG = re.compile(r'^([^,]*,[^,]*),"?[A-Z]{1,2}"? *$')
_DAY_STARTS = np.timedelta64(9, "h")


def read_maxima(source: Source) -> Table:
    """Bracketed sections. The values are a date, a flow and a stage for each water year."""
    sections = _sections(source)
    rows = sections["am values"]
    table = source.table_of(["", "", ""], rows)
    table.station = next((cells[0] for _, cells in sections["station number"]), None)
    table.missing_codes |= {code: code_gap(code) for code in (-9999, -9999.999)}
    month = source.stated(r"^Year Type,Water Year,(\w{3})") or "Oct"
    if month.lower() != "oct" or source.stated(r"^Year Type,(Calendar)"):
        raise TableError("its years do not start in October. Save its values as a table of years.")
    table.attrs = WATER_YEARS
    times = _in_own_water_year(times_of(table, source))
    table.time, table.value_names = xr.Variable("time", times), ["column_2", "column_3"]
    years, rejected = _water_years(times), np.zeros(len(times), bool)
    for line, cells in sections["am rejected"]:
        ends = list(filter(None, cells))
        if len(ends) % 2 or not all(re.fullmatch(r"[0-9]{4}", end) for end in ends):
            raise TableError(f"line {line} is not a first and a last rejected year. Correct it.")
        for first, last in zip(ends[::2], ends[1::2], strict=True):
            rejected |= (years >= int(first)) & (years <= int(last))
    for column, units in zip(table.columns[1:], ("m3/s", "m"), strict=True):
        table.put(column.without(rejected, gap("in years that the archive rejects")), units)
    table.widths = np.maximum(table.widths, 3)  # the stage may be left out
    return table


def _sections(source: Source) -> dict[str, list[Row]]:
    sections: dict[str, list[Row]] = defaultdict(list)
    name = "end"
    for number, line in enumerate(source.lines(), 1):
        if heading := re.match(r"\s*\[(.*)\]", line):
            name = heading[1].lower()
        elif line.strip():
            sections[name].append((number, [cell.strip() for cell in line.split(",")]))
    return sections


def _water_years(times: np.ndarray) -> np.ndarray:
    """Each is named by the year in which it starts."""
    return (times.astype("M8[M]").view(np.int64) - 9) // 12 + 1970


def _in_own_water_year(times: np.ndarray) -> np.ndarray:
    """The year turns at 09:00, so a peak early on 1 October is dated 30 September.

    Older files give no time. There, it shows as two peaks in a year after one with none.
    """
    days, years = times.astype("M8[D]"), _water_years(times)
    is_first_day = _water_years(days - 1) < years
    has_clock = (times != days).any()
    is_shared = np.array([np.count_nonzero(years == year) > 1 for year in years], bool)
    is_early = times - days < _DAY_STARTS if has_clock else is_shared
    moves = is_first_day & is_early & ~np.isin(years - 1, years)
    return times - moves * np.timedelta64(1, "D")


def read_series(source: Source) -> Table:
    """Titles of three cells, and no header. A row may end in a flag."""
    table = source.table(start=r"^\W*\d+[-/]\d", rewrite=partial(_FLAG.sub, r"\1"))
    name = source.stated(r"^\W*dataType\W+id\W+([\w-]+)")
    units = as_units(source.stated(r"^\W*dataType\W+units[\",;\t]+([^\",;\t\n]+)") or "")
    values = table.columns[1]
    table.put(replace(values, header=values.header or name or ""), units)
    table.station = source.stated(r"^\W*station\W+id\W+(\w+)")
    table.value_names = [table.columns[1].name]
    table.widths = np.maximum(table.widths, len(table.columns))
    return table
