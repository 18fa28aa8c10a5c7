"""A person who waits sees one line, on a terminal or in a notebook. A log sees nothing."""

import io
import os
import re
import signal
import subprocess
import sys
import threading
import time

import dask
import pytest
from samples import gappy_maxima, network, quietly, table_of

from xevmiss.core import progress
from xevmiss.core.interrupts import STOPPING
from xevmiss.core.parallel import run_in_batches
from xevmiss.core.progress import COMPILING, Display, Stage


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, pattern):
        deadline = time.monotonic() + 20
        while not re.search(pattern, self.getvalue()):
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.002)

    @property
    def is_erased(self):
        return bool(re.search(r"\r +\r$", self.getvalue()))


@pytest.fixture
def on_terminal(monkeypatch):
    """Call this in the test, since pytest sets its own standard error after the fixtures."""

    def start(seconds_before_showing=0):
        monkeypatch.delenv("XEVMISS_PROGRESS", raising=False)
        monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
        monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", seconds_before_showing)
        monkeypatch.setattr(progress, "SECONDS_BETWEEN_DRAWS", 0.001)
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return start


@pytest.mark.parametrize("n_threads", [1, 2])
def test_batches_fill_the_bar_of_the_stage_around_them(on_terminal, n_threads):
    terminal = on_terminal()

    def work(batch):
        if batch.start == 3:
            terminal.wait_for(r"Fitting:  75% \|#{15} {5}\| \d+ s so far, about \d+ s left")

    with dask.config.set(num_workers=n_threads), Stage("Fitting"):
        run_in_batches(work, 4, 1, threaded=True)
    assert terminal.is_erased
    assert "\n" not in terminal.getvalue()


def test_the_bar_is_that_of_the_outermost_stage_with_a_size(on_terminal):
    terminal = on_terminal()
    with Stage("Backtesting", 4) as outer, Stage("Fitting", 10):
        outer.advance()
        terminal.wait_for("Backtesting:  25%")
    assert "Fitting" not in terminal.getvalue()


def test_the_time_left_is_withdrawn_if_one_step_outlasts_it(monkeypatch):
    clock = [0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    stage = Stage("Fitting", 10)
    clock[0] = 40
    stage.advance(8)
    assert stage.times_text(0) == "40 s so far, about 10 s left"
    clock[0] = 51
    assert stage.times_text(0) == "51 s so far"


def test_a_chunk_stops_between_batches_when_the_command_is_interrupted():
    done = []
    try:
        with pytest.raises(KeyboardInterrupt):
            run_in_batches(lambda batch: (done.append(batch), STOPPING.set()), 5, 1, threaded=False)
    finally:
        STOPPING.clear()
    assert len(done) == 1


def test_a_short_call_shows_nothing_but_compiling_shows_at_once(on_terminal):
    terminal = on_terminal(seconds_before_showing=60)
    with Stage("Fitting"):
        time.sleep(0.02)
    assert not terminal.getvalue()
    with Stage("Fitting"), Stage(COMPILING):
        terminal.wait_for(COMPILING)
    assert terminal.is_erased


def test_an_interrupt_ends_the_line_while_another_thread_still_compiles(on_terminal):
    terminal, is_compiled = on_terminal(), threading.Event()

    def compile_slowly():
        with Stage(COMPILING):
            is_compiled.wait(20)

    def call():
        with Stage("Fitting"):
            thread.start()
            terminal.wait_for(COMPILING)
            raise KeyboardInterrupt

    thread = threading.Thread(target=compile_slowly)
    with pytest.raises(KeyboardInterrupt):
        call()
    assert terminal.is_erased
    assert Display.current is None
    is_compiled.set()
    thread.join()
    assert terminal.is_erased


@pytest.mark.parametrize("place", ["log", "turned off", "child process", "dask worker", "nowhere"])
def test_where_nobody_waits_nothing_is_shown(on_terminal, monkeypatch, place):
    terminal = on_terminal()
    {
        "log": lambda: monkeypatch.setattr(terminal, "isatty", lambda: False),
        "turned off": lambda: monkeypatch.setenv("XEVMISS_PROGRESS", "0"),
        "child process": lambda: monkeypatch.setattr("multiprocessing.parent_process", object),
        "dask worker": lambda: monkeypatch.setattr("distributed.get_worker", object),
        "nowhere": lambda: monkeypatch.setattr(sys, "stderr", None),
    }[place]()
    with Stage(COMPILING):
        assert Display.current is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
def test_each_long_call_names_its_work(on_terminal, monkeypatch, tmp_path):
    on_terminal(seconds_before_showing=60)
    labels, add = [], Display.add
    monkeypatch.setattr(Display, "add", lambda stage: (labels.append(stage.label), add(stage)))
    table = table_of(*gappy_maxima(0))
    fit = quietly(table.evmiss.fit)
    calls = {
        "Reading": network().evmiss.blocks,
        "Fitting": table.evmiss.fit,
        "Finding bootstrap intervals": lambda: fit.evmiss.confint(interval="bootstrap"),
        "Drawing from the posterior": lambda: fit.evmiss.posterior(n_draws=10),
        "Testing the fit": lambda: fit.evmiss.goodness_of_fit(n_bootstrap=20),
        "Screening": network().evmiss.screen,
        "Backtesting": lambda: table.evmiss.backtest({"gumbel": {"shape": 0}}),
        "Writing the report": lambda: fit.evmiss.report(tmp_path / "report.html"),
    }
    for label, call in calls.items():
        labels.clear()
        call()
        assert labels[0] == label
        assert Display.current is None


# A real terminal, and a real notebook

START = """
import numpy as np, xarray as xr, xevmiss
values = xr.DataArray(np.random.default_rng(0).gumbel(size=(4000, 50)), dims=("cell", "year"))
table = xevmiss.from_blocks(values, dim="year", blocks_per_year=1)
"""
ENDLESS = "table.evmiss.fit(interval='bootstrap', n_bootstrap=10_000)"
BAR = r"Finding bootstrap intervals: +\d+% \|"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_ctrl_c_on_a_terminal_erases_the_bar():
    ours, theirs = os.openpty()
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", script + START + ENDLESS], stderr=theirs) as job:
        os.close(theirs)
        shown = ""
        try:
            while not re.search(BAR, shown):
                shown += os.read(ours, 1000).decode()
            job.send_signal(signal.SIGINT)
            while "KeyboardInterrupt" not in shown:
                shown += os.read(ours, 1000).decode()
            assert job.wait(60) == -signal.SIGINT
        finally:
            job.kill()
            os.close(ours)
    assert re.search(r"\r +\rTraceback", shown)


@pytest.mark.slow
def test_a_notebook_gets_one_output_for_a_long_cell_and_none_for_a_short_one():
    manager = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    kernel, client = manager.start_new_kernel()

    def run(code, stop_at=None):
        outputs, pending = [], [stop_at] if stop_at else []

        def keep(message):
            if message["msg_type"] in ("display_data", "update_display_data", "stream"):
                content = message["content"]
                text = content["text"] if "text" in content else content["data"]["text/plain"]
                outputs.append((message["msg_type"], text))
                if pending and re.search(pending[0], text):
                    pending.clear()
                    kernel.interrupt_kernel()

        reply = client.execute_interactive(code, output_hook=keep, timeout=300, stop_on_error=False)
        return reply["content"].get("ename"), outputs

    try:
        run(START)
        assert run("blocks = table.evmiss.blocks()") == (None, [])
        error, outputs = run(ENDLESS, stop_at=BAR)
        assert error == "KeyboardInterrupt"
        assert [kind for kind, _ in outputs if kind != "update_display_data"] == ["display_data"]
        assert re.fullmatch(r"Stopped after \d+ s\.", outputs[-1][1])
        twice = """
import time
from xevmiss.core.progress import COMPILING, Stage
for _ in range(2):
    with Stage("Fitting"), Stage(COMPILING):
        time.sleep(1)
"""
        _, outputs = run(twice)
        assert [kind for kind, _ in outputs].count("display_data") == 1
        assert outputs[0][1].startswith(COMPILING)
        assert outputs[-1][1].startswith("Fitting took")
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
