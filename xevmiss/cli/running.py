"""Where the work runs: on this process's threads, or on a dask cluster."""

import logging
import signal
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING

import dask.array
import dask.config

from xevmiss.core.compat import cpu_count
from xevmiss.core.interrupts import STOPPING
from xevmiss.core.parallel import n_threads
from xevmiss.core.progress import follow_graphs
from xevmiss.io.files import require_package

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
WORKERS_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"


@contextmanager
def on_threads(*, with_bar: bool = True) -> Iterator[None]:
    """Compute on this process's threads.

    Leaving waits for the running tasks, so that none writes to a file after it has been cleaned up.
    """
    pool = ThreadPoolExecutor(n_threads())
    bar = follow_graphs("Computing") if with_bar else nullcontext()
    try:
        with dask.config.set(scheduler="threads", pool=pool), bar:
            yield
    except KeyboardInterrupt:
        STOPPING.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        STOPPING.clear()


@contextmanager
def cluster(scheduler: str | None, workers: int | None) -> Iterator["Client | None"]:
    """Yield a client of the cluster, or None if none is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    require_package("distributed", "--scheduler" if workers is None else "--workers")
    import distributed

    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            # A large grid's coordinates are in the graph, and the user can do nothing about that.
            warnings.filterwarnings("ignore", "Sending large graph")
            if workers is not None:
                stack.enter_context(dask.config.set({WORKERS_ENVIRONMENT: _worker_environment()}))
            client = stack.enter_context(_connect(scheduler, workers))
            if workers is not None:
                client.run(_ignore_interrupts)
            yield client
    except (distributed.KilledWorker, distributed.CancelledError) as error:
        raise OSError(f"The cluster did not finish: {error}") from error


def _is_worth_logging(entry: logging.LogRecord) -> bool:
    """When a job is stopped, dask logs a traceback for each result that it was waiting for."""
    return "exception=AllExit()" not in entry.getMessage()


def _worker_environment() -> dict[str, object]:
    """By default dask makes glibc give back all freed memory, so each array faults in new pages."""
    keeping = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**23}
    return dask.config.get(WORKERS_ENVIRONMENT) | keeping


def _ignore_interrupts() -> None:
    """Keep a worker quiet on Ctrl-C, which a terminal sends to the local workers too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(scheduler: str | None, workers: int | None) -> "Client":
    from distributed import Client
    from distributed.comm import get_address_host_port

    if workers is not None:
        return Client(
            n_workers=workers,
            threads_per_worker=max(cpu_count() // workers, 1),
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard it serves HTTP, and would complain if port 8787 were taken.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
            env={"PYTHONWARNINGS": "ignore"},  # Our warnings are sent here, to be shown once.
            set_as_default=False,
        )
    try:
        get_address_host_port(str(scheduler))  # On a bad address, Client hangs at exit.
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No dask scheduler answers at {scheduler} ({error}). Check that it is running, and "
            "give its address as tcp://HOST:PORT."
        ) from error
