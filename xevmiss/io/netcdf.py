"""NetCDF files and Zarr stores, opened lazily.

The decoding is xarray's. This adds the choice of a group, quicker reading of compressed values
(`io/hdf5.py`), and errors that name a damaged file, however late the damage is found.
"""

import json
import posixpath
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.cf import decode_windows
from xevmiss.core.compat import ArrayKey, read_lazily
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import quote_names, suggest_choices, warn
from xevmiss.io.classic import find_truncation, is_classic
from xevmiss.io.files import (
    CHUNK_BYTES,
    DamagedFile,
    FileStamp,
    Location,
    damage_error,
    identify_content,
    name_file_in_errors,
    require_package,
)
from xevmiss.io.handles import HDF5_SIGNATURE, NetCDFFile, release_pages
from xevmiss.io.hdf5 import read_chunks
from xevmiss.io.options import OpenedFile, OpenRequest
from xevmiss.io.remote.retries import RequestFailed
from xevmiss.io.remote.urls import RemoteFile
from xevmiss.io.save import is_zarr
from xevmiss.io.stored_chunks import drop_indexed_axes, key_indices, read_by_slices
from xevmiss.io.zarr_fill import doubt_zeros, settle_fill_values
from xevmiss.time.calendars import has_time_units

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
# Each is turned off by name, because xr.open_groups takes no notice of decode_cf=False.
DECODINGS = (
    "mask_and_scale",
    "concat_characters",
    "decode_times",
    "decode_timedelta",
    "decode_coords",
)
UNDECODED: dict[str, Any] = dict.fromkeys([*DECODINGS, "cache"], False)
ZARR_ARRAY_METADATA = ("zarr.json", ".zarray", ".zattrs")
# Below this size, importing h5py would take longer than it saves.
WORTH_INFLATING = 4 * 2**20

ROOT = "/"
# Attributes that may name a variable of another group, by its path.
LINKS = ("coordinates", "bounds", "grid_mapping")
Groups = Mapping[str, xr.Dataset]


def is_netcdf(path: Path, start: bytes) -> bool:
    is_named_so = path.suffix.lower() in NETCDF_SUFFIXES
    return is_named_so or start.startswith(HDF5_SIGNATURE) or is_classic(start)


def open_store(path: Location, request: OpenRequest) -> OpenedFile:
    """The group that holds the record, with the coordinates that it has from other groups."""
    group = request.options.group
    variable = request.variable
    codes = request.numeric_codes
    if isinstance(path, Path) and path.is_dir():
        _require_zarr(path)
    with _explain_failures(path):
        if isinstance(path, Path):
            open_groups = _open_zarr_groups if path.is_dir() else _open_netcdf_groups
            groups = open_groups(path, lambda root: group is None and holds_record(root, variable))
        else:
            groups = _open_remote_groups(path, codes)
    close = partial(close_all, list(groups.values()))
    try:
        with name_file_in_errors(path):
            group, variable = choose_group(groups, group, variable)
        if isinstance(path, Path):
            groups = {name: _wrap_values(raw, path, name, codes) for name, raw in groups.items()}
        with _explain_failures(path):
            dataset = _decode(inherit_from_groups(groups, group))
    except BaseException:
        close()
        raise
    dataset.set_close(close)
    return OpenedFile(dataset, variable)


def close_all(files: Iterable[Any]) -> None:
    for file in files:
        file.close()


def _open_netcdf_groups(path: Path, suffices: Callable[[xr.Dataset], bool]) -> Groups:
    """A file's undecoded groups, or only its root if that `suffices`."""
    if truncation := find_truncation(path):
        raise OSError(truncation)
    file = NetCDFFile(path)
    groups = {ROOT: file.open_group(ROOT, **UNDECODED)}
    if not suffices(groups[ROOT]):
        groups |= {name: file.open_group(name, **UNDECODED) for name in file.list_groups()[1:]}
    return groups


def _open_zarr_groups(path: Path, suffices: Callable[[xr.Dataset], bool]) -> Groups:
    options: dict[str, Any] = UNDECODED | {"engine": "zarr", "consolidated": False}
    groups = {ROOT: xr.open_dataset(path, **options)}
    if not suffices(groups[ROOT]):
        groups = xr.open_groups(path, **options)
    groups = {posixpath.join(ROOT, name.lstrip(".")): raw for name, raw in groups.items()}
    return {
        name: settle_fill_values(raw, partial(_read_zarr_metadata, path / name.lstrip("/")))
        for name, raw in groups.items()
    }


def _open_remote_groups(file: RemoteFile, codes: list[float]) -> Groups:
    """Their values come with readers of their own. Each module needs an optional package."""
    if file.zarr_marker:
        require_package("zarr", "Reading Zarr at a URL", "remote")
        from xevmiss.io.remote import zarr_store

        return zarr_store.open_groups(file, UNDECODED, codes)
    require_package("h5netcdf", "Reading NetCDF at a URL", "remote")
    from xevmiss.io.remote import hdf5_file

    return hdf5_file.open_groups(file, UNDECODED)


def _read_zarr_metadata(group: Path, name: Hashable) -> dict[str, Any]:
    in_format_3, in_format_2 = (group / str(name) / file for file in ("zarr.json", ".zattrs"))
    if in_format_3.is_file():
        return dict(json.loads(in_format_3.read_bytes()))
    return {"attributes": json.loads(in_format_2.read_bytes()) if in_format_2.is_file() else {}}


def _require_zarr(path: Path) -> None:
    if not is_zarr(path):
        raise ValueError(f"{path} is a folder, not a Zarr store. Name its files: {path}/*.nc")
    require_package("zarr", "Reading Zarr")


@contextmanager
def _explain_failures(path: Location) -> Iterator[None]:
    """Turn a library's failure to open or decode a file into an error with a remedy."""
    try:
        yield
    except (DamagedFile, RequestFailed):
        raise
    except KeyError as error:
        if "dimension" not in str(error):
            raise
        raise ValueError(
            f"{path} does not name the dimensions of its arrays. Give each its dimension_names, or "
            "in Zarr's format 2 the attribute _ARRAY_DIMENSIONS."
        ) from error
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        if "decode time" not in str(error):
            raise damage_error(path, error) from error
        raise ValueError(
            f"{path}: {str(error).split('. Try')[0]}. Give its time CF units, such as "
            "'days since 1950-01-01', and a CF calendar."
        ) from error


def _decode(raw: xr.Dataset) -> xr.Dataset:
    # In nanoseconds, files that end after 2262 would get another kind of date than the rest.
    dates = xr.coders.CFDatetimeCoder(time_unit="us")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
        dataset = xr.decode_cf(raw, decode_times=dates, decode_timedelta=False)
        for variable in dataset.variables.values():
            if has_time_units(variable.encoding) and variable.nbytes <= CHUNK_BYTES:
                variable.load()  # Any fault in the dates shows now.
    return decode_windows(dataset)


def _wrap_values(raw: xr.Dataset, path: Path, group: str, codes: list[float]) -> xr.Dataset:
    """An undecoded group whose values are read through `StoredValues`.

    Each variable's encoding `source` is the file or the folder that holds its values.
    """
    wrapped = raw.copy()
    source = path.resolve()  # A worker may have another working folder.
    stamps = [] if path.is_dir() else [FileStamp.of(path)]
    for name, variable in raw.variables.items():
        if name in raw.xindexes or variable.dtype.kind not in "iufS":
            continue
        inner = posixpath.join(group, str(name))
        if path.is_dir():
            source = path.resolve() / inner.lstrip("/")
            files = [source / each for each in ZARR_ARRAY_METADATA]
            stamps = [FileStamp.of(file) for file in files if file.is_file()]
        stored = StoredValues(variable, path, inner, stamps, codes)
        lazy = read_lazily(stored.read, variable.shape, variable.dtype, takes_arrays=True)
        wrapped.variables[name].data = lazy
        wrapped.variables[name].encoding["source"] = str(source)
    return wrapped


class StoredValues:
    """A variable's undecoded values, read the quickest way. A failure names the file.

    `stamps` are those of the files that say how the values are laid out and packed. `codes` are
    the user's own for missing values.
    """

    def __init__(
        self,
        variable: xr.Variable,
        path: Path,
        name: str,
        stamps: list[FileStamp],
        codes: list[float],
    ) -> None:
        self.variable = variable
        self.given_path = str(path)
        self.path = path.resolve()
        self.name = name
        self.stamps = stamps
        self.codes = codes
        # An open handle outlives its file. A store that is gone would read as all fill values.
        self.may_be_gone = self.is_netcdf = path.is_file()
        is_large = variable.nbytes >= WORTH_INFLATING
        self.inflates_chunks = is_large and bool(variable.encoding.get("zlib"))

    def identify(self) -> tuple[Any, ...]:
        """What a checkpoint knows these values by: their files now, and as they were opened."""
        source = self.path / self.name.lstrip("/") if self.path.is_dir() else self.path
        return identify_content(source), self.name, [stamp[1:] for stamp in self.stamps], self.codes

    def read(self, key: ArrayKey) -> np.ndarray:
        try:
            with self._require_same_files():
                values = self._read(key)
        except (MemoryError, ImportError, DamagedFile):
            raise
        except Exception as error:  # Each library and codec has errors of its own.
            raise damage_error(self.given_path, error) from error
        if doubt := doubt_zeros(self.variable, key, values, self.codes):
            warn([f"{posixpath.basename(self.name)!r} {doubt}"])
        return values

    def _read(self, key: ArrayKey) -> np.ndarray:
        variable = self.variable
        if self.is_netcdf and any(isinstance(k, np.ndarray) for k in key):
            units = variable.encoding.get("chunksizes") or [1] * variable.ndim
            indices = key_indices(key, variable.shape)
            values = read_by_slices(self._read_as_given, indices, units, variable.dtype)
            return drop_indexed_axes(values, key)
        return self._read_as_given(key)

    def _read_as_given(self, key: ArrayKey) -> np.ndarray:
        variable = self.variable
        if self.inflates_chunks:
            values = read_chunks(self.path, self.name, variable.shape, variable.dtype, key)
            if values is not None:
                return values
        return variable[key].values

    @contextmanager
    def _require_same_files(self) -> Iterator[None]:
        """Check the files before a read, and again after it, since they may change meanwhile."""
        for stamp in self.stamps:
            stamp.require_unchanged(may_be_gone=self.may_be_gone)
        try:
            yield
        finally:
            for stamp in self.stamps:
                release_pages(stamp)
                stamp.require_unchanged(may_be_gone=self.may_be_gone)


# Which group holds the record, and what it takes from the others


def holds_record(group: xr.Dataset, variable: str | None) -> bool:
    """Whether an undecoded group has the variable. With none named, any along its time will do."""
    if variable is not None:
        return variable in group.data_vars
    times = {n: v for n, v in group.variables.items() if has_time_units(v.attrs)}
    dims = {dim for time in times.values() for dim in time.dims}
    return any(dims & set(group[name].dims) for name in _value_names(group) if name not in times)


def choose_group(groups: Groups, group: str | None, variable: str | None) -> tuple[str, str | None]:
    """The group's path, and the variable's name in it. `variable` may be "group/name"."""
    if variable is not None and "/" in variable:
        inner, variable = posixpath.split(variable)
        group = posixpath.join(group or ROOT, inner)
    if group is not None:
        group = posixpath.join(ROOT, group.strip("/"))
        if group not in groups:
            raise ValueError(f"There is no group {group!r}. {suggest_choices(group, groups)}")
        return group, variable
    if len(groups) == 1:
        return ROOT, variable
    if variable is not None:
        found = [name for name, own in groups.items() if variable in own.data_vars]
        if not found:
            paths = [
                posixpath.join(g, n).lstrip("/") for g in groups for n in _value_names(groups[g])
            ]
            raise ValueError(
                f"There is no variable {variable!r}. {suggest_choices(variable, paths)}"
            )
    else:
        filled = [name for name, own in groups.items() if _value_names(own)]
        found = [g for g in filled if holds_record(inherit_from_groups(groups, g), None)]
        found = found or ([ROOT] if ROOT in filled else filled)
    if len(found) > 1:
        what = "a record" if variable is None else repr(variable)
        raise ValueError(
            f"Several groups hold {what}: {quote_names(found)}. Choose one with group=."
        )
    return (found or [ROOT])[0], variable


def inherit_from_groups(groups: Groups, path: str) -> xr.Dataset:
    """The group, with what it links to, and the coordinates and attributes of those above it."""
    if len(groups) == 1:
        return groups[path]
    own = groups[path]
    variables = {str(name): v.copy(deep=False) for name, v in own.variables.items()}
    attrs = dict(own.attrs)
    homes = dict.fromkeys(variables, path)  # The group that each variable comes from
    timed = {n for g in groups.values() for n, v in g.variables.items() if has_time_units(v.attrs)}
    for home in _upwards(path)[1:]:
        above = groups.get(home, xr.Dataset())
        attrs = above.attrs | attrs
        along = {dim for name in timed if name in above.variables for dim in above[name].dims}
        for name, variable in above.variables.items():
            describes = name in timed or name in above.coords or not along & set(variable.dims)
            fits = all(own.sizes.get(dim) == size for dim, size in variable.sizes.items())
            if describes and fits and name not in variables:
                variables[str(name)], homes[str(name)] = variable.copy(deep=False), home
    # Follow the links, and then the links of what they lead to.
    waiting = list(variables)
    while waiting:
        name = waiting.pop()
        for key in (key for key in LINKS if key in variables[name].attrs):
            links = str(variables[name].attrs[key]).split()
            variables[name].attrs[key] = " ".join(map(posixpath.basename, links))
            for home, linked in filter(
                None, (_follow_link(groups, homes[name], link) for link in links)
            ):
                if linked not in variables:
                    variables[linked] = groups[home].variables[linked].copy(deep=False)
                    homes[linked] = home
                    waiting.append(linked)
    return xr.Dataset(variables, attrs=attrs)


def _value_names(group: xr.Dataset) -> list[str]:
    others = bounds_and_mappings(group)
    return [str(name) for name, v in group.data_vars.items() if v.ndim and name not in others]


def _upwards(path: str) -> list[str]:
    """A group's path, and then that of each group above it."""
    return [path] if path == ROOT else [path, *_upwards(posixpath.dirname(path))]


def _follow_link(groups: Groups, start: str, link: str) -> tuple[str, str] | None:
    """The group and name that a link leads to. A bare name is sought here, and then above."""
    home, name = posixpath.split(posixpath.normpath(posixpath.join(start, link)))
    homes = [home] if "/" in link else _upwards(start)
    return next(((g, name) for g in homes if g in groups and name in groups[g].variables), None)
