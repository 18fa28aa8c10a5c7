"""Open the saved fit that a command is asked about."""

from pathlib import Path

import xarray as xr

from xevmiss.io.files import is_text, naming, open_arrays
from xevmiss.model.formats import require_fit


def open_fit(path: Path | str) -> xr.Dataset:
    """A saved fit. Its variables are read as they are needed."""
    path = Path(path).expanduser()
    if not path.exists():
        raise ValueError(f"{path}: no such file. Check the name and the folder.")
    fit = xr.Dataset() if is_text(path) else open_arrays(path)
    if "xevmiss_format" not in fit.attrs and "xi" not in fit:
        raise ValueError(
            f"{path} is not a fit in NetCDF or Zarr. Make one: xevmiss fit INPUT --output fit.nc"
        )
    with naming(path):
        return require_fit(fit)
