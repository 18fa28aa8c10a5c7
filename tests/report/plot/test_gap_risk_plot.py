import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import artists, band_at, fitted, gev_table, heat_series, words


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (gev_table, {"shape_prior": "geophysical", "gap_risk": 3}),
        (lambda: gev_table(extreme="min", drift=0.1), {"covariates": "year"}),
        (heat_series, {"method": "events", "gap_risk": 2}),
    ],
)
def test_each_level_is_that_of_a_fresh_fit_with_the_same_model(data, options):
    at = {"at": 1990} if "covariates" in options else {}
    ax = fitted(data(), **options).evmiss.plot.gap_risk([8, 1], return_periods=30, **at)
    for risk, level in artists(ax, "level")[0].get_xydata():
        fresh = fitted(data(), **options | at | {"gap_risk": risk}, return_periods=30).squeeze()
        assert level == pytest.approx(float(fresh["return_level"]), rel=1e-6)
        limits = [fresh["return_level_lower"], fresh["return_level_upper"]]
        assert_allclose(band_at(ax, risk), limits, rtol=1e-5)
    assert artists(ax, "own")[0].get_xdata()[0] == options.get("gap_risk", 1)


def test_a_complete_record_is_flat_and_says_why():
    ax = fitted(heat_series().fillna(290)).evmiss.plot.gap_risk(interval=None)
    assert np.ptp(artists(ax, "level")[0].get_ydata()) == 0
    assert "no gaps" in words(ax)


def test_bad_plots_of_the_risk_are_explained():
    with pytest.raises(ValueError, match="method='adjust'"):
        fitted(gev_table(), method="naive").evmiss.plot.gap_risk()
    with pytest.raises(ValueError, match="above 0"):
        fitted(gev_table()).evmiss.plot.gap_risk([0, 1])
