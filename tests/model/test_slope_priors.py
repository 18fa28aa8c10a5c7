"""Priors on the slopes, against a plain penalised likelihood."""

import numpy as np
import pytest
import xarray as xr
from samples import nothing_computed, quietly
from scipy.stats import genextreme

import xevmiss
from xevmiss.report.facts import rebuild_call

YEARS = np.arange(1970, 2020)
WARMING = xr.DataArray(0.02 * (YEARS - 1970.0), {"year": YEARS})
INDEX = xr.DataArray(np.random.default_rng(1).normal(size=50), {"year": YEARS})


def make_table(n_cells=30, slope=0.15, extreme="max", scale=1.0):
    growth = np.exp(slope * WARMING.values)
    values = genextreme(-0.1, 40 * growth, 12 * growth).rvs((n_cells, 50), random_state=0)
    x, y = np.random.default_rng(0).random((2, n_cells))
    coords = {"year": YEARS, "x": ("cell", x), "y": ("cell", y)}
    values = xr.DataArray(scale * values, coords, ("cell", "year"))
    return xevmiss.from_blocks(values, dim="year", extreme=extreme)


def fit_of(table, warming=WARMING, **options):
    return quietly(table.evmiss.fit, **{"covariates": {"w": warming}, "interval": None} | options)


@pytest.mark.parametrize(
    ("trend", "extreme", "prior"),
    [("proportional", "max", (0.07, 0.04)), ("location", "min", (-3.0, 2.0))],
)
def test_the_estimate_maximises_the_likelihood_times_the_prior(trend, extreme, prior):
    sign = 1 if extreme == "max" else -1
    table = make_table(1, extreme=extreme, scale=sign).squeeze("cell")
    fit = fit_of(table, trend=trend, slope_prior=prior, at=0)

    def log_likelihood(theta):
        mu, sigma, xi, slope = theta
        growth = np.exp(slope * WARMING.values) if trend == "proportional" else 1.0
        mu = mu * growth if trend == "proportional" else mu + slope * WARMING.values
        return genextreme(-xi, sign * mu, sigma * growth).logpdf(sign * table.block_extreme).sum()

    found = [float(fit[name]) for name in fit.parameter.values]
    steps = 1e-5 * np.eye(4)
    slopes = [log_likelihood(found + step) - log_likelihood(found - step) for step in steps]
    pull = (found[3] - prior[0]) / prior[1] ** 2
    np.testing.assert_allclose(np.array(slopes) / 2e-5, [0, 0, 0, pull], atol=1e-3)
    assert fit.log_likelihood == pytest.approx(log_likelihood(found))
    assert fit.trend_p_value == fit_of(table, trend=trend).trend_p_value  # A prior is no evidence.
    assert fit.xevmiss_format == 3


def test_the_adaptive_prior_of_one_series_is_the_normal_one_that_the_manual_gives():
    table = make_table(1).squeeze("cell")
    free, adaptive = fit_of(table), fit_of(table, slope_prior="adaptive")
    sd = float(np.hypot(free.mu_slope_w, free.mu_slope_w_se))
    assert adaptive.mu_slope_w == pytest.approx(
        float(fit_of(table, slope_prior=(0, sd)).mu_slope_w)
    )
    assert 0.45 < adaptive.mu_slope_w / free.mu_slope_w < 1


def test_a_clear_slope_is_kept():
    table = make_table(3, slope=1.5)
    free, kept = (fit_of(table, trend="proportional", slope_prior=p) for p in (None, "adaptive"))
    np.testing.assert_allclose(kept.relative_slope_w, free.relative_slope_w, rtol=0.02)


def test_with_pooling_a_prior_counts_once():
    options = {"pool": "neighbours", "trend": "proportional"}
    free = fit_of(make_table(), **options)
    fit = fit_of(make_table(), slope_prior=(0.07, 0.04), **options)
    precision = free.relative_slope_w_se**-2 + 0.04**-2
    mean = (free.relative_slope_w / free.relative_slope_w_se**2 + 0.07 / 0.04**2) / precision
    np.testing.assert_allclose(fit.relative_slope_w, mean, atol=1e-3)
    np.testing.assert_allclose(fit.relative_slope_w_se**-2, precision, rtol=0.02)
    xr.testing.assert_equal(fit.borrowed, free.borrowed)


def test_the_adaptive_prior_doubts_what_the_neighbours_say():
    table, options = make_table(slope=0.6), {"pool": "neighbours", "trend": "proportional"}
    free, fit = fit_of(table, **options), fit_of(table, slope_prior="adaptive", **options)
    wider = fit.relative_slope_w_se / free.relative_slope_w_se
    assert 1.25 < wider.median() < 2
    np.testing.assert_allclose(fit.relative_slope_w, free.relative_slope_w, rtol=0.2)


@pytest.mark.parametrize("pool", [None, "neighbours"])
@pytest.mark.parametrize("trend", ["location_scale", "proportional"])
def test_no_units_offset_sign_or_reporting_point_matters(pool, trend):
    options = {"pool": pool, "trend": trend, "slope_prior": "adaptive"}
    wanted = fit_of(make_table(), **options).return_level
    other = fit_of(make_table(scale=1e-7), 5e4 - 1e3 * WARMING, **options)
    np.testing.assert_allclose(1e7 * other.return_level, wanted, rtol=1e-5)
    far = fit_of(make_table(), at=4.0, **options).evmiss.return_level(at=0.98, interval=None)
    np.testing.assert_allclose(far.return_level, wanted, rtol=1e-5)


def test_minima_mirror_maxima():
    options = {"pool": "neighbours", "slope_prior": "adaptive"}
    minima = fit_of(make_table(extreme="min", scale=-1), **options)
    np.testing.assert_allclose(-minima.return_level, fit_of(make_table(), **options).return_level)


def test_a_prior_on_a_slope_does_not_make_up_for_a_short_record():
    table = make_table(2)
    table = table.where((table.year > 2013) | (table.x == table.x[0]))
    assert fit_of(table, slope_prior=(1, 1)).status.values.tolist() == [0, 2]


def test_priors_by_name_are_saved_and_a_lazy_fit_is_the_same(tmp_path):
    priors = {"w": (1.0, 1e-4), "index": "adaptive", "log_sigma_slope_w": (-0.2, 1e-4)}
    options = {"covariates": {"w": WARMING, "index": INDEX}, "trend": "location_scale"}
    options |= {"pool": "neighbours", "slope_prior": priors}
    fit = fit_of(make_table(), **options)
    np.testing.assert_allclose(fit.mu_slope_w, 1.0, atol=1e-4)
    np.testing.assert_allclose(fit.log_sigma_slope_w, -0.2, atol=1e-4)
    table = make_table().chunk(cell=11).assign_coords(x=fit.x, y=fit.y)
    with nothing_computed():
        lazy = table.evmiss.fit(interval=None, **options)
    xr.testing.assert_allclose(quietly(lazy.compute).return_level, fit.return_level)
    fit.to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert f"slope_prior={priors!r}" in rebuild_call(saved)
    assert "adaptive prior on index" in " ".join(str(saved.evmiss.summary()).split())
    with pytest.warns(xevmiss.EvmissWarning, match="leaves behind.*slope_prior"):
        again = saved.evmiss.fit(interval=None)
    assert again.xevmiss_format == 1
    assert "prior_mean" not in again


def test_a_share_with_the_default_trend_is_noticed():
    with pytest.warns(xevmiss.EvmissWarning, match="give trend='proportional'"):
        make_table(1).evmiss.fit(covariates={"w": WARMING}, slope_prior=(0.07, 0.04))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slope_prior": (0.07, 0)}, "positive sd"),
        ({"slope_prior": 0.07}, "positive sd"),
        ({"slope_prior": {"w": ("a", 1)}}, "positive sd"),
        ({"slope_prior": {"x": (0, 1)}}, "names 'x', which is no covariate"),
        ({"slope_prior": (0, 1), "covariates": None}, "needs covariates"),
        ({"slope_prior": (0, 1), "covariates": ["year", {"i": INDEX}]}, "different units"),
    ],
)
def test_a_bad_prior_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(make_table(1), **options)
