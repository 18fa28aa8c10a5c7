"""`checkpoint=` gives the fit that no checkpoint gives, and reads only what it does not hold."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from samples import caught, network, quietly, with_outages
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import xevmiss
from xevmiss.blocks import peaks
from xevmiss.io.netcdf import StoredValues

pytestmark = pytest.mark.slow

YEARS = list(range(1991, 2003))
RECORD = with_outages(network(2, start="1991", end="2003-12-31")).assign_coords(station=[1, 2])


class Reads(list):
    """The year of each file whose values were read. Reading fails after `most` of them."""

    most = None

    def take(self):
        years = sorted(self)
        self.clear()
        return years


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """A file for each of the years, in the working folder."""
    monkeypatch.chdir(tmp_path)
    for year in YEARS:
        write_year(year)
    reads, read = Reads(), NetCDF4ArrayWrapper.__getitem__

    def counting(array, key):
        if array.variable_name == "x":
            if len(reads) == reads.most:
                raise OSError("The disk has gone.")
            reads.append(int(Path(array.datastore._filename).stem))
        return read(array, key)

    monkeypatch.setattr(NetCDF4ArrayWrapper, "__getitem__", counting)
    with dask.config.set(scheduler="synchronous"):
        yield reads


def write_year(year, offset=0):
    (RECORD.sel(time=str(year)) + offset).to_netcdf(f"{year}.nc")


def fit_files(open_files=xevmiss.open_record, **options):
    with open_files("*.nc") as record:
        return quietly(record.evmiss.fit, interval=None, checkpoint="kept", **options)


def assert_is_fit_of(record, fit, **options):
    wanted = quietly(record.evmiss.fit, interval=None, **options)
    xr.testing.assert_allclose(fit, wanted, rtol=1e-12)


FIRST_YEARS = RECORD.sel(time=slice("2002"))
ONE_PASS = [{}, {"threshold": 32}, {"largest": 2, "extreme": "min"}, {"block": "YS-OCT"}]
TWO_PASSES = [{"method": "events"}, {"method": "weight2"}, {"peaks_per_year": 3}]
WINDOWS = [{"window": [1, 3], "statistic": "sum"}]


@pytest.mark.parametrize("options", ONE_PASS + TWO_PASSES + WINDOWS, ids=str)
def test_a_failed_job_goes_on_and_a_record_may_grow(reads, options, monkeypatch):
    monkeypatch.setattr(peaks, "MAX_PEAK_VALUES", 500)  # One more year then leaves fewer ranks.
    n_reads = len(YEARS) * (2 if options in TWO_PASSES else 1)
    reads.most = n_reads - 3
    with pytest.raises(ValueError, match="The disk has gone"):
        fit_files(**options)
    reads.most = None
    reads.clear()
    assert_is_fit_of(FIRST_YEARS, fit_files(**options), **options)
    assert reads.take() == YEARS[-4 if options in WINDOWS else -3 :]
    assert_is_fit_of(FIRST_YEARS, fit_files(**options), **options)
    assert not reads
    write_year(2003)
    assert_is_fit_of(RECORD, fit_files(**options), **options)
    again = [*YEARS, 2003] if options in TWO_PASSES else [2002] if options in WINDOWS else []
    assert reads.take() == sorted([*again, 2003])


def test_only_a_new_or_changed_file_is_read(reads):
    fit_files()
    assert reads.take() == YEARS
    write_year(2003)
    before = os.stat("1995.nc")
    write_year(1995, offset=5)
    os.utime("1995.nc", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert os.stat("1995.nc").st_size == before.st_size
    assert_is_fit_of(RECORD + 5 * (RECORD.time.dt.year == 1995), fit_files())
    assert reads.take() == [1995, 2003]


def test_a_year_that_is_taken_away_or_put_first(reads):
    os.remove("1991.nc")
    fit_files()
    write_year(1991)
    os.remove("1996.nc")
    assert_is_fit_of(FIRST_YEARS.sel(time=FIRST_YEARS.time.dt.year != 1996), fit_files())


def test_an_option_of_the_model_needs_no_reading(reads):
    fit_files()
    reads.clear()
    options = {"method": "naive", "shape": 0, "return_periods": 7}
    assert_is_fit_of(FIRST_YEARS, fit_files(**options), **options)
    assert not reads


def test_a_row_to_exclude_reads_only_its_piece(reads):
    fit_files()
    reads.clear()
    rows = {"station": [1], "start": [RECORD[0].sel(time="1997").idxmax().values]}
    assert_is_fit_of(FIRST_YEARS, fit_files(exclude=rows), exclude=rows)
    assert reads == [1997]


def test_running_totals_that_grow_need_only_the_file_before(reads):
    for year in YEARS:
        os.remove(f"{year}.nc")
    time = xr.date_range("1991-01-01 06:00", "1997-01-01", freq="6h")
    amounts = np.random.default_rng(0).exponential(size=(len(time) // 4, 4))
    totals = xr.DataArray(amounts.cumsum(axis=1).ravel(), {"time": time}, name="x")[:-1]
    for year in range(1991, 1997):
        totals.sel(time=str(year)).to_netcdf(f"{year}.nc")
        with xevmiss.open_record("*.nc", accumulation="running") as record:
            reads.clear()
            kept = quietly(record.evmiss.blocks, checkpoint="kept")
            assert set(reads) <= {year - 1, year}
            xr.testing.assert_identical(kept, quietly(record.evmiss.blocks))


def test_no_call_is_served_what_another_has_kept(tmp_path):
    record = RECORD.round().sel(time=slice("1994"))
    calls = [
        *({}, {"extreme": "min"}, {"season": "JJA"}, {"block": "YS-OCT"}, {"edges": "keep"}),
        *({"missing_values": 20}, {"step": "2D"}, {"step": "2D", "statistic": "sum"}),
        *({"window": 3, "statistic": s} for s in ("sum", "mean")),
        {"window": 3, "statistic": "sum", "min_periods": 2},
        *({"largest": 2}, {"largest": 3}, {"largest": 3, "separation": 0}),
        *({"threshold": xr.DataArray([30, high], dims="station")} for high in (30, 31)),
        *({"peaks_per_year": 2}, {"peaks_per_year": 2.3}),
    ]
    for options in calls:
        kept = quietly(record.evmiss.blocks, checkpoint=tmp_path, **options)
        xr.testing.assert_identical(kept, quietly(record.evmiss.blocks, **options))


@pytest.mark.parametrize(
    "damage",
    [
        lambda kept: kept[: len(kept) // 2],
        lambda kept: b"",
        lambda kept: bytes(len(kept)),
        lambda kept: kept[:200] + bytes([kept[200] ^ 1]) + kept[201:],
    ],
    ids=["cut short", "empty", "zeros", "one bit"],
)
def test_a_damaged_piece_is_read_again(reads, damage):
    first = fit_files()
    reads.clear()
    piece = next(Path("kept").iterdir())
    piece.write_bytes(damage(piece.read_bytes()))
    xr.testing.assert_identical(fit_files(), first)
    assert len(reads) == 1


KILLED_JOB = """
import os, signal, dask, xevmiss
replace = os.replace
def die_at_ninth(*paths):
    if len(os.listdir("kept")) == 9:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths)
os.replace = die_at_ninth
xevmiss.open_record("*.nc").evmiss.blocks(checkpoint="kept").compute(scheduler="synchronous")
"""


def test_a_job_that_was_killed_while_it_wrote(reads):
    quietly(RECORD.evmiss.blocks)  # The job then finds the kernels compiled.
    assert subprocess.run([sys.executable, "-c", KILLED_JOB]).returncode == -signal.SIGKILL
    assert_is_fit_of(FIRST_YEARS, fit_files())
    assert len(reads) == len(YEARS) - 8
    assert {path.suffix for path in Path("kept").iterdir()} == {".piece"}


def test_a_record_from_xarray_and_arithmetic(reads):
    def open_times(factor):
        return lambda paths: factor * xr.open_mfdataset(paths, data_vars="all").clip(min=3)

    fit_files(open_times(2))
    write_year(2003)
    reads.clear()
    assert_is_fit_of(2 * RECORD, fit_files(open_times(2)))
    assert reads.take() == [2003]
    assert_is_fit_of(3 * RECORD, fit_files(open_times(3)))


def test_a_file_without_chunks_gives_a_computed_table(reads):
    for wanted in ([1991], []):
        with xr.open_dataset("1991.nc") as record:
            table = record.evmiss.blocks(checkpoint="kept")
        assert not table.chunks
        assert reads.take() == wanted
        assert (table.block_extreme.squeeze() == RECORD.sel(time="1991").max("time")).all()


def test_a_lazy_fit_that_is_computed_twice_reads_once(reads):
    with xevmiss.open_record("*.nc") as record:
        table = record.evmiss.blocks(checkpoint="kept")
        assert not reads
        xr.testing.assert_identical(table.compute(), table.compute())
    assert reads.take() == YEARS


@pytest.mark.parametrize("options", [{}, {"window": 2, "statistic": "sum"}])
def test_the_warnings_of_the_reading_are_kept_too(tmp_path, options):
    RECORD.assign_attrs(valid_max=30.0).to_netcdf(tmp_path / "x.nc")
    for _ in range(2):
        with xr.open_dataset(tmp_path / "x.nc", chunks={"time": 2000}) as record, caught() as said:
            record.evmiss.blocks(checkpoint=tmp_path / "kept", **options).compute()
        assert any("outside its valid range" in message for message in said)


@pytest.mark.parametrize(
    ("folder", "words"),
    [(True, "path of a folder"), ("s3://bucket/kept", "cannot be a URL"), (__file__, "is a file")],
)
def test_what_is_no_folder_is_refused(folder, words):
    with pytest.raises(ValueError, match=words):
        RECORD.evmiss.blocks(checkpoint=folder)


def test_a_block_table_has_nothing_to_keep(tmp_path):
    with pytest.raises(ValueError, match="too late for 'checkpoint'"):
        quietly(RECORD.evmiss.blocks).evmiss.fit(checkpoint=tmp_path)


def test_a_folder_that_a_worker_does_not_see(tmp_path):
    table = RECORD.chunk().evmiss.blocks(checkpoint=tmp_path / "kept")
    (tmp_path / "kept").rmdir()
    with pytest.raises(OSError, match="every worker must see it"):
        table.compute()


def test_two_threads_read_at_once(reads, monkeypatch):
    """Each read waits for another to begin, so reads that took turns would break the barrier."""
    barrier, read = threading.Barrier(2, timeout=30), StoredValues._read

    def in_pairs(stored, key):
        barrier.wait()
        return read(stored, key)

    with xevmiss.open_record([f"{year}.nc" for year in YEARS[:2]]) as record:
        table = record.evmiss.blocks(checkpoint="kept")
        monkeypatch.setattr(StoredValues, "_read", in_pairs)
        assert table.compute(scheduler="threads", num_workers=2).block_extreme.notnull().any()
