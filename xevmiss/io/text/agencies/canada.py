"""The Water Survey of Canada's HYDAT, and Environment and Climate Change Canada's daily climate."""

from xevmiss.io.text.agencies.format_parts import ACCUMULATED, required, use_station
from xevmiss.io.text.cell_texts import gap
from xevmiss.io.text.headers import bare_name
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source

_UNITS = {"1": "m3/s", "2": "m"}  # by PARAM: discharge, and water level


def read_hydat(source: Source) -> Table:
    """The symbols, for ice, an estimate or part of a day, qualify values that are still sound."""
    table = source.table()
    use_station(table, "ID")
    parameter = required(table, "PARAM")
    kinds = (parameter if table.kept is None else parameter.take(table.kept)).texts
    values = [c for name in ("Value", "Flow", "Level") for c in table.matching(name)]
    for column in values if len(kinds) == len(values) == 1 else ():
        table.put(column, column.units or _UNITS.get(kinds[0]))
    table.value_names = [column.name for column in values] or None
    return table


def read_climate(source: Source) -> Table:
    """Flags A and F mark a total of several days, and C and L the days of unknown amount in it."""
    table = source.table()
    for column in list(table.columns):
        if flags := table.get(f"{bare_name(column.name)} flag"):
            column = column.without(flags.among("A", "F"), ACCUMULATED)
            table.put(column.without(flags.among("C", "L"), gap("whose amount is uncertain")))
    return table
