"""Formats that have a meaning of their own: flags, totals of several days, missing codes, units.

Each is known by a pattern in its first lines. To add one, write its reader and a row here.
"""

import re
from collections.abc import Callable

from xevmiss.io.text.agencies import water, weather
from xevmiss.io.text.source import Source
from xevmiss.io.text.table import Table

_GHCN_ID, _ELEMENT = r"[A-Z]{2}[A-Z0-9][A-Z0-9_-]{8}", r"[A-Z][A-Z0-9*]{3}"
_GAP = r"[\"\t,;| ]+"  # between two cells, however the file was saved
_GHCN_CELLS = (_GHCN_ID, r"[\d-]{8,10}", _ELEMENT, r"-?\d+")
_FLAGS = r"(\"?[\t,;]\"?[A-Za-z0-9 ]?){3}"
FORMATS: dict[str, Callable[[Source], Table]] = {
    r"which rainfall was measured \(days|[,;\t\"]Days of accumulation of m": weather.read_bom,
    rf"(?-i:^{_GHCN_ID}\d{{6}}{_ELEMENT}[ \d-]{{4}}\d)": weather.read_ghcn_fixed_width,
    rf"(?-i:^\"?{_GAP.join(_GHCN_CELLS)}{_FLAGS})": weather.read_ghcn_elements,
    r"\bDATE\b.*\b[A-Z0-9]{4}[_ ]ATTRIBUTES\b|_ATTRIBUTES\b.*\bDATE\b": weather.read_ghcn_attributes,
    rf"(?-i:^\W*YY(YY)?{_GAP}MM{_GAP}DD{_GAP}hh\b.*\b({'|'.join(water.COLUMNS)})\b)": water.read_ndbc,
    rf"^\"?agency_cd{_GAP}site_no{_GAP}peak_dt\b": water.read_usgs_peaks,
    rf"^\"?agency_cd{_GAP}site_no{_GAP}datetime\b": water.read_usgs_series,
    r"^\[AM Values\]": water.read_nrfa_maxima,
    r"^\"?dataType\W+(id|units)\b": water.read_nrfa_series,
    rf"^\W*ID{_GAP}PARAM{_GAP}.*\bDate\b": weather.read_hydat,
    r"\bClimate ID\b.*\bTotal Precip Flag|\bDate/Time\b.*\bTotal Precip Flag": weather.read_canadian_climate,
    rf"^\W*YYYY-MM-DD{_GAP}hh:mm{_GAP}(Value|Original)": water.read_grdc,
    r"^ *Number +yyyy +mm +dd +hh +mi +ssf": water.read_bodc,
    r"\A(?=(?s:.*)^# *SITE NAME)(?s:.*)^# *NULL VALUE": water.read_gesla,
    weather.HEADER: weather.read_smhi,
    weather.INMET_HEADER: weather.read_inmet,
    weather.HIDROWEB_HEADER: weather.read_hidroweb,
    weather.STATION_HEADER: weather.read_met_office_station,
    r"^\"?Conventions\W+G\W+BADC-CSV": weather.read_midas,
    r"^\W*(STAID\W+)?SOUID\W+DATE\W+\w+\W+Q_": weather.read_ecad,
}


def read_source(source: Source) -> Table:
    for pattern, read in FORMATS.items():
        if re.search(pattern, source.head, re.IGNORECASE | re.MULTILINE):
            return read(source)
    return source.table()
