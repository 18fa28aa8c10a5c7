"""Brazil's weather service, INMET, and the water agency's HidroWeb."""

import numpy as np

from xevmiss.io.text.agencies.format_parts import ACCUMULATED, SUSPECT, required, use_station
from xevmiss.io.text.cell_texts import code_gap, plain_number
from xevmiss.io.text.table import Table, groups
from xevmiss.io.text.text_source import Source
from xevmiss.io.text.unfolding import numbered_families

INMET_HEADER = r"^\W*Data( \(YYYY-MM-DD\))?\W+Hora \(?UTC"
HIDROWEB_HEADER = r"^\W*EstacaoCodigo\W+NivelConsistencia\W+Data\b"
_UNITS = {"Vazao": "m3/s", "Chuva": "mm", "Cota": "cm"}


def read_inmet(source: Source) -> Table:
    table = source.table(start=INMET_HEADER)
    table.missing_codes[-9999] = code_gap(-9999)
    table.station = source.stated(r"^CODIGO \(WMO\):\W+(\w+)")
    return table


def read_hidroweb(source: Source) -> Table:
    """A month to a row, with a status for each day: 3 is doubtful and, for rain, 4 accumulated.

    A month may be there both raw and checked, and a level both as readings and as daily means.
    """
    table = source.table(start=HIDROWEB_HEADER, rewrite=lambda line: line.removeprefix("//"))
    use_station(table, "EstacaoCodigo")
    if (means := table.get("MediaDiaria")) and table.get("Cota01"):
        months = len(required(table, "Data").texts)
        table = table.best_of_each(np.zeros(len(table.lines), int), means.among("1"))
        if lost := months - len(required(table, "Data").texts):
            table.remarks.append(f"{lost} months with no daily means were left out.")
    keys = [required(table, "EstacaoCodigo"), required(table, "Data")]
    level = np.nan_to_num(required(table, "NivelConsistencia").each(plain_number, float))
    table = table.best_of_each(groups(key.codes for key in keys), level)
    families = numbered_families(table.columns)
    table.value_names = []
    for name, units in _UNITS.items():
        for day in families.get(name, ()):
            if status := table.get(f"{day.name}Status"):
                day = day.without(status.among("3"), SUSPECT)
                day = day.without(status.among("4") & (name == "Chuva"), ACCUMULATED)
            table.put(day, units)
            table.value_names.append(day.name)
    table.value_names = table.value_names or None
    return table
