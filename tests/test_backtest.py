"""backtest(), against a plain loop over its trials."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import genextreme

import xevmiss
from xevmiss import pipeline

YEARS = np.arange(1950, 2020)
WARMING = xr.DataArray(0.02 * (YEARS - 1950.0), {"year": YEARS})
RULES = {"plain": {}, "warming": {"covariates": {"warming": WARMING}}}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return function(*arguments, **options)


def make_maxima(n_cells=40, slope=25.0, n_years=70):
    values = genextreme(-0.1, 40 + slope * WARMING.values, 8).rvs((n_cells, 70), random_state=0)
    return xr.DataArray(values, {"year": YEARS}, ("cell", "year"))[:, -n_years:]


def backtest(maxima, rules=RULES, extreme="max", **options):
    table = xevmiss.from_blocks(maxima, dim="year", extreme=extreme)
    return table.evmiss.backtest(rules, **options)


def test_the_scores_are_those_of_a_plain_loop():
    maxima = make_maxima()
    maxima[:5, :33] = np.nan  # These have 20 years before only two of the three cuts.
    totals = np.zeros((2, 3))
    for cut in (1999, 2004, 2009):
        earlier, later = (
            maxima.sel(year=slice(cut - 49, cut)),
            maxima.sel(year=slice(cut + 1, None)),
        )
        for k, rule in enumerate(RULES.values()):
            at = {"at": float(WARMING.sel(year=later.year).mean())} if rule else {}
            table = xevmiss.from_blocks(earlier, dim="year")
            fit = quietly(table.evmiss.fit, return_periods=20, interval=None, **rule, **at)
            miss = (later - fit.return_level.squeeze()) / maxima.std("year")
            miss = miss[earlier.count("year").values >= 20].values
            totals[k] += (miss > 0).sum(), miss.size / 20, (miss * ((miss > 0) - 0.05)).sum()
    found = backtest(maxima, return_period=20)
    np.testing.assert_allclose(found["exceeded"], totals[:, 0] / totals[:, 1])
    np.testing.assert_allclose(found["loss"], totals[:, 2] / totals[0, 2])
    for name in ("exceeded", "loss"):
        assert all(
            (found[f"{name}_lower"] <= found[name]) & (found[name] <= found[f"{name}_upper"])
        )
    assert "'warming' has the least loss, and clearly less than 'plain'" in found.attrs["summary"]
    mirrored = backtest(-maxima, extreme="min", return_period=20)
    pd.testing.assert_frame_equal(mirrored, found)


def test_copies_of_a_station_do_not_narrow_the_intervals():
    maxima = make_maxima(12)
    options = {"return_period": 5, "held_out": 20}
    one = quietly(backtest, maxima, **options)
    many = quietly(backtest, xr.concat([maxima] * 20, "cell"), **options)
    np.testing.assert_allclose(
        many[["loss_lower", "loss_upper"]], one[["loss_lower", "loss_upper"]]
    )
    widths = [found["exceeded_upper"] - found["exceeded_lower"] for found in (one, many)]
    assert all(widths[1] > 0.5 * widths[0])


@pytest.mark.parametrize("n_years", [24, 70])
def test_one_series_is_too_short_to_tell_the_rules_apart(n_years):
    with pytest.warns(xevmiss.EvmissWarning, match="too short to tell the rules apart"):
        found = backtest(make_maxima(1, 0.0, n_years).squeeze())
    assert all(found["exceeded_upper"] > 10)


def test_rules_that_do_alike_are_not_told_apart():
    with pytest.warns(xevmiss.EvmissWarning, match="chance could explain that"):
        backtest(make_maxima(), {"a": {}, "b": {"min_blocks": 12}}, return_period=10, held_out=20)


def test_a_block_with_gaps_has_less_chance_to_pass_the_level():
    maxima = make_maxima()
    table = xevmiss.from_blocks(maxima, 73 + 0 * maxima, 365, dim="year")
    found = quietly(table.evmiss.backtest, {"plain": {}}, return_period=10, held_out=10)
    assert found["n_expected"].item() == pytest.approx(400 * (1 - 0.9**0.2))


@pytest.mark.parametrize(
    ("shared", "last_day"),
    [({}, "12-31"), ({"block": "YS-OCT"}, "09-30"), ({"season": "DJF"}, "02-28")],
)
def test_no_later_value_reaches_a_fit_of_a_raw_record(monkeypatch, shared, last_day):
    days = pd.date_range("1980", "2015-12-31")
    rng = np.random.default_rng(0)
    values = {name: ("time", rng.exponential(8, len(days))) for name in ("rain", "index")}
    record = xr.Dataset(values, {"time": days}).isel(time=rng.permutation(len(days)))
    seen, fit = [], pipeline.fit

    def spy(data, variable, options):
        seen.append((data.time.max().values, result := fit(data, variable, options)))
        return result

    monkeypatch.setattr(pipeline, "fit", spy)
    rules = {"peaks": {"peaks_per_year": 2, "covariates": "index"}}
    quietly(record.evmiss.backtest, rules, held_out=10, fit_years=20, **shared)
    assert [latest for latest, _ in seen] == [np.datetime64(f"2005-{last_day}")] * 2
    assert seen[1][1].year.values.tolist() == list(range(1986, 2006))
    assert seen[1][1].n_blocks == 20


def test_a_threshold_that_has_seen_the_later_years_is_refused():
    days = pd.date_range("1990", "2015-12-31")
    record = xr.DataArray(np.random.default_rng(0).exponential(8, len(days)), {"time": days})
    with pytest.raises(ValueError, match="chosen from all of its years"):
        record.evmiss.blocks(peaks_per_year=2).evmiss.backtest()


def test_a_fit_or_a_lazy_table_gives_the_same_as_its_table():
    table = xevmiss.from_blocks(make_maxima(), dim="year")
    options = {"return_period": 20, "held_out": 20}
    wanted = table.evmiss.backtest(RULES, **options)
    fit = quietly(table.evmiss.fit, covariates="year", slope_prior=(0, 1), interval=None)
    for data in (fit, table.chunk(cell=15)):
        pd.testing.assert_frame_equal(data.evmiss.backtest(RULES, **options), wanted)


@pytest.mark.parametrize(
    ("rules", "options", "error", "message"),
    [
        ({"preset": "design"}, {}, TypeError, "a name for each set of options"),
        ({"a": {"pools": "neighbours"}}, {}, TypeError, "In the rule 'a'.*Did you mean 'pool'"),
        ({"a": {"method": "event"}}, {}, ValueError, "Did you mean 'events'"),
        ({"a": {}}, {"return_periods": 50}, ValueError, "return_period= instead"),
        ({"a": {"covariates": "year", "at": 2000}}, {}, ValueError, "takes at= from"),
        ({"a": {}, "b": {"season": "JJA"}}, {}, ValueError, "differ in season="),
        ({"a": {"covariates": {"w": WARMING[:50]}}}, {}, ValueError, "absent in 2000-2019"),
        ({"a": {}}, {"held_out": 65}, ValueError, "Hold out fewer"),
        ({"a": {"min_blocks": 60}}, {}, ValueError, "nothing to score"),
    ],
)
def test_a_bad_backtest_is_refused(rules, options, error, message):
    with pytest.raises(error, match=message):
        backtest(make_maxima(2), rules, **options)


def test_a_record_of_a_few_years_is_refused():
    with pytest.raises(ValueError, match="too short for a backtest: it has 15 years"):
        backtest(make_maxima(n_years=15))
