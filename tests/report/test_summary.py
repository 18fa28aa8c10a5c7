from html.parser import HTMLParser

import dask.callbacks
import numpy as np
import pytest
from samples import printed_rows, rain_grid, rain_network, rain_series
from scipy.stats import genextreme

import xevmiss
from xevmiss.core.flags import CAUTIONS, STATUSES
from xevmiss.report.layout import format_estimate


class Page(HTMLParser):
    def __init__(self, summary):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(summary._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def words(fit):
    return " ".join(str(fit.evmiss.summary()).split())


@pytest.mark.parametrize("options", [{}, {"extreme": "min"}, {"covariates": "year"}])
def test_a_series_has_estimates_errors_and_limits(options):
    fit = rain_series().evmiss.fit(**options)
    rows, whole = printed_rows(fit.evmiss.summary()), fit.assign(fit.evmiss.confint())
    labels = {str(name): (name, whole) for name in fit.parameter.values}
    labels["50-year level"] = "return_level", whole.sel(return_period=50)
    for label, (name, source) in labels.items():
        expected = [source[name + end].item() for end in ("", "_se", "_lower", "_upper")]
        assert rows[label] == pytest.approx(expected, abs=expected[1] / 150)


def test_a_complete_series_agrees_with_scipy():
    maxima = genextreme.rvs(-0.1, 30, 5, size=60, random_state=0)
    shape, location, scale = genextreme.fit(maxima, 0.0)
    rows = printed_rows(xevmiss.from_blocks(maxima).evmiss.fit(interval=None).evmiss.summary())
    found = [rows[label][0] for label in ("mu", "sigma", "xi", "100-block level")]
    level = genextreme.ppf(0.99, shape, location, scale)
    assert found == pytest.approx([location, scale, -shape, level], rel=1e-3, abs=1e-3)
    assert len(rows["mu"]) == 2


def test_a_grid_has_ranges_and_counts():
    fit = rain_grid(shape=(4, 5)).evmiss.fit(method="naive")
    rows, xi = printed_rows(fit.evmiss.summary()), fit.xi.values
    assert rows["xi"] == pytest.approx([np.nanmin(xi), np.nanmedian(xi), np.nanmax(xi)], rel=1e-4)
    assert "Status ok in 19 of 20 cells" in words(fit)
    assert "Status no_data in 1 of 20 cells" in words(fit)


@pytest.mark.parametrize("name", [*STATUSES, *CAUTIONS])
def test_each_flag_is_counted_with_its_remedy(name):
    fit = rain_grid().isel(lat=0).evmiss.fit()
    fit["cautions"][:] = 0
    variable, flag = (
        ("status", STATUSES[name]) if name in STATUSES else ("cautions", CAUTIONS[name])
    )
    fit["status"][:] = STATUSES["constant" if name == "ok" else "ok"].code
    fit[variable][:2] = flag.code
    assert f"{name} in 2 of 3 cells: {flag.meaning}. {flag.remedy}" in words(fit) + " "
    assert f"{name}: {flag.meaning}. {flag.remedy}" in words(fit.isel(lon=0)) + " "


def test_summer_outages_recommend_events_or_a_season():
    record = rain_series(40)
    record["rain"] = record.rain - 15 * np.cos(2 * np.pi * record.time.dt.dayofyear / 365)
    is_lost = record.time.dt.month.isin([5, 6, 7, 8]) & (record.time.dt.year % 2 == 1)
    with pytest.warns(xevmiss.EvmissWarning, match="gaps_suspect"):
        fit = record.where(~is_lost).evmiss.fit()
    assert "Use method='events', or a season" in words(fit)


def test_a_series_with_no_fit_shows_no_estimates():
    summary = rain_series(3).evmiss.fit().evmiss.summary()
    assert "too_few_blocks" in summary
    assert "mu" not in printed_rows(summary)


def test_a_trend_says_where_it_is_reported():
    fit = rain_series().evmiss.fit(covariates="year", at={"year": 2050})
    assert "location, reported at year = 2050" in words(fit)
    assert f"Trend p-value: {fit.trend_p_value.item():.3g}" in words(fit)
    assert "Caution extrapolated" in words(fit)


def test_an_inferred_season_is_shown():
    record = rain_series()
    summers = record.sel(time=record.time.dt.season == "JJA")
    assert "season 1 Jun to 31 Aug (inferred)" in words(summers.evmiss.fit())
    assert "holds only 1 Jun to 31 Aug" in words(summers.evmiss.fit(season=[7, 8]))
    assert "season" not in words(record.evmiss.fit())


def test_the_years_left_out_are_named():
    record = rain_series().isel(time=slice(200, -200))
    record.rain[1630:1900] = np.nan
    text = words(record.evmiss.fit(max_missing=0.5))
    assert "Left out 1990, 2009 (the record starts or ends within it) 1995 (too few values)" in text
    assert "Left out" not in words(rain_series().evmiss.fit())
    stations = rain_network(("a", "b"))
    stations.rain[1, :500] = np.nan
    assert "1991 (the record starts or ends within it, in one or more" in words(
        stations.evmiss.fit()
    )
    text = words(stations.evmiss.fit().sel(station="b"))
    assert "18 used of 20, 1992 to 2009" in text
    assert "Left out 1991 (the record" in text


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({"shape": 0}, ["Gumbel, fitted", "xi 0 fixed"]),
        ({"shape": 0.1, "gap_risk": 2}, ["xi fixed at 0.1", "2 times as likely in a gap"]),
        ({"largest": 3}, ["the 3 largest events", "Peaks 60"]),
        ({"threshold": 18}, ["peaks over a threshold", "Threshold 18 mm"]),
        ({"extreme": "min", "floor": 0}, ["annual minima", "Floor 0, reached in 0 years"]),
    ],
)
def test_the_model_is_put_in_words(options, phrases):
    fit = rain_series().evmiss.fit(**options)
    assert all(phrase in words(fit) for phrase in [*phrases, f"AIC: {fit.aic.item():.2f}"])


def test_l_moments_have_no_likelihood():
    text = words(rain_series().evmiss.fit(estimator="lmoments", n_bootstrap=50))
    assert "by L-moments" in text
    assert "by the bootstrap" in text
    assert "likelihood" not in text.lower()


def test_the_predictive_level_stands_beside_the_estimate():
    fit = rain_series().evmiss.fit(interval="posterior")
    level = fit.predictive_level.sel(return_period=100).item()
    assert printed_rows(fit.evmiss.summary())["100-year level"][-1] == pytest.approx(level, 1e-3)
    assert "credible interval" in words(fit)
    assert fit.evmiss.to_dataframe().predictive_level_100.item() == level


def test_windows_have_depths_and_intensities():
    fit = rain_series().evmiss.fit(window=["1D", "2D"], statistic="sum")
    _, depths, rates, *_ = str(fit.evmiss.summary()).split("\n\n")[1:]
    expected = fit.return_level.sel(window="2D").values
    assert printed_rows(depths)["window 48 h"] == pytest.approx(expected, 1e-3)
    assert printed_rows(rates)["window 48 h"] == pytest.approx(expected / 48, 1e-3)


def test_failed_refits_are_reported():
    fit = rain_grid(10).evmiss.fit(interval="bootstrap", n_bootstrap=100)
    is_fitted = fit.status.values == 0
    n_failed = fit.n_bootstrap_failed.values[is_fitted].sum()
    assert n_failed > 0
    assert f"Bootstrap: {n_failed} of {100 * is_fitted.sum()} refits failed" in words(fit)


@pytest.mark.parametrize("record", [rain_series(), rain_grid()], ids=["series", "grid"])
def test_a_lazy_fit_is_computed_once(record):
    fit, graphs = record.chunk(time=2000).evmiss.fit(), []
    with dask.callbacks.Callback(start=graphs.append):
        summary = fit.evmiss.summary()
        text, _ = str(summary), summary._repr_html_()
    assert len(graphs) == 1
    assert text == str(record.evmiss.fit().evmiss.summary())
    assert fit.status.chunks is not None


def test_parts_of_a_fit():
    fit = rain_grid().evmiss.fit()
    cell = fit.sel(lat=41, lon=4, return_period=25)
    assert "lat 41, lon 4" in words(cell)
    level = printed_rows(cell.evmiss.summary())["25-year level"][0]
    assert level == pytest.approx(cell.return_level.item(), abs=0.01)
    assert "Status ok in 2 of 6 cells" in words(fit.where(fit.lat > 40))


def test_html_holds_the_same_words_and_no_markup_from_the_user():
    record = rain_network()
    record.rain.attrs = {"long_name": "<script>rain</script>", "units": "<i>mm"}
    for fit in (record.evmiss.fit(), record.sel(station="<b>").evmiss.fit()):
        page = Page(fit.evmiss.summary())
        assert not page.tags & {"b", "i", "script"}
        assert " ".join(page.texts).split() == words(fit).split()
        assert any("station <b>" in text for text in page.texts)


def test_a_name_cannot_steer_the_terminal():
    text = str(rain_network(("a\x1b[2J", "b\nc", "Liège")).evmiss.fit().evmiss.summary())
    assert all(name in text for name in (r"a\x1b[2J", r"b\nc", "Liège"))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (128.7762, 4.4017, "128.78"),
        (-0.00001, 0.1585, "0.000"),
        (1.67735e-9, 1.3e-11, "1.6774e-09"),
        (np.inf, 3.0, "inf"),
        (np.nan, np.nan, "-"),
    ],
)
def test_digits_follow_the_standard_error(value, error, text):
    assert format_estimate(value, error) == text
