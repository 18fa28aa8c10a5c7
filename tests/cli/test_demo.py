from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import xarray as xr
from scipy.stats import genextreme

from xevmiss.study import demo as simulation

pytestmark = pytest.mark.slow


def test_the_demo_prints_the_errors_of_the_fit_that_it_saves(run):
    lines = run("demo").stdout.replace("%", "").splitlines()
    rows = {w[0]: list(map(float, w[1:])) for w in map(str.split, lines) if len(w) == 5}
    fit = xr.load_dataset("xevmiss_demo.nc")
    error = 100 * (fit.return_level.sel(return_period=100) / simulation.true_level(100) - 1)
    n_cells, bias, rmse, coverage = rows["adjust"]
    assert 0 < n_cells == (fit.status == 0).sum() < fit.status.size
    assert bias == pytest.approx(np.nanmean(error), abs=0.05)
    assert rmse == pytest.approx(np.sqrt(np.nanmean(error**2)), abs=0.05)
    assert abs(bias) < 2
    assert 93 < coverage < 97
    assert rows["naive"][1] < -5
    assert rows["pooled"][0] == n_cells
    assert rows["pooled"][2] < rmse / 2
    assert rows["pooled"][3] > 93
    assert matplotlib.image.imread("xevmiss_demo.png").std() > 0.1
    assert Path("xevmiss_demo.png").stat().st_size < 150_000


def test_the_truth_is_that_of_the_simulated_maxima():
    """By scipy alone, in the western cells, where no day is missing."""
    rain = simulation.simulate().rain.isel(lon=0).values
    scaled = (
        rain.reshape(-1, 365, rain.shape[1]).max(axis=1) / simulation.true_level(10).values[:, 0]
    )
    shape, location, scale = genextreme.fit(scaled.ravel(), 0.0)
    assert -shape == pytest.approx(simulation.XI, abs=0.04)
    assert genextreme.ppf(0.9, shape, location, scale) == pytest.approx(1, abs=0.03)


def test_the_demo_replaces_only_its_own_files(run, refused, monkeypatch):
    monkeypatch.setattr(simulation, "N_YEARS", 20)
    Path("xevmiss_demo.png").write_text("mine")
    assert "--overwrite" in refused("demo")
    assert Path("xevmiss_demo.png").read_text() == "mine"
    run("demo --overwrite")
    run("demo")
