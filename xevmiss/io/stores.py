"""NetCDF files and Zarr stores, opened lazily. The decoding is xarray's."""

import posixpath
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xevmiss.core.durations import with_durations
from xevmiss.io.chunking import CHUNK_BYTES
from xevmiss.io.files import DamagedFile, damaged, first_bytes, naming, require_package
from xevmiss.io.groups import ROOT, choose_group, holds_record, with_inherited
from xevmiss.io.hdf5_chunks import read_chunks
from xevmiss.io.outputs import is_zarr
from xevmiss.io.request import Opened, Request
from xevmiss.io.truncation import is_classic, require_whole

HDF5_SIGNATURE = b"\x89HDF"
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
# One by one, because xr.open_groups takes no notice of decode_cf=False.
DECODINGS = (
    "mask_and_scale",
    "concat_characters",
    "decode_times",
    "decode_timedelta",
    "decode_coords",
)
# Below this size, importing h5py would take longer than it saves.
WORTH_INFLATING = 4 * 2**20


def is_netcdf(path: Path, start: bytes) -> bool:
    is_named_so = path.suffix.lower() in NETCDF_SUFFIXES
    return is_named_so or start.startswith(HDF5_SIGNATURE) or is_classic(start)


def open_store(path: Path, request: Request) -> Opened:
    """The group that holds the record, with the coordinates that it has from other groups."""
    group, variable = request.options.group, request.variable
    options: dict[str, Any] = _engine(path) | dict.fromkeys([*DECODINGS, "cache"], False)
    with _opening(path):
        groups = {ROOT: xr.open_dataset(path, **options)}
        if group is not None or not holds_record(groups[ROOT], variable):
            groups[ROOT].close()
            groups = xr.open_groups(path, **options)
    groups = {posixpath.join(ROOT, name.lstrip(".")): raw for name, raw in groups.items()}
    close = partial(close_all, list(groups.values()))
    try:
        with naming(path):
            group, variable = choose_group(groups, group, variable)
        guarded = {name: _guarded(raw, path, name) for name, raw in groups.items()}
        with _opening(path):
            dataset = _decoded(with_inherited(guarded, group))
    except BaseException:
        close()
        raise
    dataset.set_close(close)
    return Opened(dataset, variable)


def close_all(datasets: list[xr.Dataset]) -> None:
    for dataset in datasets:
        dataset.close()


def _engine(path: Path) -> dict[str, Any]:
    if not path.is_dir():
        return {"engine": "netcdf4"}
    if not is_zarr(path):
        raise ValueError(f"{path} is a folder, not a Zarr store. Name its files: {path}/*.nc")
    require_package("zarr", "Reading Zarr")
    return {"engine": "zarr", "consolidated": False}


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        if is_classic(first_bytes(path)):
            require_whole(path)
        yield
    except DamagedFile:
        raise
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        if "decode time" not in str(error):
            raise damaged(path, error) from error
        raise ValueError(
            f"{path}: {str(error).split('. Try')[0]}. Give its time CF units, such as "
            "'days since 1950-01-01', and a CF calendar."
        ) from error


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    # In nanoseconds, files that end after 2262 would get another kind of date than the rest.
    dates = xr.coders.CFDatetimeCoder(time_unit="us")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
        dataset = xr.decode_cf(raw, decode_times=dates, decode_timedelta=False)
        for variable in dataset.variables.values():
            if " since " in str(variable.encoding.get("units")) and variable.nbytes <= CHUNK_BYTES:
                variable.load()  # Any fault in the dates shows now.
    return with_durations(dataset)


def _guarded(raw: xr.Dataset, path: Path, group: str) -> xr.Dataset:
    guarded = raw.copy()
    for name, variable in raw.variables.items():
        if name not in raw.xindexes and variable.dtype.kind in "iuf":
            stored = StoredValues(variable, path, posixpath.join(group, str(name)))
            guarded.variables[name].data = indexing.LazilyIndexedArray(stored)
    return guarded


class StoredValues(BackendArray):
    """A variable's undecoded values, read the quickest way. A failure names the file."""

    def __init__(self, usual: xr.Variable, path: Path, name: str) -> None:
        self.usual, self.shown, self.path, self.name = usual, str(path), path.resolve(), name
        self.shape, self.dtype = usual.shape, usual.dtype
        encoding: Mapping[str, object] = usual.encoding
        self.is_deflated = bool(encoding.get("zlib")) and usual.nbytes >= WORTH_INFLATING

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        try:
            if self.is_deflated:
                values = read_chunks(self.path, self.name, self.shape, self.dtype, key)
                if values is not None:
                    return values
            return self.usual[key].values
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Each library and codec has errors of its own.
            raise damaged(self.shown, error) from error
