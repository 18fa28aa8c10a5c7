"""NetCDF files and Zarr stores, opened lazily.

The decoding is xarray's. This adds the choice of a group, quicker reading of compressed values
(`io/hdf5.py`), and errors that name a damaged file, however late the damage is found.
"""

import math
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xevmiss.core.cf import decode_windows
from xevmiss.core.compat import ArrayKey, read_lazily
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.io.files import (
    CHUNK_BYTES,
    DamagedFile,
    damage_error,
    first_bytes,
    name_file_in_errors,
    require_package,
)
from xevmiss.io.hdf5 import read_chunks
from xevmiss.io.options import OpenedFile, OpenRequest
from xevmiss.io.save import is_zarr
from xevmiss.time.calendars import has_time_units

HDF5_SIGNATURE = b"\x89HDF"
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
# Each is turned off by name, because xr.open_groups takes no notice of decode_cf=False.
DECODINGS = (
    "mask_and_scale",
    "concat_characters",
    "decode_times",
    "decode_timedelta",
    "decode_coords",
)
# Below this size, importing h5py would take longer than it saves.
WORTH_INFLATING = 4 * 2**20

ROOT = "/"
# Attributes that may name a variable of another group, by its path.
LINKS = ("coordinates", "bounds", "grid_mapping")
Groups = Mapping[str, xr.Dataset]


def is_netcdf(path: Path, start: bytes) -> bool:
    is_named_so = path.suffix.lower() in NETCDF_SUFFIXES
    return is_named_so or start.startswith(HDF5_SIGNATURE) or is_classic(start)


def open_store(path: Path, request: OpenRequest) -> OpenedFile:
    """The group that holds the record, with the coordinates that it has from other groups."""
    group = request.options.group
    variable = request.variable
    options: dict[str, Any] = _engine_options(path) | dict.fromkeys([*DECODINGS, "cache"], False)
    with _explain_failures(path):
        groups = {ROOT: xr.open_dataset(path, **options)}
        if group is not None or not holds_record(groups[ROOT], variable):
            groups[ROOT].close()
            groups = xr.open_groups(path, **options)
    groups = {posixpath.join(ROOT, name.lstrip(".")): raw for name, raw in groups.items()}
    close = partial(close_all, list(groups.values()))
    try:
        with name_file_in_errors(path):
            group, variable = choose_group(groups, group, variable)
        wrapped = {name: _wrap_values(raw, path, name) for name, raw in groups.items()}
        with _explain_failures(path):
            dataset = _decode(inherit_from_groups(wrapped, group))
    except BaseException:
        close()
        raise
    dataset.set_close(close)
    return OpenedFile(dataset, variable)


def close_all(datasets: list[xr.Dataset]) -> None:
    for dataset in datasets:
        dataset.close()


def _engine_options(path: Path) -> dict[str, Any]:
    if not path.is_dir():
        return {"engine": "netcdf4"}
    if not is_zarr(path):
        raise ValueError(f"{path} is a folder, not a Zarr store. Name its files: {path}/*.nc")
    require_package("zarr", "Reading Zarr")
    return {"engine": "zarr", "consolidated": False}


@contextmanager
def _explain_failures(path: Path) -> Iterator[None]:
    """Turn a library's failure to open or decode a file into an error with a remedy."""
    try:
        if is_classic(first_bytes(path)):
            require_whole(path)
        yield
    except DamagedFile:
        raise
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


def _wrap_values(raw: xr.Dataset, path: Path, group: str) -> xr.Dataset:
    """An undecoded group whose numbers are read through `StoredValues`."""
    wrapped = raw.copy()
    for name, variable in raw.variables.items():
        if name not in raw.xindexes and variable.dtype.kind in "iuf":
            stored = StoredValues(variable, path, posixpath.join(group, str(name)))
            lazy = read_lazily(stored.read, variable.shape, variable.dtype, takes_arrays=True)
            wrapped.variables[name].data = lazy
    return wrapped


class StoredValues:
    """A variable's undecoded values, read the quickest way. A failure names the file."""

    def __init__(self, variable: xr.Variable, path: Path, name: str) -> None:
        self.variable = variable
        self.given_path = str(path)
        self.path = path.resolve()  # A worker may have another working folder.
        self.name = name
        is_large = variable.nbytes >= WORTH_INFLATING
        self.inflates_chunks = is_large and bool(variable.encoding.get("zlib"))

    def read(self, key: ArrayKey) -> np.ndarray:
        variable = self.variable
        try:
            if self.inflates_chunks:
                values = read_chunks(self.path, self.name, variable.shape, variable.dtype, key)
                if values is not None:
                    return values
            return variable[key].values
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Each library and codec has errors of its own.
            raise damage_error(self.given_path, error) from error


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


# Noticing a classic NetCDF file that was cut short, whose lost part the library reads as zeros


def is_classic(start: bytes) -> bool:
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def require_whole(path: Path) -> None:
    with netCDF4.Dataset(path) as file:
        needed = _header_bytes(file) + _data_bytes(file)
    size = path.stat().st_size
    if size < needed:
        raise OSError(f"it has {size:,} bytes, and its header promises {needed:,}")


def _data_bytes(file: netCDF4.Dataset) -> int:
    """The fewest bytes that the values can take.

    Variables along the unlimited dimension are interleaved, and each of their records is padded to
    four bytes, unless there is only one such variable. The file's last padding may be absent.
    """
    unlimited = {name for name, dim in file.dimensions.items() if dim.isunlimited()}
    in_records = [v for v in file.variables.values() if unlimited & set(v.dimensions)]
    total = 0
    for variable in file.variables.values():
        if len(in_records) > 1 and unlimited & set(variable.dimensions):
            record = math.prod(variable.shape[1:]) * variable.dtype.itemsize
            total += variable.shape[0] * _padded_size(record)
        else:
            total += math.prod(variable.shape) * variable.dtype.itemsize
    return total - 3


def _header_bytes(file: netCDF4.Dataset) -> int:
    """The header's size by the format's grammar. It is a lower bound: writers may leave a gap."""
    count = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8
    list_start = 4 + count

    def name(text: str) -> int:
        return count + _padded_size(len(text))

    def attributes(owner: Any) -> int:
        values = {key: owner.getncattr(key) for key in owner.ncattrs()}
        sizes = [len(v) if isinstance(v, str) else np.asarray(v).nbytes for v in values.values()]
        return list_start + sum(map(name, values)) + sum(4 + count + _padded_size(n) for n in sizes)

    dimensions = sum(name(text) + count for text in file.dimensions)
    variables = sum(
        name(text) + count * (v.ndim + 2) + attributes(v) + 4 + offset
        for text, v in file.variables.items()
    )
    return 4 + count + 2 * list_start + dimensions + attributes(file) + variables


def _padded_size(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4
