"""The US Geological Survey's files: daily or instantaneous values, and annual peaks."""

import re
from dataclasses import replace

from xevmiss.io.text.agencies.format_parts import WATER_YEARS, required, use_station
from xevmiss.io.text.cell_texts import code_gap, gap, is_missing
from xevmiss.io.text.table import Column, Table, joined
from xevmiss.io.text.text_source import Source

DISCHARGE = "00060"
_UNITS = {DISCHARGE: "ft3/s", "00065": "ft", "00010": "degC", "00045": "inch", "72019": "ft"}
_HOURS_BEHIND = {"AST": 4, "EDT": 4, "EST": 5, "CDT": 5, "CST": 6, "MDT": 6, "MST": 7, "PDT": 7}
_HOURS_BEHIND |= {"PST": 8, "AKDT": 8, "AKST": 9, "HST": 10, "UTC": 0, "GMT": 0}


def _by_site(table: Table) -> Table:
    use_station(table, "site_no")
    if table.delimiter == "\t":  # empty cells at the end of a row may be left off
        table.widths = table.widths.clip(min=len(table.columns))
    return table


def read_series(source: Source) -> Table:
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


def read_peaks(source: Source) -> Table:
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
