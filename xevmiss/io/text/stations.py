"""Wide and long tables to a ``station`` dimension."""

import unicodedata

import numpy as np
import xarray as xr

from xevmiss.io.text import size_limits as limits
from xevmiss.io.text.errors import TableError, option, quoted
from xevmiss.io.text.table import Column, Integers


def tidy_id(text: str) -> str:
    """One spelling for ids that look the same, whatever their kinds of space and accent."""
    visible = unicodedata.normalize("NFC", text).replace("\N{ZERO WIDTH SPACE}", "")
    return " ".join(visible.split())


def side_by_side(stations: dict[str, xr.Variable], name: str) -> xr.Dataset:
    """One variable from a column for each station."""
    units = {station.attrs.get("units", "") for station in stations.values()}
    if len(named := sorted(units - {""})) > 1:
        raise TableError(
            f"its columns are in different units ({', '.join(named)}), so they "
            f"are not one quantity. Leave out wide=True (--wide) and give {option('variable')}."
        )
    attrs = next(iter(stations.values())).attrs if len(units) == 1 else {}
    values = np.column_stack([station.values for station in stations.values()])
    coords = {"station": np.array(list(stations), object)}
    return xr.Dataset({name: (("time", "station"), values, attrs)}, coords)


def pivot(variables: dict[str, xr.Variable], time: xr.Variable, station: Column) -> xr.Dataset:
    """Rows of (station, time, values) on the sorted times of all the stations."""
    if "" in station.texts:
        raise TableError(f"{station.locate('')}. Give every row its station.")
    times, steps = np.unique(time.values, return_inverse=True)
    shape = len(times), len(station.texts)
    limits.check_cells(
        shape[0] * shape[1] * len(variables),
        f"{shape[0]:,} times by {shape[1]:,} stations by {len(variables)} variables",
    )
    _check_repeats(steps * shape[1] + station.codes, time, station)
    coords = {"time": ("time", times, time.attrs), "station": np.array(station.texts, object)}
    pivoted = {}
    for name, variable in variables.items():
        values = np.full(shape, np.nan)
        values[steps, station.codes] = variable.values
        pivoted[name] = ("time", "station"), values, variable.attrs
    return xr.Dataset(pivoted, coords)


def _check_repeats(cells: Integers, time: xr.Variable, station: Column) -> None:
    repeated = np.ones(len(cells), bool)
    repeated[np.unique(cells, return_index=True)[1]] = False
    if repeated.any():
        row = np.argmax(repeated)
        earlier = np.argmax(cells == cells[row])
        raise TableError(
            f"lines {station.lines[earlier]} and {station.lines[row]} both hold station "
            f"{quoted(station.texts[station.codes[row]])} at "
            f"{np.datetime_as_string(time.values[row], 'auto')} ({repeated.sum():,} repeats in "
            "all). Keep one row for each station and time."
        )
