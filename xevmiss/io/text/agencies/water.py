"""Files of rivers, tides and buoys: USGS, NRFA, GRDC, HYDAT, HidroWeb, BODC, GESLA and NDBC."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.io.text.cells import TableError, as_units, code_gap, gap, is_missing, plain_number
from xevmiss.io.text.numbers import without_texts
from xevmiss.io.text.source import WATER_YEARS, Source, required, times_of, use_station
from xevmiss.io.text.table import Column, Row, Table, joined

# MERGED: The US Geological Survey's files: daily or instantaneous values, and annual peaks.


DISCHARGE = "00060"
_UNITS = {DISCHARGE: "ft3/s", "00065": "ft", "00010": "degC", "00045": "inch", "72019": "ft"}
_HOURS_BEHIND = {"AST": 4, "EDT": 4, "EST": 5, "CDT": 5, "CST": 6, "MDT": 6, "MST": 7, "PDT": 7}
_HOURS_BEHIND |= {"PST": 8, "AKDT": 8, "AKST": 9, "HST": 10, "UTC": 0, "GMT": 0}


def _by_site(table: Table) -> Table:
    use_station(table, "site_no")
    if table.delimiter == "\t":  # empty cells at the end of a row may be left off
        table.widths = table.widths.clip(min=len(table.columns))
    return table


def read_usgs_series(source: Source) -> Table:
    """A word in place of a value, such as Ice or Eqp, says why there is none."""
    table = _by_site(source.table())
    date, zone = required(table, "datetime"), table.get("tz_cd")
    if zone and set(zone.texts) <= _HOURS_BEHIND.keys() and not source.hints.date_format:
        offsets = zone.rewritten(lambda name: f"-{_HOURS_BEHIND[name]:02}:00")
        table.put(replace(joined([date, offsets], "{}{}"), header=date.header))
    table.time_column, table.value_names = date.name, []
    table.missing_codes[-999999] = code_gap(-999999)
    for column in table.columns[date.position + 1 :]:
        if not column.name.endswith("_cd"):
            parameter = [*column.name.split("_"), ""][1]
            if parameter == DISCHARGE:  # As gaps, dry days would be lost to the low flows.
                column = column.rewritten(lambda text: "0" if text in ("Dry", "ZFl") else text)
            table.put(column.rewritten(_word_as_gap), _UNITS.get(parameter))
            table.value_names.append(column.name)
    return table


def _word_as_gap(text: str) -> str:
    is_word = re.fullmatch(r"[A-Za-z*]{1,12}", text) and not is_missing(text)
    return gap(f"marked {text!r}") if is_word else text


def read_usgs_peaks(source: Source) -> Table:
    """One peak for each water year, with codes that say how it was found."""
    table = _by_site(source.table(rewrite=_with_whole_date))
    table.time_column, table.attrs = required(table, "peak_dt").name, WATER_YEARS
    table.value_names = ["peak_va", "gage_ht"]
    if clock := table.get("peak_tm"):
        table.put(clock.rewritten(lambda _: ""))
    codes = table.get("peak_cd")
    for name, units in (("peak_va", "ft3/s"), ("gage_ht", "ft")):
        if column := table.get(name):
            table.put(_systematic(column, codes) if codes else column, units)
    if codes and (count := codes.each(lambda text: bool({"4", "8"} & set(text))).sum()):
        table.remarks.append(
            f"{count} peaks are only bounds (peak_cd 4 or 8), and were read as exact. To fit them "
            "as bounds, give them to xevmiss.from_blocks as upper= (4) or lower= (8)."
        )
    return table


def _systematic(peaks: Column, codes: Column) -> Column:
    """A flood that was recorded because it was large is no fair sample of a year."""
    for code, reason in {
        "7": "that are historic peaks, outside the gauged years (peak_cd 7)",
        "O": "from outside the gauged years (peak_cd O)",
        "3": "caused by a dam's failure (peak_cd 3)",
    }.items():
        peaks = peaks.without(codes.among(*(t for t in codes.texts if code in t)), gap(reason))
    return peaks


def _with_whole_date(line: str) -> str:
    """An unknown month or day is written as 00."""
    return re.sub(r"\b(\d{4}-\d\d)-00\b", r"\1-01", re.sub(r"\b(\d{4})-00-00\b", r"\1-01-01", line))


# MERGED: The UK's National River Flow Archive: annual maxima for WINFAP, and daily series.


_FLAG = re.compile(r'^([^,]*,[^,]*),"?[A-Z]{1,2}"? *$')
_DAY_STARTS = np.timedelta64(9, "h")


def read_nrfa_maxima(source: Source) -> Table:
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


def read_nrfa_series(source: Source) -> Table:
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


# MERGED: The Global Runoff Data Centre's station files, whose titles declare their missing code.


def read_grdc(source: Source) -> Table:
    table = source.table()
    table.decimal = "."
    table.missing_codes.setdefault(-999, code_gap(-999))
    table.station = source.stated(r"^\W*GRDC-No\.:\s*(\d+)")
    # The cube's sign differs from one code page to another.
    units = "m3/s" if source.stated(r"^\W*Unit.*:\s*(m\S{1,3}/s)") else None
    values = [c for name in ("Value", "Original", "Calculated") for c in table.matching(name)]
    for column in values:
        table.put(column, units)
    table.value_names = [column.name for column in values]
    return table


# MERGED: Tide gauges: the British Oceanographic Data Centre's files, and those of GESLA.


_BODC_GAPS = {"N": gap("flagged N, for null"), "M": gap("flagged M, for improbable")}


def read_bodc(source: Source) -> Table:
    """A header of two lines. A letter after a value is its flag; T, for interpolated, is kept."""
    names = (source.stated(r"^ *Cycle +Date +Time +(.*)") or "").split()
    table = source.table_of(["Date", *names], _cycles(source))
    table.station = source.stated(r"^Port: *(\S+)")
    table.missing_codes[-99] = code_gap(-99)
    for column in table.columns[1:]:
        is_level = column.name.startswith(("ASLV", "Residual"))
        table.put(column.rewritten(_unflagged), "m" if is_level else None)
    return table


def _cycles(source: Source) -> Iterator[Row]:
    has_begun = False
    for number, line in enumerate(source.lines(), 1):
        cells = line.replace(")", " ", 1).split()
        if has_begun and len(cells) > 2 and cells[0].isdigit():
            yield number, [f"{cells[1]} {cells[2].replace('.', ':', 2)}", *cells[3:]]
        elif has_begun:
            yield number, [line]
        has_begun = has_begun or cells[:2] == ["Number", "yyyy"]


def _unflagged(text: str) -> str:
    if re.fullmatch(r"-?[\d.]+[NMT]", text):
        return _BODC_GAPS.get(text[-1], text[:-1])
    return text


def read_gesla(source: Source) -> Table:
    """Date, time, level in metres, a quality flag, and last a flag that says whether to use it."""
    table = source.table(start=r"^\s*[^#\s]")
    if len(table.columns) < 5 or any(column.header for column in table.columns):
        return table
    level, use = table.columns[2], table.columns[-1]
    null = plain_number(source.stated(r"^# *NULL VALUE +(\S+)") or "")
    is_null = level.each(plain_number, float) == null
    level = level.without(is_null, code_gap(null, expected=True))
    # Where the caller chose the rows, they are counted as such.
    kept = True if table.kept is None else table.kept
    table.put(level.without(use.among("0") & kept, gap("flagged as not for use")), "m")
    table.value_names = [level.name]
    return table


# MERGED: The buoys of NOAA's National Data Buoy Center.
#
# Recent files write MM for a missing value. The archive fills the field with nines, so the code
# differs by column: 99 is a wave height that is missing, and a direction that is not.


_KINDS = {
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
COLUMNS = {name: kind for names, kind in _KINDS.items() for name in names.split()}


def read_ndbc(source: Source) -> Table:
    table = source.table(rewrite=_with_century)
    for column in list(table.columns):
        code, units = COLUMNS.get(column.name, (None, None))
        if code:
            column = column.without(column.each(plain_number, float) == code, code_gap(code))
        if column.position > 3:
            table.put(without_texts(column, ["MM"]), column.units or units)
    return table


def _with_century(line: str) -> str:
    """Years had two digits until 1998."""
    return "19" + line if re.match(r"[7-9]\d\W", line) else line
