"""Records at URLs. Zarr and NetCDF-4 are read in place, a chunk at a time."""
