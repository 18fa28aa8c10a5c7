"""The European Climate Assessment & Dataset's station files."""

import html
import re

from xevmiss.io.text.agencies.format_parts import SUSPECT, use_station
from xevmiss.io.text.cell_texts import code_gap
from xevmiss.io.text.headers import as_units
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source


def read(source: Source) -> Table:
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
