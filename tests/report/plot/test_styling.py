import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose
from samples import (
    artists,
    fitted,
    gev_table,
    heat_series,
    legend_of,
    network_table,
    papers_axis,
    scipy_gev,
    words,
)

import xevmiss

MAIN_LINES = {
    "diagnostics": "fitted",
    "return_level": "fitted",
    "density": "fitted",
    "blocks": "level",
    "profile": "profile",
    "influence": "curve",
}


@pytest.fixture(scope="module")
def fit():
    return fitted(gev_table())


@pytest.mark.parametrize("kind", MAIN_LINES)
def test_every_plot_takes_the_look_and_refuses_other_keywords(fit, kind):
    draw = getattr(fit.evmiss.plot, kind)
    ax = np.ravel(draw(figsize=(9, 5), c="red", lw=3, title="Mine", add_legend=False))[0]
    assert_allclose(ax.figure.get_size_inches(), (9, 5))
    line = artists(ax, MAIN_LINES[kind])[0]
    assert (to_rgba(line.get_color()), line.get_linewidth()) == (to_rgba("red"), 3)
    assert "Mine" in words(ax)
    assert "maxima" not in words(ax)
    assert not any(each.get_legend() for each in ax.figure.axes)
    with pytest.raises(ValueError, match="Did you mean 'color'"):
        draw(colour="red")
    with pytest.raises(ValueError, match="would shape a new figure"):
        draw(figsize=(3, 3), ax=ax)


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({}, "heat: annual maxima, 1981 to 2000"),
        ({"season": "JJA", "extreme": "min"}, "heat: JJA minima"),
        ({"season": [5, 6, 7, 8, 9]}, "May\N{EN DASH}Sep maxima"),
        ({"block": "YS-OCT"}, "annual maxima (years from October), 1982 to 2000"),
        ({"block": "MS"}, "monthly maxima"),
        ({"window": "3D", "statistic": "mean"}, "3-day mean of heat"),
    ],
)
def test_the_whole_figure_is_titled(options, title):
    axes = fitted(heat_series(), interval=None, **options).evmiss.plot.blocks()
    assert title in axes[0].figure.get_suptitle()


def test_a_callers_figure_keeps_its_title(fit):
    figure, axes = plt.subplots(1, 2)
    figure.suptitle("Theirs")
    fit.evmiss.plot.blocks(ax=axes)
    assert figure.get_suptitle() == "Theirs"
    assert "annual maxima" in axes[0].get_title()


def test_every_band_is_named(fit):
    pp, qq, levels, _ = fit.evmiss.plot.diagnostics(interval="delta", confidence=0.9)
    assert legend_of(pp) == legend_of(qq) == ["90% range, if the fit is right"]
    assert "90% confidence interval, by the delta method" in legend_of(levels)
    assert "interval" not in words(fit.evmiss.plot.return_level(interval=None))


def test_the_axis_of_periods_is_set_in_years_and_the_curve_reaches_its_end(fit):
    ax = fit.evmiss.plot.return_level(xlim=(2, 5000), xticks=[2, 30], ylim=(10, 99), yscale="log")
    assert_allclose(ax.get_xlim(), papers_axis(np.array([2, 5000])))
    assert_allclose(ax.get_xticks(), papers_axis(np.array([2, 30])))
    assert (ax.get_ylim(), ax.get_yscale()) == ((10, 99), "log")
    assert artists(ax, "fitted")[0].get_ydata()[-1] == pytest.approx(scipy_gev(fit).isf(1 / 5000))
    for bad, message in [({"xscale": "log"}, "own scale"), ({"xlim": (-1, 3)}, "return periods")]:
        with pytest.raises(ValueError, match=message):
            fit.evmiss.plot.return_level(**bad)


def test_periods_are_marked_with_their_levels(fit):
    ax = fit.evmiss.plot.return_level(return_periods=[20, 2000])
    marks = np.concatenate([line.get_xydata() for line in artists(ax, "level")])
    periods = np.array([20, 2000])
    assert_allclose(marks.T, [papers_axis(periods), scipy_gev(fit).isf(1 / periods)])
    level = fit.evmiss.return_level(20).squeeze()
    numbers = [float(level[f"return_level{end}"]) for end in ("", "_lower", "_upper")]
    assert "20-year level: {:.4g} ({:.4g} to {:.4g})".format(*numbers) in legend_of(ax)
    (line,) = artists(fit.evmiss.plot.density(return_periods=20), "level")
    assert line.get_xdata()[0] == pytest.approx(numbers[0])


def test_a_dimension_spreads_over_columns_or_colours():
    fit, options = fitted(network_table()), {"interval": None}
    axes = fit.evmiss.plot.return_level(col="station", col_wrap=2, sharey=True, **options)
    assert [ax.get_subplotspec().rowspan.start for ax in axes] == [0, 0, 1]
    assert "Caen" in axes[2].get_title()
    highest = max(artists(ax, "fitted")[0].get_ydata().max() for ax in axes)
    assert axes[2].get_ylim()[1] > highest
    together = fit.evmiss.plot.return_level(hue="station", **options)
    assert legend_of(together)[:3] == [f"fit, station {n}" for n in ("Amos", "Brest", "Caen")]


def test_a_coordinate_keeps_a_name_that_is_also_a_keyword():
    fit = fitted(gev_table({"row": 2, "size": 2}, {"row": [5, 6], "size": [1, 2]}))
    ax = fit.evmiss.plot.density(row=6, size=1)
    x, y = artists(ax, "fitted")[0].get_data()
    assert_allclose(y, scipy_gev(fit.sel(row=6, size=1)).pdf(x))


def test_fits_are_told_apart_by_their_options(fit):
    others = [
        fitted(gev_table(), shape=0),
        fitted(gev_table(), estimator="lmoments"),
        fitted(gev_table(seed=2)),
    ]
    ax = fit.evmiss.plot.return_level(compare=others, interval=None)
    assert legend_of(ax)[:4] == [
        "fit (1)",
        "fit, shape 0",
        "fit, estimator lmoments",
        "fit (4)",
    ]


def test_an_option_that_has_no_effect_is_not_dropped_in_silence(fit):
    with pytest.warns(xevmiss.EvmissWarning, match="return_periods is not used"):
        fit.evmiss.plot.influence(return_periods=10, ax=plt.subplots()[1])
    with pytest.warns(xevmiss.EvmissWarning, match="seed"):
        fit.evmiss.plot.return_level(seed=3)
    with pytest.warns(UserWarning, match="interval= has no effect"):
        fit.evmiss.plot.density(interval="delta")
    with pytest.raises(ValueError, match="Did you mean 'return_periods'"):
        fit.evmiss.plot.return_level(return_period=200)
    with pytest.raises(ValueError, match="leave out threshold"):
        heat_series().evmiss.plot.gaps(threshold=300)
