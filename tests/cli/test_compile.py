"""`xevmiss compile` leaves out no kernel, and each that it runs gives the same in Python."""

import copy
import importlib
import os
import pkgutil
import subprocess
import sys
import warnings
from contextlib import contextmanager

import dask
import matplotlib.pyplot as plt
import numba
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from samples import gamma_series, gappy_maxima, rain_grid, table_of, with_outages

import xevmiss
from xevmiss.cli import compiling, main
from xevmiss.core import interpreter, jit


@contextmanager
def recording():
    """Each variant that is called in the block, with a copy of the arguments of its first call."""
    calls, call = {}, jit.Variant.__call__

    def recorded(variant, *arguments):
        if variant not in calls:
            calls[variant] = duplicate(arguments)
        return call(variant, *arguments)

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(jit.Variant, "__call__", recorded)
        with warnings.catch_warnings(action="ignore", category=xevmiss.EvmissWarning):
            yield calls
    plt.close("all")


def duplicate(argument):
    if isinstance(argument, tuple):
        return getattr(type(argument), "_make", tuple)(map(duplicate, argument))
    duplicated = copy.deepcopy(argument)
    if isinstance(argument, np.ndarray):
        duplicated.flags.writeable = argument.flags.writeable
    return duplicated


@pytest.fixture(scope="module")
def compiled():
    with recording() as calls:
        for analysis in compiling.ANALYSES:
            analysis()
    return calls


@pytest.mark.slow
def test_every_entry_point_is_compiled(compiled):
    modules = pkgutil.walk_packages(xevmiss.__path__, "xevmiss.")
    values = [v for each in modules for v in vars(importlib.import_module(each.name)).values()]
    wrapper = jit.entry_point(lambda: None).__code__
    declared = {v.__name__ for v in values if getattr(v, "__code__", None) is wrapper}
    assert {variant.function.__name__ for variant in compiled} == declared
    assert declared > interpreter.NEVER_SMALL


def other_analyses(folder):
    """Other records, types, layouts and options than those that the command runs."""
    grid = rain_grid()["rain"]
    hourly = with_outages(gamma_series(years=12, freq="h"))
    for record in (grid.astype("f4").transpose("lon", "time", "lat"), grid.fillna(0).astype("i2")):
        for data in (record, record.chunk(time=3000, lat=1)):
            data.evmiss.fit(extreme="min", window=[1, 5], statistic="mean", floor=0.0).compute()
            data.evmiss.fit(peaks_per_year=2, covariates="year", trend="proportional").compute()
            data.evmiss.fit(method="weight2", season="JJA").compute()
            data.evmiss.fit(largest=3, pool="neighbours").compute()
        record.evmiss.screen()
    hourly.astype("f4").evmiss.fit(step="D", statistic="sum", threshold=200, min_blocks=np.int32(5))
    hourly.evmiss.fit(method="events", gap_risk=2, estimator="lmoments", interval="bootstrap")
    hourly.evmiss.plot.threshold_stability()
    table_of(*gappy_maxima(0, (40,))).evmiss.fit(low_outliers="censor", shape=0).evmiss.influence()
    for options in ({}, {"covariates": "year", "preset": "design"}):
        grid.evmiss.fit(**options).to_netcdf(folder / "fit.nc")
        fit = xr.load_dataset(folder / "fit.nc")
        fit.evmiss.goodness_of_fit(n_bootstrap=np.int32(50))
        point = fit.isel(lat=0, lon=0)
        point.evmiss.report(folder / f"{len(options)}.html")
        for interval in ("profile", "bootstrap", "posterior"):
            point.evmiss.return_period(25, interval=interval)
            point.evmiss.design_level(years=(2010, 2030), risk=0.1, interval=interval)
        point.evmiss.posterior(seed=np.int32(3))


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    with recording() as calls:
        other_analyses(tmp_path_factory.mktemp("analyses"))
    return calls


@pytest.mark.slow
def test_other_analyses_need_no_other_variant(compiled, others):
    assert not {v.function.__name__: others[v] for v in others if v not in compiled}


@pytest.mark.slow
def test_every_kernel_gives_the_same_in_python(compiled, others, monkeypatch):
    monkeypatch.setattr(interpreter, "SECONDS", 600.0)
    monkeypatch.setattr(interpreter, "_is_large", lambda arrays, most: False)
    for variant, arguments in [*compiled.items(), *others.items()]:
        name = variant.function.__name__
        if name in interpreter.NEVER_SMALL:
            continue
        ours, theirs = duplicate(arguments), duplicate(arguments)
        assert interpreter.Interpreter().run(variant.function, ours) == variant(*theirs), name
        # A workspace is scratch, and is the first argument.
        first = int(hasattr(arguments[0], "terms"))
        arrays = (interpreter._arrays_in(each[first:]) for each in (ours, theirs))
        for found, expected in zip(*arrays, strict=True):
            # The covariance of L-moments comes from finite differences, which magnify rounding.
            rtol = 1e-5 if found.dtype == "f4" or name == "fit_cells_by_moments" else 1e-9
            np.testing.assert_allclose(found, expected, rtol, 1e-12, err_msg=name)


SOME_ANALYSES = """
from xevmiss.cli import compiling, main
compiling.ANALYSES = [a for a in compiling.ANALYSES if compiling._screen in getattr(a, "args", ())]
if __name__ == "__main__":
    main(["compile"])
"""


@pytest.mark.slow
def test_the_command_fills_a_folder_and_mends_it(tmp_path):
    def run():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", SOME_ANALYSES]
        done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
        assert (done.stdout.startswith("Every kernel is ready"), done.stderr) == (True, "")
        return {path: path.read_bytes() for path in (tmp_path / "xevmiss").iterdir()}

    before = run()
    damaged = min(before)
    damaged.write_bytes(b"garbage")
    after = run()
    assert len(after.pop(damaged)) == pytest.approx(len(before.pop(damaged)), rel=0.1)
    assert after == before
    assert len(before) >= 5


def test_the_command_says_if_nothing_can_be_kept(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "file")
    result = CliRunner().invoke(main, ["compile"])
    assert result.exit_code == 1
    assert "Set NUMBA_CACHE_DIR" in result.output
