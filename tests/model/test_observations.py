"""The r largest, peaks, bounds and a floor, against a plain likelihood and published fits."""

import json
from functools import partial

import general_oracle as plain
import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import DAYS, gappy_maxima, quietly, table_of

import xevmiss

N = 40
YEARS = np.arange(1951, 1951 + N)
EXPOSURE = gappy_maxima(1, (N,))[1]
NONE = np.full(N, np.nan)


def case(kind, seed=0, slope=0.0, sign=1):
    """A table, the options that fit it, and the oracle's view of the same blocks."""
    events = plain.poisson_events(seed, N, 6, 10 + slope * (YEARS - YEARS[-1]), exposure=EXPOSURE)
    lower, upper, options, extra = NONE.copy(), NONE.copy(), {}, {}
    first = events[:, 0].copy()
    if kind == "largest":
        events[3, 2:], options = np.nan, {"largest": 6}
    elif kind == "peaks":
        events = np.where(events > 7.5, events, np.nan)
        lower[np.isnan(events[:, -1])], upper[np.isnan(events[:, -1])] = -np.inf, 7.5
        extra = {"threshold": sign * 7.5}
    elif kind == "bounds":
        lower[:5], upper[:5] = first[:5] - 1, first[:5] + 0.5
        lower[first > 15], upper[first > 15] = 15, np.inf
        is_below = (YEARS > 1980) & (first < 12)
        lower[is_below], upper[is_below] = -np.inf, 12
        first[~np.isnan(upper)] = np.nan
        events = first[:, None]
    elif kind == "floor":
        limit = 9.0 if sign > 0 else 13.0
        is_beyond = sign * first <= sign * limit
        lower[is_beyond], upper[is_beyond] = (-np.inf, limit) if sign > 0 else (limit, np.inf)
        first[is_beyond], options = limit, {"floor": sign * limit}
        events = np.where(is_beyond, np.nan, first)[:, None]
    arguments = {"extreme": "max" if sign > 0 else "min"}
    if kind == "bounds":
        ends = [np.where(np.isfinite(end), sign * end, np.nan) for end in (lower, upper)][::sign]
        arguments |= {"lower": ends[0], "upper": ends[1]}
    table = table_of(sign * first, EXPOSURE, **arguments)
    if kind in ("largest", "peaks"):
        table = table.assign(block_peaks=(("block", "rank"), sign * events), **extra)
    if kind == "peaks":
        table.attrs["threshold"] = extra["threshold"]
    objective = partial(
        plain.log_likelihood, events=events, lower=lower, upper=upper, exposure=EXPOSURE
    )
    return table, options, objective


KINDS = ["largest", "peaks", "bounds", "floor"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_the_plain_likelihoods_maximum(kind, sign):
    table, options, objective = case(kind, sign=sign)
    fit = quietly(table.evmiss.fit, **options)
    found = plain.assert_is_maximum(fit, lambda mu, sigma, xi: objective(sign * mu, sigma, xi))
    assert fit.log_likelihood == pytest.approx(found)
    assert fit.aic == pytest.approx(6 - 2 * found)
    assert fit.xevmiss_format == 2


@pytest.mark.parametrize("kind", KINDS)
def test_with_a_trend(kind):
    table, options, objective = case(kind, slope=0.03)
    fit = quietly(table.evmiss.fit, covariates="year", **options)
    found = plain.assert_is_maximum(
        fit,
        lambda mu, sigma, xi, slope: objective(mu + slope * (YEARS - YEARS[-1]), sigma, xi),
        ("mu", "sigma", "xi", "mu_slope_year"),
    )
    assert fit.log_likelihood == pytest.approx(found)


@pytest.mark.parametrize("kind", KINDS)
def test_profile_limits_lie_on_the_cut(kind):
    table, options, objective = case(kind)
    fit = quietly(table.evmiss.fit, return_periods=100, **options)
    for limit in (fit.return_level_lower, fit.return_level_upper):
        assert plain.fall_at_level(fit, objective, limit.item()) == pytest.approx(
            oracles.CUT, abs=2e-3
        )


@pytest.mark.parametrize("kind", KINDS)
def test_the_bootstrap_has_the_spread_of_the_likelihood(kind):
    table, options, _ = case(kind)
    fit = quietly(table.evmiss.fit, **options)
    limits = fit.evmiss.confint(interval="bootstrap")
    assert limits.n_bootstrap_failed < 10
    for name in ("mu", "sigma", "xi"):
        width = (limits[f"{name}_upper"] - limits[f"{name}_lower"]) / (3.92 * fit[f"{name}_se"])
        assert 0.75 < width < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["largest", "peaks", "floor"])
def test_goodness_of_fit_is_calibrated(kind):
    fits = [
        quietly(table.evmiss.fit, interval=None, **options)
        for table, options, _ in (case(kind, seed) for seed in range(30))
    ]
    p_values = [fit.evmiss.goodness_of_fit(n_bootstrap=100).p_value.item() for fit in fits]
    assert 0.33 < np.mean(p_values) < 0.67


def test_goodness_of_fit_rejects_peaks_of_another_shape():
    events = plain.poisson_events(0, N, 30)
    table = table_of(events[:, 0]).assign(block_peaks=(("block", "rank"), events), threshold=7.5)
    table.attrs["threshold"] = 7.5
    assert not quietly(table.evmiss.fit).evmiss.goodness_of_fit().significant
    table["block_peaks"] = table.block_peaks + 4 * (table.block_peaks > 9)
    assert quietly(table.evmiss.fit).evmiss.goodness_of_fit().significant


@settings(max_examples=20)
@given(st.sampled_from(KINDS[:3]), st.integers(0, 1000), st.floats(-6, 6), st.floats(-300, 300))
def test_units_and_laziness_change_nothing(kind, seed, log_scale, shift):
    table, options, _ = case(kind, seed)
    scale, names = (
        10**log_scale,
        ["block_extreme", "block_peaks", "threshold", "block_lower", "block_upper"],
    )
    other = table.assign(
        {n: table[n].copy(data=scale * (table[n].values + shift)) for n in names if n in table}
    )
    fit, moved = quietly(table.evmiss.fit, **options), quietly(other.chunk().evmiss.fit, **options)
    for name in ("return_level", "return_level_lower", "return_level_upper"):
        np.testing.assert_allclose(moved[name] / scale - shift, fit[name], rtol=1e-5)


def test_a_fit_that_lost_its_peaks_gives_no_numbers():
    table, options, _ = case("largest")
    with pytest.raises(ValueError, match="lost its variable 'block_peaks'"):
        table.evmiss.fit(**options).drop_vars("block_peaks").evmiss.return_level()


def test_a_river_that_runs_dry():
    lows = np.maximum(np.random.default_rng(2).normal(1.28, 1, (300, 40)), 0).round(2)
    table = table_of(lows, extreme="min")
    with pytest.warns(xevmiss.EvmissWarning, match=r"impossible_sign.*floor=0"):
        table.evmiss.fit()
    fit = table.evmiss.fit(floor=0)
    assert (fit.status == 0).mean() >= 0.97
    assert fit.return_level_lower.min() == 0
    one = fit.isel(cell=0)
    assert one.evmiss.return_period(-0.1).period == np.inf
    assert 3 < one.evmiss.return_period(0).period < 40


def test_lows_that_crowd_their_floor_may_have_a_shape_below_minus_one():
    lows = np.maximum(np.random.default_rng(0).weibull(0.8, 200) - 0.06, 0)
    fit = quietly(table_of(lows, extreme="min").evmiss.fit, floor=0)
    events = np.where(lows > 0, -lows, np.nan)[:, None]
    lower, upper = (np.where(lows > 0, np.nan, end) for end in (0, np.inf))
    assert fit.xi == pytest.approx(-1.25, abs=0.25)
    assert fit.xi < -1
    plain.assert_is_maximum(
        fit, lambda mu, *rest: plain.log_likelihood(-mu, *rest, events, lower, upper, 1.0)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"floor": 0, "largest": 3}, "floor= is for one extreme a block"),
        ({"floor": "0"}, "floor must be a plain number"),
        ({"shape": -1}, "shape must be a plain number above -1"),
        ({"shape": 0, "shape_prior": "geophysical"}, "nothing to act on"),
        ({"gap_risk": 0}, "gap_risk must be a plain number above 0"),
        ({"gap_risk": 2, "method": "naive"}, "does not use"),
        ({"estimator": "lmoments", "covariates": "year"}, "covariates= needs a likelihood"),
        ({"estimator": "lmoments", "interval": "profile"}, "interval='profile' needs a likelihood"),
        ({"members": "run"}, "no dimension of the cells"),
    ],
)
def test_options_that_cannot_work_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        table_of(*gappy_maxima(0)).evmiss.fit(**options)


def assert_published(fit, reference, name):
    expected = json.loads((reference / "extensions.json").read_text())[name]["values"]
    for parameter in {"mu", "sigma", "xi"} & set(expected):
        unit = 1 if parameter == "xi" else expected["sigma"]
        assert fit[parameter] == pytest.approx(expected[parameter], abs=1e-4 * unit)
        if f"se_{parameter}" in expected:
            assert fit[f"{parameter}_se"] == pytest.approx(expected[f"se_{parameter}"], rel=3e-3)
    if "nll" in expected:
        assert -fit.log_likelihood == pytest.approx(expected["nll"], rel=1e-5)


@pytest.mark.parametrize("r", [1, 5, 10])
def test_venice(data, reference, r):
    levels = pd.read_csv(data / "case_studies/venice_rlargest_1931-1981.csv", index_col="year")
    table = xevmiss.from_blocks(xr.DataArray(levels, dims=("year", "order")), rank_dim="order")
    assert_published(table.evmiss.fit(largest=r), reference, f"venice_r{r}")


def test_the_kamps_historical_floods(data, reference):
    floods = pd.read_csv(data / "case_studies/kamp_zwettl_historical.csv", index_col="year")
    is_exact = floods.kind == "exact"
    bounds = {end: floods[end].mask(is_exact) for end in ("lower", "upper")}
    fit = xevmiss.from_blocks(floods.upper.where(is_exact), **bounds).evmiss.fit()
    assert_published(fit, reference, "kamp_historical")
    assert fit.n_blocks == 406


@pytest.mark.parametrize(
    ("name", "options"), [("gumbel", {"shape": 0}), ("lmoments", {"estimator": "lmoments"})]
)
def test_port_pirie(data, reference, name, options):
    levels = pd.read_csv(data / "case_studies/portpirie.csv", index_col=0).SeaLevel
    assert_published(
        xevmiss.from_blocks(levels).evmiss.fit(**options), reference, f"portpirie_{name}"
    )


def test_gap_risk_is_the_fit_with_less_exposure():
    maxima, exposure = gappy_maxima(3)
    fit = quietly(table_of(maxima, exposure).evmiss.fit, gap_risk=3)
    at_risk = exposure / (exposure + 3 * (1 - exposure))
    np.testing.assert_allclose(fit.exposure, at_risk)
    plain.assert_is_maximum(fit, partial(oracles.scipy_log_likelihood, maxima, exposure=at_risk))
    assert fit.n_observed.values.tolist() == np.rint(exposure * DAYS).tolist()
