"""Formats that have a meaning of their own: flags, totals of several days, missing codes, units.

Each is known by a pattern in its first lines. To add one, write its reader and a row here.
"""

import re
from collections.abc import Callable

from xevmiss.io.text.agencies import (
    australia,
    brazil,
    canada,
    ecad,
    ghcn,
    grdc,
    met_office,
    ndbc,
    nrfa,
    sea_level,
    smhi,
    usgs,
)
from xevmiss.io.text.table import Table
from xevmiss.io.text.text_source import Source

_GHCN_ID, _ELEMENT = r"[A-Z]{2}[A-Z0-9][A-Z0-9_-]{8}", r"[A-Z][A-Z0-9*]{3}"
_GAP = r"[\"\t,;| ]+"  # between two cells, however the file was saved
_GHCN_CELLS = (_GHCN_ID, r"[\d-]{8,10}", _ELEMENT, r"-?\d+")
_FLAGS = r"(\"?[\t,;]\"?[A-Za-z0-9 ]?){3}"
FORMATS: dict[str, Callable[[Source], Table]] = {
    r"which rainfall was measured \(days|[,;\t\"]Days of accumulation of m": australia.read_bom,
    rf"(?-i:^{_GHCN_ID}\d{{6}}{_ELEMENT}[ \d-]{{4}}\d)": ghcn.read_fixed_width,
    rf"(?-i:^\"?{_GAP.join(_GHCN_CELLS)}{_FLAGS})": ghcn.read_elements,
    r"\bDATE\b.*\b[A-Z0-9]{4}[_ ]ATTRIBUTES\b|_ATTRIBUTES\b.*\bDATE\b": ghcn.read_attributes,
    rf"(?-i:^\W*YY(YY)?{_GAP}MM{_GAP}DD{_GAP}hh\b.*\b({'|'.join(ndbc.COLUMNS)})\b)": ndbc.read,
    rf"^\"?agency_cd{_GAP}site_no{_GAP}peak_dt\b": usgs.read_peaks,
    rf"^\"?agency_cd{_GAP}site_no{_GAP}datetime\b": usgs.read_series,
    r"^\[AM Values\]": nrfa.read_maxima,
    r"^\"?dataType\W+(id|units)\b": nrfa.read_series,
    rf"^\W*ID{_GAP}PARAM{_GAP}.*\bDate\b": canada.read_hydat,
    r"\bClimate ID\b.*\bTotal Precip Flag|\bDate/Time\b.*\bTotal Precip Flag": canada.read_climate,
    rf"^\W*YYYY-MM-DD{_GAP}hh:mm{_GAP}(Value|Original)": grdc.read,
    r"^ *Number +yyyy +mm +dd +hh +mi +ssf": sea_level.read_bodc,
    r"\A(?=(?s:.*)^# *SITE NAME)(?s:.*)^# *NULL VALUE": sea_level.read_gesla,
    smhi.HEADER: smhi.read,
    brazil.INMET_HEADER: brazil.read_inmet,
    brazil.HIDROWEB_HEADER: brazil.read_hidroweb,
    met_office.STATION_HEADER: met_office.read_station,
    r"^\"?Conventions\W+G\W+BADC-CSV": met_office.read_midas,
    r"^\W*(STAID\W+)?SOUID\W+DATE\W+\w+\W+Q_": ecad.read,
}


def read_source(source: Source) -> Table:
    for pattern, read in FORMATS.items():
        if re.search(pattern, source.head, re.IGNORECASE | re.MULTILINE):
            return read(source)
    return source.table()
