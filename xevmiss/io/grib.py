"""GRIB, through cfgrib, with each variable on one axis of valid times, or else as a cube.

cfgrib gives the names, units and grid of a variable's first field. Its own cube of starts and steps
is not used: that would hide when a total began, and keep just one of two fields that are valid
together. Only forecasts that overlap are given as a cube, for `io/forecasts.py` to lay out.

Instead, the fields are listed as the rows of a table. Each has its `offset` in the file, the
`start` of its forecast, and the `begin` and `end` of the stretch that it covers, in seconds.

The reader only passes on what GRIB says: each value's time, and the period that it is labelled
with. Running totals are differenced later, once the files are joined (`io/totals.py`).
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.compat import ArrayKey, eccodes_lock, grib_times, grib_values, read_lazily
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.io.files import FileStamp, damage_error, name_file_in_errors, require_package
from xevmiss.io.forecasts import as_cubes
from xevmiss.io.options import OpenedFile, OpenRequest
from xevmiss.io.periods import assign_periods
from xevmiss.io.products import ecmwf_total
from xevmiss.time.calendars import SECOND

SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
# Fields that share these are one variable. One name may stand for parameters in different units.
KINDS = ["name", "parameter", "level_type", "step_type"]
FORECAST_COORDINATES = ["time", "step", "valid_time"]
LAYER = ["level", "number"]  # Fields that share these are one series in time.
# ECMWF's streams of monthly means. Their steps are those of the forecasts that were averaged.
MONTHLY_STREAMS = ("moda", "mnth", "edmo", "edmm")

ReadField = Callable[[int], np.ndarray]  # From a field's offset to its values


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
        datasets = [
            _open_variable(path, name, variables[name], request.keeps_starts)
            for name in dict.fromkeys(names)
        ]
        return OpenedFile(_merge_variables(datasets), request.variable)


def _inventory(path: Path) -> pd.DataFrame:
    """A row for each field. It is kept in memory: no index is written beside the file."""
    import cfgrib

    # Each key is slow to get, so those that go with a parameter are asked for only once.
    names: dict[int, str] = {}
    has_month: dict[int, bool] = {}

    def row(message: Any) -> dict[str, object]:
        parameter = message["paramId"]
        if parameter not in names:
            name = message["cfVarName"]
            names[parameter] = f"parameter_{parameter}" if name in ("unknown", "~") else name
            has_month[parameter] = message.get("verifyingMonth") is not None
        start, begin, end = grib_times(message)
        return {
            "name": names[parameter],
            "parameter": parameter,
            "level_type": message["typeOfLevel"],
            "step_type": message["stepType"],
            "level": message["level:float"],
            "number": message.get("number", 0),
            "grid": message["md5GridSection"],
            "start": start,
            "begin": begin,
            "end": end,
            "month": message.get("verifyingMonth", 0) if has_month[parameter] else 0,
        }

    try:
        messages = cfgrib.FileStream(str(path), errors="raise").items()
        return pd.DataFrame([row(message) | {"offset": offset} for offset, message in messages])
    except Exception as error:  # ecCodes has a class for each fault.
        raise damage_error(path, f"as GRIB: {error}") from error


def _group_by_variable(fields: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each variable's fields. A name that has several kinds gets what tells them apart."""
    kinds = defaultdict(list)
    for (name, *others), own in fields.groupby(KINDS, sort=False):
        kinds[name].append((others, own))
    variables = {}
    for name, found in kinds.items():
        differing = [k for k in range(len(KINDS) - 1) if len({kind[k] for kind, _ in found}) > 1]
        for others, own in found:
            variables["_".join([str(name), *(str(others[k]) for k in differing)])] = own
    return variables


def _open_variable(path: Path, name: str, fields: pd.DataFrame, keeps_starts: bool) -> xr.Dataset:
    if fields["grid"].nunique() > 1:
        raise ValueError(f"{name!r} is on several grids. Download it all for one area and grid.")
    first = _open_field(path, fields["offset"].iloc[0])
    (example,) = first.data_vars.values()
    reader = FieldReader(path, example.shape)
    fields = _usable_fields(name, _translate_steps(name, fields, example.attrs), reader.read)
    level = example.attrs.get("GRIB_typeOfLevel", "level")
    is_cube = _is_cube(name, fields, keeps_starts)
    layers = {"number": "number", level: "level"}
    axes = {"time": "start", "step": "lead"} if is_cube else {"time": "end"}
    axes |= {dim: key for dim, key in layers.items() if fields[key].nunique() > 1}
    labels = {dim: np.unique(fields[key], return_inverse=True) for dim, key in axes.items()}
    offsets = np.full([len(values) for values, _ in labels.values()], None)  # None is a gap.
    offsets[tuple(places for _, places in labels.values())] = fields["offset"].to_numpy()
    shape = (*offsets.shape, *example.shape)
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
    add_times = _add_starts_and_leads if is_cube else _add_times
    return add_times(xr.Dataset({name: values}, coords, attrs), name, fields)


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
    field = xr.load_dataset([message], engine="cfgrib", decode_timedelta=False)  # type: ignore[arg-type]
    for variable in field.data_vars.values():
        for key in ("marsClass", "marsStream"):  # They name the product.
            if (value := message.get(key)) is not None:
                variable.attrs[f"GRIB_{key}"] = str(value)
    if "longitude" in field.dims and field.sizes["longitude"] > 1:
        field = field.assign_coords(longitude=_longitudes(message, field.variables["longitude"]))
    return field


def _longitudes(message: Any, given: xr.Variable) -> xr.Variable:
    """The longitudes in the order of the columns.

    ecCodes sorts them, which misplaces the values of an area across the date line or Greenwich.
    """
    first, last = (message[f"longitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    direction = -1 if message.get("iScansNegatively") else 1
    width = (direction * (last - first)) % 360 or 360
    longitudes = np.linspace(first, first + direction * width, given.size)
    errors = (given.values - longitudes + 180) % 360 - 180
    if np.abs(errors).max() < width / given.size / 2 and np.all(direction * np.diff(given) > 0):
        return given
    longitudes -= 360 * (longitudes.max() > 360)
    return xr.Variable("longitude", longitudes.round(6), given.attrs)


def _add_times(dataset: xr.Dataset, name: str, fields: pd.DataFrame) -> xr.Dataset:
    """Add the valid times and, unless the fields are instants, their periods and bounds."""
    spans = fields.groupby("end")["begin"].min()
    end, begin = (np.asarray(s, "M8[s]").astype("M8[us]") for s in (spans.index, spans))
    attrs = {"standard_name": "time", "long_name": "valid time"}
    if not fields["covers_time"].any():
        return dataset.assign_coords(time=xr.Variable("time", end, attrs))
    encoding = {"units": "seconds since 1970-01-01"}
    dataset = dataset.assign_coords(
        time=xr.Variable("time", end, attrs | {"bounds": "time_bounds"}, encoding),
        time_bounds=xr.Variable(("time", "bounds"), np.column_stack([begin, end])),
    )
    return assign_periods(dataset, name, "time", (spans.index - spans).to_numpy() * SECOND)


def _add_starts_and_leads(dataset: xr.Dataset, name: str, fields: pd.DataFrame) -> xr.Dataset:
    """Label a cube and, unless its fields are instants, add the period that each lead covers."""
    starts = dataset["time"].values.astype("M8[s]").astype("M8[ns]")
    leads = dataset["step"].values.astype("m8[s]").astype("m8[ns]")
    dataset = dataset.assign_coords(
        time=("time", starts, {"standard_name": "forecast_reference_time"}),
        step=("step", leads, {"standard_name": "forecast_period"}),
        valid_time=(("time", "step"), starts[:, None] + leads, {"standard_name": "time"}),
    )
    if fields["month"].all() or not fields["covers_time"].any():  # A month gets its bounds later.
        return dataset
    periods = (fields["end"] - fields["begin"]).groupby(fields["lead"])
    if (periods.nunique() > 1).any():
        raise ValueError(
            f"At one lead, the forecasts of {name!r} cover different lengths of time. Keep those "
            "of one kind, with ecCodes' grib_copy."
        )
    return assign_periods(dataset, name, "step", periods.first().to_numpy() * SECOND)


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
    if any("step" in dataset.dims for dataset in bare):  # A total has no step 0.
        bare = as_cubes(bare)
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


# Which of a variable's fields are used, and how they are laid out


def _translate_steps(name: str, fields: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    """The fields with the stretch that each covers, where GRIB's steps do not give it."""
    step_type = fields["step_type"].iloc[0]
    if fields["month"].all():  # A seasonal forecast names the month of each mean.
        years, months = np.divmod(fields["month"].to_numpy(), 100)
        month = ((years - 1970) * 12 + months - 1).astype("M8[M]")
        begin, end = (edge.astype("M8[s]").astype(np.int64) for edge in (month, month + 1))
        return fields.assign(begin=begin, end=end, covers_time=True)
    if attrs.get("GRIB_marsStream") in MONTHLY_STREAMS:
        return fields.assign(begin=fields["end"], covers_time=False)
    has_lead = any(fields["end"] > fields["start"])
    is_forecast = has_lead or attrs.get("GRIB_dataType") in ("fc", "cf", "pf")
    if step_type == "instant" and is_forecast and ecmwf_total(name, attrs):
        # ECMWF's GRIB 1 labels a total from the forecast's start as an instant.
        return fields.assign(begin=fields["start"], covers_time=True)
    return fields.assign(covers_time=step_type == "accum" or any(fields["end"] > fields["begin"]))


def _usable_fields(name: str, fields: pd.DataFrame, read: ReadField) -> pd.DataFrame:
    """The fields to use, with their leads: one for each start, valid time, member and level."""
    order = [*LAYER, "start", "end", "begin"]
    fields = _drop_copies(name, fields.astype({"offset": object}).sort_values(order), read)
    spans = fields["end"] > fields["begin"]
    if spans.any():  # A forecast's step 0 covers no time.
        fields = fields[spans]
    # NCEP gives both the total of the last hours and that of the whole forecast.
    fields = fields.drop_duplicates([*LAYER, "start", "end"], keep="last")
    return fields.assign(lead=fields["end"] - fields["start"])


def _is_cube(name: str, fields: pd.DataFrame, keeps_starts: bool) -> bool:
    """Whether these are forecasts that overlap, in this file or with those of others."""
    repeats = fields[fields.duplicated([*LAYER, "end"])]
    if not (keeps_starts or repeats.size):
        return False
    has_leads = fields.groupby("start")["lead"].nunique().median() > 1
    if repeats.size and not has_leads:
        raise ValueError(
            f"Several forecasts of {name!r} are valid at {_date(repeats['end'].iloc[0])}, and they "
            "make no cube of starts and leads. Keep one for each time, with ecCodes' grib_copy."
        )
    return bool(has_leads)


def _drop_copies(name: str, fields: pd.DataFrame, read: ReadField) -> pd.DataFrame:
    """Each field once. Downloads that overlap are often put together with `cat`."""
    keys = [*LAYER, "start", "begin", "end"]
    for _, copies in fields[fields.duplicated(keys, keep=False)].groupby(keys):
        first, *others = (read(offset) for offset in copies["offset"])
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise ValueError(
                f"{name!r} has different fields for {_date(copies['end'].iloc[0])}, perhaps of "
                "two versions or runs. Keep one of them, with ecCodes' grib_copy."
            )
    return fields.drop_duplicates(keys)


def _date(seconds: int) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"


# Reading the values as they are needed


class FieldReader:
    """Reads a file's fields by their offsets. It holds nothing open, so it can go to a cluster."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self.given_path = str(path)
        self.path = str(path.resolve())  # A worker may have another working folder.
        self.stamp = FileStamp.of(path)  # In another file, the offsets would find other fields.
        self.shape = shape

    def read(self, offset: int) -> np.ndarray:
        import cfgrib

        lock = eccodes_lock()
        try:
            with lock:
                message = cfgrib.FileStream(self.path, errors="raise")[offset]
                values = grib_values(message, self.shape)
                missing = message["missingValue"]
        except Exception as error:
            raise damage_error(self.given_path, error) from error
        return np.where(values == missing, np.nan, values)


def _read_values(reader: FieldReader, offsets: np.ndarray, key: ArrayKey) -> np.ndarray:
    """Part of a variable, given its field's offset at each time, member and level."""
    reader.stamp.require_unchanged()
    part = key[offsets.ndim :]  # Of the grid
    offsets = offsets[*key[: offsets.ndim], ...]
    shape = np.broadcast_to(0, reader.shape)[part].shape
    result = np.full((*offsets.shape, *shape), np.nan, np.float32)
    for place, offset in np.ndenumerate(offsets):
        if offset is not None:
            result[place] = reader.read(offset)[part]
    reader.stamp.require_unchanged()
    return result
