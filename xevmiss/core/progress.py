"""One line that tells a waiting person what is being done, and how far it has come.

Long work runs inside a `Stage`, and stages nest. A thread draws the line once the outermost stage
has lasted a while, so a short call shows nothing, and the clock runs on through a long kernel. The
bar is that of the outermost stage that knows its size.

A terminal and a notebook get the line. A log and a worker do not, and XEVMISS_PROGRESS=0 turns it
off everywhere.
"""

import multiprocessing
import os
import re
import sys
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import copy_context
from functools import partial, wraps
from time import monotonic
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

from dask.callbacks import Callback

from xevmiss.core.messages import is_on_worker

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SECONDS_BEFORE_SHOWING = 2.0
SECONDS_BETWEEN_DRAWS = 0.25
BAR_WIDTH = 20
COMPILING = "Compiling, which later runs will not need"
# Tasks that read take much longer than the others, so the two are counted apart.
READING_TASK = re.compile(r"(^|-)read-")


class Stage:
    """Some work, as a `with` block. With no label, it takes that of the stage around it."""

    def __init__(self, label: str = "", total: int = 0) -> None:
        self.label, self.total, self.done = label, total, 0
        self.restart_clock()

    def __enter__(self) -> Self:
        Display.add(self)
        return self

    def __exit__(self, error: type[BaseException] | None = None, *details: object) -> None:
        Display.remove(self, has_failed=error is not None)

    def advance(self, n: int = 1) -> None:
        self.done += n
        self.advanced = monotonic()

    def count(self, items: Iterable[Result]) -> Iterator[Result]:
        """The items, each of which is a step that is done when the next is asked for."""
        for item in items:
            yield item
            self.advance()

    @property
    def share(self) -> float:
        return min(self.done / max(self.total, 1), 1.0)

    def restart_clock(self) -> None:
        """Judge the pace from now on."""
        self.started = self.advanced = monotonic()
        self.first_share = self.share

    def times_text(self, since: float) -> str:
        now, share = monotonic(), self.share
        text = f"{format_seconds(now - since)} so far"
        if self.first_share < share < 1:
            left = (self.advanced - self.started) * (1 - share) / (share - self.first_share)
            # Steps may differ in cost. Once a single one outlasts the estimate, that is no guide.
            if now - self.advanced < max(left, 1):
                text += f", about {format_seconds(left)} left"
        return text


def shows_progress(
    label: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make each call of a function a stage."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*values: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            with Stage(label):
                return function(*values, **keywords)

        return call

    return decorate


def format_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


# The tasks of a dask graph


class GraphStage(Stage):
    """Follows a graph's reading tasks until they are finished, and then the rest."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self.label_after_reading = label
        self.is_reading: bool | None = None

    def update(self, done: Mapping[bool, int], total: Mapping[bool, int]) -> None:
        """Both count the tasks by whether they read."""
        is_reading = done[True] < total[True]
        self.total = total[is_reading]
        if done[is_reading] != self.done:
            self.advance(done[is_reading] - self.done)
        if is_reading != self.is_reading:
            self.is_reading = is_reading
            self.label = "Reading" if is_reading else self.label_after_reading
            self.restart_clock()


def is_reading_task(key: Hashable) -> bool:
    return bool(READING_TASK.search(str(key[0] if isinstance(key, tuple) else key)))


class ThreadProgress(Callback):
    """Makes a stage of each graph that runs on this process's threads, inside a `with` block."""

    def __init__(self, new_stage: Callable[[], GraphStage]) -> None:
        super().__init__()
        self.new_stage = new_stage
        self.stage = new_stage()  # Dask calls `_finish` even if a graph could not be started.

    def _start_state(self, graph: Any, state: Mapping[str, Any]) -> None:
        self.total = Counter(map(is_reading_task, [*state["ready"], *state["waiting"]]))
        self.done: Counter[bool] = Counter()
        self.stage = self.new_stage()
        self.stage.update(self.done, self.total)
        Display.add(self.stage)

    def _posttask(self, key: Hashable, *details: Any) -> None:
        self.done[is_reading_task(key)] += 1
        self.stage.update(self.done, self.total)

    def _finish(self, graph: Any, state: Any, has_failed: bool) -> None:
        Display.remove(self.stage, has_failed=has_failed)


def follow_graphs(label: str) -> AbstractContextManager[Any]:
    """Show each graph that this thread runs in the block. `label` is for all but the reading."""
    # Dask's callbacks are shared by all threads, so one is added only if it will be seen.
    is_shown = _is_main_thread() and find_line()
    return ThreadProgress(partial(GraphStage, label)) if is_shown else nullcontext()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


# Where the line goes


class TerminalLine:
    """It is erased at the end. The cursor waits at its start, so that a warning writes over it."""

    def __init__(self) -> None:
        self.stream, self.length = sys.stderr, 0

    def draw(self, text: str) -> None:
        width = 80
        with suppress(OSError, ValueError):
            width = os.get_terminal_size(self.stream.fileno()).columns or width
        with suppress(OSError, ValueError):  # The terminal has gone, and the work goes on.
            print(f"\r{text.ljust(self.length)[: width - 1]}", end="\r", file=self.stream)
            self.stream.flush()
        self.length = len(text)

    def finish(self, outcome: str) -> None:
        self.draw("")


class NotebookLine:
    """An output cannot be taken back, so a cell gets only one, which ends as the outcome."""

    latest: ClassVar[dict[int, Any]] = {}  # The last output, by the number of its cell

    def __init__(self, cell_number: int) -> None:
        self.cell_number = cell_number

    def draw(self, text: str) -> None:
        from IPython.display import display

        content = {"text/plain": text}
        if output := self.latest.get(self.cell_number):
            output.update(content, raw=True)
        else:
            NotebookLine.latest = {self.cell_number: display(content, raw=True, display_id=True)}

    def finish(self, outcome: str) -> None:
        self.draw(outcome)


def is_turned_off() -> bool:
    return os.environ.get("XEVMISS_PROGRESS", "").lower() in ("0", "false", "no", "off")


def find_line() -> TerminalLine | NotebookLine | None:
    """Where a person would see progress, if anywhere."""
    # A worker may have inherited the terminal, or the notebook, of the process that started it.
    if is_turned_off() or multiprocessing.parent_process() or is_on_worker():
        return None
    shell: Any = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return NotebookLine(shell.execution_count)
    with suppress(AttributeError, ValueError):  # There may be no stream, or a closed one.
        return TerminalLine() if sys.stderr.isatty() else None
    return None


class Display:
    """The open stages of one wait, and the thread that draws them."""

    current: ClassVar["Display | None"] = None
    lock: ClassVar = threading.RLock()

    def __init__(self, line: TerminalLine | NotebookLine, first: Stage) -> None:
        self.line, self.stages, self.started = line, [first], monotonic()
        self.text = ""
        self.has_compiled = False
        self.is_over = threading.Event()
        # The context tells a notebook's kernel to which cell the thread's output belongs.
        threading.Thread(target=copy_context().run, args=[self._keep_drawing], daemon=True).start()

    @classmethod
    def add(cls, stage: Stage) -> None:
        # Work on another thread is a part of some larger job, but all of that waits for compiling.
        if (_is_main_thread() or stage.label == COMPILING) and (line := find_line()):
            with cls.lock:
                if cls.current:
                    cls.current.stages.append(stage)
                else:
                    cls.current = cls(line, stage)

    @classmethod
    def remove(cls, stage: Stage, *, has_failed: bool) -> None:
        display = cls.current
        if display is None or stage not in display.stages:
            return
        with cls.lock:
            # After Ctrl-C, other threads may still be compiling for a call that has ended.
            ends_call = stage is display.stages[0] and stage.label != COMPILING
            display.stages.remove(stage)
            if not display.is_over.is_set() and (ends_call or not display.stages):
                cls.current = None
                display.is_over.set()
                if display.text:
                    display.line.finish(display._outcome(stage, has_failed))

    def _keep_drawing(self) -> None:
        while not self.is_over.wait(SECONDS_BETWEEN_DRAWS):
            with self.lock:
                text = "" if self.is_over.is_set() else self._describe()
                if text and text != self.text:
                    self.text = text
                    self.line.draw(text)

    def _describe(self) -> str:
        spent = monotonic() - self.started
        if any(stage.label == COMPILING for stage in self.stages):
            self.has_compiled = True
            for stage in self.stages:  # This wait says nothing of their pace.
                stage.restart_clock()
            return f"{COMPILING}: {format_seconds(spent)} so far"
        if spent < SECONDS_BEFORE_SHOWING and not self.text:
            return ""
        label = "Working"
        for stage in self.stages:
            label = stage.label or label
            if stage.total > 1:
                bar = ("#" * int(BAR_WIDTH * stage.share)).ljust(BAR_WIDTH)
                return f"{label}: {stage.share:4.0%} |{bar}| {stage.times_text(self.started)}"
        return f"{label}: {format_seconds(spent)} so far"

    def _outcome(self, stage: Stage, has_failed: bool) -> str:
        spent = format_seconds(monotonic() - self.started)
        if has_failed:
            return f"Stopped after {spent}."
        if stage.label == COMPILING:  # It may be only the last of several.
            return "Compiled what this needs. Later runs start at once."
        compiling = ", with compiling that later runs will not need" if self.has_compiled else ""
        return f"{stage.label or 'This'} took {spent}{compiling}."
