"""The Met Office's monthly station files, and its MIDAS archive in BADC-CSV."""

import csv
import re

import numpy as np

from xevmiss.io.text.agencies.format_parts import ACCUMULATED, SUSPECT, covered, use_station
from xevmiss.io.text.cell_texts import gap, plain_number
from xevmiss.io.text.headers import as_units
from xevmiss.io.text.table import Column, Table, groups
from xevmiss.io.text.text_source import Source

STATION_HEADER = r"^\s*yyyy\s+mm\s+tmax\s+tmin\s+af\s+rain\b"
_STATION_UNITS = {"tmax": "degC", "tmin": "degC", "rain": "mm", "sun": "h"}
_NOT_MEASURED = re.compile(r"id|id_type|src_id|version_num|rec_st_ind|ob_.*|.*_[qj]|.*_stmp_.*")


def read_station(source: Source) -> Table:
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
