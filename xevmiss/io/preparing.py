"""What is done to each file before it is joined: choose, mask, chunk, and lay along one time."""

from collections.abc import Hashable
from pathlib import Path

import xarray as xr
from dask.base import tokenize

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import choices
from xevmiss.core.metadata import BOUNDS, COUNTS
from xevmiss.io.calendars import date_coordinate
from xevmiss.io.chunking import CHUNK_BYTES, reading_chunks
from xevmiss.io.plain_values import as_plain
from xevmiss.io.request import Opened, Request
from xevmiss.io.station_arrays import on_shared_times, ragged_marks
from xevmiss.io.valid_times import from_forecasts, from_one_step

INFLATED_PARTS = 8  # Inflating is slow enough to share among threads, even in a small file.


def prepared(path: Path, opened: Opened, request: Request, is_lazy: bool, is_part: bool) -> Opened:
    dataset, variable = opened
    if "xevmiss_format" in dataset.attrs and all(name in dataset for name in COUNTS):
        return Opened(dataset.chunk("auto") if dataset.nbytes > CHUNK_BYTES else dataset, variable)
    if not is_lazy:
        return opened
    _require_variables(opened, request)
    names = values_in(opened, request)
    dataset = _without_others(dataset, names, request) if variable is not None else dataset
    kept = [n for n in (*names, *request.beside, *BOUNDS, *COUNTS) if n in dataset.data_vars]
    dataset = dataset.assign({name: as_plain(dataset[name]).variable for name in kept})
    dataset = on_shared_times(dataset)
    names = values_in(Opened(dataset, variable), request)
    dim = time_dimension(Opened(dataset, variable), request)
    for name, values in dataset.variables.items():
        if name not in names and dim in values.dims and values.nbytes <= CHUNK_BYTES:
            values.load()  # Bounds and the like are needed at once.
    large = [n for n, v in dataset.data_vars.items() if n in names or v.nbytes > CHUNK_BYTES]
    dataset = dataset.assign(
        {name: _lazy(path, dataset[name], dim, request, not is_part) for name in large}
    )
    if request.time_axis.dim is None:
        dataset = from_forecasts(dataset)
    return Opened(from_one_step(dataset, names) if is_part else dataset, variable)


def values_in(opened: Opened, request: Request) -> list[Hashable]:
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
    times = _dated(dataset, request)
    return [name for name in names if set(times) & set(variables[name].dims)] or names


def time_dimension(opened: Opened, request: Request) -> Hashable | None:
    """None if it is not plain. Then the fit says why."""
    dataset, names = opened.dataset, values_in(opened, request)
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    found = [dim for dim in _dated(dataset, request) if dim in dims]
    found = [dim for dim in found if dim in dataset.xindexes] or found or list(dims)
    return found[0] if len(found) == 1 else None


def _dated(dataset: xr.Dataset, request: Request) -> list[Hashable]:
    if request.time_axis.dim is not None:
        return [request.time_axis.dim]
    dated = [dim for dim in dataset.dims if date_coordinate(dataset, dim) is not None]
    return dated or [dim for dim in dataset.dims if str(dim).lower() == "year"]


def _require_variables(opened: Opened, request: Request) -> None:
    dataset, variable = opened
    names = [name for name in dataset.data_vars if name not in bounds_and_mappings(dataset)]
    if not names:
        raise ValueError("It holds no variables but coordinates. Check that it is the right file.")
    if variable is not None and variable not in dataset.data_vars:
        raise ValueError(f"There is no variable {variable!r}. {choices(variable, names)}")
    for name in (name for name in request.beside if name not in dataset.variables):
        raise ValueError(f"There is no variable {name!r}. {choices(name, dataset.variables)}")
    if (dim := request.time_axis.dim) is not None and dim not in dataset.dims:
        raise ValueError(f"There is no dimension {dim!r}. {choices(dim, dataset.dims)}")


def _without_others(dataset: xr.Dataset, names: list[Hashable], request: Request) -> xr.Dataset:
    """Without the other records. What describes the places or the times stays."""
    wanted = {*names, *request.beside}
    others = values_in(Opened(dataset, None), request)
    times = set(_dated(dataset, request))
    return dataset.drop_vars(
        [n for n in others if n not in wanted and times & set(dataset[n].dims)]
    )


def _lazy(
    path: Path, array: xr.DataArray, dim: Hashable | None, request: Request, is_alone: bool
) -> xr.Variable:
    if not array.ndim or array.dtype.kind not in "iuf" or array.variable._in_memory:
        return array.variable
    n_parts = INFLATED_PARTS if array.encoding.get("zlib") and is_alone else 1
    chunks = reading_chunks(array, dim if dim in array.dims else array.dims[0], n_parts)
    # A cluster that outlives this run must not take a rewritten file for the old one.
    state = path.stat()
    source = str(path.resolve()), state.st_mtime_ns, state.st_size, request.options.group
    token = tokenize(source, request.variable, list(request.beside), array.name, chunks)
    return array.variable.chunk(chunks, from_array_kwargs={"name": f"read-{token}"})
