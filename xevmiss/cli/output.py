"""Compute the command's fit once and save it, so that no process holds the whole of it.

| Output | Who writes it |
|---|---|
| Zarr | Each worker writes its own chunks |
| NetCDF | The command, a chunk at a time: a worker that died could leave it broken or locked |
| A table, or none | The command gathers a few numbers for each cell |

Workers that do not see the output's folder keep their chunks until the command fetches them.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xevmiss.cli.running import cluster, on_threads
from xevmiss.core.messages import EvmissWarning
from xevmiss.core.notes import save_warnings
from xevmiss.core.scratch import PartsFile, sharing_folder, temporary_folder, write_to_scratch
from xevmiss.io.save import (
    SUFFIXES,
    replacing,
    require_every_chunk,
    rewrite_attributes,
    scratch_beside,
    write_arrays,
)
from xevmiss.report.summary import load_cells, load_for_summary
from xevmiss.report.tables import write_csv
from xevmiss.report.workbook import load_for_workbook, write_workbook

if TYPE_CHECKING:
    from distributed import Client

LOADERS = {".csv": load_cells, ".xlsx": load_for_workbook}  # What each table needs of a fit


@dataclass(frozen=True)
class Job:
    """Where a fit is computed, and where it goes."""

    client: "Client | None"
    output: Path | None  # It is moved to its real place when the job has ended well.
    scratch: Path | None  # None if some worker does not see it

    def finish(self, fit: xr.Dataset) -> xr.Dataset | None:
        """Compute and save the fit. Return what a summary needs, unless the output holds that."""
        suffix = self.output.suffix.lower() if self.output else None
        if self.output is None or suffix not in SUFFIXES:
            with self._computing(), _late_warnings() as notes:
                fit = LOADERS.get(suffix or "", load_for_summary)(fit)
            save_warnings(fit, notes)
            if self.output:
                (write_csv if suffix == ".csv" else write_workbook)(fit, self.output)
            return fit
        with _late_warnings() as notes:
            if self.client is None or (suffix == ".zarr" and self.scratch):
                with self._computing():
                    write_arrays(fit, self.output)
            else:
                fit = _compute_on_workers(self.client, fit, self.scratch)
                with on_threads(with_bar=False):
                    write_arrays(fit, self.output)
        if notes:
            rewrite_attributes(save_warnings(fit, notes), self.output)
        if suffix == ".zarr":
            require_every_chunk(self.output, fit)
        return None

    def _computing(self) -> AbstractContextManager[Any]:
        return on_threads(with_bar=False) if self.client is None else self.client.as_current()


@contextmanager
def start_job(target: Path | None, scheduler: str | None, workers: int | None) -> Iterator[Job]:
    """A job, with its cluster if one is asked for. Workers stop before its files are removed."""
    with ExitStack() as stack:
        if target:
            output = stack.enter_context(replacing(target))
            scratch = output.parent
        else:
            output = None
            scratch = stack.enter_context(scratch_beside(temporary_folder() / "fit"))
        client = stack.enter_context(cluster(scheduler, workers))
        shared = scratch if client is None or _workers_see(client, scratch) else None
        with sharing_folder(shared):
            yield Job(client, output, shared)


@contextmanager
def _late_warnings() -> Iterator[list[str]]:
    """A list of the warnings that are shown while a fit is computed, from any thread or worker."""
    notes: list[str] = []
    show = warnings.showwarning

    def keep_and_show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, EvmissWarning):
            notes.append(str(message))
        show(message, category, *place)

    warnings.showwarning = keep_and_show  # type: ignore[assignment]
    try:
        yield notes
    finally:
        warnings.showwarning = show


def _workers_see(client: "Client", folder: Path) -> bool:
    if not client.nthreads():
        print("Waiting for the cluster's first worker.", file=sys.stderr)
    # Only a task makes a cluster that adapts to its work start a worker.
    first = client.submit(os.path.isdir, folder, pure=False).result()
    return first and False not in client.run(os.path.isdir, folder, on_error="return").values()


def _compute_on_workers(client: "Client", fit: xr.Dataset, scratch: Path | None) -> xr.Dataset:
    """Compute a fit on the workers, and return it with chunks that local threads can fetch."""
    from distributed import as_completed, futures_of

    lazy = {name: v.data for name, v in fit.variables.items() if v.chunks}
    if scratch:
        write = partial(write_to_scratch, scratch)
        lazy = {name: a.map_blocks(write, meta=meta_from_array(a)) for name, a in lazy.items()}
    held = client.persist(list(lazy.values()))
    for future in as_completed(futures_of(held), loop=client.loop):
        if future.status == "error":
            future.result()
    fit = fit.copy()
    for name, array in zip(lazy, held, strict=True):
        fit.variables[name].data = _fetch_lazily(array)
    return fit


def _fetch_lazily(array: dask.array.Array) -> dask.array.Array:
    from distributed import futures_of

    futures = {future.key[1:]: future for future in futures_of(array)}

    def fetch(block_id: tuple[int, ...]) -> np.ndarray:
        chunk = futures[block_id].result()
        return chunk.read(0) if isinstance(chunk, PartsFile) else chunk

    name = f"fetch-{array.name}"
    graph = {(name, *index): (partial(fetch, index),) for index in futures}
    return dask.array.Array(graph, name, array.chunks, dtype=array.dtype)
