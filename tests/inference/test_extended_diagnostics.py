"""Diagnostics, influence and profiles of peaks, bounds, a floor, a fixed shape and a prior."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import gappy_maxima, quietly, table_of
from scipy import stats

import xevmiss
from xevmiss.inference.diagnostics import plotting_positions
from xevmiss.inference.points import fit_at
from xevmiss.inference.return_levels import profile_curve
from xevmiss.pipeline import refit

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")


def rain(n_years=40, sign=1, has_gaps=False):
    days = pd.date_range("1901", f"{1900 + n_years}-12-31")
    values = stats.genpareto.rvs(0.1, scale=5, size=len(days), random_state=0)
    if has_gaps:
        values[(days.year % 2 == 0) & (days.month > 6)] = np.nan
    return xr.DataArray(sign * values, {"time": days}, name="rain")


def dry_minima(n=60):
    return np.maximum(-stats.genextreme.ppf((np.arange(n) + 0.5) / n, 0.3, -1.5, 1), 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_peaks_against_the_generalised_pareto(sign):
    extreme = "max" if sign > 0 else "min"
    fit = rain(sign=sign, has_gaps=True).evmiss.fit(
        threshold=sign * 30, separation=0, extreme=extreme
    )
    numbers = fit.evmiss.diagnostics(interval=None)
    is_used = numbers.weight.values > 0
    numbers = numbers.isel(block=is_used)
    is_peak = np.isfinite(numbers.block_peaks.values)
    peaks = sign * numbers.block_peaks.values[is_peak]
    assert len(peaks) == fit.n_peaks
    scale = fit.sigma + fit.xi * (30 - sign * fit.mu)
    wanted = stats.genpareto.cdf(peaks, fit.xi, 30, scale)
    assert_allclose(numbers.peak_probability.values[is_peak], wanted, atol=1e-9)
    rank = stats.rankdata(-peaks)
    assert_allclose(numbers.peak_plotting_position.values[is_peak], 1 - rank / (len(peaks) + 1))
    rate = rank / numbers.exposure.sum().item()
    assert_allclose(numbers.peak_variate.values[is_peak], -np.log(rate))
    quantile = stats.genextreme.ppf(np.exp(-rate), -fit.xi, sign * fit.mu, fit.sigma)
    assert_allclose(sign * numbers.peak_model_quantile.values[is_peak], quantile)
    assert_allclose(numbers.adjusted_peak, numbers.block_peaks)
    assert numbers.is_censored.sum() == (~is_peak[:, 0]).sum() > 0
    assert numbers.variate.min() <= numbers.peak_variate.min()


@pytest.mark.parametrize("options", [{"largest": 4}, {"peaks_per_year": 3, "covariates": "year"}])
def test_the_peaks_of_a_true_model_lie_in_their_bands_and_others_do_not(options):
    def shares_inside(record):
        found = record.evmiss.fit(separation=0, **options).evmiss.diagnostics(interval=None)
        pairs = [(found.peak_probability, "probability"), (found.adjusted_peak, "quantile")]
        return [
            ((found[f"peak_{band}_lower"] < y) & (y < found[f"peak_{band}_upper"])).sum()
            / y.count()
            for y, band in pairs
        ]

    record = rain(100, has_gaps=True)
    assert min(shares_inside(record)) > 0.9
    assert max(shares_inside(record + 20 * (record > 32))) < 0.8


def test_positions_with_censoring_are_kaplan_and_meiers():
    rng = np.random.default_rng(0)
    values, limits = rng.normal(size=(2, 40))
    is_cut = values > limits + 1
    exact, lower = np.where(is_cut, np.nan, values), np.where(is_cut, limits + 1, np.nan)
    mass, _ = plotting_positions(exact, lower, lower + np.inf)
    cdf = stats.ecdf(stats.CensoredData(values[~is_cut], right=lower[is_cut])).cdf.evaluate
    assert_allclose(mass[~is_cut], cdf(values[~is_cut]) - cdf(values[~is_cut] - 1e-9), atol=1e-6)


def test_dry_years_count_in_the_ranks():
    lows = dry_minima()
    fit = table_of(lows, extreme="min").evmiss.fit(floor=0)
    numbers = fit.evmiss.diagnostics()
    assert (numbers.is_censored == (lows == 0)).all()
    assert_allclose(numbers.plotting_position, np.where(lows > 0, np.arange(1, 61) / 61, np.nan))
    assert abs(numbers.probability - numbers.plotting_position).max() < 0.02
    for name in ("quantile_lower", "return_level_lower", "density_at"):
        assert numbers[name].min() == 0
    curve = profile_curve(fit_at(fit, {}), "return_level", 5, 0.95, {})
    assert (np.diff(curve.values) > 0).all()


def test_centuries_below_a_mark_move_only_the_floods_above_it():
    floods = np.append(np.full(200, np.nan), gappy_maxima(0, (40,))[0])
    floods[-1], upper = 30.0, np.where(np.isnan(floods), 28.0, np.nan)
    table = xevmiss.from_blocks(floods, upper=upper, blocks_per_year=1)
    position = table.evmiss.fit().evmiss.diagnostics(interval=None).plotting_position.values[200:]
    assert position[-1] == pytest.approx(240 / 241, abs=1e-6)
    assert_allclose(position[:-1], (stats.rankdata(floods[200:-1]) - 0.5) / 39, atol=0.01)


@pytest.mark.parametrize("quantile", [-2.0, 0.5, 2.5])
@pytest.mark.parametrize("model", ["floor", "floor of maxima", "shape", "prior"])
def test_one_more_block_moves_the_fit_by_its_influence(model, quantile):
    n, is_minimum = 4000, model == "floor"
    values = dry_minima(n) if is_minimum else np.maximum(gappy_maxima(0, (n,), 0, mu=1.0)[0], 0)
    options = {"shape": {"shape": 0.1}, "prior": {}}.get(model, {"floor": 0})

    def fitted(values):
        table = xevmiss.from_blocks(values, extreme="min" if is_minimum else "max")
        fit = table.evmiss.fit(interval=None, return_periods=3, **options)
        if model != "prior":
            return fit
        precision = ("parameter", "other_parameter"), np.diag([1e3, 5e3, 1e4])
        return refit(fit.assign(prior_mean=("parameter", [1, 0.7, 0.1]), prior_precision=precision))

    before, sign = fitted(values), -1 if is_minimum else 1
    extra = sign * stats.genextreme.ppf(
        stats.norm.cdf(quantile), -before.xi, sign * before.mu, before.sigma
    )
    after = fitted(np.append(values, max(extra, 0) if "floor" in options else extra))
    curves = before.evmiss.influence().sel(normal_quantile=quantile)
    for name in ("mu", "sigma", "xi", "return_level"):
        assert_allclose(curves[name], n * (after[name] - before[name]), rtol=0.03, atol=0.02)


def test_the_influence_of_blocks_of_peaks_has_mean_zero_and_is_flat_below_the_threshold():
    curves = rain().evmiss.fit(threshold=36, separation=0).evmiss.influence()
    assert (curves.xi.sel(normal_quantile=slice(-1.5)).diff("normal_quantile") == 0).all()
    weight = stats.norm.pdf(curves.normal_quantile) * 0.05
    for name in ("mu", "sigma", "xi"):
        assert abs(curves[name].values @ weight) < 0.03 * np.sqrt(curves[name].values ** 2 @ weight)


def test_members_are_diagnosed_as_one_sample():
    x, r = gappy_maxima(1, (3, 20))
    joined, single = (
        table_of(x, r).evmiss.fit(members="cell"),
        table_of(x.ravel(), r.ravel()).evmiss.fit(),
    )
    for call, name in [("diagnostics", "model_quantile"), ("influence", "xi")]:
        found, wanted = (getattr(fit.evmiss, call)()[name].values for fit in (joined, single))
        assert_allclose(np.sort(found), np.sort(wanted), atol=1e-5)


def test_an_observation_beyond_the_end_of_a_fit_by_l_moments_is_kept():
    x = np.append(10 - np.geomspace(0.01, 8, 20), 11)
    fit = table_of(x).evmiss.fit(estimator="lmoments", interval=None)
    assert fit.mu - fit.sigma / fit.xi < 11
    numbers = fit.evmiss.diagnostics(interval=None)
    assert_allclose(numbers.adjusted_extreme, x)
    assert numbers.probability[-1] == 1
    assert np.isfinite(numbers.density).all()


def test_what_needs_a_likelihood_or_a_free_shape_is_refused():
    table = table_of(*gappy_maxima(2))
    moments = quietly(table.evmiss.fit, estimator="lmoments", interval=None)
    assert moments.evmiss.diagnostics(n_bootstrap=20).attrs["interval"] == "bootstrap"
    for call in (
        moments.evmiss.influence,
        moments.evmiss.posterior,
        lambda: moments.evmiss.return_level(interval="posterior"),
        lambda: profile_curve(moments, "xi", 100, 0.95, {}),
    ):
        with pytest.raises(ValueError, match="needs a likelihood"):
            call()
    with pytest.raises(ValueError, match="xi is fixed"):
        profile_curve(table.evmiss.fit(shape=0), "xi", 100, 0.95, {})


def test_a_fit_with_bounds_has_no_test_of_fit():
    floods = np.append(np.nan, gappy_maxima(0, (30,))[0])
    fit = xevmiss.from_blocks(floods, upper=np.where(np.isnan(floods), 15, np.nan)).evmiss.fit()
    with pytest.raises(ValueError, match="fully gauged years"):
        fit.evmiss.goodness_of_fit()
