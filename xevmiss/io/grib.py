"""GRIB, through cfgrib, with each variable on one axis of valid times.

cfgrib gives the names, units and grid of a variable's first field. Its own cube of starts and steps
is not used: that would hide when a total began, and keep just one of two fields that are valid
together.

Instead, the fields are listed as the rows of a table. Each has its `offset` in the file, the
`start` of its forecast, and the `begin` and `end` of the stretch that it covers, in seconds.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.compat import ArrayKey, eccodes_lock, grib_times, grib_values, read_lazily
from xevmiss.core.messages import quote_names, suggest_choices, warn
from xevmiss.io.files import damage_error, name_file_in_errors, require_package
from xevmiss.io.options import OpenedFile, OpenRequest

SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
KINDS = ["name", "level_type", "step_type"]  # Fields that share these are one variable.
FORECAST_COORDINATES = ["time", "step", "valid_time"]
LAYER = ["level", "number"]  # Fields that share these are one series in time.
DAY = 86_400  # In seconds
ENOUGH_RISES = 60  # After so many rises with no fall, the rest of the file need not be read.
LONGEST_MONTH = 31 / 28  # As a multiple of the shortest

# Takes a field's offset. Gives its values, and the most that packing may have changed them.
ReadField = Callable[[int], tuple[np.ndarray, float]]
Course = Literal["rises", "falls", "level", "signed"]


def is_grib(path: Path, start: bytes) -> bool:
    """Known by its first bytes, or by its name, as some centres put a heading before those."""
    is_message = start.startswith(b"GRIB") and start[7:] in (b"\x01", b"\x02")
    return is_message or (path.suffix.lower() in SUFFIXES and path.is_file())


def open_grib(path: Path, request: OpenRequest) -> OpenedFile:
    require_package("cfgrib", "Reading GRIB", extra="grib")
    variables = _group_by_variable(_inventory(path))
    names = [request.variable, *request.beside] if request.variable else list(variables)
    with name_file_in_errors(path):
        for name in names:
            if name not in variables:
                raise ValueError(
                    f"There is no variable {name!r}. {suggest_choices(name, variables)}"
                )
        datasets = [_open_variable(path, name, variables[name]) for name in dict.fromkeys(names)]
        return OpenedFile(_merge_variables(datasets), request.variable)


def _inventory(path: Path) -> pd.DataFrame:
    """A row for each field. It is kept in memory: no index is written beside the file."""
    import cfgrib

    def row(message: Any) -> dict[str, object]:
        name = message["cfVarName"]
        start, begin, end = grib_times(message)
        return {
            "name": f"parameter_{message['paramId']}" if name in ("unknown", "~") else name,
            "level_type": message["typeOfLevel"],
            "step_type": message["stepType"],
            "level": message["level:float"],
            "number": message.get("number", 0),
            "grid": message["md5GridSection"],
            "start": start,
            "begin": begin,
            "end": end,
        }

    try:
        messages = cfgrib.FileStream(str(path), errors="raise").items()
        return pd.DataFrame([row(message) | {"offset": offset} for offset, message in messages])
    except Exception as error:  # ecCodes has a class for each fault.
        raise damage_error(path, f"as GRIB: {error}") from error


def _group_by_variable(fields: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each variable's fields. A name on several types of level or step has the type added."""
    kinds = defaultdict(list)
    for (name, *others), own in fields.groupby(KINDS, sort=False):
        kinds[name].append((others, own))
    variables = {}
    for name, found in kinds.items():
        differing = [k for k in range(2) if len({others[k] for others, _ in found}) > 1]
        for others, own in found:
            variables["_".join([str(name), *(str(others[k]) for k in differing)])] = own
    return variables


def _open_variable(path: Path, name: str, fields: pd.DataFrame) -> xr.Dataset:
    if fields["grid"].nunique() > 1:
        raise ValueError(f"{name!r} is on several grids. Download it all for one area and grid.")
    first = _open_field(path, fields["offset"].iloc[0])
    (example,) = first.data_vars.values()
    reader = FieldReader(path, example.shape)
    fields = on_valid_times(name, fields, reader.read)
    level = example.attrs.get("GRIB_typeOfLevel", "level")
    axes = {"time": "end", "number": "number", level: "level"}
    axes = {dim: key for dim, key in axes.items() if dim == "time" or fields[key].nunique() > 1}
    labels = {dim: np.unique(fields[key], return_inverse=True) for dim, key in axes.items()}
    # For each time, member and level: the offset of its field, and of any total to subtract.
    offsets = np.full((2, *(len(values) for values, _ in labels.values())), None)
    for k, key in enumerate(("offset", "subtract")):
        offsets[k][tuple(places for _, places in labels.values())] = fields[key].to_numpy()
    shape = (*offsets.shape[1:], *example.shape)
    read = partial(_read_values, reader, offsets)
    values = xr.Variable(
        (*axes, *example.dims),
        read_lazily(read, shape, np.dtype(np.float32), takes_arrays=False),
        {key: v for key, v in example.attrs.items() if not (isinstance(v, str) and v == "unknown")},
        {"preferred_chunks": dict(example.sizes)},  # A field is decoded whole.
    )
    coords = {n: c for n, c in first.coords.variables.items() if n not in FORECAST_COORDINATES}
    coords |= {
        dim: xr.Variable(dim, labels[dim][0], getattr(coords.get(dim), "attrs", None))
        for dim in axes
    }
    attrs = {key: value for key, value in first.attrs.items() if key != "history"}
    return xr.Dataset({name: values}, coords | _time_coordinates(fields), attrs)


def _open_field(path: Path, offset: int) -> xr.Dataset:
    """One field as cfgrib opens it, for its names, units and grid."""
    import cfgrib

    message = cfgrib.FileStream(str(path), errors="raise")[offset]
    if message.get("jPointsAreConsecutive") or message["gridType"] == "sh":
        raise ValueError(
            "Its fields are spectral, or run down columns, which cfgrib does not lay on a grid. "
            "Convert the file to NetCDF on a regular grid first."
        )
    # Loaded, so that no copy of the message's handle is left to be freed twice.
    return xr.load_dataset([message], engine="cfgrib", decode_timedelta=False)  # type: ignore[arg-type]


def _time_coordinates(fields: pd.DataFrame) -> dict[str, xr.Variable]:
    """The valid times. A total has bounds, so one that ends at New Year counts in the old year."""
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


def _merge_variables(datasets: list[xr.Dataset]) -> xr.Dataset:
    """The variables in one dataset, without the scalar coordinates or bounds that differ."""
    first, *others = datasets
    if not others:
        return first
    scalars = {n for d in datasets for n, c in d.coords.items() if not c.ndim or n == "time_bounds"}
    differing = [
        name
        for name in scalars
        if not all(
            name in d.coords and d[name].variable.equals(first.variables.get(name))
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
            f"{quote_names(names)} are not all on one grid and set of levels. Choose one with "
            "variable=."
        ) from error
    if "time_bounds" in differing:
        merged["time"].attrs.pop("bounds", None)
    return merged


# From a variable's forecasts to one value for each valid time


def on_valid_times(name: str, fields: pd.DataFrame, read: ReadField) -> pd.DataFrame:
    """The fields to use, with a column `subtract`: the offset of an earlier total, or None."""
    fields = fields.astype({"offset": object}).sort_values([*LAYER, "start", "end"], kind="stable")
    fields = _drop_copies(name, fields, read).assign(subtract=None)
    spans = fields["end"] > fields["begin"]
    if spans.any():  # A forecast's step 0 covers no time.
        fields = fields[spans]
        if fields["step_type"].iloc[0] == "accum":
            fields = _deaccumulate(name, fields, read)
        fields = _keep_usual_length(name, fields)
    if (repeats := fields[fields.duplicated([*LAYER, "end"])]).size:
        raise ValueError(
            f"Several forecasts of {name!r} are valid at {_date(repeats['end'].iloc[0])}, so they "
            "are not one record. Keep the steps that reach to the next start. To fit a hindcast, "
            "open it with xarray and give members=."
        )
    return fields


def _drop_copies(name: str, fields: pd.DataFrame, read: ReadField) -> pd.DataFrame:
    """Each field once. Downloads that overlap are often put together with `cat`."""
    keys = [*LAYER, "start", "begin", "end"]
    for _, copies in fields[fields.duplicated(keys, keep=False)].groupby(keys):
        first, *others = (read(offset)[0] for offset in copies["offset"])
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise ValueError(
                f"{name!r} has different fields for {_date(copies['end'].iloc[0])}, perhaps of "
                "two versions or runs. Keep one of them, with ecCodes' grib_copy."
            )
    return fields.drop_duplicates(keys)


def _deaccumulate(name: str, fields: pd.DataFrame, read: ReadField) -> pd.DataFrame:
    """The fields as the amount of each step, if they are running totals.

    What the labels say is checked against the values.
    """
    running = [*LAYER, "start", "begin"]
    if fields.duplicated(running).any():
        if _course(fields, running, read) == "falls":
            note = "is labelled as totals from the start of each forecast, but it falls"
            warn([f"{name!r} {note}. Each value is taken as the amount of its own step."])
            return fields.assign(
                begin=_previous_in_forecast(fields, running, "end", fields["begin"])
            )
    else:
        running = [*LAYER, "start"]
        if not _runs_from_midnight(name, fields, running, read):
            return fields
        fields = fields.assign(begin=fields["start"])
    return fields.assign(
        subtract=_previous_in_forecast(fields, running, "offset", None),
        begin=_previous_in_forecast(fields, running, "end", fields["begin"]),
    )


def _runs_from_midnight(
    name: str, fields: pd.DataFrame, running: list[str], read: ReadField
) -> bool:
    """Whether fields that are labelled as steps are totals from midnight, as ERA5-Land's are."""
    starts_at_midnight = (fields["start"] % DAY == 0).all()
    lasts_the_day = (fields["end"] - fields["start"]).max() > DAY / 2
    if not (starts_at_midnight and lasts_the_day and fields.duplicated(running).any()):
        return False
    course = _course(fields, running, read)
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


def _previous_in_forecast(
    fields: pd.DataFrame, running: list[str], key: str, otherwise: Any
) -> np.ndarray:
    """Each field's `key` from the field before it in its forecast. The first gets `otherwise`."""
    return np.where(fields.duplicated(running), np.roll(fields[key].to_numpy(), 1), otherwise)


def _course(fields: pd.DataFrame, running: list[str], read: ReadField) -> Course:
    """How the values change within forecasts.

    If any is negative they are "signed", and could be totals whether they rise or fall.
    """
    rises = 0
    for _, forecast in fields.groupby(running):
        values, rounding = zip(*map(read, forecast["offset"]), strict=True)
        totals = np.stack(values).reshape(len(values), -1)
        slack = 2 * max(rounding) + 1e-6 * np.nanmax(np.abs(totals), initial=0)
        if np.any(totals < -slack):
            return "signed"
        gains = np.diff(totals, axis=0)
        if np.any(gains < -slack):
            return "falls"
        rises += int((gains > slack).any(axis=1).sum())
        if rises >= ENOUGH_RISES:
            break
    return "rises" if rises else "level"


def _keep_usual_length(name: str, fields: pd.DataFrame) -> pd.DataFrame:
    """The fields of the usual length. Totals over different lengths cannot be compared."""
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


# Reading the values as they are needed


class FieldReader:
    """Reads a file's fields by their offsets. It holds nothing open, so it can go to a cluster."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self.given_path = str(path)
        self.path = str(path.resolve())  # A worker may have another working folder.
        self.shape = shape

    def read(self, offset: int) -> tuple[np.ndarray, float]:
        """The values, and the most that packing may have changed them."""
        import cfgrib

        lock = eccodes_lock()
        try:
            with lock:
                message = cfgrib.FileStream(self.path, errors="raise")[offset]
                values = grib_values(message, self.shape)
                missing = message["missingValue"]
                rounding = message.get("packingError", 0.0)
        except Exception as error:
            raise damage_error(self.given_path, error) from error
        return np.where(values == missing, np.nan, values), rounding


def _read_values(reader: FieldReader, offsets: np.ndarray, key: ArrayKey) -> np.ndarray:
    """Part of a variable. `offsets[0]` gives its fields, and `offsets[1]` any to subtract."""
    n_leading = offsets.ndim - 1  # The axes of time, member and level, before those of the grid
    offsets = offsets[:, *key[:n_leading]]
    part = key[n_leading:]
    shape = np.broadcast_to(0, reader.shape)[part].shape
    result = np.full((*offsets.shape[1:], *shape), np.nan, np.float32)
    read = lru_cache(2)(reader.read)  # Each total is needed again for the next step.
    for place in np.ndindex(offsets.shape[1:]):
        offset, earlier = offsets[:, *place]
        if earlier is not None:
            before, slack = read(earlier)
            total, rounding = read(offset)
            gain = total[part] - before[part]
            # Packing can make a total that has not changed seem to fall.
            result[place] = np.where((gain < 0) & (gain >= -slack - rounding), 0, gain)
        elif offset is not None:
            result[place] = read(offset)[0][part]
    return result
