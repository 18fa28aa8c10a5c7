import csv
import errno
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import assert_equal, rain_grid, rain_network
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

from xevmiss.cli import fit as command
from xevmiss.cli import output
from xevmiss.cli.summary import open_fit
from xevmiss.io import files
from xevmiss.io.netcdf import StoredValues
from xevmiss.io.save import require_every_chunk, scratch_beside, write_arrays
from xevmiss.report import summary

OUTPUTS = ["fit.nc", "fit.zarr", "fit.csv"]


def folder_contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("name", OUTPUTS[:2])
def test_a_saved_fit_is_whole_and_has_the_same_summary(run, grid_file, name):
    printed = run(f"fit grid.nc --output {name}").stdout
    assert printed == run("fit grid.nc").stdout == run(f"summary {name}").stdout
    with open_fit(name) as saved:
        assert_equal(saved, grid_file.evmiss.fit())
        xr.testing.assert_allclose(saved.evmiss.confint(), grid_file.evmiss.fit().evmiss.confint())


@pytest.mark.filterwarnings("ignore:.*gaps_suspect")
def test_unequal_chunks_can_go_to_zarr():
    record = rain_grid(shape=(2, 6))
    write_arrays(record.chunk(lon=(1, 3, 2)).evmiss.fit(), Path("fit.zarr"))
    with open_fit("fit.zarr") as saved:
        assert_equal(saved, record.evmiss.fit())


@pytest.mark.parametrize("flags", ["", "-o fit.nc", "-o fit.zarr", "-o fit.csv"])
def test_a_large_grid_is_read_once_for_its_output_and_summary(run, grid_file, monkeypatch, flags):
    wanted, sizes, read = run("fit grid.nc").stdout, [], StoredValues.read

    def counting(stored, key):
        values = read(stored, key)
        sizes.append(values.size * (stored.name == "/rain"))
        return values

    monkeypatch.setattr(StoredValues, "read", counting)
    monkeypatch.setattr(summary, "MOST_CELLS_LOADED", 2)
    monkeypatch.setattr(summary, "MOST_CELLS_LISTED", 2)
    printed = run(f"fit grid.nc {flags}").stdout
    assert sum(sizes) == grid_file.rain.size
    assert "median" in printed
    assert set(printed.splitlines()) <= set(wanted.splitlines())


def test_netcdf_is_compressed_in_the_chunks_of_the_fit():
    fit = rain_grid(shape=(8, 8)).chunk(lat=3).evmiss.blocks()
    write_arrays(fit, Path("fit.nc"))
    with xr.open_dataset("fit.nc") as saved:
        assert saved.n_observed.encoding["zlib"]
        assert saved.n_observed.encoding["chunksizes"] == fit.n_observed.data.chunksize
        assert_equal(saved, fit)


def test_a_chunk_that_never_reached_the_store_is_noticed():
    table = rain_grid().chunk(lat=1).evmiss.blocks()
    write_arrays(table, Path("fit.zarr"))
    require_every_chunk(Path("fit.zarr"), table)
    os.remove("fit.zarr/cautions/c/1/0")
    with pytest.raises(OSError, match="'cautions' did not reach"):
        require_every_chunk(Path("fit.zarr"), table)


def test_what_a_killed_job_left_is_cleared_and_a_running_jobs_is_not(run, grid_file):
    with scratch_beside(Path("fit.nc").absolute()) as running:
        # A copy has no lock, as after its job was killed.
        shutil.copytree(running, running.with_name(running.name.replace(".tmp", "x.tmp")))
        run("fit grid.nc -o fit.nc")
        assert sorted(os.listdir()) == [running.name, "fit.nc", "grid.nc"]


def test_a_checkpoint_is_not_put_inside_the_output(refused, grid_file):
    assert "is inside fit.zarr" in refused("fit grid.nc -o fit.zarr --checkpoint fit.zarr/kept")
    assert os.listdir() == ["grid.nc"]


def test_csv_has_a_row_for_each_cell(run, grid_file):
    run("fit grid.nc --output fit.csv")
    table = pd.read_csv("fit.csv", index_col=["lat", "lon"]).to_xarray()
    expected = grid_file.evmiss.fit().sel(return_period=100)
    np.testing.assert_allclose(table.xi, expected.xi)
    np.testing.assert_allclose(table.return_level_100_upper, expected.return_level_upper)
    assert table.status.values.ravel().tolist() == ["ok"] * 5 + ["no_data"]


def test_a_workbook_has_the_csvs_table(run, grid_file):
    run("fit grid.nc --output fit.csv")
    run("fit grid.nc --output fit.xlsx")
    sheets = pd.read_excel("fit.xlsx", sheet_name=None)
    pd.testing.assert_frame_equal(sheets["Fit"], pd.read_csv("fit.csv"), check_dtype=False)
    assert "mm" in list(sheets.values())[1].to_string()


def test_a_failed_write_names_the_output_and_not_the_input(refused, grid_file, monkeypatch):
    def fail(*_):
        raise RuntimeError("NetCDF: HDF error")  # All that netCDF says of a full disk

    monkeypatch.setattr(NetCDF4ArrayWrapper, "__setitem__", fail)
    message = refused("fit grid.nc --output fit.nc")
    assert "fit.nc cannot be written" in message
    assert "grid.nc" not in message
    assert os.listdir() == ["grid.nc"]


def test_station_names_stay_text_in_csv(run):
    rain_network(("007", "Liège", "=SUM(A1)", "@x", "-2+3", "-12", 'a,"b"')).to_netcdf(
        "stations.nc"
    )
    run("fit stations.nc --output fit.csv")
    with open("fit.csv", encoding="utf-8-sig", newline="") as file:
        names = [row["station"] for row in csv.DictReader(file)]
    assert names == ["007", "Liège", "'=SUM(A1)", "'@x", "'-2+3", "-12", 'a,"b"']


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_existing_output_needs_overwrite(run, refused, grid_file, name):
    run(f"fit grid.nc -o {name}")
    before = folder_contents()
    assert "--overwrite" in refused(f"fit grid.nc -o {name} --method naive")
    assert folder_contents() == before
    run(f"fit grid.nc -o {name} --method naive --overwrite")
    assert folder_contents() != before
    assert sorted(os.listdir()) == [name, "grid.nc"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_input_is_never_overwritten(refused, grid_file):
    grid_file.to_zarr("grid.zarr")
    os.link("grid.nc", "hard.nc")
    os.symlink("grid.nc", "soft.nc")
    before = folder_contents()
    for name in ("grid.nc", "./grid.nc", "hard.nc", "soft.nc"):
        assert "would overwrite the input" in refused(f"fit gr*.nc -o {name} --overwrite")
    for name in ("grid.zarr", "grid.zarr/fit.nc"):
        assert "would overwrite the input" in refused(f"fit grid.zarr -o {name} --overwrite")
    assert folder_contents() == before


@pytest.mark.parametrize(
    ("name", "words"),
    [("fit.txt", "must end in"), ("no/fit.nc", "no folder no"), ("papers.zarr", "never replaced")],
)
def test_the_output_is_checked_before_the_input_is_read(refused, name, words):
    Path("unreadable.nc").write_text("not NetCDF")
    Path("papers.zarr/drafts").mkdir(parents=True)
    assert words in refused(f"fit unreadable.nc -o {name} --overwrite")


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def _ctrl_c_works():
    """A job in a shell's background starts with SIGINT ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("_ctrl_c_works")
@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [
        (full_disk, 1, "No space left"),
        (lambda: signal.raise_signal(signal.SIGINT), 130, "Interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "Interrupted"),
    ],
    ids=["full disk", "Ctrl-C", "SIGTERM"],
)
def test_a_fault_leaves_the_earlier_output_whole(
    run, invoke, grid_file, monkeypatch, name, fault, code, words
):
    run(f"fit grid.nc -o {name}")
    before = folder_contents()
    for writer in ("write_arrays", "write_csv"):
        write = getattr(output, writer)
        monkeypatch.setattr(output, writer, lambda *given, write=write: (write(*given), fault()))
    result = invoke(f"fit grid.nc -o {name} --overwrite --method naive")
    assert result.exit_code == code
    assert words in result.stderr
    assert folder_contents() == before


def test_summary_refuses_what_is_no_fit(refused, grid_file, series_file):
    fit = grid_file.evmiss.fit()
    fit.assign_attrs(xevmiss_format=99).to_netcdf("newer.nc")
    fit.drop_vars("weight").to_netcdf("part.nc")
    Path("cut.nc").write_bytes(Path("newer.nc").read_bytes()[:9000])
    assert "newer format 99" in refused("summary newer.nc")
    assert "'weight'" in refused("summary part.nc")
    assert "truncated" in refused("summary cut.nc")
    assert "no such file" in refused("summary absent.nc")
    for name in ("grid.nc", "series.csv"):
        assert f"{name} is not a fit" in refused(f"summary {name}")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(grid_file, monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(files, "CHUNK_BYTES", 50_000)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr("xevmiss.core.progress.SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr("xevmiss.core.progress.SECONDS_BETWEEN_DRAWS", 0.001)
    command.fit.main(["grid.nc"], standalone_mode=False)
    printed = capsys.readouterr()
    assert ("Fitting" in printed.err) == is_terminal
    assert "Fitting" not in printed.out
