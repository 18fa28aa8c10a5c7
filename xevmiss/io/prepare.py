"""Make one opened file ready to be joined to others.

Its variables are chosen and masked, cut to the part that is wanted, chunked to suit the file, and
laid along one axis of time. No values of the record are read.
"""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr
from dask.base import tokenize

from xevmiss.core.cf import BOUNDS, COUNTS
from xevmiss.core.compat import is_in_memory
from xevmiss.core.coordinates import bounds_and_mappings, marks_a_place
from xevmiss.core.messages import suggest_choices
from xevmiss.io.cds import tidy_download
from xevmiss.io.files import (
    CHUNK_BYTES,
    Location,
    identify_content,
    reading_chunks,
)
from xevmiss.io.masking import as_plain
from xevmiss.io.options import (
    OpenedFile,
    OpenRequest,
)
from xevmiss.io.products import is_total
from xevmiss.io.remote.urls import RemoteFile
from xevmiss.io.select import cut_file, skip_padding
from xevmiss.io.stations import on_shared_times, ragged_marks
from xevmiss.io.stored_chunks import align_chunks, limit_requests
from xevmiss.time.calendars import date_coordinate, time_dimensions

INFLATED_PARTS = 8  # Inflating is slow enough to share among threads, even in a small file.
REMOTE_PARTS = 16  # A job that is run again can skip only whole chunks.


def prepare_file(
    path: Location, opened: OpenedFile, request: OpenRequest, *, is_text: bool, is_part: bool
) -> OpenedFile:
    """A file's record, masked, chunked and along one time. `is_part` if others will join it."""
    dataset, variable = opened
    if "xevmiss_format" in dataset.attrs and all(name in dataset for name in COUNTS):
        return OpenedFile(
            dataset.chunk("auto") if dataset.nbytes > CHUNK_BYTES else dataset, variable
        )
    if is_text:  # Its reader has done all this.
        return opened
    _require_variables(opened, request)
    dataset = tidy_download(dataset, reads_numbers=request.time_axis.needs_dates)
    names = value_names(OpenedFile(dataset, variable), request)
    if variable is not None:
        dataset = _drop_other_records(dataset, names, request)
    kept = [n for n in (*names, *request.beside, *BOUNDS, *COUNTS) if n in dataset.data_vars]
    dataset = dataset.assign({name: as_plain(dataset[name]).variable for name in kept})
    dataset = on_shared_times(dataset)
    names = value_names(OpenedFile(dataset, variable), request)
    dataset = skip_padding(dataset, names, looks=isinstance(path, Path))
    if selection := request.options.select:
        is_running = may_run_on(OpenedFile(dataset, variable), request)
        dataset = cut_file(dataset, selection, keeps_step_before=is_running)
    dim = file_time_dimension(OpenedFile(dataset, variable), request)
    for name, values in dataset.variables.items():
        if name not in names and dim in values.dims and values.nbytes <= CHUNK_BYTES:
            values.load()  # Bounds and the like are needed at once.
    large = [n for n, v in dataset.data_vars.items() if n in names or v.nbytes > CHUNK_BYTES]
    dataset = dataset.assign(
        {name: _chunk_for_reading(path, dataset[name], dim, request, not is_part) for name in large}
    )
    return OpenedFile(_add_time_axis(dataset, names) if is_part else dataset, variable)


def may_run_on(opened: OpenedFile, request: OpenRequest) -> bool:
    """Whether a variable may be a running total, whose first value needs the one before."""
    variables = opened.dataset.data_vars.variables
    is_labelled = any(is_total(name, variable) for name, variable in variables.items())
    return is_labelled or request.options.accumulation == "running"


def value_names(opened: OpenedFile, request: OpenRequest) -> list[Hashable]:
    """The variable that was asked for, or else each that could be fitted."""
    dataset, variable = opened
    if variable is not None:
        return [variable]
    others = {*bounds_and_mappings(dataset), *ragged_marks(dataset), *COUNTS, *BOUNDS}
    others.update(dataset.coords)
    variables = dataset.variables  # Each dataset[name] would look at every variable.
    names = [
        name
        for name, v in variables.items()
        if name not in others and v.ndim and v.dtype.kind in "iuf"
    ]
    names = [name for name in names if name not in request.beside] or names
    times = _possible_time_dims(dataset, request)
    return [name for name in names if set(times) & set(variables[name].dims)] or names


def file_time_dimension(opened: OpenedFile, request: OpenRequest) -> Hashable | None:
    """The dimension to chunk and join along. None if that is in doubt: the fit then says why."""
    dataset = opened.dataset
    dims = {dim for name in value_names(opened, request) for dim in dataset.variables[name].dims}
    possible = [dim for dim in _possible_time_dims(dataset, request) if dim in dims]
    found = time_dimensions(dataset, possible) or possible or list(dims)
    return found[0] if len(found) == 1 else None


def _possible_time_dims(dataset: xr.Dataset, request: OpenRequest) -> list[Hashable]:
    """The dimensions that a record may run along: the one named, any with dates, or years."""
    if request.time_axis.dim is not None:
        return [request.time_axis.dim]
    dated = [dim for dim in dataset.dims if date_coordinate(dataset, dim) is not None]
    return dated or [dim for dim in dataset.dims if str(dim).lower() == "year"]


def _require_variables(opened: OpenedFile, request: OpenRequest) -> None:
    dataset, variable = opened
    others = bounds_and_mappings(dataset)
    names = [name for name in dataset.data_vars if name not in others]
    if not names:
        raise ValueError("It holds no variables but coordinates. Check that it is the right file.")
    if variable is not None and variable not in dataset.data_vars:
        raise ValueError(f"There is no variable {variable!r}. {suggest_choices(variable, names)}")
    for name in request.beside:
        if name not in dataset.variables:
            raise ValueError(
                f"There is no variable {name!r}. {suggest_choices(name, dataset.variables)}"
            )
    if (dim := request.time_axis.dim) is not None and dim not in dataset.dims:
        raise ValueError(f"There is no dimension {dim!r}. {suggest_choices(dim, dataset.dims)}")


def _drop_other_records(
    dataset: xr.Dataset, names: list[Hashable], request: OpenRequest
) -> xr.Dataset:
    """The dataset without its other records. What describes the places or the times stays."""
    places = [name for name, v in dataset.data_vars.variables.items() if marks_a_place(name, v)]
    wanted = {*names, *request.beside, *places}
    others = value_names(OpenedFile(dataset, None), request)
    times = set(_possible_time_dims(dataset, request))
    return dataset.drop_vars(
        [n for n in others if n not in wanted and times & set(dataset[n].dims)]
    )


def _chunk_for_reading(
    path: Location, array: xr.DataArray, dim: Hashable | None, request: OpenRequest, is_alone: bool
) -> xr.Variable:
    """A variable that is still in its file, as a dask array in chunks that suit the file."""
    if not array.ndim or array.dtype.kind not in "iuf" or is_in_memory(array.variable):
        return array.variable
    n_parts = INFLATED_PARTS if array.encoding.get("zlib") and is_alone else 1
    dim = dim if dim in array.dims else array.dims[0]
    sizes = reading_chunks(array, dim, n_parts)
    # A cluster that outlives this run must not take a rewritten file for the old one.
    if isinstance(path, RemoteFile):
        sizes = limit_requests(array.variable, sizes, dim, REMOTE_PARTS if is_alone else 1)
        source = f"{path} {path.opening}"
    else:
        source = identify_content(array.encoding.get("source", path))
    chunks = align_chunks(array.variable, sizes)
    part = request.options.group, request.options.select, request.options.accumulation
    token = tokenize(source, part, request.variable, list(request.beside), array.name, chunks)
    return array.variable.chunk(chunks, from_array_kwargs={"name": f"read-{token}"})


def _add_time_axis(dataset: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """A file of one step, with an axis of time in place of a date that has no dimension."""
    dates = [
        n for n in ("valid_time", "time") if n in dataset.coords and dataset[n].dtype.kind in "MO"
    ]
    if not dates or any(dataset[name].ndim for name in dates):
        return dataset
    time = dataset.variables[dates[0]]
    values = {
        name: dataset.variables[name].set_dims(["time", *dataset[name].dims]) for name in names
    }
    axis = xr.Variable("time", np.atleast_1d(time.values), time.attrs)
    return dataset.drop_vars(dates).assign(values).assign_coords(time=axis)
