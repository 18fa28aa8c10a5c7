"""A small job is run without compiling, to the compiled code's results."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from samples import gappy_maxima, quietly, rain_series, seasonal_cells, table_of

from xevmiss.core import interpreter, jit
from xevmiss.core.interpreter import Interpreter


def interpreted(monkeypatch, data, seconds=600.0, **options):
    """The fit as if nothing had been compiled, and the kernels that had to be after all."""
    compiled, compile_variant = set(), jit.Variant.compile

    def recorded(self, arguments):
        compiled.add(self.function.__name__)
        compile_variant(self, arguments)

    with monkeypatch.context() as patch:
        patch.setattr(interpreter, "SECONDS", seconds)
        patch.setattr(jit, "INTERPRETER", Interpreter())
        patch.setattr(jit.Variant, "is_ready", lambda self: False)
        patch.setattr(jit.Variant, "compile", recorded)
        return quietly(data.evmiss.fit, **options), compiled


def assert_same(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_small_record_needs_no_compiling(monkeypatch, dtype):
    record = seasonal_cells(1, n_cells=2, n_years=14, outages=12).astype(dtype)
    for data, options in ((record, {"step": "2D"}), (record.isel(cell=0), {"extreme": "min"})):
        found, compiled = interpreted(monkeypatch, data, **options)
        assert_same(found, quietly(data.evmiss.fit, **options))
        assert not compiled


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
    found, compiled = interpreted(monkeypatch, table, **options)
    assert_same(found, quietly(table.evmiss.fit, **options))
    assert not compiled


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


def test_a_job_that_proves_long_is_compiled_from_where_it_began(monkeypatch):
    table = table_of(*gappy_maxima(4, (20, 40)))
    found, compiled = interpreted(monkeypatch, table, seconds=0.05)
    assert {"fit_cells", "profile_cells"} <= compiled
    assert_same(found, quietly(table.evmiss.fit))


def test_a_large_job_is_not_even_begun(monkeypatch):
    table = table_of(*gappy_maxima(4, (30, 40)))
    found, compiled = interpreted(monkeypatch, table, return_periods=10)
    assert {"fit_cells", "delta_cells", "profile_cells"} <= compiled
    assert_same(found, quietly(table.evmiss.fit, return_periods=10))


def test_only_the_draws_of_a_small_job_are_compiled(monkeypatch):
    table = table_of(*gappy_maxima(4, (40,)))
    assert interpreted(monkeypatch, table, interval="bootstrap")[1] == {"bootstrap_cells"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["-m", "xevmiss", "fit", "rain.csv", "--output", "fit.nc"],
        ["-c", "import xevmiss; xevmiss.read_table('rain.csv').evmiss.fit().to_netcdf('fit.nc')"],
    ],
    ids=["shell", "Python"],
)
def test_the_first_fit_of_a_series_compiles_nothing(tmp_path, words):
    record = rain_series()
    record.to_dataframe().to_csv(tmp_path / "rain.csv")
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, *words], cwd=tmp_path, env=settings, check=True)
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
