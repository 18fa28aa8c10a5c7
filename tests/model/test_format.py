"""Fits that were saved in format 1 open for ever. Never write the files in formats/ again.

Both are fits of `samples.rain_grid(30, (1, 3))`: one with the defaults, and one of its minima
with `covariates=["year", {"soi": yearly_index(1990)}]` and `shape_prior=(0.0, 0.2)`.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.stats import genextreme

import xevmiss

FOLDER = Path(__file__).parents[1] / "formats"
LEVELS = ["return_level", "return_level_se", "return_level_lower", "return_level_upper"]


@pytest.fixture(params=["format_1_stationary.nc", "format_1_covariates.nc"])
def fit(request):
    return xr.load_dataset(FOLDER / request.param)


def distribution(fit):
    """That of the maxima, or of the negated minima; and the sign that goes with it."""
    sign = -1 if fit.extreme == "min" else 1
    return genextreme(-fit.xi.values, sign * fit.mu.values, fit.sigma.values), sign


def test_the_stored_levels_and_limits_are_found_again(fit):
    assert fit.xevmiss_format == 1
    assert fit.status.values.tolist() == [[0, 0, 1]]
    found = fit.evmiss.return_level()
    for name in LEVELS:
        np.testing.assert_allclose(found[name], fit[name], rtol=1e-4)


def test_new_levels_and_periods(fit):
    gev, sign = distribution(fit)
    level = fit.evmiss.return_level(500).return_level.squeeze("return_period", drop=True)
    np.testing.assert_allclose(level, sign * gev.ppf(1 - 1 / 500))
    np.testing.assert_allclose(fit.evmiss.return_period(level).period[0, :2], 500)


def test_the_covariance_keeps_its_meaning(fit):
    limits = fit.evmiss.confint(interval="delta")
    for name in fit.parameter.values:
        width = limits[f"{name}_upper"] - limits[f"{name}_lower"]
        np.testing.assert_allclose(width, 2 * 1.959964 * fit[f"{name}_se"], rtol=1e-6)


def test_the_block_table_gives_the_same_fit():
    fit = xr.load_dataset(FOLDER / "format_1_stationary.nc")
    xr.testing.assert_allclose(fit.evmiss.fit()[LEVELS], fit[LEVELS], rtol=1e-4)


def test_levels_at_other_covariates():
    fit = xr.load_dataset(FOLDER / "format_1_covariates.nc")
    moved = fit.evmiss.return_level(at={"year": 1995, "soi": 0}).return_level
    shift = (1995 - fit.at_year) * fit.mu_slope_year - fit.at_soi * fit.mu_slope_soi
    np.testing.assert_allclose(moved, fit.return_level + shift)


def test_reports_and_diagnostics(fit):
    assert "Status ok in 2 of 3 cells" in fit.evmiss.summary()
    probability = fit.evmiss.diagnostics(lat=40, lon=3).probability
    assert probability.size == 30
    assert probability.mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("call", ["return_level", "confint", "summary", "fit"])
def test_a_newer_format_asks_for_an_upgrade(fit, call):
    newer = fit.assign_attrs(xevmiss_format=99, xevmiss_version="9.0")
    with pytest.raises(ValueError, match=r"newer format 99 \(by xevmiss 9.0\).*Upgrade") as error:
        getattr(newer.evmiss, call)()
    assert xevmiss.__version__ in str(error.value)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda fit: fit.drop_attrs(), "lost the attributes"),
        (lambda fit: fit.assign_attrs(xevmiss_format="one"), "no format"),
        (lambda fit: fit.drop_vars("exposure"), "lost its variable 'exposure'"),
        (lambda fit: fit.isel(block=slice(15)), "no longer has the blocks"),
        (lambda fit: fit.isel(block=0), "no longer has the blocks"),
    ],
)
def test_a_spoilt_fit_gives_no_numbers(fit, spoil, words):
    with pytest.raises(ValueError, match=words):
        spoil(fit).evmiss.return_level(100)
