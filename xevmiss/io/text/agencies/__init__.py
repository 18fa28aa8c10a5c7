"""Agencies' formats, with their own flags, missing codes, units and totals of several days.

Each is recognised by a pattern in its first lines. To add one, write its reader in `weather.py`,
`water.py` or a file of its own, and add a row to `FORMATS`.
"""

import re
from collections.abc import Callable

from xevmiss.io.text.agencies import gsod, midas, water, weather
from xevmiss.io.text.source import TextSource
from xevmiss.io.text.table import Table

_GHCN_ID, _ELEMENT = r"[A-Z]{2}[A-Z0-9][A-Z0-9_-]{8}", r"[A-Z][A-Z0-9*]{3}"
_SEP = r"[\"\t,;| ]+"  # between two cells, however the file was saved
_GHCN_CELLS = (_GHCN_ID, r"[\d-]{8,10}", _ELEMENT, r"-?\d+")
_FLAGS = r"(\"?[\t,;]\"?[A-Za-z0-9 ]?){3}"
_NDBC_NAMES = "|".join(water.NDBC_COLUMNS)
# Each reader, and the pattern of its format. Patterns ignore case except inside (?-i:...).
FORMATS: dict[Callable[[TextSource], Table], str] = {
    gsod.read_gsod_op: gsod.GSOD_OP,
    gsod.read_gsod_csv: gsod.GSOD_CSV,
    weather.read_bom: r"which rainfall was measured \(days|[,;\t\"]Days of accumulation of m",
    weather.read_ghcn_fixed_width: rf"(?-i:^{_GHCN_ID}\d{{6}}{_ELEMENT}[ \d-]{{4}}\d)",
    weather.read_ghcn_elements: rf"(?-i:^\"?{_SEP.join(_GHCN_CELLS)}{_FLAGS})",
    weather.read_ghcn_attributes: (
        r"\bDATE\b.*\b[A-Z0-9]{4}[_ ]ATTRIBUTES\b|_ATTRIBUTES\b.*\bDATE\b"
    ),
    water.read_ndbc: rf"(?-i:^\W*YY(YY)?{_SEP}MM{_SEP}DD{_SEP}hh\b.*\b({_NDBC_NAMES})\b)",
    water.read_usgs_peaks: rf"^\"?agency_cd{_SEP}site_no{_SEP}peak_dt\b",
    water.read_usgs_series: rf"^\"?agency_cd{_SEP}site_no{_SEP}datetime\b",
    water.read_nrfa_maxima: r"^\[AM Values\]",
    water.read_nrfa_series: r"^\"?dataType\W+(id|units)\b",
    water.read_hydat: rf"^\W*ID{_SEP}PARAM{_SEP}.*\bDate\b",
    weather.read_canadian_climate: r"\b(Climate ID|Date/Time)\b.*\bTotal Precip Flag",
    water.read_grdc: rf"^\W*YYYY-MM-DD{_SEP}hh:mm{_SEP}(Value|Original)",
    water.read_bodc: r"^ *Number +yyyy +mm +dd +hh +mi +ssf",
    water.read_gesla: r"\A(?=(?s:.*)^# *SITE NAME)(?s:.*)^# *NULL VALUE",
    weather.read_smhi: weather.SMHI_HEADER,
    weather.read_inmet: weather.INMET_HEADER,
    water.read_hidroweb: water.HIDROWEB_HEADER,
    weather.read_met_office_station: weather.MET_OFFICE_HEADER,
    midas.read_midas: r"^\"?Conventions\W+G\W+BADC-CSV",
    weather.read_ecad: r"^\W*(STAID\W+)?SOUID\W+DATE\W+\w+\W+Q_",
}


def read_source(source: TextSource) -> Table:
    """Make a table with the first reader whose pattern matches, or else by the general rules."""
    for read, pattern in FORMATS.items():
        if re.search(pattern, source.head, re.IGNORECASE | re.MULTILINE):
            return read(source)
    return source.table()
