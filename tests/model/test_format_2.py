"""Fits that were saved in format 2 open for ever. Never write the files in formats/ again.

Their attributes hold their options. Between them they use every model that needs the format.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import quietly, rain_series
from scipy.stats import genextreme

from xevmiss.pipeline import refit

FOLDER = Path(__file__).parents[1] / "formats"


@pytest.fixture(params=["pooled", "peaks", "bounds", "moments"])
def fit(request):
    return xr.load_dataset(FOLDER / f"format_2_{request.param}.nc")


def test_the_stored_levels_and_limits_are_found_again(fit):
    assert fit.xevmiss_format == 2
    found = fit.evmiss.return_level()
    for name in ("return_level", "return_level_se", "return_level_lower", "return_level_upper"):
        np.testing.assert_allclose(found[name], fit[name], rtol=2e-3, atol=1e-9)
    if fit.interval == "posterior":
        np.testing.assert_allclose(found.predictive_level, fit.predictive_level, rtol=2e-3)


def test_what_is_stored_gives_the_same_estimates(fit):
    again = refit(fit, interval=None)
    for name in fit.parameter.values:
        np.testing.assert_allclose(again[name], fit[name], rtol=1e-5)


def test_new_levels(fit):
    sign = -1 if fit.extreme == "min" else 1
    level = fit.evmiss.return_level(3, interval=None).return_level.squeeze("return_period")
    np.testing.assert_allclose(
        level, sign * genextreme.ppf(2 / 3, -fit.xi, sign * fit.mu, fit.sigma)
    )
    assert "Status ok" in fit.evmiss.summary()


@pytest.mark.parametrize(
    ("options", "number"),
    [
        ({}, 1),
        ({"method": "events", "window": "2D", "statistic": "sum", "gap_risk": 1}, 1),
        *(({name: value}, 2) for name, value in {"shape": 0, "floor": 0, "gap_risk": 2}.items()),
        *(({name: 2}, 2) for name in ("largest", "peaks_per_year")),
        ({"threshold": 20}, 2),
        ({"estimator": "lmoments"}, 2),
        ({"interval": "posterior"}, 2),
    ],
)
def test_only_a_new_model_takes_the_new_format(options, number):
    assert quietly(rain_series().evmiss.fit, **options).xevmiss_format == number
