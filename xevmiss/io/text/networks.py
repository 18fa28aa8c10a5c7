"""The stations of a long table: ids that were typed in two ways, and the columns of places."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.matching import STATION_DRIFT_DEGREES, alike_ids, respelling_notes
from xevmiss.core.messages import warn
from xevmiss.core.places import longitude_difference, named_angle
from xevmiss.io.text.cells import plain_name, plain_number, quote, quote_all
from xevmiss.io.text.table import Column, Table

# These place a station too, if each station has one value. A height may also be that of waves.
OTHER_PLACE_NAMES = re.compile(
    r"[xyz]|(east|north)ing|(station_)?(elev(ation)?|alt(itude)?|height)"
)


def merge_spellings(station: Column, times: np.ndarray) -> Column:
    """Give one id to those that differ only in case or spacing, and say so.

    Two that both have a row for the same time may be two stations, and stay apart.
    """
    merged: list[list[str]] = []
    apart: list[list[str]] = []
    for group in alike_ids(station.texts):
        own_times = [np.unique(times[station.isin(text)]) for text in group]
        is_one = pd.Index(np.concatenate(own_times)).is_unique
        (merged if is_one else apart).append(group)
    warn([*respelling_notes(merged, is_merged=True), *respelling_notes(apart, is_merged=False)])
    spellings = {text: group[0] for group in merged for text in group}
    return station.map_texts(lambda text: spellings.get(text, text)) if merged else station


def station_places(
    table: Table, station: Column, taken: Collection[Column]
) -> dict[str, xr.Variable]:
    """The positions and heights of the stations, from the columns that are not `taken`.

    A station that was moved gets the position at which it has most rows.
    """
    places = {}
    for column in (column for column in table.columns if column not in taken):
        angle = named_angle(column.name)
        if not (angle or OTHER_PLACE_NAMES.fullmatch(plain_name(column.name))):
            continue
        if len(column.texts) > 100 * len(station.texts):  # It changes from row to row.
            continue
        rows = _distinct_values(table, station, column)
        by_station = rows.groupby("station")["value"]
        usual = by_station.first().reindex(range(len(station.texts))).to_numpy()
        moves = rows["value"].to_numpy() - usual[rows["station"]]
        if rows.empty or (not angle and moves.any()):
            continue
        is_far = np.abs(longitude_difference(moves, 0)) > STATION_DRIFT_DEGREES
        if is_far.any():
            moved = [station.texts[code] for code in rows["station"][is_far].unique()]
            note = f"{quote(column.name)} changes at {quote_all(moved, 4)}."
            warn([f"{note} The commonest value is used. Check that each id is one station."])
        attrs = {"units": column.units} if column.units else {}
        places[column.name] = xr.Variable("station", usual, attrs)
    return places


def _distinct_values(table: Table, station: Column, column: Column) -> pd.DataFrame:
    """Each station's distinct numbers in a column, with the commonest first."""
    pairs = station.codes.astype(np.int64) * len(column.texts) + column.codes
    stations, codes = np.divmod(pd.Series(pairs).value_counts().index, len(column.texts))
    numbers = [plain_number(text.replace("\N{MINUS SIGN}", "-")) for text in column.texts]
    rows = pd.DataFrame({"station": stations, "value": np.array(numbers)[codes]})
    return rows[np.isfinite(rows["value"]) & ~rows["value"].isin(list(table.missing_codes))]
