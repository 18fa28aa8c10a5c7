"""Open a record, from one file or many, ready for `fit()`."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import xarray as xr

from xevmiss.core.messages import listed
from xevmiss.io.agreement import Part
from xevmiss.io.calendars import date_coordinate
from xevmiss.io.conversion import converted
from xevmiss.io.file_formats import STORES, TEXT, format_of
from xevmiss.io.files import PathName, find_files, naming
from xevmiss.io.joining import join
from xevmiss.io.preparing import BOUNDS, prepared, time_dimension, values_in
from xevmiss.io.record import TimeAxis
from xevmiss.io.request import Opened, RecordOptions, Request
from xevmiss.io.stores import close_all
from xevmiss.io.text.table_options import Code, as_codes


def open_record(
    paths: PathName | Iterable[PathName],
    variable: str | None = None,
    *,
    dim: str | None = None,
    group: str | None = None,
    missing_values: Code | Iterable[Code] | None = None,
    scale: float | None = None,
    units: str | None = None,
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
        A file, a glob, or a list of them.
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
    request = Request(
        variable,
        RecordOptions(group=group, scale=scale, units=units),
        {name: value for name, value in table.items() if value not in (None, False)},
        [] if missing_values is None else as_codes("missing_values", missing_values),
        time_axis=TimeAxis(dim),
    )
    return open_files(_files(paths), request).dataset


def open_files(paths: Sequence[Path], request: Request) -> Opened:
    """The joined files, and the name that the variable has there."""
    formats = [format_of(path) for path in paths]
    _require_fitting_options(dict(zip(paths, formats, strict=True)), request)
    files: list[xr.Dataset] = []
    try:
        contents = []
        for path, known in zip(paths, formats, strict=True):
            dataset, variable = known.open(path, request)
            files.append(dataset)
            with naming(path):
                is_lazy, is_part = known is not TEXT, len(paths) > 1
                contents.append(
                    prepared(path, Opened(dataset, variable), request, is_lazy, is_part)
                )
        record, variable = contents[0]
        if len(paths) > 1:
            record = join(list(map(partial(_part, request), paths, contents)), formats[0] is TEXT)
        record = _converted(record, variable, request).copy()
    except BaseException:
        close_all(files)
        raise
    record.set_close(partial(close_all, files))
    return Opened(record, variable)


def has_variable(path: Path, name: str, request: Request) -> bool:
    wanted = Request(name, request.options, request.table_options, request.text_codes)
    try:
        with format_of(path).open(path, wanted).dataset as dataset:
            return format_of(path) is TEXT or name in dataset.variables
    except ValueError:
        return False


def _files(paths: PathName | Iterable[PathName]) -> list[Path]:
    patterns = [paths] if isinstance(paths, str | os.PathLike) else paths
    if isinstance(patterns, Iterable) and not isinstance(patterns, Mapping | xr.DataArray):
        patterns = list(patterns)
        if not patterns:
            raise ValueError("The list of paths is empty. Check the pattern that made it.")
        if all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
            return find_files(patterns)
    raise TypeError(f"Give a path, a glob or a list of them, not {type(paths).__name__}.")


def _require_fitting_options(formats: Mapping[Path, object], request: Request) -> None:
    texts = [path for path, known in formats.items() if known is TEXT]
    if texts and len(texts) < len(formats):
        raise ValueError(f"{texts[0]} is text, and other inputs are not. Give files of one kind.")
    for path, known in formats.items():
        if request.options.group is not None and known not in STORES:
            raise ValueError(f"group= is for NetCDF and Zarr, and {path} is neither. Leave it out.")
        for name in request.table_options if known is not TEXT else ():
            raise ValueError(f"{name}= is for text files, and {path} is not one. Leave it out.")
        if request.text_codes and known is not TEXT:
            raise ValueError(
                f"{path} holds numbers, so missing_values= must be numbers, not "
                f"{listed(request.text_codes)}."
            )


def _part(request: Request, path: Path, opened: Opened) -> Part:
    dataset, dim = opened.dataset, time_dimension(opened, request)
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
    return Part(path, dataset, dim)


def _converted(record: xr.Dataset, variable: Hashable | None, request: Request) -> xr.Dataset:
    options, codes = request.options, request.numeric_codes
    relabels = options.scale is not None or options.units is not None
    if not (relabels or codes):
        return record
    if "xevmiss_format" in record.attrs:
        raise ValueError(
            "This is a saved fit or block table, so it is too late for scale=, units= or "
            "missing_values=. Give them with the raw record."
        )
    names = values_in(Opened(record, variable), request)
    if relabels and len(names) > 1:
        raise ValueError(
            f"scale= and units= are for one variable, and there are {listed(names)}. Choose one "
            "with variable=."
        )
    names += [name for name in BOUNDS if name in record]
    return record.assign({n: converted(n, record.variables[n], codes, options) for n in names})
