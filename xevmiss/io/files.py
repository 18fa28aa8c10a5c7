"""Find and open the files that a command is given."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xevmiss.io.outputs import is_zarr
from xevmiss.io.truncation import CLASSIC_SIGNATURE, require_whole

HDF5_SIGNATURE = b"\x89HDF"
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
OTHER_FORMATS = {b"GRIB": "GRIB", b"\x1f\x8b": "gzip", b"\xfd7zX": "xz", b"BZh9": "bzip2"}


def find_files(patterns: Iterable[str]) -> list[Path]:
    """The files that the names and globs stand for, each once."""
    found: dict[str, Path] = {}
    for pattern in map(os.path.expanduser, patterns):
        names = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
        if not names:
            raise ValueError(f"{pattern}: no such file. Check the name and the folder.")
        for name in names:
            found.setdefault(os.path.realpath(name), Path(name))
    return list(found.values())


def require_package(name: str, purpose: str) -> None:
    if find_spec(name) is None:
        raise ImportError(f"{purpose} needs the package {name}: pip install 'xevmiss[{name}]'.")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before an error about its contents."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


@contextmanager
def reading(name: Path | str) -> Iterator[None]:
    """Name the file if its values prove damaged, which shows only when they are read."""
    try:
        yield
    except RuntimeError as error:
        if not any(word in str(error).lower() for word in ("netcdf", "compress")):
            raise
        raise damaged(name, error) from error


def is_text(path: Path) -> bool:
    """Whether the file is for the table reader, and not NetCDF or Zarr."""
    if path.is_dir() or path.suffix.lower() in NETCDF_SUFFIXES:
        return False
    start = _first_bytes(path)
    for signature, name in OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"{path} is a {name} file. Unpack it, or convert it to NetCDF.")
    return not (start == HDF5_SIGNATURE or _is_classic(start))


def open_arrays(path: Path) -> xr.Dataset:
    """A NetCDF file or a Zarr store, of which only the coordinates have been read."""
    options: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(f"{path} is a folder, not a Zarr store. Name its files: {path}/*.nc")
        require_package("zarr", "Reading Zarr")
        options = {"engine": "zarr", "consolidated": False}
    is_classic = not path.is_dir() and _is_classic(_first_bytes(path))
    try:
        if is_classic:
            require_whole(path)
        # In nanoseconds, files that end after 2262 would get another kind of date than the rest.
        dates = xr.coders.CFDatetimeCoder(time_unit="us")
        dataset = xr.open_dataset(path, decode_times=dates, decode_timedelta=False, **options)
        if command := click.get_current_context(silent=True):
            command.call_on_close(dataset.close)
        return dataset
    except (OSError, RuntimeError) as error:
        raise damaged(path, getattr(error, "strerror", None) or error) from error
    except (ValueError, OverflowError) as error:
        if "decode time" not in str(error):
            raise damaged(path, error) from error
        raise ValueError(
            f"{path}: {str(error).split('. Try')[0]}. Give its time CF units, such as "
            "'days since 1950-01-01', and a CF calendar."
        ) from error


def damaged(path: Path | str, cause: Any) -> ValueError:
    return ValueError(
        f"{path} cannot be read ({cause}). It is truncated, damaged or of another format: "
        "download or copy it again."
    )


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""  # What is read from a pipe would be lost.
    with path.open("rb") as file:
        return file.read(4)


def _is_classic(start: bytes) -> bool:
    return start[:3] == CLASSIC_SIGNATURE and start[3:] in (b"\x01", b"\x02", b"\x05")
