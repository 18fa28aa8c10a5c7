"""Files of rivers, tides and buoys: USGS, NRFA, GRDC, BODC, GESLA, NDBC, HYDAT and HidroWeb.

Each reader sets the units and the station, and makes gaps of missing codes and rejected values.
Files of annual peaks also say that their years are water years, which start in October.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.io.text.cells import (
    TableError,
    as_units,
    code_gap,
    gap,
    is_missing,
    plain_number,
    quote_all,
)
from xevmiss.io.text.numbers import mask_texts
from xevmiss.io.text.reshape import numbered_families
from xevmiss.io.text.source import (
    ACCUMULATED,
    MIXED_TIMES,
    SUSPECT,
    WATER_YEARS,
    TextSource,
    require_column,
    times_of,
    use_station,
)
from xevmiss.io.text.table import Column, NumberedRow, Table, group_rows, join_columns

# The US Geological Survey (USGS)


DISCHARGE = "00060"  # The USGS names each quantity by a parameter code.
_USGS_UNITS = {DISCHARGE: "ft3/s", "00065": "ft", "00010": "degC", "00045": "inch", "72019": "ft"}
_HOURS_BEHIND = {"AST": 4, "EDT": 4, "EST": 5, "CDT": 5, "CST": 6, "MDT": 6, "MST": 7, "PDT": 7}
_HOURS_BEHIND |= {"PST": 8, "AKDT": 8, "AKST": 9, "HST": 10, "UTC": 0, "GMT": 0}


def _group_by_site(table: Table) -> Table:
    use_station(table, "site_no")
    if table.delimiter == "\t":  # empty cells at the end of a row may be left off
        table.widths = table.widths.clip(min=len(table.columns))
    return table


def read_usgs_series(source: TextSource) -> Table:
    """Read daily or instantaneous values. A word such as Ice or Eqp says why one is missing."""
    table = _group_by_site(source.table())
    date, zone = require_column(table, "datetime"), table.get("tz_cd")
    if zone and set(zone.texts) <= _HOURS_BEHIND.keys() and not source.hints.date_format:
        offsets = zone.map_texts(lambda name: f"-{_HOURS_BEHIND[name]:02}:00")
        table.put(replace(join_columns([date, offsets], "{}{}"), header=date.header))
    table.time_column = date.name
    table.value_names = []
    table.missing_codes[-999999] = code_gap(-999999)
    for column in table.columns[date.position + 1 :]:
        if not column.name.endswith("_cd"):
            parameter = [*column.name.split("_"), ""][1]
            if parameter == DISCHARGE:  # As gaps, dry days would be lost to the low flows.
                column = column.map_texts(lambda text: "0" if text in ("Dry", "ZFl") else text)
            table.put(column.map_texts(_word_as_gap), _USGS_UNITS.get(parameter))
            table.value_names.append(column.name)
    return table


def _word_as_gap(text: str) -> str:
    is_word = re.fullmatch(r"[A-Za-z*]{1,12}", text) and not is_missing(text)
    return gap(f"marked {text!r}") if is_word else text


def read_usgs_peaks(source: TextSource) -> Table:
    """Read the peak of each water year, with the codes that say how it was found."""
    table = _group_by_site(source.table(rewrite=_with_whole_date))
    table.time_column = require_column(table, "peak_dt").name
    table.attrs = WATER_YEARS
    table.value_names = ["peak_va", "gage_ht"]
    if clock := table.get("peak_tm"):
        table.put(clock.map_texts(lambda _: ""))
    codes = table.get("peak_cd")
    for name, units in (("peak_va", "ft3/s"), ("gage_ht", "ft")):
        if column := table.get(name):
            table.put(_systematic_peaks(column, codes) if codes else column, units)
    if codes and (count := codes.apply(lambda text: bool({"4", "8"} & set(text))).sum()):
        table.remarks.append(
            f"{count} peaks are only bounds (peak_cd 4 or 8), and were read as exact. To fit them "
            "as bounds, give them to xevmiss.from_blocks as upper= (4) or lower= (8)."
        )
    return table


def _systematic_peaks(peaks: Column, codes: Column) -> Column:
    """Make gaps of the peaks that are no fair sample of their year.

    A historic flood, for example, was recorded only because it was large.
    """
    for code, reason in {
        "7": "that are historic peaks, outside the gauged years (peak_cd 7)",
        "O": "from outside the gauged years (peak_cd O)",
        "3": "caused by a dam's failure (peak_cd 3)",
    }.items():
        peaks = peaks.with_gaps(codes.isin(*(t for t in codes.texts if code in t)), gap(reason))
    return peaks


def _with_whole_date(line: str) -> str:
    """Replace an unknown month or day, which is written as 00, with 01."""
    return re.sub(r"\b(\d{4}-\d\d)-00\b", r"\1-01", re.sub(r"\b(\d{4})-00-00\b", r"\1-01-01", line))


# The UK's National River Flow Archive (NRFA)


_NRFA_FLAG = re.compile(r'^([^,]*,[^,]*),"?[A-Z]{1,2}"? *$')
_DAY_STARTS = np.timedelta64(9, "h")


def read_nrfa_maxima(source: TextSource) -> Table:
    """Read annual maxima for WINFAP: a date, a flow and a stage for each water year."""
    sections = nrfa_sections(source)
    rows = sections["am values"]
    table = source.table_of(["", "", ""], rows)
    table.station = next((cells[0] for _, cells in sections["station number"]), None)
    table.missing_codes |= {code: code_gap(code) for code in (-9999, -9999.999)}
    month = source.search(r"^Year Type,Water Year,(\w{3})") or "Oct"
    if month.lower() != "oct" or source.search(r"^Year Type,(Calendar)"):
        raise TableError("its years do not start in October. Save its values as a table of years.")
    table.attrs = WATER_YEARS
    times = _in_own_water_year(times_of(table, source))
    table.time = xr.Variable("time", times)
    table.value_names = ["column_2", "column_3"]
    years = water_years(times)
    rejected = np.zeros(len(times), bool)
    for line, cells in sections["am rejected"]:
        ends = list(filter(None, cells))
        if len(ends) % 2 or not all(re.fullmatch(r"[0-9]{4}", end) for end in ends):
            raise TableError(f"line {line} is not a first and a last rejected year. Correct it.")
        for first, last in zip(ends[::2], ends[1::2], strict=True):
            rejected |= (years >= int(first)) & (years <= int(last))
    for column, units in zip(table.columns[1:], ("m3/s", "m"), strict=True):
        table.put(column.with_gaps(rejected, gap("in years that the archive rejects")), units)
    table.widths = np.maximum(table.widths, 3)  # the stage may be left out
    return table


def nrfa_sections(source: TextSource) -> dict[str, list[NumberedRow]]:
    """The rows under each heading in square brackets, by heading."""
    sections: dict[str, list[NumberedRow]] = defaultdict(list)
    name = "end"
    for number, line in enumerate(source.lines(), 1):
        if heading := re.match(r"\s*\[(.*)\]", line):
            name = heading[1].lower()
        elif line.strip():
            sections[name].append((number, [cell.strip() for cell in line.split(",")]))
    return sections


def water_years(times: np.ndarray) -> np.ndarray:
    """The water year of each time, named by the calendar year in which it starts."""
    return (times.astype("M8[M]").view(np.int64) - 9) // 12 + 1970


def _in_own_water_year(times: np.ndarray) -> np.ndarray:
    """Date a peak early on 1 October as 30 September, since the water year turns at 09:00.

    Older files give no time of day. In those, such a peak shows as one of two in a year that
    follows a year with none.
    """
    days, years = times.astype("M8[D]"), water_years(times)
    is_first_day = water_years(days - 1) < years
    has_clock = (times != days).any()
    is_shared = np.array([np.count_nonzero(years == year) > 1 for year in years], bool)
    is_early = times - days < _DAY_STARTS if has_clock else is_shared
    moves = is_first_day & is_early & ~np.isin(years - 1, years)
    return np.where(moves, times - np.timedelta64(1, "D"), times)


def read_nrfa_series(source: TextSource) -> Table:
    """Read a daily series: titles of three cells, no header, and rows that may end in a flag."""
    table = source.table(start=r"^\W*\d+[-/]\d", rewrite=partial(_NRFA_FLAG.sub, r"\1"))
    name = source.search(r"^\W*dataType\W+id\W+([\w-]+)")
    units = as_units(source.search(r"^\W*dataType\W+units[\",;\t]+([^\",;\t\n]+)") or "")
    values = table.columns[1]
    table.put(replace(values, header=values.header or name or ""), units)
    table.station = source.search(r"^\W*station\W+id\W+(\w+)")
    table.value_names = [table.columns[1].name]
    table.widths = np.maximum(table.widths, len(table.columns))
    return table


# The Global Runoff Data Centre (GRDC)


def read_grdc(source: TextSource) -> Table:
    """Read a station file, whose titles declare its missing code."""
    table = source.table()
    table.decimal = "."
    table.missing_codes.setdefault(-999, code_gap(-999))
    table.station = source.search(r"^\W*GRDC-No\.:\s*(\d+)")
    # The superscript 3 is spelt differently in each code page.
    units = "m3/s" if source.search(r"^\W*Unit.*:\s*(m\S{1,3}/s)") else None
    values = [c for name in ("Value", "Original", "Calculated") for c in table.columns_named(name)]
    for column in values:
        table.put(column, units)
    table.value_names = [column.name for column in values]
    return table


# Tide gauges: the British Oceanographic Data Centre (BODC), and GESLA


_BODC_GAPS = {"N": gap("flagged N, for null"), "M": gap("flagged M, for improbable")}


def read_bodc(source: TextSource) -> Table:
    """Read a tide gauge. A letter after a value is its flag; T, for interpolated, is kept."""
    names = (source.search(r"^ *Cycle +Date +Time +(.*)") or "").split()
    table = source.table_of(["Date", *names], _bodc_rows(source))
    table.station = source.search(r"^Port: *(\S+)")
    table.missing_codes[-99] = code_gap(-99)
    for column in table.columns[1:]:
        is_level = column.name.startswith(("ASLV", "Residual"))
        table.put(column.map_texts(_apply_bodc_flag), "m" if is_level else None)
    return table


def _bodc_rows(source: TextSource) -> Iterator[NumberedRow]:
    has_begun = False
    for number, line in enumerate(source.lines(), 1):
        cells = line.replace(")", " ", 1).split()
        if has_begun and len(cells) > 2 and cells[0].isdigit():
            yield number, [f"{cells[1]} {cells[2].replace('.', ':', 2)}", *cells[3:]]
        elif has_begun:
            yield number, [line]
        has_begun = has_begun or cells[:2] == ["Number", "yyyy"]


def _apply_bodc_flag(text: str) -> str:
    if re.fullmatch(r"-?[\d.]+[NMT]", text):
        return _BODC_GAPS.get(text[-1], text[:-1])
    return text


def read_gesla(source: TextSource) -> Table:
    """Read rows of date, time, level in metres, quality flag, and a last flag for use or not."""
    table = source.table(start=r"^\s*[^#\s]")
    if len(table.columns) < 5 or any(column.header for column in table.columns):
        return table
    level, use = table.columns[2], table.columns[-1]
    null = plain_number(source.search(r"^# *NULL VALUE +(\S+)") or "")
    is_null = level.apply(plain_number, float) == null
    level = level.with_gaps(is_null, code_gap(null, expected=True))
    # Rows that `where=` leaves out are counted under that reason, and not under this flag.
    kept = True if table.kept is None else table.kept
    table.put(level.with_gaps(use.isin("0") & kept, gap("flagged as not for use")), "m")
    table.value_names = [level.name]
    return table


# NOAA's National Data Buoy Center (NDBC)


# The missing code and the units of each column
_NDBC_KINDS = {
    "WDIR WD MWD GDR": (999, "degree"),
    "WSPD GST": (99, "m/s"),
    "WVHT SwH WWH": (99, "m"),
    "DPD APD SwP WWP": (99, "s"),
    "PRES BAR": (9999, "hPa"),
    "PTDY": (99, "hPa"),
    "ATMP WTMP DEWP": (999, "degC"),
    "VIS": (99, None),
    "TIDE": (99, "ft"),
    "GTIME": (9999, None),
}
NDBC_COLUMNS = {name: kind for names, kind in _NDBC_KINDS.items() for name in names.split()}


def read_ndbc(source: TextSource) -> Table:
    """Read a buoy's file.

    Recent files write MM for a missing value. The archive fills the field with nines, so the code
    differs by column: 99 is a missing wave height, but a real direction.
    """
    table = source.table(rewrite=_with_century)
    table.attrs = MIXED_TIMES
    for column in list(table.columns):
        code, units = NDBC_COLUMNS.get(column.name, (None, None))
        if code:
            column = column.with_gaps(column.apply(plain_number, float) == code, code_gap(code))
        if column.position > 3:
            table.put(mask_texts(column, ["MM"]), column.units or units)
    return table


def _with_century(line: str) -> str:
    """Write the year in full. It had two digits until 1998."""
    return "19" + line if re.match(r"[7-9]\d\W", line) else line


# Canada's HYDAT and Brazil's HidroWeb


_HYDAT_UNITS = {"1": "m3/s", "2": "m"}  # by PARAM: discharge, and water level


def read_hydat(source: TextSource) -> Table:
    """Read flows or levels. Those marked as ice, an estimate or part of a day are still sound."""
    table = source.table()
    use_station(table, "ID")
    parameter = require_column(table, "PARAM")
    kinds = (parameter if table.kept is None else parameter.take(table.kept)).texts
    if len(kinds) > 1 and not source.hints.station_column:
        raise TableError(
            "it holds both flows (PARAM 1) and levels (PARAM 2). To keep one, give where= the "
            f"column 'PARAM' and one of {quote_all(kinds, 4)}."
        )
    values = [c for name in ("Value", "Flow", "Level") for c in table.columns_named(name)]
    if len(kinds) == len(values) == 1:
        table.put(values[0], values[0].units or _HYDAT_UNITS.get(kinds[0]))
    table.value_names = [column.name for column in values] or None
    return table


HIDROWEB_HEADER = r"^\W*EstacaoCodigo\W+NivelConsistencia\W+Data\b"
_HIDROWEB_UNITS = {"Vazao": "m3/s", "Chuva": "mm", "Cota": "cm"}


def read_hidroweb(source: TextSource) -> Table:
    """Read a month to a row, with a status for each day: 3 is doubtful, 4 accumulated rain.

    A month may be there both raw and checked, and a level both as readings and as daily means. The
    checked rows and the daily means are used.
    """
    table = source.table(start=HIDROWEB_HEADER, rewrite=lambda line: line.removeprefix("//"))
    use_station(table, "EstacaoCodigo")
    if (means := table.get("MediaDiaria")) and table.get("Cota01"):
        months = len(require_column(table, "Data").texts)
        table = table.best_rows(np.zeros(len(table.lines), int), means.isin("1"))
        if lost := months - len(require_column(table, "Data").texts):
            table.remarks.append(f"{lost} months with no daily means were left out.")
    keys = [require_column(table, "EstacaoCodigo"), require_column(table, "Data")]
    level = np.nan_to_num(require_column(table, "NivelConsistencia").apply(plain_number, float))
    table = table.best_rows(group_rows(key.codes for key in keys), level)
    families = numbered_families(table.columns)
    table.value_names = []
    for name, units in _HIDROWEB_UNITS.items():
        for day in families.get(name, ()):
            if status := table.get(f"{day.name}Status"):
                day = day.with_gaps(status.isin("3"), SUSPECT)
                if name == "Chuva":
                    day = day.with_gaps(status.isin("4"), ACCUMULATED)
            table.put(day, units)
            table.value_names.append(day.name)
    table.value_names = table.value_names or None
    return table
