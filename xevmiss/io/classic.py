"""Notice a classic NetCDF file that was cut short. The library reads its lost part as zeros.

The header says where each variable begins, which the library does not pass on. So it is read here,
by the grammar in the NetCDF User's Guide, "File Format Specifications".
"""

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from xevmiss.io.files import first_bytes

# The size of a value, for each of the format's types from 1 on
TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


class Extent(NamedTuple):
    """Where a variable's values lie. Along the unlimited dimension, those of its first record."""

    begin: int
    n_bytes: int
    is_in_records: bool


def is_classic(start: bytes) -> bool:
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def find_truncation(path: Path) -> str | None:
    """What shows that a classic file was cut short. None if it is whole, or of another format."""
    if not is_classic(first_bytes(path)):
        return None
    with path.open("rb") as file:
        header = Header(file)
        try:
            needed = _last_byte(*header.read())
        except (EOFError, LookupError):
            return "its header is broken off"
    if header.size < needed:
        return f"it has {header.size:,} bytes, and its header promises {needed:,}"
    return None


def _last_byte(n_records: int, extents: list[Extent]) -> int:
    """Where the last value ends.

    Variables along the unlimited dimension are interleaved, and each of their records is padded to
    four bytes, unless there is only one such variable.
    """
    sizes = [extent.n_bytes for extent in extents if extent.is_in_records]
    stride = sizes[0] if len(sizes) == 1 else sum(map(_pad, sizes))
    ends = [
        begin + n_bytes + (stride * (n_records - 1) if is_in_records else 0)
        for begin, n_bytes, is_in_records in extents
        if n_records or not is_in_records
    ]
    return max(ends, default=0)


class Header:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.size = os.fstat(file.fileno()).st_size
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def read(self) -> tuple[int, list[Extent]]:
        """The number of records, and where each variable lies."""
        n_records = self._read_count()
        if n_records == 256**self.count_bytes - 1:  # A streamed file leaves the number open.
            n_records = 0
        lengths = [self._read_dimension() for _ in self._open_list()]
        self._skip_attributes()
        return n_records, [self._read_variable(lengths) for _ in self._open_list()]

    def _read_dimension(self) -> int:
        """Its length, which is 0 for the unlimited one."""
        self._skip(self._read_count())  # Its name
        return self._read_count()

    def _read_variable(self, lengths: list[int]) -> Extent:
        self._skip(self._read_count())  # Its name
        shape = [lengths[self._read_count()] for _ in range(self._read_count())]
        self._skip_attributes()
        n_bytes = TYPE_BYTES[self._read_integer(4)] * math.prod(filter(None, shape))
        self._read_count()  # Its size as stated, which overflows for a large variable
        return Extent(self._read_integer(self.offset_bytes), n_bytes, 0 in shape)

    def _skip_attributes(self) -> None:
        for _ in self._open_list():
            self._skip(self._read_count())  # Its name
            self._skip(TYPE_BYTES[self._read_integer(4)] * self._read_count())

    def _open_list(self) -> range:
        self._read_integer(4)  # What kind of list it is
        return range(self._read_count())

    def _read_count(self) -> int:
        return self._read_integer(self.count_bytes)

    def _read_integer(self, n_bytes: int) -> int:
        content = self.file.read(n_bytes)
        if len(content) < n_bytes:
            raise EOFError
        return int.from_bytes(content, "big")

    def _skip(self, n_bytes: int) -> None:
        self.file.seek(_pad(min(n_bytes, self.size)), os.SEEK_CUR)


def _pad(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4
