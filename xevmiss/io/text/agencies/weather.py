"""Weather services' files: GHCN, ECA&D, the Met Office, SMHI, BoM, INMET and Canada's.

Each reader sets the units, and makes gaps of the values that failed a check. It also makes gaps of
totals of several days, which would otherwise pass for one day's extreme.
"""

import calendar
import html
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xevmiss.io.text.cells import (
    TableError,
    as_units,
    bare_name,
    check_cells,
    code_gap,
    gap,
    plain_name,
    plain_number,
    quote,
)
from xevmiss.io.text.numbers import EXCLUDED
from xevmiss.io.text.source import (
    ACCUMULATED,
    FAILED,
    SUSPECT,
    TextSource,
    require_column,
    rows_in_totals,
    use_station,
)
from xevmiss.io.text.table import NumberedRow, Table, first_rows, group_rows

# NOAA's Global Historical Climatology Network (GHCN), daily, in its three layouts
#
# A quality flag that is not blank marks a value that failed a check. Totals of several days are
# elements of their own, such as MDPR, so they never enter PRCP.


_ELEMENTS = {
    "0.1 mm": "PRCP MDPR EVAP MDEV WESD WESF THIC",
    "mm": "SNOW SNWD MDSF",
    "0.1 degC": "TMAX TMIN TAVG TOBS TAXN MDTX MDTN MNPN MXPN ADPT AWBT",
    "0.1 m/s": "AWND WSF1 WSF2 WSF5 WSFG WSFI WSFM",
    "0.1 hPa": "ASLP ASTP",
}
_GHCN_UNITS = {
    element: units for units, elements in _ELEMENTS.items() for element in elements.split()
}
_GHCN_HEADERS = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG"]
_MONTH_LINE = re.compile(r"(\S{11})(\d{4})(0[1-9]|1[0-2])(\S{4})((?:[ \d-]{4}\d.{3}){31}) *")


def read_ghcn_fixed_width(source: TextSource) -> Table:
    """Read a .dly file: a line for each month and element, with a value and three flags a day."""
    return _spread_elements(source.table_of(_GHCN_HEADERS, _ghcn_days(source), 1))


def _ghcn_days(source: TextSource) -> Iterator[NumberedRow]:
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


def read_ghcn_elements(source: TextSource) -> Table:
    """Read the files by station and by year, which have a row for each day and element."""
    table = source.table()
    if len(table.columns) < 6:
        require_column(table, "Q_FLAG")
    return _spread_elements(table)


def _spread_elements(table: Table) -> Table:
    """Turn a row for each day and element into a row for each day, with a column per element."""
    station, date, element, values, _, quality = table.columns[:6]
    values = values.with_gaps(quality.apply(bool), FAILED)
    if table.kept is not None:
        values = values.with_gaps(~table.kept, EXCLUDED)
    day = group_rows([station.codes, date.codes])
    rows = first_rows(day)
    check_cells(len(rows) * len(element.texts), "its days and elements")
    cell = group_rows([day, element.codes])
    repeated = values.codes != values.codes[first_rows(cell)][cell]
    if repeated.any():
        row = repeated.argmax()
        name = quote(element.texts[element.codes[row]])
        raise TableError(
            f"line {table.lines[row]} has a second {name} for its station and day. Keep one."
        )
    columns = [replace(station.take(rows), header="ID"), replace(date.take(rows), header="DATE")]
    for code, name in enumerate(element.texts):
        own = element.codes == code
        codes = np.full(len(rows), len(values.texts))  # The code of the blank that is added below
        codes[day[own]] = values.codes[own]
        lines = table.lines[rows]
        lines[day[own]] = table.lines[own]
        column = values.with_cells([*values.texts, ""], codes)
        columns.append(replace(column, header=name, units=_GHCN_UNITS.get(name), lines=lines))
    table = table.with_columns(columns)
    table.station_column, table.time_column = "ID", "DATE"
    table.missing_codes[-9999] = code_gap(-9999)
    return table


def read_ghcn_attributes(source: TextSource) -> Table:
    """Read a column for each element, beside its flags: measurement, quality, source and time."""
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
    # The same layout can be ordered in other units. Only the archive's own tenths are written as
    # whole numbers, often padded with spaces, so units are set only for those.
    rain = table.get("PRCP")
    has_whole_rain = rain and any(rain.texts) and not any("." in text for text in rain.texts)
    has_decimals = any("." in text for values, _ in pairs for text in values.texts)
    is_raw = not has_decimals and (has_whole_rain or source.search(r'[,;]"?( +-?\d+)"?[,;]'))
    for values, flags in pairs:
        failed = flags.apply(lambda text: bool([*text.split(","), ""][1].strip()))
        table.put(
            values.with_gaps(failed, FAILED), _GHCN_UNITS.get(values.name) if is_raw else None
        )
    return table


# The European Climate Assessment & Dataset (ECA&D)


def read_ecad(source: TextSource) -> Table:
    """Read a station file. A code follows each value: 0 is valid, 1 suspect and 9 missing."""
    table = source.table()
    use_station(table, "STAID")
    table.station = source.search(r"\(STAID: *(\d+)\)")
    table.missing_codes.setdefault(-9999, code_gap(-9999))
    table.value_names = []
    for values in list(table.columns):
        if quality := table.get(f"Q_{values.name}"):
            stated = source.search(rf"^\d+-\d+ {re.escape(values.name)} *:.* in (.*)") or ""
            units = re.sub(r"\S{1,3}C$", "degC", html.unescape(stated))
            table.put(values.with_gaps(quality.isin("1"), SUSPECT), as_units(units))
            table.value_names.append(values.name)
    return table


# The Met Office's monthly station files


MET_OFFICE_HEADER = r"^\s*yyyy\s+mm\s+tmax\s+tmin\s+af\s+rain\b"
_MET_OFFICE_UNITS = {"tmax": "degC", "tmin": "degC", "rain": "mm", "sun": "h"}


def read_met_office_station(source: TextSource) -> Table:
    """Read a station's monthly file."""
    table = source.table(start=MET_OFFICE_HEADER, rewrite=_without_marks)
    for column in list(table.columns):
        table.put(column, _MET_OFFICE_UNITS.get(column.name))
    return table


def _without_marks(line: str) -> str:
    """Drop the marks after values, for an estimate or a sensor, and remarks at a row's end."""
    if not re.match(r"\s*\d{4}\s", line):
        return "\n" if re.match(r"\s*degC|Site closed", line, re.IGNORECASE) else line
    return re.sub(r"\s+[A-Za-z]{3}.*", "", re.sub(r"(?<=[\d-])[*#$]+", "", line))


# The Swedish Meteorological and Hydrological Institute (SMHI)


SMHI_HEADER = r"^\W*(Fr\S+n )?Datum\b.*\WKvalitet\b"


def read_smhi(source: TextSource) -> Table:
    """Read observations. Small tables about the station come first, and notes run beside the rows.

    Quality R is rejected and G is checked. Y is suspect, aggregated or not yet checked. That covers
    much sound data, so it is kept.
    """
    table = source.table(
        start=SMHI_HEADER, rewrite=lambda line: re.sub(r"(;[A-Z]);;.*", r"\1", line)
    )
    days = [column for column in table.columns if column.name.lower().startswith("representativ")]
    table.time_column = days[0].name if days else None
    table.value_names = []
    for quality in table.columns_named("Kvalitet"):
        values = table.columns[quality.position - 1]
        stated = source.search(rf"^{re.escape(values.name)};[^;\n]*;([^;\n]+)") or ""
        table.put(values.with_gaps(quality.isin("R"), FAILED), values.units or as_units(stated))
        table.value_names.append(values.name)
    return table


# Australia's Bureau of Meteorology (BoM)


def read_bom(source: TextSource) -> Table:
    """Read daily rain or temperature. A column says how many days each value covers.

    Quality N means only that a value has not been checked, so it is kept.
    """
    table = source.table()
    use_station(table, "Bureau of Meteorology station number")
    table.value_names = []
    for days in list(table.columns):
        if about := re.match(
            r"(?i)period over which (rain)|days of accumulation of (\w+)", days.name
        ):
            word = (about[1] or about[2]).lower()
            lengths = days.apply(plain_number, float)
            for values in table.columns:
                if values.name.lower().startswith(word):
                    if about[1]:  # Rain is entered on the last day of its total.
                        values = values.with_gaps(
                            rows_in_totals(table, source, lengths), ACCUMULATED
                        )
                    else:  # The extreme of several days fell on one of them, but which is unknown.
                        values = values.with_gaps(lengths > 1, gap("measured over several days"))
                    table.put(values)
                    table.value_names.append(values.name)
    if not table.value_names:
        require_column(table, "Rainfall amount")
    return table


# Brazil's weather service, INMET


INMET_HEADER = r"^\W*Data( \(YYYY-MM-DD\))?\W+Hora \(?UTC"


def read_inmet(source: TextSource) -> Table:
    table = source.table(start=INMET_HEADER)
    table.missing_codes[-9999] = code_gap(-9999)
    table.station = source.search(r"^CODIGO \(WMO\):\W+(\w+)")
    return table


# Environment and Climate Change Canada


def read_canadian_climate(source: TextSource) -> Table:
    """Read daily data. Flags A and F mark a total of several days, C and L its other days."""
    table = source.table()
    for column in list(table.columns):
        if flags := table.get(f"{bare_name(column.name)} flag"):
            column = column.with_gaps(flags.isin("A", "F"), ACCUMULATED)
            table.put(column.with_gaps(flags.isin("C", "L"), gap("whose amount is uncertain")))
    return table
