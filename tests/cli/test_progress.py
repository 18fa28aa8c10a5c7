"""A long job says what it is in for, and how far it has come."""

import re
from collections import Counter

import pytest
from samples import rain_grid
from servers import serving

from xevmiss.cli import progress

pytestmark = pytest.mark.slow

LINE = r"Reading: \d+%, \d+ s so far, about \d+ s left\."


@pytest.fixture
def server(tmp_path):
    record = rain_grid().astype("f4")
    encoding = {"rain": {"chunks": (200, 2, 3)}}
    record.isel(time=slice(5000)).to_zarr("rain.zarr", zarr_format=2, encoding=encoding)
    with serving(tmp_path) as running:
        yield running


def test_a_remote_job_gives_its_sizes_first(run, server, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    result = run(f"fit {server.url}/rain.zarr --select lon=3:3 --method events -o fit.nc")
    first, *others = result.stderr.splitlines()
    # 5,000 days of 4 bytes, in 2 cells of 6
    assert first.startswith(
        "To read: 40 kB of values before compression, in chunks that hold 120 kB"
    )
    assert re.search(r"up to twice\. The result: [\d.]+ kB, for 2 cells\.$", first)
    assert 1 <= sum(bool(re.fullmatch(LINE, line)) for line in others) <= 11
    assert "Reading" not in result.stdout


def test_a_local_job_is_quiet_unless_it_is_large(run, server, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    assert not re.search("To read|Reading|Fitting", run("fit rain.zarr").stderr)
    monkeypatch.setattr(progress, "LARGE_BYTES", 100_000)
    assert run("fit rain.zarr").stderr.startswith("To read: 120 kB of values before compression.")
    monkeypatch.setenv("XEVMISS_PROGRESS", "0")
    assert not re.search("Reading|Fitting", run("fit rain.zarr").stderr)


def test_a_log_gets_few_lines_and_the_time_left(monkeypatch, capsys):
    clock = [0]
    for module in ("cli", "core"):
        monkeypatch.setattr(f"xevmiss.{module}.progress.monotonic", lambda: clock[0])
    shown = progress.LoggedStage("Fitting")
    for done in range(1000):
        clock[0] = 36 * done
        shown.update(Counter({True: done}), Counter({True: 1000, False: 5}))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Reading: 1%, 6 min so far, about 9.9 h left."
    assert len(lines) == 10


def test_workers_read_a_url_and_show_progress(run, server, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LOOKS", 0.05)
    alone = run(f"fit {server.url}/rain.zarr").stdout
    server.delay = 0.2
    result = run(f"fit {server.url}/rain.zarr --workers 1 -o fit.zarr")
    assert re.search(LINE, result.stderr)
    assert result.stdout == alone
