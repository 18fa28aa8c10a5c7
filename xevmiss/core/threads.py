"""Share work on in-memory arrays among dask's threads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.config
import dask.local
import dask.system
import dask.threaded

SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


def n_threads() -> int:
    """As many as dask's settings allow."""
    if dask.config.get("scheduler", None) in SERIAL_SCHEDULERS:
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def run_here(tasks: dict[Any, Any], keys: list[Any]) -> Any:
    """Run a graph in this process. Even with a cluster open, the data is already here."""
    if n_threads() == 1:
        return dask.local.get_sync(tasks, keys)
    return dask.threaded.get(tasks, keys, num_workers=n_threads())


def even_size(n: int, most: int, n_workers: int) -> int:
    """The size of equal parts of n things, so many that no worker is left waiting at the end."""
    n_parts = -(-n // max(most, 1))
    if n_parts > 1:
        n_parts = -(-n_parts // n_workers) * n_workers
    return max(-(-n // max(n_parts, 1)), 1)


def in_batches(work: Callable[[slice], None], n: int, size: int, *, threaded: bool) -> None:
    """Call `work` on slices that cover n cells. Inside a dask task, `threaded` must be False."""
    size = even_size(n, size, n_threads() if threaded else 1)
    batches = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    if threaded and len(batches) > 1 and n_threads() > 1:
        tasks = {("batch", k): (partial(work, batch),) for k, batch in enumerate(batches)}
        run_here(tasks, list(tasks))
        return
    for batch in batches:
        work(batch)
