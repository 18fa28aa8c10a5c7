"""Tide gauges: the British Oceanographic Data Centre's files, and those of GESLA."""

import re
from collections.abc import Iterator

from xevmiss.io.text.cell_texts import code_gap, gap, plain_number
from xevmiss.io.text.table import Row, Table
from xevmiss.io.text.text_source import Source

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
