"""The formats that can be opened. A new one is a module and a row here."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from xevmiss.io.files import first_bytes
from xevmiss.io.grib import is_grib, open_grib
from xevmiss.io.request import Opened, Request
from xevmiss.io.stores import is_netcdf, open_store
from xevmiss.io.text_files import open_text


class Format(NamedTuple):
    name: str
    recognises: Callable[[Path, bytes], bool]  # From the path and the file's first bytes
    open: Callable[[Path, Request], Opened]


TEXT = Format("text", lambda path, start: True, open_text)
STORES = (
    Format("Zarr", lambda path, start: path.is_dir(), open_store),
    Format("NetCDF", is_netcdf, open_store),
)
FORMATS = (Format("GRIB", is_grib, open_grib), *STORES, TEXT)  # The first to know a file has it.


def format_of(path: Path) -> Format:
    start = first_bytes(path)
    return next(known for known in FORMATS if known.recognises(path, start))
