"""What a long job is in for, and how far it has come.

A terminal gets the bar of `core/progress.py`. A log gets a line for each tenth of the work, and
only from a job that is large enough to have been announced.
"""

import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

import click
import xarray as xr

from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import read_attribute
from xevmiss.core.compat import count_cluster_tasks
from xevmiss.core.progress import (
    GraphStage,
    ThreadProgress,
    find_line,
    is_reading_task,
    is_turned_off,
)
from xevmiss.io.options import Volume

if TYPE_CHECKING:
    from distributed import Client

LARGE_BYTES = 10**8  # A local job is announced if it reads or makes this much.
SECONDS_BETWEEN_LINES = 2
SECONDS_BETWEEN_LOOKS = 1


@contextmanager
def show_progress(client: "Client | None", announcement: str | None) -> Iterator[None]:
    """Follow what is computed in this block, on the cluster if there is one."""
    if announcement:
        click.echo(announcement, err=True)
    is_shown = find_line() is not None
    is_logged = announcement is not None and not is_shown and not is_turned_off()
    new_stage = partial(LoggedStage if is_logged else GraphStage, "Fitting")
    if not (is_shown or is_logged):
        yield
        return
    with ThreadProgress(new_stage) if client is None else _follow_cluster(client, new_stage()):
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


class LoggedStage(GraphStage):
    """Writes a line for each tenth of the reading, and then of the fitting."""

    def restart_clock(self) -> None:
        super().restart_clock()
        self.last_line, self.last_share = self.started, self.first_share

    def update(self, done: Mapping[bool, int], total: Mapping[bool, int]) -> None:
        super().update(done, total)
        # The first line comes early, so that a job which cannot finish in time can be stopped.
        step = 0.01 if self.last_share == self.first_share else 0.1
        is_due = monotonic() - self.last_line >= SECONDS_BETWEEN_LINES
        if is_due and self.last_share + step <= self.share < 1:
            self.last_line, self.last_share = monotonic(), self.share
            times = self.times_text(self.started)
            click.echo(f"{self.label}: {self.share:.0%}, {times}.", err=True)


@contextmanager
def _follow_cluster(client: "Client", stage: GraphStage) -> Iterator[None]:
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
                done: Counter[bool] = Counter()
                total: Counter[bool] = Counter()
                for name, (n_done, size) in groups.items():
                    done[is_reading_task(name)] += n_done
                    total[is_reading_task(name)] += size
                stage.update(done, total)

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        with stage:
            yield
    finally:
        is_over.set()
        thread.join(SECONDS_BETWEEN_LOOKS)
