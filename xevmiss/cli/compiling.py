"""`xevmiss compile`: compile every kernel now, on all cores.

A kernel is compiled for the types of its arguments, which only the code that calls it knows. So
this runs every kind of analysis on a tiny record, and keeps no list of types that could go stale.
"""

import multiprocessing
import os
import signal
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

import click
import dask.config
import numpy as np
import xarray as xr

from xevmiss.core.compat import cpu_count
from xevmiss.core.interpreter import INTERPRETER
from xevmiss.core.kernel_cache import cache_folders, is_writable
from xevmiss.core.progress import Stage, format_seconds
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods

MOST_WORKERS = 8  # More would only wait for the solver, and each takes half a gigabyte.
EXAMPLES = "\b\nExamples:\n  xevmiss compile\n  NUMBA_CACHE_DIR=/shared/kernels xevmiss compile"


@click.command(epilog=EXAMPLES)
@click.option(
    "--workers", metavar="N", type=click.IntRange(1), help="Use N processes, not one for each core."
)
def compile(workers: int | None) -> None:
    """Compile all that any analysis needs, so that none waits for it later.

    Run it once after installing, as in an image or for a cluster. The kernels are kept in the
    folder that NUMBA_CACHE_DIR names, or else with the package, or else in your own cache. They
    suit only this kind of processor. Damaged files are replaced, and sound ones are kept.
    """
    *unwritable, folder = cache_folders()
    if not is_writable(folder):
        raise click.ClickException(
            f"The kernels cannot be kept, since {folder} cannot be written. Set NUMBA_CACHE_DIR to "
            "a folder that can be, now and when you run xevmiss."
        )
    for each in unwritable:
        click.echo(f"{each} cannot be written, so what it lacks is kept for you alone.", err=True)
    start = time.monotonic()
    _run_in_processes(ANALYSES, workers or min(cpu_count(), MOST_WORKERS))
    click.echo(f"Every kernel is ready, after {format_seconds(time.monotonic() - start)}: {folder}")


def _run_in_processes(jobs: list[Callable[[], None]], n_workers: int) -> None:
    """Numba compiles one function at a time in a process, so threads would not help."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(n_workers, context, _prepare_worker) as pool:
        try:
            with Stage("Compiling", total=len(jobs)) as stage:
                for done in stage.count(as_completed(map(pool.submit, jobs))):
                    done.result()
        except BrokenProcessPool as error:
            raise OSError(
                "A process was killed, perhaps for lack of memory. Run this again with --workers 1."
            ) from error
        finally:  # After Ctrl-C or an error, do not wait for the rest.
            for worker in context.active_children():
                worker.terminate()


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    INTERPRETER.stop()
    dask.config.set(scheduler="sync")
    os.environ["MPLBACKEND"] = "agg"
    warnings.simplefilter("ignore")  # Such short records are cautioned.


# The analyses. The solver has a kernel with a trend and one without, and those that read a record
# have one for each of its types.


def simulate_record(dtype: str = "float64", step: str = "D", n_steps: int = 5000) -> xr.DataArray:
    """Rain with outages at a few stations, which lie in a row."""
    random = np.random.default_rng(0)
    values = random.gamma(0.5, 8, (n_steps, 12)).astype(dtype)
    values[np.arange(n_steps) % 700 > 600] = np.nan
    coords = {
        "time": xr.date_range("2001-01-01", periods=n_steps, freq=step),
        "lat": ("station", np.linspace(45, 46, 12), {"units": "degrees_north"}),
        "lon": ("station", np.linspace(7, 8, 12), {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "station"), "rain", {"units": "mm"})


def _fit(**options: Any) -> xr.Dataset:
    random = np.random.default_rng(0)
    maxima = xr.DataArray(random.gumbel(30, 5, 40), {"year": np.arange(1981, 2021)}, name="rain")
    return maxima.evmiss.fit(**options)


def _resample(**options: Any) -> None:
    _fit(interval="bootstrap", **options).evmiss.goodness_of_fit()


def _sample_posterior(**options: Any) -> None:
    _fit(interval="posterior", **options).evmiss.posterior(n_draws=10)


def _pool(**options: Any) -> None:
    simulate_record().evmiss.fit(pool="neighbours", interval=None, **options)
    # Only a large lazy grid asks for the neighbours of a part of it.
    Neighbourhoods(np.eye(3), np.inf, threaded=False).around(np.array([0]))


def _find_maxima(dtype: str) -> None:
    # The counts of a block's values are held in the smallest type that will do.
    for step in ("D", "h", "10s"):
        simulate_record(dtype, step).evmiss.blocks()
    simulate_record(dtype).evmiss.blocks(window=3, statistic="sum")


def _find_peaks(dtype: str) -> None:
    record = simulate_record(dtype)
    for options in ({"threshold": 20}, {"peaks_per_year": 3}, {"largest": 2}):
        record.evmiss.blocks(**options)


def _weigh_events() -> None:
    series = simulate_record().isel(station=0)
    for method in ("events", "weight2"):
        series.evmiss.fit(method=method, interval=None)
    series.evmiss.plot.gaps()


def _screen(dtype: str) -> None:
    simulate_record(dtype).evmiss.screen()


def _run(analysis: Callable[..., Any], *given: Any, **options: Any) -> None:
    """Run an analysis, and leave its result behind in the worker."""
    analysis(*given, **options)


DTYPES = "float32", "float64"
MODELS: tuple[dict[str, str], ...] = {"covariates": "year"}, {}
# The longest come first, and neighbours need different kernels, so that no worker waits long.
ANALYSES: list[Callable[[], None]] = [
    *(partial(_run, _fit, **model) for model in MODELS),
    *(partial(_run, f, **model) for f in (_sample_posterior, _resample) for model in MODELS),
    *(partial(_run, f, dtype) for f in (_find_maxima, _find_peaks, _screen) for dtype in DTYPES),
    *(partial(_run, _pool, **model) for model in MODELS),
    partial(_run, _resample, estimator="lmoments"),
    _weigh_events,
]
