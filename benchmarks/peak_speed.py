"""The cost of peaks: over that of maxima, beside pyextremes, and in memory for 20 GB."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import memory
from benchmarks.inputs import DAYS, daily_grid
from benchmarks.measure import on_threads, report, timed
from benchmarks.reading import fitting

PEAKS_PER_YEAR = 4


def thresholds(*shape):
    """Those that the simulated cells exceed so many times a year."""
    xi = np.linspace(-0.3, 0.3, np.prod(shape)).reshape(shape)
    values = np.expm1(xi * np.log(DAYS / PEAKS_PER_YEAR)) / xi
    return xr.DataArray(values, dims=("lat", "lon")[-len(shape) :])


def over_maxima(path, name, target, interval, **options):
    jobs = (fitting(path, None, interval=interval, **each) for each in ({}, options))
    maxima, own = timed(*jobs, rounds=3)
    work = f"{name}, over maxima: file to file, interval={interval}"
    return report(work, own / maxima, at_most=target, detail=f"{own:.2f} s")


def rate_in_memory(record, name, target=None, **options):
    fit = partial(record.evmiss.fit, **options)
    jobs = (on_threads(1, job) for job in (fit, partial(fit, peaks_per_year=PEAKS_PER_YEAR)))
    maxima, own = timed(*jobs, rounds=5)
    work = f"peaks_per_year, over maxima: in memory, {name}"
    return report(work, own / maxima, at_most=target, detail=f"{own:.2f} s; maxima {maxima:.2f} s")


def like_temperature(record):
    """A season, and spells of several days. Such a record has many saddles between its peaks."""
    noise = np.random.default_rng(0).standard_normal(record.shape, "f4")
    for day in range(1, len(noise)):
        noise[day] += 0.75 * noise[day - 1]
    season = 10 * np.cos(2 * np.pi * np.arange(len(noise), dtype="f4") / 365.25)
    return record.copy(data=(2 * noise - season[:, None, None]).round(1)).where(record.notnull())


def beside_pyextremes(record, threshold):
    try:
        from pyextremes import EVA
    except ImportError:
        print("pyextremes is not installed, so it is not timed.")
        return
    series, level = record[:, 50, 0].to_series().dropna(), threshold[50, 0].item()

    def peer():
        analysis = EVA(series)
        analysis.get_extremes("POT", threshold=level, r="2D")
        analysis.fit_model(distribution="genpareto")
        analysis.get_return_value(100)

    own = on_threads(1, lambda: record.evmiss.fit(threshold=threshold, interval=None))
    for_one, for_all = timed(peer, own, rounds=3)
    report("cells of peaks in the time of one pyextremes fit", threshold.size * for_one / for_all)


def main():
    record, threshold = daily_grid(50, 100, 100), thresholds(100, 100)
    beside_pyextremes(record, threshold)
    verdicts = [
        rate_in_memory(record, "every default", 5),
        rate_in_memory(record, "no intervals", interval=None),
        rate_in_memory(like_temperature(record), "like temperature"),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.nc"
        record.to_netcdf(path)
        verdicts += [
            over_maxima(path, "a given threshold", 2.5, interval, threshold=threshold)
            for interval in (None, "profile")
        ]
        over_maxima(path, "peaks_per_year", None, None, peaks_per_year=PEAKS_PER_YEAR)
        over_maxima(path, "the 4 largest", None, None, largest=PEAKS_PER_YEAR)
    for name, chunks in memory.CHUNKS.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            options = {"threshold": thresholds(memory.SHAPE[2])}
            peak = fresh.submit(memory.peak_gigabytes, chunks, "adjust", **options).result()
        verdicts.append(report(f"peak GB for 20 GB: peaks, chunked by {name}", peak, at_most=2))
    return all(verdicts)
