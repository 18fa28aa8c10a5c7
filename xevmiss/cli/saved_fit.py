"""Open the saved fit that a command is asked about."""

from pathlib import Path

import click
import xarray as xr

from xevmiss.io.file_formats import STORES, format_of
from xevmiss.io.files import naming
from xevmiss.io.request import RecordOptions, Request
from xevmiss.io.stores import open_store
from xevmiss.model.formats import require_fit


def open_fit(path: Path | str) -> xr.Dataset:
    """A saved fit. Its variables are read as they are needed."""
    path = Path(path).expanduser()
    if not path.exists():
        raise ValueError(f"{path}: no such file. Check the name and the folder.")
    fit = xr.Dataset()
    if format_of(path) in STORES:
        fit = closed_at_exit(open_store(path, Request(options=RecordOptions(group="/"))).dataset)
    if "xevmiss_format" not in fit.attrs and "xi" not in fit:
        raise ValueError(
            f"{path} is not a fit in NetCDF or Zarr. Make one: xevmiss fit INPUT --output fit.nc"
        )
    with naming(path):
        return require_fit(fit)


def closed_at_exit(dataset: xr.Dataset) -> xr.Dataset:
    if command := click.get_current_context(silent=True):
        command.call_on_close(dataset.close)
    return dataset
