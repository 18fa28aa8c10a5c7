"""The plots of each kind of fit."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import (
    artists,
    band_at,
    fitted,
    gamma_series,
    gev_table,
    legend_of,
    papers_axis,
    scipy_gev,
    words,
)

import xevmiss


def with_bounds():
    values = xr.DataArray(
        np.random.default_rng(0).gumbel(20, 4, 80), {"year": 1901 + np.arange(80)}
    )
    upper = xr.full_like(values, 28).where(values.year <= 1930)
    lower = xr.full_like(values, np.nan)
    lower[:2], upper[:2] = [30, 29], [35, np.nan]
    return xevmiss.from_blocks(values.where(values.year > 1930), lower=lower, upper=upper)


def low_flows():
    flows = np.maximum(12 - np.random.default_rng(0).gumbel(5, 3, 60), 0)
    return xevmiss.from_blocks(flows, extreme="min")


MODELS = {
    "peaks": (gamma_series, {"threshold": 22}),
    "troughs": (lambda: -gamma_series(), {"peaks_per_year": 3, "extreme": "min"}),
    "largest": (gamma_series, {"largest": 3, "covariates": "year"}),
    "bounds": (with_bounds, {}),
    "floor": (low_flows, {"floor": 0}),
    "members": (lambda: gev_table({"member": 3}, n=20), {"members": "member"}),
    "gumbel": (gev_table, {"shape": 0}),
    "lmoments": (gev_table, {"estimator": "lmoments", "n_bootstrap": 50}),
}


@cache
def fit_of(name):
    data, options = MODELS[name]
    return fitted(data(), **options)


def dots(ax):
    return np.asarray(artists(ax, "blocks")[0].get_offsets()).T


@pytest.mark.parametrize("name", MODELS)
def test_the_dots_follow_the_curve_of_a_sound_fit(name):
    pp, _, levels, density = fit_of(name).evmiss.plot.diagnostics(interval=None)
    position, probability = dots(pp)
    assert np.abs(position - probability).max() < 0.15
    x, y = dots(levels)
    on_curve = np.interp(x, *artists(levels, "fitted")[0].get_data())
    assert np.median(np.abs(y - on_curve)) < 0.2 * float(fit_of(name)["sigma"])
    bars = density.patches
    span = np.array([bars[0].get_x(), bars[-1].get_x() + bars[-1].get_width()])
    sign = -1 if fit_of(name).attrs["extreme"] == "min" else 1
    mass = np.ptp(scipy_gev(fit_of(name)).cdf(sign * span))
    assert sum(bar.get_height() * bar.get_width() for bar in bars) == pytest.approx(mass, abs=0.12)


def test_peaks_are_drawn_with_their_threshold():
    fit = fit_of("peaks")
    ax = fit.evmiss.plot.blocks()[0]
    assert len(artists(ax, "blocks")[0].get_xdata()) == fit["n_peaks"]
    assert artists(ax, "threshold")[0].get_ydata()[0] == 22
    assert len(dots(fit.evmiss.plot.return_level(interval=None))[0]) == fit["n_peaks"]
    assert "peaks over 22 mm" in words(ax)


def test_bounds_are_drawn_as_bounds():
    ax = fit_of("bounds").evmiss.plot.blocks()[0]
    assert_allclose(artists(ax, "between")[0].get_segments(), [[(1901, 30), (1901, 35)]])
    assert_allclose(artists(ax, "above")[0].get_xydata(), [(1902, 29)])
    assert_allclose(artists(ax, "below")[0].get_ydata(), np.full(28, 28))
    curve = fit_of("bounds").evmiss.plot.return_level(interval=None)
    ((start, end),) = artists(curve, "ranges")[0].get_segments()
    assert_allclose([start[1], end[1], artists(curve, "open")[0].get_offsets()[0, 1]], [30, 35, 29])
    assert "28 years known to be below 28" in words(curve)


@pytest.mark.parametrize("sign", [1, -1], ids=["maxima", "minima"])
def test_historical_floods_are_ranked_among_all_the_years(sign):
    """Two floods stand above 98 other years, which were gauged or only known to be quiet."""
    gauged = np.random.default_rng(0).gumbel(100, 20, 40).clip(max=199)
    near = np.array([220, 260, *[np.nan] * 98])
    far = np.array([250, 330, *[200] * 58, *[np.nan] * 40])
    lower, upper = (near, far) if sign > 0 else (-far, -near)
    extremes, extreme = sign * np.append([np.nan] * 60, gauged), "max" if sign > 0 else "min"
    table = xevmiss.from_blocks(extremes, lower=lower, upper=upper, extreme=extreme)
    ax = table.evmiss.fit(interval=None).evmiss.plot.return_level(interval=None)
    x, y = np.transpose(artists(ax, "ranges")[0].get_segments(), (2, 0, 1))
    assert_allclose(y, sign * np.array([[220, 250], [260, 330]]))
    assert_allclose(x[:, 0], -np.log10(-np.log([99 / 101, 100 / 101])))
    assert artists(ax, "quiet")[0].get_ydata()[0] == sign * 200
    assert min(ax.get_ylim()) < sign * 330 < max(ax.get_ylim())


def test_nothing_is_drawn_below_a_floor():
    plot = fit_of("floor").evmiss.plot
    ax = plot.return_level()
    x, y = artists(ax, "fitted")[0].get_data()
    assert y.min() == band_at(ax, x[-1])[0] == 0
    assert artists(plot.blocks()[0], "level")[0].get_ydata().min() == 0
    assert artists(plot.density(), "fitted")[0].get_xdata().min() >= 0


def test_members_lie_at_their_years():
    ax = fit_of("members").evmiss.plot.blocks()[1]
    assert_allclose(artists(ax, "blocks")[0].get_xdata(), np.repeat(1960 + np.arange(20), 3))
    assert "least complete: 1963, 1967" in words(ax)


def test_a_plot_that_a_model_lacks_is_refused():
    for draw in (fit_of("lmoments").evmiss.plot.profile, fit_of("lmoments").evmiss.plot.influence):
        with pytest.raises(ValueError, match="likelihood"):
            draw()
    with pytest.raises(ValueError, match="fixed"):
        fit_of("gumbel").evmiss.plot.profile("xi")


def test_the_posterior_shows_the_predictive_level():
    fit = fitted(gev_table(), interval="posterior", return_periods=1000)
    ax = fit.evmiss.plot.return_level()
    x, y = artists(ax, "predictive")[0].get_xydata()[-1]
    assert_allclose([x, y], [papers_axis(1000), fit["predictive_level"].item()], rtol=1e-3)
    assert "95% credible interval, from the posterior" in legend_of(ax)
    wanted = fit.evmiss.return_level(50)["predictive_level"].item()
    assert f"predictive {wanted:.4g}" in words(fit.evmiss.plot.return_level(return_periods=50))
