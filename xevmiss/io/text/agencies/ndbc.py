"""The buoys of NOAA's National Data Buoy Center.

Recent files write MM for a missing value. The archive fills the field with nines, so the code
differs by column: 99 is a wave height that is missing, and a direction that is not.
"""

import re

from xevmiss.io.text.cell_texts import code_gap, plain_number
from xevmiss.io.text.made_missing import without_texts
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source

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


def read(source: Source) -> Table:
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
