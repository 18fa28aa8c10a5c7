"""The time and the memory to interpolate 5,000 stations to a million places, with no interval."""

import resource
import subprocess
import sys

import numpy as np
import xarray as xr

import xevmiss
from benchmarks.inputs import block_table
from benchmarks.measure import report, timed

N_STATIONS, SIDE = 5_000, 1_000


def height_at(lat, lon):
    return 800 + 700 * np.sin(lat) * np.cos(0.7 * lon)


def interpolation():
    """The job, for an elevation model in memory."""
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform((30, -110), (50, -80), (N_STATIONS, 2)).T
    mu = 40 * np.exp(0.3 * np.sin(lon / 3) + height_at(lat, lon) / 3000)
    coords = {"lat": lat, "lon": lon, "elevation": height_at(lat, lon)}
    coords = {name: ("station", values) for name, values in coords.items()}
    maxima = xr.DataArray(mu * rng.gumbel(1, 0.3, (50, N_STATIONS)), coords, ("year", "station"))
    fit = xevmiss.from_blocks(maxima, dim="year").evmiss.fit(pool="neighbours")
    grid = xr.Dataset(
        coords={"lat": np.linspace(30, 50, SIDE), "lon": np.linspace(-110, -80, SIDE)}
    )
    grid["elevation"] = height_at(grid["lat"], grid["lon"])
    return lambda: fit.evmiss.interpolate(grid, using="elevation", interval=None)


def main():
    command = [sys.executable, "-W", "ignore", "-m", __name__]
    megabytes = float(subprocess.run(command, check=True, capture_output=True).stdout)
    table = block_table(SIDE**2)
    plain, own = timed(table.evmiss.fit, interpolation(), rounds=2)
    work = "5,000 stations to a million places, over a default fit of as many"
    is_quick = report(work, own / plain, at_most=3, detail=f"{own:.1f} s and {plain:.1f} s")
    return report("  its peak memory, MB", megabytes, at_most=2000) and is_quick


if __name__ == "__main__":
    interpolation()()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)  # Linux counts kilobytes.
