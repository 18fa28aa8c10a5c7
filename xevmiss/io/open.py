"""Open a record, from one file or many, ready for `fit()`.

Each file is opened by its format's reader, and then prepared: its variables are chosen, masked,
chunked and laid along one axis of time. The files are joined (`io/concat.py`), and the meaning of
the whole is settled (`io/totals.py`). Last the user's scale and units are applied.
"""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from xevmiss.core.cf import BOUNDS, COUNTS
from xevmiss.core.compat import is_in_memory
from xevmiss.core.coordinates import bounds_and_mappings, marks_a_place
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.io.archives import Archive, is_archive, peek
from xevmiss.io.cds import match_layouts, tidy_download
from xevmiss.io.concat import FilePart, join
from xevmiss.io.files import (
    CHUNK_BYTES,
    DamagedFile,
    PathName,
    find_files,
    first_bytes,
    identify_content,
    name_file_in_errors,
    reading_chunks,
)
from xevmiss.io.forecasts import as_cubes, find_cube
from xevmiss.io.grib import is_grib, open_grib
from xevmiss.io.masking import as_plain
from xevmiss.io.netcdf import close_all, is_netcdf, open_store
from xevmiss.io.options import (
    Code,
    OpenedFile,
    OpenRequest,
    RecordOptions,
    as_codes,
    convert_variable,
)
from xevmiss.io.periods import covers_no_time
from xevmiss.io.record import TimeAxis
from xevmiss.io.save import ZARR_MARKERS
from xevmiss.io.stations import on_shared_times, ragged_marks
from xevmiss.io.text import TableError, read_table
from xevmiss.io.totals import needs_settling, settle_forecasts, settle_totals
from xevmiss.time.calendars import date_coordinate, time_dimensions

INFLATED_PARTS = 8  # Inflating is slow enough to share among threads, even in a small file.


def open_record(
    paths: PathName | Iterable[PathName],
    variable: str | None = None,
    *,
    dim: str | None = None,
    group: str | None = None,
    missing_values: Code | Iterable[Code] | None = None,
    scale: float | None = None,
    units: str | None = None,
    accumulation: Literal["step", "running"] | None = None,
    wide: bool = False,
    ranked: bool = False,
    station_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    where: Mapping[str, Code | Iterable[Code]] | None = None,
) -> xr.Dataset:
    """Open a record from NetCDF, Zarr, GRIB, text or ``.xlsx``, as ``xevmiss fit`` does.

    Several files are put in order and joined along time, with their stations lined up by id.
    Whatever CF calls missing is NaN. Ragged station arrays become ``(station, time)``, and GRIB's
    forecasts become one axis of valid times.

    Parameters
    ----------
    paths
        A file, a glob, or a list of them. A zip, tar or gzip is unpacked into a scratch folder.
    variable
        The one variable or column to keep; by default, all. One in a group may be given as
        ``"group/name"``.
    dim
        The dimension to join along, if it is not the only one that holds dates.
    group
        The NetCDF or Zarr group, if several hold a record.
    missing_values
        Codes that mean missing, as they are before `scale`. For text files they may be text.
    scale
        Multiply the values by this: 0.1 for tenths.
    units
        The units, after any `scale`. It converts nothing.
    accumulation
        What totals mean, where the file does not say or says wrongly. ``"step"``: each is the
        amount of its own step. ``"running"``: they run on between resets, and are differenced. The
        variable's attribute ``read_as`` says what was decided.
    wide, ranked, station_column, time_column, date_format, where
        For text files and workbooks, as in `read_table`.

    Returns
    -------
    xarray.Dataset
        Its values are lazy, in chunks that suit the files, unless they come from text or from a
        ragged array. Close it, or open it in a ``with`` block, to release the files.

    Raises
    ------
    ValueError
        If a file cannot be read, or the files are not parts of one record.

    Examples
    --------
    >>> import pathlib, tempfile, xarray as xr, xevmiss
    >>> folder = tempfile.TemporaryDirectory()
    >>> for year in (2001, 2002):
    ...     days = xr.date_range(str(year), periods=365)
    ...     tenths = xr.DataArray([215] * 365, {"time": days}, name="tx")
    ...     tenths.to_netcdf(pathlib.Path(folder.name) / f"tx_{year}.nc")
    >>> with xevmiss.open_record(f"{folder.name}/tx_*.nc", scale=0.1, units="degC") as record:
    ...     record.sizes["time"], float(record.tx.max()), record.tx.units
    (730, 21.5, 'degC')
    >>> folder.cleanup()
    """
    table = {
        "wide": wide,
        "ranked": ranked,
        "station_column": station_column,
        "time_column": time_column,
        "date_format": date_format,
        "where": where,
    }
    if not isinstance(variable, str | None):
        raise TypeError(f"variable= must be one name, not {variable!r}. Leave it out to keep all.")
    request = OpenRequest(
        variable,
        RecordOptions(group=group, scale=scale, units=units, accumulation=accumulation),
        {name: value for name, value in table.items() if value not in (None, False)},
        [] if missing_values is None else as_codes("missing_values", missing_values),
        time_axis=TimeAxis(dim),
    )
    return open_files(_expand_paths(paths), request).dataset


def open_files(paths: Sequence[Path], request: OpenRequest) -> OpenedFile:
    """The joined files, and the name that the variable has there."""
    held: list[xr.Dataset | Archive] = []
    try:
        inputs = [_list_inputs(path, held) for path in paths]
        formats = {file.path: file.kind for files in inputs for file in files}
        _require_applicable_options(formats, request)
        contents: dict[Path, OpenedFile] = {}
        for path, files in zip(paths, inputs, strict=True):
            own = {}
            for file, wanted in _choose_members(path, files, request):
                opened = file.open(wanted)
                held.append(opened.dataset)
                with name_file_in_errors(file.path):
                    is_part = len(formats) > 1
                    own[file.path] = _prepare(file.path, opened, wanted, file.kind, is_part=is_part)
            contents |= own if inputs[0][0].kind is TEXT else _merge_members(path, own, request)
        record, variable = _join_files(contents, request, is_text=inputs[0][0].kind is TEXT)
        record, request = _settle_record(record, variable, request)
        record = _convert_record(record, variable, request).copy()
    except BaseException:
        close_all(held[::-1])
        raise
    record.set_close(partial(close_all, held[::-1]))
    return OpenedFile(record, variable)


def open_file(path: Path, request: OpenRequest) -> OpenedFile:
    """One file as its reader gives it, or the record in an archive."""
    if is_archive(path):
        return open_files([path], request)
    return file_format(path).open(path, request)


def has_variable(path: Path, name: str, request: OpenRequest) -> bool:
    """Whether a file has a variable or a column of this name."""
    wanted = OpenRequest(name, request.options, request.table_options, request.text_codes)
    try:
        with open_file(path, wanted).dataset as dataset:
            return file_format(path) is TEXT or name in dataset.variables
    except ValueError:
        return False


def _join_files(
    contents: Mapping[Path, OpenedFile], request: OpenRequest, *, is_text: bool = False
) -> OpenedFile:
    first, *others = contents.values()
    if not others:
        return first
    datasets = as_cubes([opened.dataset for opened in contents.values()])
    files = zip(
        contents, (OpenedFile(dataset, first.variable) for dataset in datasets), strict=True
    )
    parts = match_layouts([_as_part(request, *each) for each in files])
    parts = [part for part in parts if not covers_no_time(part.dataset)] or parts
    return OpenedFile(join(parts, is_text=is_text), first.variable)


def _expand_paths(paths: PathName | Iterable[PathName]) -> list[Path]:
    patterns = [paths] if isinstance(paths, str | os.PathLike) else paths
    if isinstance(patterns, Iterable) and not isinstance(patterns, Mapping | xr.DataArray):
        patterns = list(patterns)
        if not patterns:
            raise ValueError("The list of paths is empty. Check the pattern that made it.")
        if all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
            return find_files(patterns)
    raise TypeError(f"Give a path, a glob or a list of them, not {type(paths).__name__}.")


def _require_applicable_options(formats: Mapping[Path, "FileFormat"], request: OpenRequest) -> None:
    """Refuse an option that these files' format would ignore."""
    texts = [path for path, kind in formats.items() if kind is TEXT]
    if texts and len(texts) < len(formats):
        raise ValueError(f"{texts[0]} is text, and other inputs are not. Give files of one kind.")
    for path, kind in formats.items():
        if request.options.group is not None and kind not in STORES:
            raise ValueError(f"group= is for NetCDF and Zarr, and {path} is neither. Leave it out.")
        if request.table_options and kind is not TEXT:
            name = next(iter(request.table_options))
            raise ValueError(f"{name}= is for text files, and {path} is not one. Leave it out.")
        if request.text_codes and kind is not TEXT:
            raise ValueError(
                f"{path} holds numbers, so missing_values= must be numbers, not "
                f"{quote_names(request.text_codes)}."
            )


def _as_part(request: OpenRequest, path: Path, opened: OpenedFile) -> FilePart:
    dataset = opened.dataset
    dim = _file_time_dimension(opened, request)
    if "xevmiss_format" in dataset.attrs:
        raise ValueError(
            f"{path} is a saved fit or block table, which is not joined. Fit it alone."
        )
    if dim is None or (dim not in dataset.xindexes and date_coordinate(dataset, dim) is None):
        raise ValueError(
            f"{path} has no one coordinate of time, so it cannot be joined to other files. If it "
            "has several, choose one with dim=. If not, fit it alone."
        )
    if not dataset.sizes[dim]:
        raise ValueError(f"{path} is empty: {dim!r} has length 0. Leave it out.")
    return FilePart(path, dataset, dim)


def _settle_record(
    record: xr.Dataset, variable: Hashable | None, request: OpenRequest
) -> tuple[xr.Dataset, OpenRequest]:
    """The record on valid times and with its totals settled, and what is left of the request."""
    word, axis = request.options.accumulation, request.time_axis
    if "xevmiss_format" in record.attrs:
        return record, request
    names = value_names(OpenedFile(record, variable), request)
    if word or any(needs_settling(name, record.variables[name]) for name in names):
        # A code for a missing value must become a gap before it is differenced.
        record = _convert_record(record, variable, replace(request, options=RecordOptions()))
        request = replace(request, missing_values=())
    if find_cube(record):
        record, word = settle_forecasts(record, names, axis.dim, axis.members, word), None
    dim = _file_time_dimension(OpenedFile(record, variable), request)
    return settle_totals(record, names, dim, word), request


def _convert_record(
    record: xr.Dataset, variable: Hashable | None, request: OpenRequest
) -> xr.Dataset:
    """The record with the user's missing codes, scale and units applied."""
    options = request.options
    codes = request.numeric_codes
    relabels = options.scale is not None or options.units is not None
    if not (relabels or codes or options.accumulation):
        return record
    if "xevmiss_format" in record.attrs:
        raise ValueError(
            "This is a saved fit or block table, so it is too late for scale=, units=, "
            "accumulation= or missing_values=. Give them with the raw record."
        )
    names = value_names(OpenedFile(record, variable), request)
    if relabels and len(names) > 1:
        raise ValueError(
            f"scale= and units= are for one variable, and there are {quote_names(names)}. Choose "
            "one with variable=."
        )
    names += [name for name in BOUNDS if name in record]
    return record.assign(
        {n: convert_variable(n, record.variables[n], codes, options) for n in names}
    )


# The formats. A new one needs a module, and a row in `FORMATS`.


class FileFormat(NamedTuple):
    name: str
    recognises: Callable[[Path, bytes], bool]  # From the path and the file's first bytes
    open: Callable[[Path, OpenRequest], OpenedFile]


def open_text(path: Path, request: OpenRequest) -> OpenedFile:
    """A text file or a workbook. Names are matched loosely, and keep the header's spelling."""
    options = request.table_options
    codes = request.missing_values
    table = read_table(path, variable=request.variable, missing_values=codes, **options)
    names = _value_columns(table)
    for name in request.beside:
        if name in table.coords:
            continue
        if options.get("wide"):
            raise ValueError(f"{path}: every column is a station. Give {name!r} in its own file.")
        column = _read_column(path, name, request)
        (header,) = _value_columns(column)
        names = [other for other in names if other != header] or names
        if header not in names:
            table = table.drop_vars([header], errors="ignore")
        table[name] = column[header]
    return OpenedFile(table, names[0] if len(names) == 1 else None)


def _read_column(path: Path, name: str, request: OpenRequest) -> xr.Dataset:
    """Another column. The record's numeric codes are not applied: they may be its true values."""
    options = {**request.table_options, "ranked": False}
    try:
        return read_table(path, variable=name, missing_values=request.text_codes, **options)
    except TableError as error:  # The reader's remedy would name the wrong flag.
        raise TableError(str(error).replace("variable=", "covariates=")) from error


def _value_columns(table: xr.Dataset) -> list[Hashable]:
    return value_names(OpenedFile(table, None), OpenRequest())


TEXT = FileFormat("text", lambda path, start: True, open_text)
STORES = (
    FileFormat("Zarr", lambda path, start: path.is_dir(), open_store),
    FileFormat("NetCDF", is_netcdf, open_store),
)
FORMATS = (FileFormat("GRIB", is_grib, open_grib), *STORES, TEXT)  # They are tried in this order.


def file_format(path: Path) -> FileFormat:
    """The format of a file, or of the data in an archive."""
    if not is_archive(path):
        return _recognise(path, first_bytes(path))
    kinds = (STORES[0] if n.name in ZARR_MARKERS else _recognise(n, s) for n, s in peek(path))
    return next((kind for kind in kinds if kind is not TEXT), TEXT)


def _recognise(path: Path, start: bytes) -> FileFormat:
    return next(kind for kind in FORMATS if kind.recognises(path, start))


# The files in an archive


class InputFile(NamedTuple):
    path: Path  # It may lead into an archive.
    kind: FileFormat
    archive: Archive | None = None

    def open(self, request: OpenRequest) -> OpenedFile:
        if self.archive is None:
            return self.kind.open(self.path, request)
        name = self.path.relative_to(self.archive.path)
        return self.archive.open_member(name, partial(self.kind.open, request=request))


def _list_inputs(path: Path, held: list[xr.Dataset | Archive]) -> list[InputFile]:
    """The file itself, or those that it holds. Text that is packed with arrays is about them."""
    if not is_archive(path):
        return [InputFile(path, _recognise(path, first_bytes(path)))]
    held.append(archive := Archive(path))
    members = archive.list_members()
    files = [InputFile(path / name, file_format(copy), archive) for name, copy in members.items()]
    return [file for file in files if file.kind is not TEXT] or files


def _choose_members(
    path: Path, files: list[InputFile], request: OpenRequest
) -> list[tuple[InputFile, OpenRequest]]:
    """The files that hold a wanted variable, each with what to ask of it.

    The Climate Data Store puts totals in one file of a zip, and instants in another.
    """
    wanted = [name for name in (request.variable, *request.beside) if name is not None]
    if len(files) == 1 or files[0].kind is TEXT or not wanted or "/" in wanted[0]:
        return [(file, request) for file in files]
    chosen, known = [], {}
    for file in files:
        try:
            with file.open(OpenRequest(options=request.options)).dataset as dataset:
                known |= dict.fromkeys(dataset.data_vars)
                own = [name for name in wanted if name in dataset.variables]
        except DamagedFile:
            raise
        except ValueError:  # Some files can be opened only one variable at a time.
            own = [name for name in wanted if _opens_with(file, name, request)]
        known |= dict.fromkeys(own)
        if request.variable is None:
            chosen.append((file, replace(request, beside=own)))
        elif own:
            chosen.append((file, replace(request, variable=own[0], beside=own[1:])))
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"{path}: There is no variable {name!r}. {suggest_choices(name, known)}"
            )
    return chosen


def _opens_with(file: InputFile, name: str, request: OpenRequest) -> bool:
    try:
        with file.open(OpenRequest(name, request.options)).dataset as dataset:
            return name in dataset.variables
    except ValueError:
        return False


def _merge_members(
    path: Path, members: dict[Path, OpenedFile], request: OpenRequest
) -> dict[Path, OpenedFile]:
    """An archive's files as parts of one record. Those of different variables become one part."""
    kinds: dict[frozenset[Hashable], dict[Path, OpenedFile]] = {}
    for name, opened in members.items():
        kinds.setdefault(frozenset(value_names(opened, request)), {})[name] = opened
    if len(kinds) == 1:
        return members
    datasets = [_join_files(files, request).dataset for files in kinds.values()]
    try:
        merged = xr.merge(datasets, compat="minimal", join="exact", combine_attrs="override")
    except ValueError as error:
        names = quote_names(sorted(map(str, frozenset().union(*kinds))))
        remedy = "Choose one with variable=."
        if request.variable is not None:
            remedy = "Unpack it, and give each covariate its own file."
        raise ValueError(f"{path} holds {names}, at different times or places. {remedy}") from error
    return {path: OpenedFile(merged, request.variable)}


# Preparing each file before the join


def _prepare(
    path: Path, opened: OpenedFile, request: OpenRequest, kind: FileFormat, *, is_part: bool
) -> OpenedFile:
    """A file's record, masked, chunked and along one time. `is_part` if others will join it."""
    dataset, variable = opened
    if "xevmiss_format" in dataset.attrs and all(name in dataset for name in COUNTS):
        return OpenedFile(
            dataset.chunk("auto") if dataset.nbytes > CHUNK_BYTES else dataset, variable
        )
    if kind is TEXT:  # Its reader has done all this.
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
    dim = _file_time_dimension(OpenedFile(dataset, variable), request)
    for name, values in dataset.variables.items():
        if name not in names and dim in values.dims and values.nbytes <= CHUNK_BYTES:
            values.load()  # Bounds and the like are needed at once.
    large = [n for n, v in dataset.data_vars.items() if n in names or v.nbytes > CHUNK_BYTES]
    dataset = dataset.assign(
        {name: _chunk_for_reading(path, dataset[name], dim, request, not is_part) for name in large}
    )
    return OpenedFile(_add_time_axis(dataset, names) if is_part else dataset, variable)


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


def _file_time_dimension(opened: OpenedFile, request: OpenRequest) -> Hashable | None:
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
    names = [name for name in dataset.data_vars if name not in bounds_and_mappings(dataset)]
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
    path: Path, array: xr.DataArray, dim: Hashable | None, request: OpenRequest, is_alone: bool
) -> xr.Variable:
    """A variable that is still in its file, as a dask array in chunks that suit the file."""
    if not array.ndim or array.dtype.kind not in "iuf" or is_in_memory(array.variable):
        return array.variable
    n_parts = INFLATED_PARTS if array.encoding.get("zlib") and is_alone else 1
    chunks = reading_chunks(array, dim if dim in array.dims else array.dims[0], n_parts)
    # A cluster that outlives this run must not take a rewritten file for the old one.
    source = identify_content(array.encoding.get("source", path)), request.options.group
    token = tokenize(source, request.variable, list(request.beside), array.name, chunks)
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
