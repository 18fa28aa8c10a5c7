import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from samples import (
    artists,
    band_at,
    fitted,
    gev_table,
    heat_series,
    network_table,
    papers_axis,
    scipy_gev,
    words,
)
from scipy import stats

import xevmiss

AT_POINTS = ["diagnostics", "return_level", "density", "blocks", "profile", "influence"]


def dots(ax):
    return np.asarray(artists(ax, "blocks")[0].get_offsets()).T


@pytest.mark.parametrize(("extreme", "per_year"), [("max", 1), ("min", 1), ("max", 2)])
def test_four_panels_show_the_papers_numbers(extreme, per_year):
    fit, sign = fitted(gev_table(extreme=extreme, per_year=per_year)), 1 if extreme == "max" else -1
    pp, qq, levels, density = fit.evmiss.plot.diagnostics()
    gev, used = scipy_gev(fit), fit.isel(block=fit["weight"].values > 0)
    probability = np.sort(gev.cdf(sign * used["block_extreme"]) ** used["exposure"].values)
    position, adjusted = np.arange(1, 50) / 50, sign * gev.ppf(probability)
    last_band = stats.beta(49, 1).ppf([0.025, 0.975])

    assert_allclose(dots(pp), [position, probability])
    assert_allclose(band_at(pp, 49 / 50), last_band)
    assert_allclose(dots(qq), [sign * gev.ppf(position), adjusted])
    assert_allclose(band_at(qq, sign * gev.ppf(49 / 50)), np.sort(sign * gev.ppf(last_band)))

    assert_allclose(dots(levels), [papers_axis(1 / (1 - position**per_year)), adjusted])
    x, y = artists(levels, "fitted")[0].get_data()
    assert_allclose(y, sign * gev.ppf(np.exp(-(10.0**-x) / per_year)))
    wanted = fit.evmiss.return_level(-1 / np.expm1(-(10.0 ** -x[-1]))).squeeze()
    limits = [wanted["return_level_lower"], wanted["return_level_upper"]]
    assert_allclose(band_at(levels, x[-1]), limits, rtol=1e-6)
    periods = np.array([float(label.get_text()) for label in levels.get_xticklabels()])
    assert 100 in periods
    assert_allclose(levels.get_xticks(), papers_axis(periods))

    x, y = artists(density, "fitted")[0].get_data()
    assert_allclose(y, gev.pdf(sign * x))
    heights = np.histogram(adjusted, len(density.patches), density=True)[0]
    assert_allclose([bar.get_height() for bar in density.patches], heights)
    assert f"adjusted {'annual' if per_year == 1 else 'block'} {extreme}imum [mm]" in words(density)


def test_dots_are_filled_by_weight():
    fit = fitted(gev_table(), method="weight1")
    fill = artists(fit.evmiss.plot.diagnostics()[0], "blocks")[0].get_facecolors()[:, 3]
    used = fit.isel(block=fit["weight"].values > 0).sortby("block_extreme")
    assert_allclose(fill, used["n_observed"] / 365)


def test_infinite_limits_run_off_the_plot_and_are_named():
    fit = fitted(gev_table(n=9, xi=0.6, seed=2), min_blocks=5, confidence=0.9999)
    assert np.isinf(fit["return_level_upper"][-1])
    ax = fit.evmiss.plot.return_level()
    assert band_at(ax, artists(ax, "fitted")[0].get_xdata()[-1])[1] > ax.get_ylim()[1]
    assert "to inf" in words(fit.evmiss.plot.profile())


def test_fits_overlay_by_compare_or_on_one_axes():
    fits = [fitted(gev_table(), method=method) for method in ("adjust", "naive")]
    together = fits[0].evmiss.plot.return_level(compare=fits[1])
    in_turn = fits[1].evmiss.plot.return_level(ax=fits[0].evmiss.plot.return_level())
    for ax in (together, in_turn):
        lines = artists(ax, "fitted")
        assert [text.get_text() for text in ax.get_legend().get_texts()][1].endswith("naive")
        assert lines[0].get_color() != lines[1].get_color()
        for line, fit in zip(lines, fits, strict=True):
            assert_allclose(
                line.get_ydata(), scipy_gev(fit).ppf(np.exp(-(10.0 ** -line.get_xdata())))
            )
    ax = fits[0].evmiss.plot.density(label="ours", compare={"_theirs": fits[1]})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ours", "_theirs"]
    x, y = artists(ax, "fitted")[1].get_data()
    assert_allclose(y, scipy_gev(fits[1]).pdf(x))


def test_a_trend_overlays_a_stationary_fit_at_any_covariates():
    trend, flat = fitted(gev_table(drift=0.1), covariates="year"), fitted(gev_table(drift=0.1))
    ax = trend.evmiss.plot.return_level(compare=[flat], at=1900)
    x, y = artists(ax, "fitted")[0].get_data()
    mu = float(trend["mu"] + trend["mu_slope_year"] * (1900 - 2009))
    assert_allclose(y, scipy_gev(trend, mu=mu).ppf(np.exp(-(10.0**-x))))
    assert "Caution extrapolated (fit, trend location, year = 1900)" in words(ax)
    assert "extrapolated" in words(trend.evmiss.plot.profile(at=1900))
    assert "at year = 2009" in words(trend.evmiss.plot.diagnostics())


def test_fits_in_other_units_do_not_overlay():
    inches = gev_table()
    inches["block_extreme"].attrs["units"] = "in"
    with pytest.raises(ValueError, match="'in' and in 'mm'"):
        fitted(gev_table()).evmiss.plot.return_level(compare=fitted(inches))


def test_blocks_show_extremes_counts_and_the_worst():
    fit = fitted(gev_table(), max_missing=0.8)
    extremes, counts = fit.evmiss.plot.blocks()
    used = fit.drop_isel(block=[3, 5])
    assert_allclose(
        artists(extremes, "blocks")[0].get_data(), [used["year"], used["block_extreme"]]
    )
    assert_allclose(artists(counts, "blocks")[0].get_data(), [fit["year"], fit["n_observed"]])
    assert_allclose(artists(counts, "marked")[0].get_data(), [[1963, 1967], [60, 120]])
    assert_allclose(artists(extremes, "marked")[0].get_ydata(), fit["block_extreme"][[3, 7]])
    assert_allclose(artists(extremes, "level")[0].get_ydata(), scipy_gev(fit).ppf(0.99))
    assert all(text in words(counts) for text in ("left out", "least complete: 1963, 1967"))
    assert list(artists(fit.evmiss.plot.blocks(n_marked=1)[1], "marked")[0].get_xdata()) == [1963]


@pytest.mark.parametrize(("extreme", "sign"), [("max", 1), ("min", -1)])
def test_blocks_show_the_moving_level(extreme, sign):
    fit = fitted(gev_table(drift=0.1, extreme=extreme, per_year=2), covariates="year")
    ax = fit.evmiss.plot.blocks(return_periods=[2, 20], ax=plt.subplots()[1])
    mu = (fit["mu"] + fit["mu_slope_year"] * (fit["year"] - 2009)).values
    for line, period in zip(artists(ax, "level"), [2, 20], strict=True):
        assert_allclose(line.get_ydata(), sign * scipy_gev(fit, mu=mu).ppf((1 - 1 / period) ** 0.5))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_monthly_blocks_lie_at_their_dates_in_any_calendar(calendar):
    fit = fitted(heat_series(calendar, years=12), block="MS")
    x = artists(fit.evmiss.plot.blocks()[1], "blocks")[0].get_xdata()
    assert_allclose(x, 1981 + np.arange(144) / 12, atol=0.006)
    fit.evmiss.plot.diagnostics()


def test_blocks_of_a_failed_fit_are_drawn_with_the_reason():
    extremes, _ = fitted(gev_table(n=9)).evmiss.plot.blocks()
    assert len(artists(extremes, "blocks")[0].get_xdata()) == 8
    assert "No fit, too_few_blocks" in words(extremes)


def test_level_profile_against_a_slow_one():
    fit = fitted(gev_table())
    ax = fit.evmiss.plot.profile(return_period=50)
    used = fit.isel(block=fit["weight"].values > 0)
    x, exposure = used["block_extreme"].values, used["exposure"].values
    for level, height in artists(ax, "profile")[0].get_xydata()[[2, 25, 50, 70]]:
        wanted = oracles.level_profile(x, level, 50, exposure) - float(fit["log_likelihood"])
        assert height == pytest.approx(wanted, abs=1e-3)
    assert artists(ax, "cut")[0].get_ydata()[0] == pytest.approx(-stats.chi2.ppf(0.95, 1) / 2)
    assert ax.get_xlabel() == "50-year level [mm]"


@pytest.mark.parametrize("name", ["mu", "sigma", "xi", "mu_slope_year"])
def test_parameter_profiles_peak_at_the_estimate_and_end_at_its_limits(name):
    fit = fitted(gev_table(extreme="min", drift=0.1), covariates="year", shape_prior="geophysical")
    ax = fit.evmiss.plot.profile(name, confidence=0.9)
    x, y = artists(ax, "profile")[0].get_data()
    wanted = [float(fit.evmiss.confint(confidence=0.9)[f"{name}_{e}"]) for e in ("lower", "upper")]
    assert np.all(np.diff(x) > 0)
    assert x[np.argmax(y)] == pytest.approx(float(fit[name]))
    assert_allclose([line.get_xdata()[0] for line in artists(ax, "limit")], wanted, rtol=1e-6)
    assert_allclose(np.interp(wanted, x, y), -stats.chi2.ppf(0.9, 1) / 2, atol=1e-4)
    assert "penalised" in words(ax)


def test_influence_curves_carry_the_blocks():
    fit = fitted(gev_table())
    parameters, levels = fit.evmiss.plot.influence(return_periods=[25, 100])
    curves = fit.evmiss.influence(return_periods=[25, 100])
    shape = parameters.figure.axes[-1]
    lines = [
        line.get_ydata() for ax in (parameters, shape, levels) for line in artists(ax, "curve")
    ]
    assert_allclose(lines, [curves["mu"], curves["sigma"], curves["xi"], *curves["return_level"]])
    quantiles = stats.norm.ppf(scipy_gev(fit).cdf(fit["block_extreme"]))
    assert_allclose(artists(shape, "blocks")[0].get_xdata(), np.delete(quantiles, 5))
    assert_allclose([line.get_xdata()[0] for line in artists(levels, "marked")], quantiles[[3, 7]])


def test_influence_says_where_there_is_none():
    fit = fitted(gev_table(xi=-0.7, n=200))
    assert "does not exist" in words(fit.evmiss.plot.influence())


@pytest.mark.parametrize("kind", AT_POINTS)
def test_cautions_show_and_dollars_stay_text(kind):
    name = r"$\bad{$ Bay"
    blocks = network_table(names=(name, "b", "c"), xi=0.9)
    blocks["block_extreme"].attrs |= {"quantity": r"US$ \nope or CA$", "units": "$_$"}
    ax = getattr(fitted(blocks).evmiss.plot, kind)(station=name)
    assert all(text in words(ax) for text in ("heavy_tail", name, r"US$ \nope or CA$", "[$_$]"))
    texts = np.ravel(ax)[0].figure.findobj(Text)
    assert not any(text.get_parse_math() for text in texts if "$" in text.get_text())


def test_named_blocks_stay_text():
    record = heat_series()
    labels = record.time.dt.year.astype(str).str.cat(r"$\x$")
    fit = fitted(record, block=labels).drop_vars("year")
    assert r"1981$\x$" in words(fit.evmiss.plot.blocks())


@pytest.mark.parametrize(("kind", "n_panels"), [*zip(AT_POINTS, [4, 1, 1, 2, 1, 2], strict=True)])
def test_several_points_draw_on_the_given_axes(kind, n_panels):
    draw = getattr(fitted(network_table()).evmiss.plot, kind)
    axes = plt.subplots(2, n_panels)[1]
    assert np.array_equal(draw(station=["Caen", "Amos"], ax=axes), axes)
    assert len(plt.get_fignums()) == 1
    assert "Amos" in np.ravel(axes)[n_panels].get_title()
    with pytest.raises(ValueError, match="ax must hold"):
        draw(station=["Caen", "Amos"], ax=np.ravel(axes)[:1])


@pytest.mark.parametrize("kind", AT_POINTS)
def test_an_error_leaves_no_empty_figure(kind):
    fit = xevmiss.from_blocks(np.full(20, np.nan)).evmiss.fit()
    with pytest.raises(ValueError, match="no_data"):
        getattr(fit.evmiss.plot, kind)()
    assert not plt.get_fignums()


def test_bad_profile_options_are_explained():
    fit = fitted(gev_table())
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        fit.evmiss.plot.profile("sigm")
    with pytest.raises(ValueError, match="goes with"):
        fit.evmiss.plot.profile("xi", return_period=10)
