"""The Bureau of Meteorology's daily rain and temperature."""

import re

from xevmiss.io.text.agencies.format_parts import ACCUMULATED, covered, required, use_station
from xevmiss.io.text.cell_texts import gap, plain_number
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source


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
