"""The command runs a small job without compiling, to the compiled code's results."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from samples import gappy_maxima, quietly, rain_series, seasonal_cells, table_of

from xevmiss.core import interpreter
from xevmiss.core.interpreter import Interpreter, interpreting_small_jobs
from xevmiss.core.jit import Variant


def interpreted(monkeypatch, data, seconds=600.0, **options):
    """The fit as if nothing had been compiled, and the kernels that were run as Python."""
    ran, run = set(), Interpreter.run

    def recorded(self, kernel, arguments):
        result = run(self, kernel, arguments)
        ran.add(kernel.__name__)
        return result

    with monkeypatch.context() as patch:
        patch.setattr(Interpreter, "run", recorded)
        patch.setattr(interpreter, "SECONDS", seconds)
        patch.setattr(Variant, "is_ready", lambda self: False)
        with interpreting_small_jobs():
            return quietly(data.evmiss.fit, **options), ran


def assert_same(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_trusted_kernel_gives_the_compiled_result(monkeypatch, dtype):
    record, used = seasonal_cells(1, n_cells=2, n_years=14, outages=12).astype(dtype), set()
    for data, options in ((record, {"step": "2D"}), (record.isel(cell=0), {"extreme": "min"})):
        expected = quietly(data.evmiss.fit, **options)
        found, ran = interpreted(monkeypatch, data, **options)
        assert_same(found, expected)
        used |= ran
    assert used == interpreter.TRUSTED


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "year", "trend": "location_scale"},
        {"covariates": "year", "trend": "proportional"},
        {"shape_prior": "geophysical"},
        {"shape": 0.0},
        {"floor": 8.5},
    ],
)
def test_other_models(monkeypatch, options):
    table, options = table_of(*gappy_maxima(2, (30,))), options | {"return_periods": 100}
    assert_same(interpreted(monkeypatch, table, **options)[0], quietly(table.evmiss.fit, **options))


@pytest.mark.slow
@pytest.mark.parametrize("xi", [-0.8, -0.4, 0.7])
def test_hard_samples(monkeypatch, xi):
    maxima, exposure = gappy_maxima(3, (4, 12), xi=xi)
    maxima[0], maxima[1] = maxima[0].round(), 5.0
    table = table_of(maxima, exposure)
    found, expected = (
        interpreted(monkeypatch, table, return_periods=50)[0],
        quietly(table.evmiss.fit, return_periods=50),
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_job_that_proves_large_is_compiled_from_where_it_began(monkeypatch):
    table = table_of(*gappy_maxima(4, (300, 40)))
    expected = quietly(table.evmiss.fit)
    found, ran = interpreted(monkeypatch, table, seconds=0.3)
    assert "fit_cells" not in ran
    assert_same(found, expected)


@pytest.mark.slow
def test_the_first_fit_of_a_series_from_the_shell_compiles_nothing(tmp_path):
    record = rain_series()
    record.to_dataframe().to_csv(tmp_path / "rain.csv")
    command = [sys.executable, "-m", "xevmiss", "fit", "rain.csv", "--output", "fit.nc"]
    subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True
    )
    assert not list(tmp_path.rglob("*.nbc"))
    found = xr.load_dataset(tmp_path / "fit.nc")
    np.testing.assert_allclose(found.return_level_upper, record.evmiss.fit().return_level_upper)


@pytest.mark.parametrize("module", ["xarray", "numba"])
def test_ctrl_c_during_start_up_is_quiet(module):
    process = subprocess.Popen(
        [sys.executable, "-X", "importtime", "-m", "xevmiss", "study"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    next(line for line in process.stderr if f" {module}." in line)
    process.send_signal(signal.SIGINT)
    rest = process.stderr.read()
    assert (process.wait(), "Traceback" in rest) == (130, False)
    assert "Interrupted." in rest
