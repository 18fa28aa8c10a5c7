"""Fits on a real cluster of worker processes, on the loopback interface."""

import logging
import os
import socket
from pathlib import Path

import dask.config
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client, LocalCluster, WorkerPlugin
from samples import rain_grid, yearly_index

from xevmiss.blocks import tiles
from xevmiss.cli import main, running
from xevmiss.io import files
from xevmiss.model.pooling import neighbours

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(Consolidated|Zarr V3)", "ignore:.*gaps_suspect"),
]
OUTPUTS = ["fit.nc", "fit.zarr"]
PATIENCE = 120  # Seconds


@pytest.fixture(scope="module")
def cluster():
    rain_grid().evmiss.fit()  # The workers then find the kernels compiled.
    with (
        # On a busy machine, a worker can take longer to restart than the cluster waits by default.
        dask.config.set({"distributed.deploy.lost-worker-timeout": PATIENCE}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A record that is read in many chunks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "CHUNK_BYTES", 20_000)
    rain_grid().to_netcdf(tmp_path / "grid.nc")
    return tmp_path / "grid.nc"


@pytest.fixture
def one_worker_dies(cluster, tmp_path):
    """The first worker to finish a part of the record dies on the spot, and takes that with it."""
    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **kwargs):
            if finish == "memory" and "pass_1" in str(key):
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=PATIENCE)
        client.register_plugin(DieOnce(), name="die")
        yield marker
        client.wait_for_workers(2, timeout=PATIENCE)
        client.unregister_worker_plugin("die")


def command(*words):
    return CliRunner().invoke(main, ["fit", *map(str, words)])


def assert_holds_the_local_fit(output, **options):
    xr.testing.assert_equal(xr.load_dataset(output), rain_grid().evmiss.fit(**options))


def n_tasks_run(cluster):
    return sum(p.state_counts["memory"] for p in cluster.scheduler.task_prefixes.values())


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("method", ["adjust", "events"])
def test_an_open_client_is_enough(cluster, path, output, method):
    rain_grid().evmiss.fit(method=method)
    before = n_tasks_run(cluster)
    with Client(cluster), xr.open_dataset(path, chunks={"time": 2000, "lon": 2}) as record:
        fit = record.evmiss.fit(method=method)
        (fit.to_netcdf if output == "fit.nc" else fit.to_zarr)(path.parent / output)
    assert n_tasks_run(cluster) > before
    assert_holds_the_local_fit(output, method=method)


@pytest.mark.parametrize("output", OUTPUTS)
def test_the_scheduler_flag(cluster, path, output):
    before = n_tasks_run(cluster)
    result = command("grid.nc", "--scheduler", cluster.scheduler_address, "--output", output)
    assert result.stdout == command("grid.nc").stdout != ""
    assert n_tasks_run(cluster) > before
    assert_holds_the_local_fit(output)


@pytest.mark.parametrize("output", OUTPUTS)
def test_the_command_outlives_a_worker(cluster, path, one_worker_dies, output):
    result = command(path, "--scheduler", cluster.scheduler_address, "--output", output)
    assert result.exit_code == 0, result.output
    assert one_worker_dies.exists()
    assert_holds_the_local_fit(output)


def test_python_outlives_a_worker(cluster, path, one_worker_dies):
    with Client(cluster), xr.open_dataset(path, chunks={"time": 1000}) as record:
        fit = record.evmiss.fit().compute()
    assert one_worker_dies.exists()
    assert fit.attrs.pop("xevmiss_files") == str(path)
    xr.testing.assert_identical(fit, rain_grid().evmiss.fit())


@pytest.mark.parametrize(
    "options",
    [{"pool": "neighbours"}, {"interval": "posterior"}, {"peaks_per_year": 3, "method": "events"}],
    ids=["pooled", "posterior", "peaks"],
)
def test_every_model_outlives_a_worker(cluster, path, one_worker_dies, options):
    local = rain_grid().evmiss.fit(**options)
    with Client(cluster), xr.open_dataset(path, chunks={"time": 1000, "lon": 2}) as record:
        fit = record.evmiss.fit(**options).compute()
    assert one_worker_dies.exists()
    xr.testing.assert_allclose(fit, local, rtol=1e-9)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("is_shared", [True, False])
def test_tiles_and_pooling_wait_on_disk(cluster, path, monkeypatch, output, is_shared):
    wanted = rain_grid().evmiss.fit(pool="neighbours", method="events")
    monkeypatch.setattr(tiles, "TILE_CELLS", 1)
    monkeypatch.setattr(tiles, "MOST_TABLE_VALUES", 0)
    monkeypatch.setattr(neighbours, "MOST_EVIDENCE_BYTES", 0)
    monkeypatch.setattr(neighbours, "TASK_CELLS", 1)
    if not is_shared:
        monkeypatch.setattr("xevmiss.cli.output._workers_see", lambda *_: False)
    flags = ["--scheduler", cluster.scheduler_address, "--pool", "neighbours", "--method", "events"]
    result = command(path, *flags, "--output", output)
    assert result.exit_code == 0, result.output
    xr.testing.assert_allclose(xr.load_dataset(output), wanted, rtol=1e-9)
    assert sorted(os.listdir()) == [output, "grid.nc"]


def test_a_cluster_fills_a_checkpoint_that_threads_can_use(cluster, path, one_worker_dies):
    flags = [path, "--checkpoint", "kept", "--method", "events", "--output"]
    result = command(*flags, "fit.zarr", "--scheduler", cluster.scheduler_address)
    assert one_worker_dies.exists()
    assert_holds_the_local_fit("fit.zarr", method="events")
    kept = {piece: piece.stat().st_mtime_ns for piece in Path("kept").glob("*.piece")}
    assert command(*flags, "fit.nc").stdout == result.stdout
    assert {piece: piece.stat().st_mtime_ns for piece in Path("kept").glob("*.piece")} == kept != {}


def test_the_workers_flag(path):
    result = command("grid.nc", "--workers", 2, "--output", "fit.nc")
    assert result.exit_code == 0, result.output
    assert not result.stderr
    assert_holds_the_local_fit("fit.nc")


def test_an_error_on_a_worker_is_one_line(cluster, path):
    yearly_index(1995).to_netcdf("soi.nc")
    flags = ["--scheduler", cluster.scheduler_address, "--covariate", "soi=soi.nc", "-o", "fit.nc"]
    (line,) = command(path, *flags).stderr.splitlines()
    assert "'soi' is absent" in line
    assert sorted(os.listdir()) == ["grid.nc", "soi.nc"]


def test_a_warning_on_a_worker_reaches_the_user(cluster, path):
    record = rain_grid()
    is_kept = (record.time.dt.year > 1995) | (record.time.dt.dayofyear % 3 == 0)
    record.where(is_kept).to_netcdf("coarser.nc")
    assert "--step 3D" in command("coarser.nc", "--scheduler", cluster.scheduler_address).stderr


def test_a_scheduler_that_does_not_answer(path, monkeypatch):
    monkeypatch.setattr(running, "CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))  # Ours, and not listening.
        for address in (f"tcp://127.0.0.1:{unused.getsockname()[1]}", "nonsense://"):
            result = command(path, "--scheduler", address)
            assert result.exit_code == 1
            assert result.stderr.startswith(f"Error: No dask scheduler answers at {address}")
