"""Save a fit as NetCDF or Zarr."""

import warnings
from pathlib import Path

import xarray as xr

SUFFIXES = (".nc", ".zarr")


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
