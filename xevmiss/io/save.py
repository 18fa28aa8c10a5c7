"""Save a result as NetCDF or Zarr: whole or not at all, and never over an input.

An output is checked before the work begins. It is written in a scratch folder beside its final
place, and moved there only once it is complete.
"""

import errno
import glob
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import netCDF4
import xarray as xr

from xevmiss.core.messages import quote_names

SUFFIXES = (".nc", ".zarr")
ZARR_MARKERS = ("zarr.json", ".zgroup")
IN_USE = "in-use"  # The file in a scratch folder that its job keeps locked
# These warnings are about Zarr's own specification, and the user can do nothing about them.
ZARR_SPECIFICATION = "(?s).*Zarr (format 3|V3) specification"
CHUNK_CACHE_BYTES = 2**20
WORTH_COMPRESSING = 1000  # In values. A smaller variable would only grow.


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def check_output(
    path: Path, suffixes: Sequence[str], *, overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """Refuse an output that could not or should not be written. Call this before the work."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the output's name must end in one of {quote_names(suffixes)}.")
    for source in inputs:
        if _paths_overlap(path, source):
            raise ValueError(f"{path} would overwrite the input {source}. Choose another name.")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and _is_only_a_store(path)):
        raise ValueError(f"{path} is a folder, which is never replaced. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise ValueError(f"{path} exists. Give overwrite=True to replace it, or another name.")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}. Make it first.")
    _make_scratch(path).rmdir()  # This shows whether the folder can be written to.


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if the block ends well."""
    real = Path(os.path.realpath(path))  # A link keeps pointing at the output.
    with scratch_beside(real) as scratch:
        try:
            yield scratch / path.name
            _move(scratch / path.name, real, aside=scratch / "earlier")
        except Exception as error:
            if not _is_write_error(error, scratch):
                raise
            raise OSError(
                f"{path} cannot be written ({getattr(error, 'strerror', None) or error}). Check "
                "the free space and any quota on its disk, or choose another folder."
            ) from error


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A folder for the work on an output. One that a killed job left for that output is removed.

    A job holds a lock in its folder, and the system lets go of that however the job ends.
    """
    for marker in path.parent.glob(f"{glob.escape(_scratch_prefix(path))}*.tmp/{IN_USE}"):
        with suppress(OSError), marker.open("r+b") as file:
            if file.read() and _take_lock(file):
                shutil.rmtree(marker.parent)
    scratch = _make_scratch(path)
    try:
        with (scratch / IN_USE).open("wb", buffering=0) as file:
            if _take_lock(file):
                file.write(b"locked")  # Without this, a lock that is free would prove nothing.
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _take_lock(file: BinaryIO) -> bool:
    """False if another process has it, or if the system has no such locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


def _is_write_error(error: Exception, scratch: Path) -> bool:
    """Whether the output is at fault. A lazy result may also fail in reading, as it is written."""
    if not isinstance(error, OSError):
        return str(error).startswith(("NetCDF: ", "IO_E"))  # The second is lxml's, for a workbook.
    if error.filename is None:
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
    return Path(os.fsdecode(error.filename)).absolute().is_relative_to(scratch)


def _scratch_prefix(path: Path) -> str:
    return f".xevmiss-{zlib.crc32(os.fsencode(path.name)):08x}-"


def _make_scratch(path: Path) -> Path:
    """A new folder on the output's own file system, where a rename is atomic."""
    try:
        return Path(tempfile.mkdtemp(prefix=_scratch_prefix(path), suffix=".tmp", dir=path.parent))
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}.") from error


def _move(new: Path, path: Path, aside: Path) -> None:
    """Put the new output in place. A folder cannot replace anything, so the old is moved aside."""
    try:
        if new.is_dir() and path.exists():
            os.replace(path, aside)
        os.replace(new, path)
    finally:
        if aside.exists() and not path.exists():
            os.replace(aside, path)


def _paths_overlap(path: Path, source: Path) -> bool:
    """Whether the two are the same, or one lies inside the other."""
    if path.exists() and source.exists() and path.samefile(source):
        return True
    path, source = Path(os.path.realpath(path)), Path(os.path.realpath(source))
    return path.is_relative_to(source) or source.is_relative_to(path)


def _is_only_a_store(folder: Path) -> bool:
    return is_zarr(folder) or not any(folder.iterdir())


# Writing a fit


def write_arrays(fit: xr.Dataset, path: Path) -> None:
    """Compute and write the fit, a chunk at a time."""
    if path.suffix.lower() != ".zarr":
        with _small_chunk_caches():
            _with_compression(_in_equal_chunks(fit)).to_netcdf(path, engine="netcdf4")
        return
    import zarr

    # With the empty chunks written too, `require_every_chunk` can count them.
    with warnings.catch_warnings(), zarr.config.set({"array.write_empty_chunks": True}):
        warnings.filterwarnings("ignore", message=ZARR_SPECIFICATION)
        _in_equal_chunks(fit).to_zarr(path, mode="w-")


def rewrite_attributes(fit: xr.Dataset, path: Path) -> None:
    """Bring the global attributes up to date, in what `write_arrays` wrote of this fit."""
    attributes = xr.Dataset(attrs=fit.attrs)
    if path.suffix.lower() != ".zarr":
        attributes.to_netcdf(path, mode="a", engine="netcdf4")
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=ZARR_SPECIFICATION)
        attributes.to_zarr(path, mode="a")


def require_every_chunk(path: Path, fit: xr.Dataset) -> None:
    """Zarr would read a chunk that a worker wrote to some other disk as missing values."""
    import zarr

    for name in (name for name, variable in fit.variables.items() if variable.chunks):
        array = zarr.open_array(path / str(name), mode="r")
        if array.nchunks_initialized < array.nchunks:
            raise OSError(
                f"Some chunks of {name!r} did not reach the output's folder. Every worker must see "
                "that folder, at the same path."
            )


@contextmanager
def _small_chunk_caches() -> Iterator[None]:
    """By default netCDF keeps up to 64 MB of each variable, and a fit has dozens."""
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(CHUNK_CACHE_BYTES)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*usual)


def _with_compression(fit: xr.Dataset) -> xr.Dataset:
    """The fit with NetCDF's chunks the same as dask's, so that each is compressed only once."""
    fit = fit.copy()
    for variable in fit.data_vars.variables.values():
        if variable.size >= WORTH_COMPRESSING and variable.dtype.kind in "iuf":
            chunks = variable.data.chunksize if variable.chunks else None
            compression = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}
            variable.encoding = variable.encoding | compression | {"contiguous": False}
            variable.encoding.pop("original_shape", None)  # It would make xarray drop the chunks.
    return fit


def _in_equal_chunks(fit: xr.Dataset) -> xr.Dataset:
    """Zarr allows only the last chunk along a dimension to be shorter than the rest."""
    lazy = {name: v for name, v in fit.variables.items() if v.chunks}
    fit = fit.copy()
    for name, variable in lazy.items():
        fit.variables[name].data = variable.data.rechunk(variable.data.chunksize)
    return fit
