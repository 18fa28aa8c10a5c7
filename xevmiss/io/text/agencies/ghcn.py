"""NOAA's Global Historical Climatology Network, daily, in its three layouts.

A quality flag that is not blank marks a value that failed a check. Totals of several days are
elements of their own, such as MDPR, so they never enter PRCP.
"""

import calendar
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xevmiss.io.text import size_limits as limits
from xevmiss.io.text.agencies.format_parts import FAILED, required, use_station
from xevmiss.io.text.cell_texts import code_gap
from xevmiss.io.text.errors import TableError, quoted
from xevmiss.io.text.headers import plain_name
from xevmiss.io.text.made_missing import EXCLUDED
from xevmiss.io.text.table import Row, Table, first_rows, groups
from xevmiss.io.text.text_source import Source

_ELEMENTS = {
    "0.1 mm": "PRCP MDPR EVAP MDEV WESD WESF THIC",
    "mm": "SNOW SNWD MDSF",
    "0.1 degC": "TMAX TMIN TAVG TOBS TAXN MDTX MDTN MNPN MXPN ADPT AWBT",
    "0.1 m/s": "AWND WSF1 WSF2 WSF5 WSFG WSFI WSFM",
    "0.1 hPa": "ASLP ASTP",
}
UNITS = {element: units for units, elements in _ELEMENTS.items() for element in elements.split()}
_HEADERS = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG"]
_MONTH_LINE = re.compile(r"(\S{11})(\d{4})(0[1-9]|1[0-2])(\S{4})((?:[ \d-]{4}\d.{3}){31}) *")


def read_fixed_width(source: Source) -> Table:
    """A .dly file: a line for each month and element, with a value and three flags for each day."""
    return _by_element(source.table_of(_HEADERS, _days(source), 1))


def _days(source: Source) -> Iterator[Row]:
    for number, line in enumerate(source.lines(), 1):
        if not line.strip():
            continue
        if not (parts := _MONTH_LINE.fullmatch(line.rstrip("\n").ljust(269))):
            raise TableError(f"line {number} is not a month of 31 values. Download the file again.")
        station, year, month, element, days = parts.groups()
        for day in range(calendar.monthrange(int(year) or 1, int(month))[1]):
            value, flags = days[8 * day : 8 * day + 5], days[8 * day + 5 : 8 * day + 8]
            date = f"{year}-{month}-{day + 1:02}"
            yield number, [station, date, element, "" if value == "-9999" else value, *flags]


def read_elements(source: Source) -> Table:
    """The files by station and by year: a row for each day and element."""
    table = source.table()
    if len(table.columns) < 6:
        required(table, "Q_FLAG")
    return _by_element(table)


def _by_element(table: Table) -> Table:
    station, date, element, values, _, quality = table.columns[:6]
    values = values.without(quality.each(bool), FAILED)
    if table.kept is not None:
        values = values.without(~table.kept, EXCLUDED)
    day = groups([station.codes, date.codes])
    rows = first_rows(day)
    limits.check_cells(len(rows) * len(element.texts), "its days and elements")
    cell = groups([day, element.codes])
    repeated = values.codes != values.codes[first_rows(cell)][cell]
    if repeated.any():
        row = repeated.argmax()
        name = quoted(element.texts[element.codes[row]])
        raise TableError(
            f"line {table.lines[row]} has a second {name} for its station and day. Keep one."
        )
    columns = [replace(station.take(rows), header="ID"), replace(date.take(rows), header="DATE")]
    for code, name in enumerate(element.texts):
        own = element.codes == code
        codes, lines = np.full(len(rows), len(values.texts)), table.lines[rows]
        codes[day[own]], lines[day[own]] = values.codes[own], table.lines[own]
        column = values.holding([*values.texts, ""], codes)
        columns.append(replace(column, header=name, units=UNITS.get(name), lines=lines))
    table = table.with_columns(columns)
    table.station_column, table.time_column = "ID", "DATE"
    table.missing_codes[-9999] = code_gap(-9999)
    return table


def read_attributes(source: Source) -> Table:
    """A column for each element, beside one of its flags: measurement, quality, source and time."""
    table = source.table()
    date = table.get("DATE")
    named = {plain_name(column.name): column for column in table.columns}
    pairs = [(c, flags) for name, c in named.items() if (flags := named.get(f"{name}_attributes"))]
    # NOAA's monthly and other summaries have columns of these names, with other flags.
    is_daily = date and len(date.texts[0]) > 7
    if not (is_daily and any("," in text for _, flags in pairs for text in flags.texts)):
        return table
    use_station(table, "STATION")
    table.value_names = [values.name for values, _ in pairs]
    table.missing_codes[-9999] = code_gap(-9999)
    # Files that were ordered in other units look the same, but for their unpadded numbers.
    rain = table.get("PRCP")
    has_whole_rain = rain and any(rain.texts) and not any("." in text for text in rain.texts)
    has_decimals = any("." in text for values, _ in pairs for text in values.texts)
    is_raw = not has_decimals and (has_whole_rain or source.stated(r'[,;]"?( +-?\d+)"?[,;]'))
    for values, flags in pairs:
        failed = flags.each(lambda text: bool([*text.split(","), ""][1].strip()))
        table.put(values.without(failed, FAILED), UNITS.get(values.name) if is_raw else None)
    return table
