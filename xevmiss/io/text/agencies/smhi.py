"""The Swedish Meteorological and Hydrological Institute's observations.

Small tables about the station come first, and notes run down beside the first rows. Quality G is
checked; Y is suspect, aggregated or not yet checked, which covers much sound data, so it is kept.
"""

import re

from xevmiss.io.text.agencies.format_parts import FAILED
from xevmiss.io.text.headers import as_units
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source

HEADER = r"^\W*(Fr\S+n )?Datum\b.*\WKvalitet\b"


def read(source: Source) -> Table:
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
