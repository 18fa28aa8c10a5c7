"""Small simulated records with gaps, for the tests of files, reports and clusters."""

import numpy as np
import xarray as xr


def grid(n_years=20, shape=(2, 3), calendar="standard"):
    """Daily values from 1990. The last cell is empty, and the first row has an outage."""
    end = f"{1990 + n_years}-01-01"
    time = xr.date_range("1990-01-01", end, inclusive="left", calendar=calendar)
    values = np.random.default_rng(0).gumbel(10, 2, (len(time), *shape)).round(2)
    values[400:500, 0] = values[:, -1, -1] = np.nan
    lat = {"standard_name": "latitude", "units": "degrees_north"}
    lon = {"standard_name": "longitude", "units": "degrees_east"}
    return xr.Dataset(
        {"rain": (("time", "lat", "lon"), values, {"long_name": "daily rain", "units": "mm"})},
        {
            "time": ("time", time, {"standard_name": "time"}),
            "lat": ("lat", 40.0 + np.arange(shape[0]), lat),
            "lon": ("lon", 3.0 + np.arange(shape[1]), lon),
        },
    )


def series(n_years=20):
    return grid(n_years).isel(lat=0, lon=0, drop=True)


def network(names=("007", "Liège", "=SUM(A1)", "<b>")):
    cells = grid(shape=(2, len(names))).isel(lat=0, drop=True)
    stations = cells.rename_dims(lon="station").drop_indexes("lon").transpose("station", "time")
    return stations.assign_coords(station=np.array(names, object))


def yearly_index(first=1985, n_years=30):
    values = np.random.default_rng(1).normal(size=n_years).round(3)
    return xr.DataArray(values, {"year": first + np.arange(n_years)}, name="soi")


def printed_rows(text):
    """The rows of numbers in a report, by their label."""
    rows = {}
    for line in str(text).splitlines():
        label, *cells = [cell.strip() for cell in line.split("  ") if cell.strip()] or [""]
        try:
            rows[label] = [float(cell) for cell in cells]
        except ValueError:
            continue
    return {label: numbers for label, numbers in rows.items() if numbers}
