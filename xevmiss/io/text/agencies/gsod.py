"""NOAA's Global Surface Summary of the Day (GSOD), as .op files and as CSV.

Each quantity has its own missing code. In an .op file the header names only some of the columns,
and three of the numbers have a flag joined to them.
"""

import re
from collections.abc import Iterator

import numpy as np

from xevmiss.io.text.cells import TableError, code_gap, gap, plain_number
from xevmiss.io.text.source import TextSource, require_column, times_of, use_station
from xevmiss.io.text.table import Column, NumberedRow, Table, group_rows

# The missing code and the units of each quantity
_KINDS = {
    "TEMP DEWP MAX MIN": (9999.9, "degF"),
    "SLP STP": (9999.9, "hPa"),
    "VISIB": (999.9, "mile"),
    "WDSP MXSPD GUST": (999.9, "knot"),
    "PRCP": (99.99, "inch"),
    "SNDP": (999.9, "inch"),
}
QUANTITIES = {name: kind for names, kind in _KINDS.items() for name in names.split()}
_MEANS = ("TEMP", "DEWP", "SLP", "STP", "VISIB", "WDSP")  # Each has a count of its observations.
_FLAGGED = ("MAX", "MIN", "PRCP")
# The columns of an .op file, under the names that the CSV files give them
_HEADERS = [
    "STATION",
    "DATE",
    *(name + end for name in _MEANS for end in ("", "_ATTRIBUTES")),
    "MXSPD",
    "GUST",
    *(name + end for name in _FLAGGED for end in ("", "_ATTRIBUTES")),
    "SNDP",
    "FRSHTT",
]
_GAP = r"[\s,;\"]+"
_NUMBER = r"(-?\d*\.?\d+)"
_DAY = re.compile(
    _GAP.join([r"\"?\s*(\w{1,6})", r"(\d{1,5})", r"(\d{8})", *[_NUMBER] * 14])
    + rf"{_GAP}{_NUMBER}(\*?){_GAP}{_NUMBER}(\*?){_GAP}{_NUMBER}([A-I]?){_GAP}{_NUMBER}{_GAP}(\d+)"
    + r"[\s,;\"]*"
)
GSOD_OP = r"^\W*STN-*\W+WBAN\W+YEARMODA\W+TEMP\W+DEWP\b|(?-i:^\w{6} \d{5}  \d{8} .{109}\d{6})"
GSOD_CSV = r"^(?=.*\bFRSHTT\b).*\bDATE\b"


def read_gsod_op(source: TextSource) -> Table:
    return _apply_codes(source.table_of(_HEADERS, _days(source), 1), source)


def _days(source: TextSource) -> Iterator[NumberedRow]:
    has_begun = False
    for number, line in enumerate(source.lines(), 1):
        if parts := _DAY.fullmatch(line):
            has_begun = True
            usaf, wban, *cells = parts.groups()
            yield number, [usaf.zfill(6) + wban.zfill(5), *cells]
        elif re.search(r"\d{8}" if has_begun else r"^\W*\w{6}\W+\d{5}\W+\d{8}", line):
            raise TableError(f"line {number} is not a whole day of GSOD. Download the file again.")


def read_gsod_csv(source: TextSource) -> Table:
    """Read the CSV layout. It drops the thousands from the pressure at the station."""
    table = source.table()
    if pressure := table.get("STP"):
        if count := _flags_of(table, "STP"):
            pressure = pressure.with_gaps(count.isin("0"), code_gap(999.9))
        table.put(pressure.map_texts(_with_thousand))
    return _apply_codes(table, source)


def _flags_of(table: Table, name: str) -> Column | None:
    return table.get(f"{name}_ATTRIBUTES") or table.get(f"{name} ATTRIBUTES")


def _with_thousand(text: str) -> str:
    return f"{plain_number(text) + 1000:.1f}" if plain_number(text) < 100 else text


def _apply_codes(table: Table, source: TextSource) -> Table:
    """Make gaps of the missing codes. A star, for an extreme of hourly readings, is kept."""
    use_station(table, "STATION")
    table.time_column = require_column(table, "DATE").name
    table.value_names = []
    for name, (code, units) in QUANTITIES.items():
        if column := table.get(name):
            column = column.with_gaps(column.apply(plain_number, float) == code, code_gap(code))
            if name == "PRCP" and (flags := _flags_of(table, name)):
                column = _mask_unmeasured(table, source, column, flags)
            table.put(column, units)
            table.value_names.append(column.name)
    return table


def _mask_unmeasured(table: Table, source: TextSource, rain: Column, flags: Column) -> Column:
    """Make gaps of the zeros that are no measurements.

    H marks a zero on a day that had rain. I marks a day with no report and no sign of rain. Many
    stations report only when it rains, so that is a dry day, unless its whole year has no report.
    """
    rain = rain.with_gaps(flags.isin("H"), gap("flagged H, for a zero on a day with rain"))
    station = table.get("STATION")
    years = times_of(table, source).astype("M8[Y]").view(np.int64)
    groups = group_rows([years, *([station.codes] if station else [])])
    has_reports = np.bincount(groups, flags.isin(*"ABCDEFG")) > 0
    is_unreported = flags.isin("I") & ~has_reports[groups]
    return rain.with_gaps(is_unreported, gap("flagged I, in a year with no report of rain"))
