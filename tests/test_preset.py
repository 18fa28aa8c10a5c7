"""preset="design": what it chooses, and that it is no more than those options."""

import numpy as np
import pytest
import xarray as xr
from samples import nothing_computed, quietly, rain_grid, rain_series
from scipy.stats import genextreme

import xevmiss
from xevmiss.report.facts import rebuild_call

YEARS = np.arange(1970, 2020)


def make_table(n_cells=None, values=None, places=True, **options):
    if values is None:
        values = genextreme(-0.1, 40, 10).rvs((n_cells or 1, 50), random_state=0)
    maxima = xr.DataArray(values, {"year": YEARS}, ("cell", "year"))
    if places:
        x, y = np.random.default_rng(0).random((2, len(values)))
        maxima = maxima.assign_coords(x=("cell", x), y=("cell", y))
    return xevmiss.from_blocks(maxima.squeeze(), dim="year", **options)


def design(data, **options):
    return quietly(data.evmiss.fit, **{"preset": "design", "interval": None} | options)


def chosen(fit):
    return tuple(fit.attrs.get(name) for name in ("method", "pool", "low_outliers", "slope_prior"))


def summary_of(fit):
    return " ".join(str(fit.evmiss.summary()).split())


@pytest.mark.parametrize(
    ("make", "options", "wanted", "reason"),
    [
        (rain_series, {}, ("events", None, "censor", None), "there is one series"),
        (rain_grid, {}, ("events", "neighbours", "censor", None), "nearby ones add to it"),
        (make_table, {"covariates": "year"}, ("adjust", None, "censor", "adaptive"), "in doubt"),
        (lambda: make_table(4), {}, ("adjust", None, "censor", None), "and there are 4"),
        (lambda: make_table(5), {}, ("adjust", "neighbours", "censor", None), "needs the raw"),
        (lambda: make_table(9, places=False), {}, ("adjust", None, "censor", None), "no places"),
        (
            lambda: make_table(9),
            {"members": "cell"},
            ("adjust", None, "censor", None),
            "one series",
        ),
        (lambda: make_table(extreme="min"), {}, ("adjust", None, None, None), "one series"),
        (rain_series, {"peaks_per_year": 3}, ("events", None, None, None), "one series"),
        (
            rain_series,
            {"window": [1, 3], "statistic": "sum"},
            ("events", "windows", "censor", None),
            "levels in order",
        ),
        (
            rain_grid,
            {"method": "naive", "pool": None, "low_outliers": None},
            ("naive", None, None, None),
            "pool=None, as you gave it",
        ),
        (
            lambda: make_table(9),
            {"shape_prior": "geophysical"},
            ("adjust", None, "censor", None),
            "stands in for",
        ),
        (
            lambda: make_table(4, places=False),
            {"regions": xr.DataArray([0, 0, 0, 0], dims="cell")},
            ("adjust", "neighbours", "censor", None),
            "which places are alike",
        ),
    ],
)
def test_what_the_preset_chooses_and_why(make, options, wanted, reason):
    fit = design(make(), **options)
    assert chosen(fit) == wanted
    assert reason in summary_of(fit)


@pytest.mark.slow
def test_the_preset_is_the_plain_options_that_it_saves(tmp_path):
    record = rain_grid()
    fit = quietly(record.evmiss.fit, preset="design", covariates="year")
    assert (fit.interval, fit.preset, fit.xevmiss_format) == ("posterior", "design", 3)
    fit.to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    again = quietly(eval, rebuild_call(saved), {"record": record})
    assert "preset" not in again.attrs
    xr.testing.assert_equal(again.predictive_level, fit.predictive_level)
    xr.testing.assert_allclose(saved.evmiss.return_level().predictive_level, fit.predictive_level)
    with nothing_computed():
        lazy = record.chunk(time=2000, lon=2).evmiss.fit(preset="design", covariates="year")
    xr.testing.assert_allclose(quietly(lazy.predictive_level.compute), fit.predictive_level)
    page = saved.evmiss.report(tmp_path / "fit.html").read_text("utf-8")
    assert "no pooling, no slope prior" in page


@pytest.mark.slow
def test_the_presets_meaning_never_changes():
    """These numbers are a promise. A change to any of the preset's rules needs a new name."""
    values = genextreme(-0.1, 40, 10).rvs((12, 50), random_state=0) * np.exp(np.arange(50) / 300)
    values[0, ::4] = 0.0
    options = {"covariates": "year", "trend": "proportional", "interval": "posterior"}
    fit = design(make_table(values=values), **options).isel(cell=[0, 1], return_period=-1)
    np.testing.assert_allclose(fit.predictive_level, [93.40, 123.82], rtol=2e-3)


def test_a_fit_of_a_preset_fit_starts_from_the_defaults():
    with pytest.warns(xevmiss.EvmissWarning, match="leaves behind.*preset='design'"):
        again = design(make_table()).evmiss.fit()
    assert again.xevmiss_format == 1
    assert not {"preset", "preset_choices", "low_outlier_threshold"} & {
        *again.attrs,
        *again.variables,
    }


def test_l_moments_have_no_preset():
    with pytest.raises(ValueError, match="preset= needs a likelihood"):
        make_table().evmiss.fit(preset="design", estimator="lmoments")


# Rivers that are often dry


def dry_river(seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(50) < 0.4, rng.choice([0, 0.01, 0.1], 50), rng.lognormal(4, 0.8, 50))


def test_low_outliers_are_bounds_at_a_tenth_of_a_large_flood():
    values = dry_river()
    fit = design(make_table(values=values[None]))
    threshold = np.sort(values)[44] / 10
    assert fit.low_outlier_threshold == pytest.approx(threshold, rel=1e-5)
    is_low = values <= threshold
    bounded = xevmiss.from_blocks(
        np.where(is_low, np.nan, values), upper=np.where(is_low, threshold, np.nan)
    )
    wanted = quietly(bounded.evmiss.fit, interval=None)
    np.testing.assert_allclose(fit.return_level, wanted.return_level, rtol=1e-4)
    np.testing.assert_array_equal(fit.block_extreme, values)
    assert f"{is_low.sum()} years count only as below" in summary_of(fit)
    assert fit.evmiss.diagnostics().is_censored.sum() == is_low.sum()


@pytest.mark.parametrize("trend", [{}, {"covariates": "year", "trend": "proportional"}], ids=str)
def test_a_dry_river_among_others_gets_a_sound_level(trend):
    values = genextreme(-0.15, 60, 30).rvs((20, 50), random_state=0).clip(1)
    values[:4] = [dry_river(seed) for seed in range(4)]
    level = design(make_table(values=values), **trend).return_level.sel(return_period=100)
    truth = np.exp(4 + 0.8 * 2.128)  # Of the 60% of years that are wet, one in 60
    assert np.all((level[:4] > truth / 2) & (level[:4] < 2.5 * truth))


@pytest.mark.parametrize("offset", [0, -38])
def test_a_record_without_low_outliers_is_fitted_as_it_is(offset):
    """With negative values, zero is not the least that a value can be."""
    values = genextreme(-0.1, 40 + offset, 10).rvs((3, 50), random_state=0)
    table = make_table(values=values)
    fit, plain = design(table), quietly(table.evmiss.fit, interval=None)
    assert fit.low_outlier_threshold.isnull().all()
    np.testing.assert_allclose(fit.return_level, plain.return_level, rtol=1e-7)
    np.testing.assert_array_equal(fit.cautions, plain.cautions)


@pytest.mark.slow
def test_the_bootstrap_censors_its_refits_too():
    fit = design(make_table(values=dry_river()[None]))
    test = fit.evmiss.goodness_of_fit(n_bootstrap=200)
    assert test.p_value > 0.05
    assert test.n_bootstrap_failed < 10


def test_low_flows_that_reach_zero_are_advised_a_floor():
    table = make_table(values=np.random.default_rng(0).normal(2, 2, (1, 50)).clip(0), extreme="min")
    with pytest.warns(xevmiss.EvmissWarning) as caught:
        table.evmiss.fit(preset="design", interval=None)
    assert "often 0 and never less" in str(caught[0].message)
    assert "floor=0" in summary_of(design(table.chunk()))
    assert design(table, floor=0).return_level.min() == 0


def test_a_river_that_never_flows_is_constant():
    assert design(make_table(values=np.zeros((1, 50)))).status == 3


@pytest.mark.parametrize("options", [{"extreme": "min"}, {"largest": 3}])
def test_low_outliers_are_for_one_maximum_a_block(options):
    with pytest.raises(ValueError, match=r"one maximum a block.*floor=0"):
        rain_series().evmiss.fit(low_outliers="censor", **options)
