"""Weather services' files: GHCN, ECA&D, the Met Office, SMHI, BoM, INMET and Canada's."""

import calendar
import csv
import html
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xevmiss.io.text import cells as limits
from xevmiss.io.text.cells import (
    TableError,
    as_units,
    bare_name,
    code_gap,
    gap,
    plain_name,
    plain_number,
    quoted,
)
from xevmiss.io.text.numbers import EXCLUDED
from xevmiss.io.text.reshape import numbered_families
from xevmiss.io.text.source import (
    ACCUMULATED,
    FAILED,
    SUSPECT,
    Source,
    covered,
    required,
    use_station,
)
from xevmiss.io.text.table import Column, Row, Table, first_rows, groups

# MERGED: NOAA's Global Historical Climatology Network, daily, in its three layouts.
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
UNITS = {element: units for units, elements in _ELEMENTS.items() for element in elements.split()}
_HEADERS = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG"]
_MONTH_LINE = re.compile(r"(\S{11})(\d{4})(0[1-9]|1[0-2])(\S{4})((?:[ \d-]{4}\d.{3}){31}) *")


def read_ghcn_fixed_width(source: Source) -> Table:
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


def read_ghcn_elements(source: Source) -> Table:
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


def read_ghcn_attributes(source: Source) -> Table:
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


# MERGED: The European Climate Assessment & Dataset's station files.


def read_ecad(source: Source) -> Table:
    """A quality code follows each value: 0 is valid, 1 suspect and 9 missing."""
    table = source.table()
    use_station(table, "STAID")
    table.station = source.stated(r"\(STAID: *(\d+)\)")
    table.missing_codes.setdefault(-9999, code_gap(-9999))
    table.value_names = []
    for values in list(table.columns):
        if quality := table.get(f"Q_{values.name}"):
            stated = source.stated(rf"^\d+-\d+ {re.escape(values.name)} *:.* in (.*)") or ""
            units = re.sub(r"\S{1,3}C$", "degC", html.unescape(stated))
            table.put(values.without(quality.among("1"), SUSPECT), as_units(units))
            table.value_names.append(values.name)
    return table


# MERGED: The Met Office's monthly station files, and its MIDAS archive in BADC-CSV.


STATION_HEADER = r"^\s*yyyy\s+mm\s+tmax\s+tmin\s+af\s+rain\b"
_STATION_UNITS = {"tmax": "degC", "tmin": "degC", "rain": "mm", "sun": "h"}
_NOT_MEASURED = re.compile(r"id|id_type|src_id|version_num|rec_st_ind|ob_.*|.*_[qj]|.*_stmp_.*")


def read_met_office_station(source: Source) -> Table:
    """A mark after a value means an estimate, or names the sensor. Remarks end some rows."""
    table = source.table(start=STATION_HEADER, rewrite=_without_marks)
    for column in list(table.columns):
        table.put(column, _STATION_UNITS.get(column.name))
    return table


def _without_marks(line: str) -> str:
    if not re.match(r"\s*\d{4}\s", line):
        return "\n" if re.match(r"\s*degC|Site closed", line, re.IGNORECASE) else line
    return re.sub(r"\s+[A-Za-z]{3}.*", "", re.sub(r"(?<=[\d-])[*#$]+", "", line))


def read_midas(source: Source) -> Table:
    """Metadata, then the table between the lines "data" and "end data"."""
    table = source.table(start=r"^\W*data\W*$")
    station = use_station(table, "src_id") or use_station(table, "id")
    date = table.get("ob_date") or table.get("ob_end_time") or table.get("ob_time")
    if date:
        table.time_column = date.name
        place = groups(column.codes for column in (station, date) if column)
        table = table.best_of_each(place, _merit(table))
        table.value_names = [c.name for c in table.columns if not _NOT_MEASURED.fullmatch(c.name)]
    units = _stated_units(source)
    days, hours = table.get("ob_day_cnt"), table.get("ob_hour_count")
    in_total = covered(table, source, days.each(plain_number, float)) if days else None
    for column in [c for c in table.columns if not _NOT_MEASURED.fullmatch(c.name)]:
        if quality := table.get(f"{column.name}_q"):
            # Of five digits, the first is 2 or 3 if accumulated, and the third 1 if suspect.
            digits = np.nan_to_num(quality.each(plain_number, float), posinf=0, neginf=0)
            column = column.without(np.isin(digits // 10_000, (2, 3)), ACCUMULATED)
            column = column.without(digits // 100 % 10 == 1, SUSPECT)
        if in_total is not None:
            column = column.without(in_total, ACCUMULATED)
        if hours and column.name.startswith("prcp"):
            column = column.without(~_is_usual(hours), gap("measured over another number of hours"))
        table.put(column, units.get(column.name))
    return table


def _merit(table: Table) -> np.ndarray:
    """Of rows for one time: that of the usual period, and then the checked version, which is 1."""
    merit = np.zeros(len(table.lines))
    if period := table.get("ob_day_cnt") or table.get("ob_hour_count"):
        merit += 2 * _is_usual(period)
    if version := table.get("version_num"):
        merit += version.among("1")
    return merit


def _is_usual(period: Column) -> np.ndarray:
    return np.asarray(period.codes == np.bincount(period.codes).argmax())


def _stated_units(source: Source) -> dict[str, str | None]:
    lines = re.findall(r"^\"?long_name[\",].*", source.head, re.MULTILINE)
    rows = [next(csv.reader([line])) for line in lines]
    return {row[1]: as_units(row[3]) for row in rows if len(row) > 3}


# MERGED: The Swedish Meteorological and Hydrological Institute's observations.
#
# Small tables about the station come first, and notes run down beside the first rows. Quality G is
# checked; Y is suspect, aggregated or not yet checked, which covers much sound data, so it is kept.


HEADER = r"^\W*(Fr\S+n )?Datum\b.*\WKvalitet\b"


def read_smhi(source: Source) -> Table:
    table = source.table(start=HEADER, rewrite=lambda line: re.sub(r"(;[A-Z]);;.*", r"\1", line))
    days = [column for column in table.columns if column.name.lower().startswith("representativ")]
    table.time_column = days[0].name if days else None
    table.value_names = []
    for quality in table.matching("Kvalitet"):
        values = table.columns[quality.position - 1]
        stated = source.stated(rf"^{re.escape(values.name)};[^;\n]*;([^;\n]+)") or ""
        table.put(values.without(quality.among("R"), FAILED), values.units or as_units(stated))
        table.value_names.append(values.name)
    return table


# MERGED: The Bureau of Meteorology's daily rain and temperature.


def read_bom(source: Source) -> Table:
    """A column says over how many days each value was measured. Quality N is only "not checked"."""
    table = source.table()
    use_station(table, "Bureau of Meteorology station number")
    table.value_names = []
    for days in list(table.columns):
        if about := re.match(
            r"(?i)period over which (rain)|days of accumulation of (\w+)", days.name
        ):
            word = (about[1] or about[2]).lower()
            lengths = days.each(plain_number, float)
            for values in table.columns:
                if values.name.lower().startswith(word):
                    # Rain is entered on its last day. An extreme of several days has no known day.
                    rows = covered(table, source, lengths) if about[1] else lengths > 1
                    reason = ACCUMULATED if about[1] else gap("measured over several days")
                    table.put(values.without(rows, reason))
                    table.value_names.append(values.name)
    if not table.value_names:
        required(table, "Rainfall amount")
    return table


# MERGED: Brazil's weather service, INMET, and the water agency's HidroWeb.


INMET_HEADER = r"^\W*Data( \(YYYY-MM-DD\))?\W+Hora \(?UTC"
HIDROWEB_HEADER = r"^\W*EstacaoCodigo\W+NivelConsistencia\W+Data\b"
_INMET_UNITS = {"Vazao": "m3/s", "Chuva": "mm", "Cota": "cm"}


def read_inmet(source: Source) -> Table:
    table = source.table(start=INMET_HEADER)
    table.missing_codes[-9999] = code_gap(-9999)
    table.station = source.stated(r"^CODIGO \(WMO\):\W+(\w+)")
    return table


def read_hidroweb(source: Source) -> Table:
    """A month to a row, with a status for each day: 3 is doubtful and, for rain, 4 accumulated.

    A month may be there both raw and checked, and a level both as readings and as daily means.
    """
    table = source.table(start=HIDROWEB_HEADER, rewrite=lambda line: line.removeprefix("//"))
    use_station(table, "EstacaoCodigo")
    if (means := table.get("MediaDiaria")) and table.get("Cota01"):
        months = len(required(table, "Data").texts)
        table = table.best_of_each(np.zeros(len(table.lines), int), means.among("1"))
        if lost := months - len(required(table, "Data").texts):
            table.remarks.append(f"{lost} months with no daily means were left out.")
    keys = [required(table, "EstacaoCodigo"), required(table, "Data")]
    level = np.nan_to_num(required(table, "NivelConsistencia").each(plain_number, float))
    table = table.best_of_each(groups(key.codes for key in keys), level)
    families = numbered_families(table.columns)
    table.value_names = []
    for name, units in _INMET_UNITS.items():
        for day in families.get(name, ()):
            if status := table.get(f"{day.name}Status"):
                day = day.without(status.among("3"), SUSPECT)
                day = day.without(status.among("4") & (name == "Chuva"), ACCUMULATED)
            table.put(day, units)
            table.value_names.append(day.name)
    table.value_names = table.value_names or None
    return table


# MERGED: The Water Survey of Canada's HYDAT, and Environment and Climate Change Canada's daily climate.


_HYDAT_UNITS = {"1": "m3/s", "2": "m"}  # by PARAM: discharge, and water level


def read_hydat(source: Source) -> Table:
    """The symbols, for ice, an estimate or part of a day, qualify values that are still sound."""
    table = source.table()
    use_station(table, "ID")
    parameter = required(table, "PARAM")
    kinds = (parameter if table.kept is None else parameter.take(table.kept)).texts
    values = [c for name in ("Value", "Flow", "Level") for c in table.matching(name)]
    for column in values if len(kinds) == len(values) == 1 else ():
        table.put(column, column.units or _HYDAT_UNITS.get(kinds[0]))
    table.value_names = [column.name for column in values] or None
    return table


def read_canadian_climate(source: Source) -> Table:
    """Flags A and F mark a total of several days, and C and L the days of unknown amount in it."""
    table = source.table()
    for column in list(table.columns):
        if flags := table.get(f"{bare_name(column.name)} flag"):
            column = column.without(flags.among("A", "F"), ACCUMULATED)
            table.put(column.without(flags.among("C", "L"), gap("whose amount is uncertain")))
    return table
