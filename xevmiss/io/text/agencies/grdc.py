"""The Global Runoff Data Centre's station files, whose titles declare their missing code."""

from xevmiss.io.text.cell_texts import code_gap
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source


def read(source: Source) -> Table:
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
