"""Save a result as NetCDF or Zarr: whole or not at all, and never over an input.

An output is checked before the work begins. It is written in a scratch folder beside its final
place, and moved there only once it is complete.
"""

import errno
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from xevmiss.core.messages import quote_names

SUFFIXES = (".nc", ".zarr")
ZARR_MARKERS = ("zarr.json", ".zgroup")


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
    _scratch_beside(path).rmdir()  # This shows whether the folder can be written to.


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if the block ends well."""
    real = Path(os.path.realpath(path))  # A link keeps pointing at the output.
    scratch = _scratch_beside(real)
    try:
        yield scratch / path.name
        _move(scratch / path.name, real, aside=scratch / "earlier")
    except Exception as error:
        if not _is_write_error(error, scratch):
            raise
        raise OSError(
            f"{path} cannot be written ({getattr(error, 'strerror', None) or error}). Check the "
            "free space and any quota on its disk, or choose another folder."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_write_error(error: Exception, scratch: Path) -> bool:
    """Whether the output is at fault. A lazy result may also fail in reading, as it is written."""
    if not isinstance(error, OSError):
        return str(error).startswith(("NetCDF: ", "IO_E"))  # The second is lxml's, for a workbook.
    if error.filename is None:
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
    return Path(os.fsdecode(error.filename)).absolute().is_relative_to(scratch)


def _scratch_beside(path: Path) -> Path:
    """A new folder on the output's own file system, where a rename is atomic."""
    try:
        return Path(tempfile.mkdtemp(prefix=".xevmiss-", suffix=".tmp", dir=path.parent))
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
        fit.to_netcdf(path, engine="netcdf4")
        return
    with warnings.catch_warnings():
        # These are about Zarr's own specification, and the user can do nothing about them.
        warnings.filterwarnings("ignore", message="(?s).*Zarr (format 3|V3) specification")
        _in_equal_chunks(fit).to_zarr(path, mode="w-")


def _in_equal_chunks(fit: xr.Dataset) -> xr.Dataset:
    """Zarr allows only the last chunk along a dimension to be shorter than the rest."""
    lazy = {name: v for name, v in fit.variables.items() if v.chunks}
    fit = fit.copy()
    for name, variable in lazy.items():
        fit.variables[name].data = variable.data.rechunk(variable.data.chunksize)
    return fit
