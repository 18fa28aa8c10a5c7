"""Notice a classic NetCDF file that was cut short. The library reads its lost part as zeros."""

import math
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np


def is_classic(start: bytes) -> bool:
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def require_whole(path: Path) -> None:
    with netCDF4.Dataset(path) as file:
        needed = _header_bytes(file) + _data_bytes(file)
    size = path.stat().st_size
    if size < needed:
        raise OSError(f"it has {size:,} bytes, and its header promises {needed:,}")


def _data_bytes(file: netCDF4.Dataset) -> int:
    """Each variable, or each record of one, is padded to four bytes, unless it is alone or last."""
    unlimited = {name for name, dim in file.dimensions.items() if dim.isunlimited()}
    in_records = [v for v in file.variables.values() if unlimited & set(v.dimensions)]
    total = 0
    for variable in file.variables.values():
        is_interleaved = len(in_records) > 1 and bool(unlimited & set(variable.dimensions))
        n_parts = variable.shape[0] if is_interleaved else 1
        part = math.prod(variable.shape[is_interleaved:]) * variable.dtype.itemsize
        total += n_parts * (_padded(part) if is_interleaved else part)
    return total - 3


def _header_bytes(file: netCDF4.Dataset) -> int:
    """By the format's grammar. A writer may leave spare room, so this is a lower bound."""
    count = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8
    list_start = 4 + count

    def name(text: str) -> int:
        return count + _padded(len(text))

    def attributes(owner: Any) -> int:
        values = {key: owner.getncattr(key) for key in owner.ncattrs()}
        sizes = [len(v) if isinstance(v, str) else np.asarray(v).nbytes for v in values.values()]
        return list_start + sum(map(name, values)) + sum(4 + count + _padded(n) for n in sizes)

    dimensions = sum(name(text) + count for text in file.dimensions)
    variables = sum(
        name(text) + count * (v.ndim + 2) + attributes(v) + 4 + offset
        for text, v in file.variables.items()
    )
    return 4 + count + 2 * list_start + dimensions + attributes(file) + variables


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4
