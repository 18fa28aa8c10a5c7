"""What a long job is in for, and how far it has come.

A terminal gets a bar. A log gets a line for each tenth of the work, and only from a job that is
large enough to have been announced.
"""

import re
import sys
import threading
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TYPE_CHECKING, Any

import click
import xarray as xr
from dask.callbacks import Callback
from tqdm import tqdm

from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import read_attribute
from xevmiss.core.compat import count_cluster_tasks
from xevmiss.io.options import Volume

if TYPE_CHECKING:
    from distributed import Client

LARGE_BYTES = 10**8  # A local job is announced if it reads or makes this much.
SECONDS_BETWEEN_LINES = 2
SECONDS_BETWEEN_LOOKS = 1
# Tasks that read take much longer than the others, so the two are counted apart.
STAGES = ("Reading", "Fitting")
READING_TASK = re.compile(r"(^|-)read-")
BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


@contextmanager
def show_progress(client: "Client | None", announcement: str | None) -> Iterator[None]:
    """Follow what is computed in this block, on the cluster if there is one."""
    if announcement:
        click.echo(announcement, err=True)
    progress = Progress(has_lines=announcement is not None)
    with ThreadProgress(progress) if client is None else _follow_cluster(client, progress):
        yield


def describe_job(volume: Volume | None, fit: xr.Dataset, *, has_checkpoint: bool) -> str | None:
    """How much a large or remote job will read and make. None for any other."""
    if volume is None or fit["status"].chunks is None:
        return None
    if not volume.is_remote and max(volume.stored, fit.nbytes) < LARGE_BYTES:
        return None
    words = f"To read: {format_size(volume.selected)} of values before compression"
    if volume.stored > 1.5 * volume.selected:
        words += f", in chunks that hold {format_size(volume.stored)} and must be read whole"
    if fit.attrs["method"] in SECOND_PASSES or read_attribute(fit, "peaks_per_year"):
        words += ", up to twice"
    if has_checkpoint:
        words += ", less what the checkpoint holds"
    n_cells = fit["status"].size
    cells = "1 cell" if n_cells == 1 else f"{n_cells:,} cells"
    return f"{words}. The result: {format_size(fit.nbytes)}, for {cells}."


def format_size(n_bytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"


def stage_of(key: Hashable) -> str:
    name = key[0] if isinstance(key, tuple) else key
    return STAGES[0] if READING_TASK.search(str(name)) else STAGES[1]


class Progress:
    """Shows the first stage that is not finished, with the time that it has left."""

    def __init__(self, *, has_lines: bool) -> None:
        self.has_bar = sys.stderr.isatty()
        self.has_lines = has_lines and not self.has_bar
        self.stage: str | None = None
        self.bar: tqdm | None = None

    def show(self, done: Mapping[str, int], total: Mapping[str, int]) -> None:
        """Both give a number of tasks for each stage."""
        stage = next((name for name in STAGES if done[name] < total[name]), None)
        if stage is None:
            return
        if stage != self.stage:
            self._start(stage, done[stage], total[stage])
        elif self.bar is not None:
            self.bar.total = total[stage]
            self.bar.update(done[stage] - self.bar.n)
        elif self.has_lines:
            self._write_line(done[stage] / total[stage])

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.stage = self.bar = None

    def _start(self, stage: str, done: int, total: int) -> None:
        self.close()
        self.stage = stage
        self.started = self.last_line = monotonic()
        self.first_share = self.last_share = done / total
        if self.has_bar:
            self.bar = tqdm(
                desc=stage, initial=done, total=total, bar_format=BAR, smoothing=0, leave=False
            )

    def _write_line(self, share: float) -> None:
        now = monotonic()
        # The first line comes early, so that a job which cannot finish in time can be stopped.
        step = 0.01 if self.last_share == self.first_share else 0.1
        if share - self.last_share < step or now - self.last_line < SECONDS_BETWEEN_LINES:
            return
        self.last_line, self.last_share = now, share
        spent = now - self.started
        left = spent * (1 - share) / (share - self.first_share)
        times = f"{_format_seconds(spent)} so far, about {_format_seconds(left)} left"
        click.echo(f"{self.stage}: {share:.0%}, {times}.", err=True)


def _format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class ThreadProgress(Callback):
    """Follows each graph that runs on this process's threads, inside a `with` block."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self.progress = progress

    def _start_state(self, graph: Any, state: Mapping[str, Any]) -> None:
        self.total = Counter(map(stage_of, [*state["ready"], *state["waiting"]]))
        self.done: Counter[str] = Counter()
        self.progress.show(self.done, self.total)

    def _posttask(self, key: Hashable, *details: Any) -> None:
        self.done[stage_of(key)] += 1
        self.progress.show(self.done, self.total)

    def _finish(self, *details: Any) -> None:
        self.progress.close()


@contextmanager
def _follow_cluster(client: "Client", progress: Progress) -> Iterator[None]:
    """Ask the scheduler how far it is. The results themselves may all be finished last."""
    is_over = threading.Event()

    def follow() -> None:
        groups: dict[str, tuple[int, int]] = {}
        # Whatever goes wrong with the cluster is for the job itself to report.
        with suppress(Exception):
            while not is_over.wait(SECONDS_BETWEEN_LOOKS):
                # A group that the scheduler has forgotten is finished.
                groups = {name: (size, size) for name, (_, size) in groups.items()}
                groups |= client.run_on_scheduler(count_cluster_tasks, client.id)
                done: Counter[str] = Counter()
                total: Counter[str] = Counter()
                for name, (n_done, size) in groups.items():
                    done[stage_of(name)] += n_done
                    total[stage_of(name)] += size
                progress.show(done, total)

    thread = threading.Thread(target=follow, daemon=True)
    if progress.has_bar or progress.has_lines:
        thread.start()
    try:
        yield
    finally:
        is_over.set()
        if thread.is_alive():
            thread.join(SECONDS_BETWEEN_LOOKS)
        progress.close()
