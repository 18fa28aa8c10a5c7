"""Results that were saved in format 3 open for ever. Never write the files in formats/ again.

They are made from simulated records. Between them they use all that needs the format: the preset
with a slope prior, censored low outliers with exclusions, places with no gauge, and a study.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import quietly
from scipy.stats import genextreme

import xevmiss
from xevmiss.pipeline import refit

FOLDER = Path(__file__).parents[1] / "formats"
FITS = ["design", "screened", "ungauged"]


def saved(name):
    result = xr.load_dataset(FOLDER / f"format_3_{name}.nc")
    assert (result.xevmiss_format, result.xevmiss_version) == (3, "0.3.0")
    return result


@pytest.mark.parametrize("name", FITS)
def test_the_stored_levels_and_limits_are_found_again(name):
    fit = saved(name)
    found = quietly(fit.evmiss.return_level)
    levels = [name for name in fit if "_level" in name]
    assert len(levels) >= 4
    for level in levels:
        np.testing.assert_allclose(found[level], fit[level], rtol=2e-3)


@pytest.mark.parametrize("name", FITS)
def test_new_levels(name):
    fit = saved(name)
    found = quietly(fit.evmiss.return_level, 3, interval=None)
    level = found.return_level.squeeze("return_period")
    np.testing.assert_allclose(level, genextreme.ppf(2 / 3, -fit.xi, fit.mu, fit.sigma))


@pytest.mark.parametrize("name", ["design", "screened"])
def test_what_is_stored_gives_the_same_estimates(name):
    fit = saved(name)
    again = quietly(refit, fit, interval=None)
    for parameter in fit.parameter.values:
        np.testing.assert_allclose(again[parameter], fit[parameter], rtol=1e-5)


def test_the_exclusions_are_kept():
    assert "1 value" in saved("screened").evmiss.summary()


def test_places_with_no_gauge_keep_their_trend_and_their_check():
    sites = saved("ungauged")
    found = quietly(sites.evmiss.return_level, 100, at={"warming": [0, 1]}, interval=None)
    before, after = found.return_level.squeeze("return_period").transpose(..., "site").values
    np.testing.assert_allclose(after / before, np.exp(sites.relative_slope_warming))
    assert len(sites.evmiss.leave_one_out()) == sites.n_stations == 14


def test_a_study_gives_its_synthesis_again():
    study = saved("study")
    rows = study[["ratio", "ratio_lower", "ratio_upper"]].to_dataarray().T.to_pandas()
    again = xevmiss.synthesis([rows.loc["gauge"]], [rows.loc["a"], rows.loc["b"]], scale="log")
    np.testing.assert_allclose(again, rows.loc[again.index])
    assert study.rating.sel(source="c") == "bad"
    assert "2 of 3 models" in study.evmiss.summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FITS, "study"])
def test_each_has_a_report(name, tmp_path):
    saved(name).evmiss.report(tmp_path / "page.html", title="Kept for ever")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Kept for ever" in page
    assert "<img" in page
