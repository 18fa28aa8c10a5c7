"""Open a record, from one file or many, ready for `fit()`.

Each file is opened by its format's reader, and then prepared (`io/prepare.py`). The files are
joined (`io/concat.py`), and the meaning of the whole is settled (`io/totals.py`). Last the user's
selection, scale and units are applied.
"""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import xarray as xr

from xevmiss.core.cf import BOUNDS
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.core.notes import keeps_warnings
from xevmiss.core.options import checks_keywords
from xevmiss.core.progress import shows_progress
from xevmiss.core.provenance import describe_call, mark_origin
from xevmiss.io.archives import Archive, is_archive, peek
from xevmiss.io.cds import match_layouts
from xevmiss.io.concat import FilePart, join, merge_chunks
from xevmiss.io.files import (
    DamagedFile,
    Location,
    PathName,
    find_files,
    first_bytes,
    name_file_in_errors,
)
from xevmiss.io.forecasts import as_cubes, find_cube, split_by_start, times_overlap
from xevmiss.io.grib import is_grib, open_grib
from xevmiss.io.netcdf import close_all, is_netcdf, open_store
from xevmiss.io.options import (
    Code,
    OpenedFile,
    OpenRequest,
    RecordOptions,
    RemoteOptions,
    Volume,
    as_codes,
    convert_variable,
)
from xevmiss.io.periods import covers_no_time
from xevmiss.io.prepare import file_time_dimension, may_run_on, prepare_file, value_names
from xevmiss.io.record import TimeAxis
from xevmiss.io.remote.downloads import download_of, is_read_in_place
from xevmiss.io.remote.urls import RemoteFile
from xevmiss.io.save import ZARR_MARKERS
from xevmiss.io.select import Selection, holds_selected_time, select_leads, select_record
from xevmiss.io.stored_chunks import count_stored_bytes
from xevmiss.io.text import TableError, read_table
from xevmiss.io.totals import needs_settling, settle_forecasts, settle_totals
from xevmiss.time.calendars import date_coordinate


@checks_keywords
@keeps_warnings
def open_record(
    paths: PathName | Iterable[PathName],
    variable: str | None = None,
    *,
    dim: str | None = None,
    group: str | None = None,
    select: Selection | None = None,
    storage_options: Mapping[str, Any] | None = None,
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
        A file, a URL, a glob, or a list of them. URLs need the extra ``remote``. A zip, tar or
        gzip is unpacked into a scratch folder.
    variable
        The one variable or column to keep; by default, all. One in a group may be given as
        ``"group/name"``.
    dim
        The dimension to join along, if it is not the only one that holds dates.
    group
        The NetCDF or Zarr group, if several hold a record.
    select
        The part to read, by labels, as in ``{"latitude": slice(55, 60), "level": 500}``. A range
        holds both its ends, which may come in either order. Longitudes may cross 0.
    storage_options
        fsspec's options for a URL, such as keys or an endpoint. A public store needs none.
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
    OSError
        If a request to a URL fails for good, now or when the values are read.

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
        RecordOptions(
            group=group, select=select, scale=scale, units=units, accumulation=accumulation
        ),
        {name: value for name, value in table.items() if value not in (None, False)},
        [] if missing_values is None else as_codes("missing_values", missing_values),
        time_axis=TimeAxis(dim),
    )
    remote = RemoteOptions(storage_options=storage_options)
    patterns = _list_patterns(paths)
    files = find_files(patterns, remote.storage_options)
    own = {"variable": variable, "dim": dim, "missing_values": request.missing_values or None}
    given = {**own, **request.options.given(), **table, **remote.given()}
    call = describe_call("open_record", patterns, given)
    return mark_origin(open_files(files, request).dataset, files, call)


@shows_progress("Opening the record")
def open_files(paths: Sequence[Location], request: OpenRequest) -> OpenedFile:
    """The joined files, and the name that the variable has there."""
    held: list[xr.Dataset | Archive] = []
    try:
        inputs = [_list_inputs(path, held) for path in paths]
        formats = {file.path: file.kind for files in inputs for file in files}
        _require_applicable_options(formats, request)
        contents: dict[Location, OpenedFile] = {}
        for path, files in zip(paths, inputs, strict=True):
            own = {}
            for file, wanted in _choose_members(path, files, request):
                opened = file.open(wanted)
                held.append(opened.dataset)
                with name_file_in_errors(file.path):
                    is_part = len(formats) > 1
                    own[file.path] = prepare_file(
                        file.path, opened, wanted, is_text=file.kind is TEXT, is_part=is_part
                    )
            contents |= own if inputs[0][0].kind is TEXT else _merge_members(path, own, request)
        datasets = [opened.dataset for opened in contents.values()]
        is_grib_set = len(contents) > 1 and inputs[0][0].kind.name == "GRIB"
        if is_grib_set and not request.keeps_starts and times_overlap(datasets):
            close_all(held[::-1])  # They may be forecasts that overlap, and must be read as such.
            return open_files(paths, replace(request, keeps_starts=True))
        contents = _drop_unselected(contents, request)
        record, variable = _join_files(contents, request, is_text=inputs[0][0].kind is TEXT)
        record, request = _settle_record(record, variable, request)
        if len(formats) > 1:  # Only now, so that the settling could sample one file alone.
            dim = file_time_dimension(OpenedFile(record, variable), request)
            record = merge_chunks(record, dim)
        record = select_record(record, request.options.select or {})
        record = _convert_record(record, variable, request).copy()
        record.encoding["volume"] = _measure_volume(OpenedFile(record, variable), contents, request)
    except BaseException:
        close_all(held[::-1])
        raise
    record.set_close(partial(close_all, held[::-1]))
    return OpenedFile(record, variable)


def open_file(path: Location, request: OpenRequest) -> OpenedFile:
    """One file as its reader gives it, or the record in an archive."""
    if _needs_unpacking(path):
        return open_files([path], request)
    return file_format(path).open(path, request)


def has_variable(path: Location, name: str, request: OpenRequest) -> bool:
    """Whether a file has a variable or a column of this name."""
    wanted = OpenRequest(name, request.options, request.table_options, request.text_codes)
    try:
        with open_file(path, wanted).dataset as dataset:
            return file_format(path) is TEXT or name in dataset.variables
    except ValueError:
        return False


def _drop_unselected(
    contents: dict[Location, OpenedFile], request: OpenRequest
) -> dict[Location, OpenedFile]:
    """The files that hold a selected time. If none does, `select_record` will say so."""
    kept = {
        path: opened
        for path, opened in contents.items()
        if not request.options.select
        or holds_selected_time(opened.dataset, request.options.select, may_run_on(opened, request))
    }
    return kept or contents


def _measure_volume(
    record: OpenedFile, contents: Mapping[Location, OpenedFile], request: OpenRequest
) -> Volume:
    names = [name for name in value_names(record, request) if record.dataset.variables[name].chunks]
    parts = [opened.dataset.variables for opened in contents.values()]
    return Volume(
        sum(record.dataset.variables[name].nbytes for name in names),
        sum(count_stored_bytes(part[name]) for part in parts for name in names if name in part),
        bool(names) and any(isinstance(path, RemoteFile) for path in contents),
    )


def _join_files(
    contents: Mapping[Location, OpenedFile], request: OpenRequest, *, is_text: bool = False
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
    return OpenedFile(join(split_by_start(parts), is_text=is_text), first.variable)


def _list_patterns(paths: PathName | Iterable[PathName]) -> list[PathName]:
    patterns = [paths] if isinstance(paths, str | os.PathLike) else paths
    if isinstance(patterns, Iterable) and not isinstance(patterns, Mapping | xr.DataArray):
        patterns = list(patterns)
        if not patterns:
            raise ValueError("The list of paths is empty. Check the pattern that made it.")
        if all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
            return patterns
    raise TypeError(f"Give a path, a glob or a list of them, not {type(paths).__name__}.")


def _require_applicable_options(
    formats: Mapping[Location, "FileFormat"], request: OpenRequest
) -> None:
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


def _as_part(request: OpenRequest, path: Location, opened: OpenedFile) -> FilePart:
    dataset = opened.dataset
    dim = file_time_dimension(opened, request)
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
    if cube := find_cube(record):
        select, leads = dict(request.options.select or {}), None
        if cube.lead in select:
            leads = select_leads(record[cube.lead], select.pop(str(cube.lead)))
            request = replace(request, options=replace(request.options, select=select))
        record, word = settle_forecasts(record, names, axis.dim, axis.members, word, leads), None
    dim = file_time_dimension(OpenedFile(record, variable), request)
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
    open: Callable[..., OpenedFile]  # From a path and a request. Only `STORES` are given URLs.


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


def file_format(path: Location) -> FileFormat:
    """The format of a file, or of the data in an archive."""
    if not _needs_unpacking(path):
        return _recognise_whole(path)
    if isinstance(path, RemoteFile):
        return _list_inputs(path, [])[0].kind
    kinds = (STORES[0] if n.name in ZARR_MARKERS else _recognise(n, s) for n, s in peek(path))
    return next((kind for kind in kinds if kind is not TEXT), TEXT)


def _needs_unpacking(path: Location) -> bool:
    return not is_read_in_place(path) if isinstance(path, RemoteFile) else is_archive(path)


def _recognise_whole(path: Location) -> FileFormat:
    if isinstance(path, RemoteFile):
        return STORES[0] if path.zarr_marker else STORES[1]
    return _recognise(path, first_bytes(path))


def _recognise(path: Path, start: bytes) -> FileFormat:
    return next(kind for kind in FORMATS if kind.recognises(path, start))


# The files in an archive or a download


class InputFile(NamedTuple):
    path: Location  # It may lead into an archive.
    kind: FileFormat
    archive: Archive | None = None
    member: Path = Path()

    def open(self, request: OpenRequest) -> OpenedFile:
        if self.archive is None:
            return self.kind.open(self.path, request)
        return self.archive.open_member(self.member, partial(self.kind.open, request=request))


def _list_inputs(path: Location, held: list[xr.Dataset | Archive]) -> list[InputFile]:
    """The file itself, or those that it holds. Text that is packed with arrays is about them."""
    if not _needs_unpacking(path):
        return [InputFile(path, _recognise_whole(path))]
    archive = download_of(path) if isinstance(path, RemoteFile) else Archive(path)
    held.append(archive)
    files = [
        InputFile(archive.name_member(name), file_format(copy), archive, name)
        for name, copy in archive.list_members().items()
    ]
    return [file for file in files if file.kind is not TEXT] or files


def _choose_members(
    path: Location, files: list[InputFile], request: OpenRequest
) -> list[tuple[InputFile, OpenRequest]]:
    """The files that hold a wanted variable, each with what to ask of it.

    The Climate Data Store puts totals in one file of a zip, and instants in another.
    """
    wanted = [name for name in (request.variable, *request.beside) if name is not None]
    if len(files) == 1 or files[0].kind is TEXT or not wanted or "/" in wanted[0]:
        return [(file, request) for file in files]
    chosen = []
    known: dict[Hashable, None] = {}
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
    path: Location, members: dict[Location, OpenedFile], request: OpenRequest
) -> dict[Location, OpenedFile]:
    """An archive's files as parts of one record. Those of different variables become one part."""
    if len(members) == 1:
        return members
    kinds: dict[frozenset[Hashable], dict[Location, OpenedFile]] = {}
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
