"""The cost of reducing and fitting a record, over that of just reading it. One thread."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.inputs import daily_grid
from benchmarks.measure import on_threads, report, timed


def in_memory(record):
    for order, dims in {"first": record.dims, "last": ("lat", "lon", "time")}.items():
        laid_out = record.transpose(*dims)
        laid_out = laid_out.copy(data=np.ascontiguousarray(laid_out))
        peer, own = timed(laid_out.values.max, on_threads(1, laid_out.evmiss.blocks))
        detail = f"{record.nbytes / own / 1e9:.1f} GB/s"
        yield report(f"blocks(), over np.max: time {order}", own / peer, at_most=2.7, detail=detail)


def reading(path, chunks):
    def job():
        with xr.open_dataset(path, chunks=chunks) as opened:
            opened.load() if chunks is None else opened.pr.data.map_blocks(corner).compute()

    return on_threads(1, job)


def corner(chunk):
    return chunk[:1, :1, :1].copy()


def fitting(path, chunks, **options):
    def job():
        with xr.open_dataset(path, chunks=chunks) as opened:
            opened.evmiss.fit(**options).to_netcdf(path.with_name("fit.nc"))

    return on_threads(1, job)


def file_to_file(path, name, targets, **options):
    openings = {"no chunks": None, "dask chunks": {"time": 2920}}
    for (opened, chunks), target in zip(openings.items(), targets, strict=True):
        peer, own = timed(reading(path, chunks), fitting(path, chunks, **options), rounds=3)
        detail = f"{own:.2f} s; reading {peer:.2f} s"
        yield report(f"{name}, over reading: {opened}", own / peer, at_most=target, detail=detail)


def events(path, name, target, **options):
    jobs = (fitting(path, None, method=method, **options) for method in ("adjust", "events"))
    adjust, own = timed(*jobs, rounds=3)
    return report(
        f"events, over adjust: {name}", own / adjust, at_most=target, detail=f"{own:.2f} s"
    )


def main():
    record = daily_grid(50, 100, 100)
    verdicts = [*in_memory(record)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.nc"
        record.to_netcdf(path)
        verdicts += file_to_file(path, "0.7 GB file to file, no intervals", (5, 4.5), interval=None)
        verdicts.append(events(path, "a file with gaps", 2.2))
        verdicts.append(events(path, "a file with gaps, no intervals", 3, interval=None))
        daily_grid(50, 100, 100, most_missing=0).to_netcdf(path)
        verdicts.append(events(path, "a complete file", 1.1))
        compression = {"zlib": True, "complevel": 4, "chunksizes": (365, 50, 50)}
        record.round(1).to_netcdf(path, encoding={"pr": compression})
        verdicts += file_to_file(path, "zlib file to file, every default", (1.5, 1.5))
        xr.concat([record] * 4, "lat").to_netcdf(path)
        verdicts += file_to_file(
            path, "2.9 GB file to file, no intervals", (2.5, 4.5), interval=None
        )
    return all(verdicts)
