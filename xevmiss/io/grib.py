"""GRIB, through cfgrib, with each variable on one axis of valid times.

cfgrib gives the names, units and grid of a variable's first field. Its own cube of starts and
steps would hide when a total began, and keep just one of two fields that are valid together.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xevmiss.core.messages import choices, listed, warn
from xevmiss.io.files import damaged, naming, require_package
from xevmiss.io.options import Opened, Request

# MERGED: GRIB, through cfgrib, with each variable on one axis of valid times.
#
# cfgrib gives the names, units and grid of a variable's first field. Its own cube of starts and
# steps would hide when a total began, and keep just one of two fields that are valid together.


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


# MERGED: From a GRIB variable's forecasts to one value for each valid time.
#
# The fields are the rows of a table. Each has the `start` of its forecast, and the `begin` and `end`
# of the stretch that it covers, in seconds.


Read = Callable[[int], tuple[np.ndarray, float]]  # From an offset to values and their rounding
Course = Literal["rises", "falls", "level", "signed"]
DAY = 86_400
LAYER = ["level", "number"]
ENOUGH_RISES = 60  # After so many with no fall, the rest of the file need not be read.
LONGEST_MONTH = 31 / 28  # over the shortest


def on_valid_times(name: str, fields: pd.DataFrame, read: Read) -> pd.DataFrame:
    """The fields to use. Where `less` is not None, it is the offset of a total to subtract."""
    fields = fields.astype({"offset": object}).sort_values([*LAYER, "start", "end"], kind="stable")
    fields = _without_copies(name, fields, read).assign(less=None)
    spans = fields["end"] > fields["begin"]
    if spans.any():  # A forecast's step 0 covers no time.
        fields = fields[spans]
        if fields["step_type"].iloc[0] == "accum":
            fields = _by_step(name, fields, read)
        fields = _of_one_length(name, fields)
    if (repeats := fields[fields.duplicated([*LAYER, "end"])]).size:
        raise ValueError(
            f"Several forecasts of {name!r} are valid at {_date(repeats['end'].iloc[0])}, so they "
            "are not one record. Keep the steps that reach to the next start. To fit a hindcast, "
            "open it with xarray and give members=."
        )
    return fields


def _without_copies(name: str, fields: pd.DataFrame, read: Read) -> pd.DataFrame:
    """Downloads that overlap are often put together with `cat`."""
    keys = [*LAYER, "start", "begin", "end"]
    for _, copies in fields[fields.duplicated(keys, keep=False)].groupby(keys):
        first, *others = (read(offset)[0] for offset in copies["offset"])
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise ValueError(
                f"{name!r} has different fields for {_date(copies['end'].iloc[0])}, perhaps of "
                "two versions or runs. Keep one of them, with ecCodes' grib_copy."
            )
    return fields.drop_duplicates(keys)


def _by_step(name: str, fields: pd.DataFrame, read: Read) -> pd.DataFrame:
    """Running totals become the amount of each step. Labels are checked against the values."""
    running = [*LAYER, "start", "begin"]
    if fields.duplicated(running).any():
        if _course(fields, running, read) == "falls":
            note = "is labelled as totals from the start of each forecast, but it falls"
            warn([f"{name!r} {note}. Each value is taken as the amount of its own step."])
            return fields.assign(begin=_earlier(fields, running, "end", fields["begin"]))
    else:
        running = [*LAYER, "start"]
        if not _runs_from_midnight(name, fields, running, read):
            return fields
        fields = fields.assign(begin=fields["start"])
    return fields.assign(
        less=_earlier(fields, running, "offset", None),
        begin=_earlier(fields, running, "end", fields["begin"]),
    )


def _runs_from_midnight(name: str, fields: pd.DataFrame, running: list[str], read: Read) -> bool:
    """ERA5-Land's totals do, through forecasts of a day, and their steps need not say so."""
    is_daily = (fields["start"] % DAY == 0).all() and (
        fields["end"] - fields["start"]
    ).max() > DAY / 2
    course = (
        _course(fields, running, read) if is_daily and fields.duplicated(running).any() else None
    )
    if course == "rises":
        warn([f"{name!r} only ever rises through the day. It is taken as a total from midnight."])
    if course == "signed":
        warn(
            [
                f"{name!r} is taken as labelled, as the amount of each step. If it is ERA5-Land's, "
                "it is a total from midnight: download only 00:00, which holds each day's total."
            ]
        )
    return course == "rises"


def _earlier(fields: pd.DataFrame, running: list[str], key: str, otherwise: Any) -> np.ndarray:
    return np.where(fields.duplicated(running), np.roll(fields[key].to_numpy(), 1), otherwise)


def _course(fields: pd.DataFrame, running: list[str], read: Read) -> Course:
    """How the values go within forecasts. Totals of what may be negative can go either way."""
    rises = 0
    for _, forecast in fields.groupby(running):
        values, rounding = zip(*map(read, forecast["offset"]), strict=True)
        totals, slack = np.stack(values).reshape(len(values), -1), 2 * max(rounding)
        slack += 1e-6 * np.nanmax(np.abs(totals), initial=0)
        if np.any(totals < -slack):
            return "signed"
        gains = np.diff(totals, axis=0)
        if np.any(gains < -slack):
            return "falls"
        rises += int((gains > slack).any(axis=1).sum())
        if rises >= ENOUGH_RISES:
            break
    return "rises" if rises else "level"


def _of_one_length(name: str, fields: pd.DataFrame) -> pd.DataFrame:
    """The total of three hours is not comparable with that of one."""
    lengths = fields["end"] - fields["begin"]
    usual = lengths.mode().iloc[0]
    is_usual = lengths.between(usual / LONGEST_MONTH - 1, usual * LONGEST_MONTH + 1)
    if not is_usual.all():
        warn(
            [
                f"{(~is_usual).sum():,} of the {len(fields):,} fields of {name!r} cover another "
                f"length of time than the usual {usual / 3600:g} h, the first up to "
                f"{_date(fields['end'][~is_usual].min())}. They count as missing."
            ]
        )
    return fields[is_usual]


def _date(seconds: int) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"


# MERGED: The values of a GRIB file's fields, read as they are needed.


class Fields:
    """Reads a file's fields by their offsets. It holds nothing open, so it can go to a cluster."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self.shown, self.path, self.shape = str(path), str(path.resolve()), shape

    def read(self, offset: int) -> tuple[np.ndarray, float]:
        """The values, and the most that packing may have changed them."""
        import cfgrib
        from cfgrib.dataset import get_values_in_order
        from cfgrib.xarray_plugin import ECCODES_LOCK

        try:
            with ECCODES_LOCK:
                message = cfgrib.FileStream(self.path, errors="raise")[offset]
                values = np.reshape(get_values_in_order(message, self.shape), self.shape)
                missing, rounding = message["missingValue"], message.get("packingError", 0.0)
        except Exception as error:
            raise damaged(self.shown, error) from error
        return np.where(values == missing, np.nan, values), rounding


class GribValues(BackendArray):
    """`offsets` has two layers: each field, and any earlier total that is taken from it."""

    def __init__(self, fields: Fields, offsets: np.ndarray) -> None:
        self.fields, self.offsets = fields, offsets
        self.shape, self.dtype = (*offsets.shape[1:], *fields.shape), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        split = self.offsets.ndim - 1
        offsets, part = self.offsets[:, *key[:split]], key[split:]
        shape = np.broadcast_to(0, self.fields.shape)[part].shape
        result = np.full((*offsets.shape[1:], *shape), np.nan, self.dtype)
        read = lru_cache(2)(self.fields.read)
        for place in np.ndindex(offsets.shape[1:]):
            offset, less = offsets[:, *place]
            if less is not None:
                (before, slack), (total, rounding) = read(less), read(offset)
                gain = total[part] - before[part]
                # Packing can make a total that has not changed seem to fall.
                result[place] = np.where((gain < 0) & (gain >= -slack - rounding), 0, gain)
            elif offset is not None:
                result[place] = read(offset)[0][part]
        return result
