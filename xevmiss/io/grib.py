"""GRIB, through cfgrib, with each variable on one axis of valid times.

cfgrib gives the names, units and grid of a variable's first field. Its own cube of starts and
steps would hide when a total began, and keep just one of two fields that are valid together.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from xevmiss.core.messages import choices, listed
from xevmiss.io.files import damaged, naming, require_package
from xevmiss.io.grib_times import on_valid_times
from xevmiss.io.grib_values import Fields, GribValues
from xevmiss.io.request import Opened, Request

SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
KINDS = ["name", "level_type", "step_type"]  # Fields that share these are one variable.
FORECAST_COORDINATES = ["time", "step", "valid_time"]


def is_grib(path: Path, start: bytes) -> bool:
    """Some centres put a heading before the first message."""
    is_message = start.startswith(b"GRIB") and start[7:] in (b"\x01", b"\x02")
    return is_message or (path.suffix.lower() in SUFFIXES and path.is_file())


def open_grib(path: Path, request: Request) -> Opened:
    require_package("cfgrib", "Reading GRIB", extra="grib")
    variables = _by_variable(_inventory(path))
    names = [request.variable, *request.beside] if request.variable else list(variables)
    with naming(path):
        for name in (name for name in names if name not in variables):
            raise ValueError(f"There is no variable {name!r}. {choices(name, variables)}")
        datasets = [_variable(path, name, variables[name]) for name in dict.fromkeys(names)]
        return Opened(_merged(datasets), request.variable)


def _inventory(path: Path) -> pd.DataFrame:
    """A row for each field. It is kept in memory: no index is written beside the file."""
    import cfgrib
    from cfgrib.cfmessage import from_grib_date_time, from_grib_step

    def row(message: Any) -> dict[str, object]:
        name, start = message["cfVarName"], from_grib_date_time(message)
        begin, end = (from_grib_step(message, f"{key}:int") for key in ("startStep", "endStep"))
        return {
            "name": f"parameter_{message['paramId']}" if name in ("unknown", "~") else name,
            "level_type": message["typeOfLevel"],
            "step_type": message["stepType"],
            "level": message["level:float"],
            "number": message.get("number", 0),
            "grid": message["md5GridSection"],
            "start": start,
            "begin": start + round(3600 * begin),
            "end": start + round(3600 * end),
        }

    try:
        messages = cfgrib.FileStream(str(path), errors="raise").items()
        return pd.DataFrame([row(message) | {"offset": offset} for offset, message in messages])
    except Exception as error:  # ecCodes has a class for each fault.
        raise damaged(path, f"as GRIB: {error}") from error


def _by_variable(fields: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A name that is on several kinds of level, or of step, gets those added to it."""
    kinds = defaultdict(list)
    for (name, *others), own in fields.groupby(KINDS, sort=False):
        kinds[name].append((others, own))
    variables = {}
    for name, found in kinds.items():
        telling = [k for k in range(2) if len({others[k] for others, _ in found}) > 1]
        for others, own in found:
            variables["_".join([str(name), *(str(others[k]) for k in telling)])] = own
    return variables


def _variable(path: Path, name: str, fields: pd.DataFrame) -> xr.Dataset:
    if fields["grid"].nunique() > 1:
        raise ValueError(f"{name!r} is on several grids. Download it all for one area and grid.")
    first = _described(path, fields["offset"].iloc[0])
    (example,) = first.data_vars.values()
    stream = Fields(path, example.shape)
    fields = on_valid_times(name, fields, stream.read)
    level = example.attrs.get("GRIB_typeOfLevel", "level")
    axes = {"time": "end", "number": "number", level: "level"}
    axes = {dim: key for dim, key in axes.items() if dim == "time" or fields[key].nunique() > 1}
    labels = {dim: np.unique(fields[key], return_inverse=True) for dim, key in axes.items()}
    offsets = np.full((2, *(len(values) for values, _ in labels.values())), None)
    for k, key in enumerate(("offset", "less")):
        offsets[k][tuple(places for _, places in labels.values())] = fields[key].to_numpy()
    values = xr.Variable(
        (*axes, *example.dims),
        indexing.LazilyIndexedArray(GribValues(stream, offsets)),
        {key: v for key, v in example.attrs.items() if not (isinstance(v, str) and v == "unknown")},
        {"preferred_chunks": dict(example.sizes)},  # A field is decoded whole.
    )
    coords = {n: c for n, c in first.coords.variables.items() if n not in FORECAST_COORDINATES}
    coords |= {
        dim: xr.Variable(dim, labels[dim][0], getattr(coords.get(dim), "attrs", None))
        for dim in axes
    }
    attrs = {key: value for key, value in first.attrs.items() if key != "history"}
    return xr.Dataset({name: values}, coords | _times(fields), attrs)


def _described(path: Path, offset: int) -> xr.Dataset:
    import cfgrib

    message = cfgrib.FileStream(str(path), errors="raise")[offset]
    if message.get("jPointsAreConsecutive") or message["gridType"] == "sh":
        raise ValueError(
            "Its fields are spectral, or run down columns, which cfgrib does not lay on a grid. "
            "Convert the file to NetCDF on a regular grid first."
        )
    # Loaded, so that no copy of the message's handle is left to be freed twice.
    return xr.load_dataset([message], engine="cfgrib", decode_timedelta=False)  # type: ignore[arg-type]


def _times(fields: pd.DataFrame) -> dict[str, xr.Variable]:
    """A total has bounds, so that the one that ends at New Year counts in the old year."""
    spans = fields.groupby("end")["begin"].min()
    end, begin = (np.asarray(s, "M8[s]").astype("M8[us]") for s in (spans.index, spans))
    attrs = {"standard_name": "time", "long_name": "valid time"}
    if not np.all(begin < end):
        return {"time": xr.Variable("time", end, attrs)}
    encoding = {"units": "seconds since 1970-01-01"}
    return {
        "time": xr.Variable("time", end, attrs | {"bounds": "time_bounds"}, encoding),
        "time_bounds": xr.Variable(("time", "bounds"), np.column_stack([begin, end])),
    }


def _merged(datasets: list[xr.Dataset]) -> xr.Dataset:
    """The first variable is the record. The others keep only what does not contradict it."""
    first, *others = datasets
    if not others:
        return first
    scalars = {n for d in datasets for n, c in d.coords.items() if not c.ndim or n == "time_bounds"}
    differing = [
        name
        for name in scalars
        if not all(
            name in d.coords and d[name].variable.equals(datasets[0].variables.get(name))
            for d in datasets
        )
    ]
    bare = [dataset.drop_vars(differing, errors="ignore") for dataset in datasets]
    try:
        merged = xr.merge(
            xr.align(*bare, join="outer", exclude=set(first.dims) - {"time"}),
            join="exact",
            compat="equals",
        )
    except ValueError as error:
        names = [name for dataset in datasets for name in dataset.data_vars]
        raise ValueError(
            f"{listed(names)} are not all on one grid and set of levels. Choose one with variable=."
        ) from error
    if "time_bounds" in differing:
        merged["time"].attrs.pop("bounds", None)
    return merged
