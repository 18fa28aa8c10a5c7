"""Open the record, from one file or many, ready for `fit()`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from dask.base import tokenize

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import choices
from xevmiss.core.metadata import COUNTS, has_counts
from xevmiss.io.chunking import CHUNK_BYTES, reading_chunks
from xevmiss.io.files import is_text, naming, open_arrays
from xevmiss.io.joining import Piece, join
from xevmiss.io.record import TimeAxis, find_record
from xevmiss.io.text import read_table


@dataclass(frozen=True)
class Request:
    """What to take from the files."""

    variable: str | None
    beside: Sequence[str]  # Variables that serve as covariates or as labels
    table_options: Mapping[str, Any]
    time_axis: TimeAxis


def open_record(paths: Sequence[Path], request: Request) -> tuple[xr.Dataset, Hashable | None]:
    """The joined files, and the name that the variable has there. NetCDF and Zarr stay lazy."""
    texts = [path for path in paths if is_text(path)]
    if texts and len(texts) < len(paths):
        raise ValueError(f"{texts[0]} is text, and other inputs are not. Give files of one kind.")
    for name in [] if texts else request.table_options:
        if name != "date_format":  # That may be meant for a covariate's file.
            raise ValueError(f"{name}= is for text files, and {paths[0]} is not one. Leave it out.")
    pieces = [(_text_piece if texts else _array_piece)(path, request) for path in paths]
    return join(pieces), pieces[0].variable


def has_variable(path: Path, name: str) -> bool:
    if not is_text(path):
        with open_arrays(path) as dataset:
            return name in dataset.variables
    try:
        return bool(read_table(path, variable=name))
    except ValueError:
        return False


def _text_piece(path: Path, request: Request) -> Piece:
    """The reader matches names loosely, and keeps the header's own spelling."""
    table = read_table(path, variable=request.variable, **request.table_options)
    names = _values_in(table)
    for name in request.beside:
        column = _column(path, name, request)
        (header,) = _values_in(column)
        if request.table_options.get("wide"):
            raise ValueError(f"{path}: every column is a station. Give {name!r} in its own file.")
        names = [other for other in names if other != header] or names
        table = table.drop_vars([header] if header not in names else [], errors="ignore")
        table[name] = column[header]
    return Piece(path, table, "time", names[0] if len(names) == 1 else None, is_text=True)


def _column(path: Path, name: str, request: Request) -> xr.Dataset:
    try:
        return read_table(path, variable=name, **{**request.table_options, "wide": False})
    except ValueError as error:  # The reader's remedy would name the wrong flag.
        raise ValueError(
            str(error).replace("--variable", "--covariate").replace("variable=", "covariates=")
        ) from error


def _values_in(table: xr.Dataset) -> list[Hashable]:
    return [name for name in table.data_vars if name not in COUNTS]


def _array_piece(path: Path, request: Request) -> Piece:
    dataset = open_arrays(path)
    if not dataset.data_vars:
        raise ValueError(
            f"{path} has no variables at its top level. If they are in a group, save that as a "
            "file of its own, or open it in Python with xr.open_dataset(path, group=...)."
        )
    if has_counts(dataset):
        is_large = dataset.nbytes > CHUNK_BYTES
        return Piece(path, dataset.chunk("auto") if is_large else dataset, None, request.variable)
    with naming(path):
        for name in [name for name in request.beside if name not in dataset.variables]:
            raise ValueError(f"There is no variable {name!r}. {choices(name, dataset.variables)}")
        others = set(request.beside) & set(dataset.data_vars) - {request.variable}
        record = find_record(dataset.drop_vars(others), request.variable, request.time_axis)
    variable, dim = record.array.name, record.dim
    wanted = {variable, *request.beside, *COUNTS, *bounds_and_mappings(dataset)}
    unused = [name for name, v in dataset.data_vars.items() if dim in v.dims and name not in wanted]
    dataset = dataset.drop_vars(unused)
    # Whatever else varies in time is small, like the bounds, and is read in one go.
    for key, values in dataset.variables.items():
        if dim in values.dims and key != variable and values.nbytes <= CHUNK_BYTES:
            values.load()
    large = [n for n, v in dataset.data_vars.items() if n == variable or v.nbytes > CHUNK_BYTES]
    lazy = {name: _lazy(path, dataset[name], dim) for name in large if dim in dataset[name].dims}
    return Piece(path, dataset.assign(lazy), dim, variable, places=record.carried)


def _lazy(path: Path, array: xr.DataArray, dim: Hashable) -> xr.Variable:
    chunks = reading_chunks(array, dim)
    # A cluster that outlives this run must not take a rewritten file for the old one.
    token = tokenize(str(path.resolve()), path.stat().st_mtime_ns, array.name, chunks)
    return array.variable.chunk(chunks, from_array_kwargs={"name": f"read-{token}"})
