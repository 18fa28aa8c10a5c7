"""Handles on local NetCDF files that are safe however often a file is opened.

HDF5 lets all of a process's handles on one file share what it has read. That goes wrong twice:

- If the file has a variable of text, closing one handle breaks the others, and Python dies at the
  next opening (netcdf4-python, issue 1444). So such a file is mapped into memory and opened from
  there, where it shares nothing, not even with the user's own xarray.
- If the file was overwritten, a new handle is given the old file's layout. So the handles on
  earlier versions are closed first.
"""

import mmap
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import netCDF4
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from xevmiss.core.compat import NETCDF_LOCK
from xevmiss.io.files import FileStamp, first_bytes

HDF5_SIGNATURE = b"\x89HDF"

_stamps: WeakKeyDictionary[CachingFileManager, FileStamp] = WeakKeyDictionary()
_mappings: WeakValueDictionary[FileStamp, mmap.mmap] = WeakValueDictionary()


class NetCDFFile:
    """A local file, of which xarray can open any group. All its groups use one handle."""

    def __init__(self, path: Path) -> None:
        stamp = FileStamp.of(path)
        for reference in _stamps.keyrefs():
            if (manager := reference()) is not None and stamp.replaces(_stamps[manager]):
                manager.close()
        self._manager = CachingFileManager(_open_handle, stamp, mode="r", lock=NETCDF_LOCK)
        _stamps[self._manager] = stamp

    def open_group(self, group: str, **options: Any) -> xr.Dataset:
        store = NetCDF4DataStore(self._manager, group=group, mode="r")
        try:
            return xr.open_dataset(store, **options)
        except BaseException:
            store.close()
            raise

    def list_groups(self) -> list[str]:
        return list(_walk_groups(self._manager.acquire(), "/"))


def release_pages(stamp: FileStamp) -> None:
    """Stop what was read of a mapped file from counting as this process's memory."""
    mapping = _mappings.get(stamp)
    if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def _open_handle(stamp: FileStamp, mode: Any) -> Any:
    stamp.require_unchanged()
    if first_bytes(stamp.path).startswith(HDF5_SIGNATURE) and (mapping := _map_file(stamp)):
        file = netCDF4.Dataset(stamp.path, mode, memory=mapping)
        if holds_text(file):
            return file
        file.close()
    return netCDF4.Dataset(stamp.path, mode)


def _map_file(stamp: FileStamp) -> mmap.mmap | None:
    """The file as memory, which is read only as it is used. None if its disk cannot do that."""
    mapping = _mappings.get(stamp)
    if mapping is None:
        with stamp.path.open("rb") as file, suppress(OSError):
            mapping = _mappings[stamp] = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return mapping


def holds_text(group: netCDF4.Dataset) -> bool:
    """Whether any variable has values of varying length, as text does."""
    if any(isinstance(v.datatype, netCDF4.VLType) for v in group.variables.values()):
        return True
    return any(map(holds_text, group.groups.values()))


def _walk_groups(group: netCDF4.Dataset, path: str) -> Iterator[str]:
    yield path
    for name, inner in group.groups.items():
        yield from _walk_groups(inner, posixpath.join(path, name))
