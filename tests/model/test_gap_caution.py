"""`gaps_suspect`, for gaps whose places matter."""

import numpy as np
import pytest
import xarray as xr
from samples import quietly
from scipy import stats

from benchmarks import caution_rates, real_gaps
from xevmiss.core.flags import GAPS_SUSPECT
from xevmiss.study.simulation import (
    SCENARIOS,
    Outages,
    Scenario,
    SeasonalTemperature,
    fit_records,
    scattered,
)


def drawn(scenario, n=100):
    return scenario.draw(np.random.default_rng(0), n)[1]


def plain_seasonal_exposure(years):
    """For one cell, on (year, day)."""
    part, is_observed = np.arange(365) * 8 // 365, np.isfinite(years)
    seen = np.array([np.bincount(part, year, 8) for year in is_observed])
    used = is_observed.any(axis=1)
    found = np.bincount(part[np.nanargmax(years[used], axis=1)], minlength=8)
    expected = (seen[used] / seen[used].sum(axis=1, keepdims=True)).sum(axis=0)
    if is_observed[used].all() or stats.chisquare(found, expected).pvalue > 0.01:
        return np.full(len(years), np.nan)
    weight = (found / expected)[part]
    return is_observed @ weight / weight.sum()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("chunks", [None, 100, 4000])
def test_the_seasonal_exposure_is_that_of_a_plain_version(order, chunks):
    scenarios = [Scenario(SeasonalTemperature(amplitude=a), Outages(9, 200), 20) for a in (0, 3, 9)]
    values = np.concatenate([drawn(scenario, 4) for scenario in scenarios]).round()
    values[-1], values[-2, 3] = np.nan_to_num(values[-1]), np.nan
    record = xr.DataArray(np.asarray(values.reshape(12, -1), order=order), dims=("cell", "day"))
    record = record.chunk(day=chunks) if chunks else record
    found = record.evmiss.blocks(dim="day", block=365, edges="keep").seasonal_exposure
    wanted = np.array([plain_seasonal_exposure(years) for years in values])
    assert 3 < np.isnan(wanted[:, 0]).sum() < 9
    np.testing.assert_allclose(found.transpose("cell", "block"), wanted, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"largest": 3}, {"shape": 0}, {"extreme": "min"}])
def test_lost_seasons_are_cautioned_and_scattered_gaps_are_not(options):
    def share(scenario):
        fit = fit_records(drawn(scenario), interval=None, **options)
        return (fit.cautions & GAPS_SUSPECT > 0).mean()

    assert share(Scenario(SeasonalTemperature(), Outages(182, 183), 30)) >= 0.75
    assert share(Scenario(SeasonalTemperature(), scattered, 30)) <= 0.03


def test_lost_summers_are_cautioned_in_a_fit_to_peaks():
    fit = fit_records(drawn(SCENARIOS["summer_outages"]), interval=None, peaks_per_year=4)
    assert (fit.cautions & GAPS_SUSPECT > 0).mean() >= 0.9


def test_gaps_that_cost_nothing_are_cautioned_though_there_is_no_season():
    rng = np.random.default_rng(0)
    weeks = rng.gumbel(size=(20, 60, 52)).repeat(7, axis=2)
    is_sampled = (rng.random(weeks.shape) < 0.3) | (np.arange(60) % 2 == 0)[:, None]
    fit = fit_records(np.where(is_sampled, weeks, np.nan), interval=None)
    assert (fit.cautions & GAPS_SUSPECT > 0).mean() >= 0.5


def test_every_route_gives_the_same_cautions():
    values = drawn(Scenario(SeasonalTemperature(), Outages(20, 120), 30), 40)
    record = xr.DataArray(values.reshape(40, -1), dims=("cell", "day"))
    blocks = {"dim": "day", "block": 365}
    eager = quietly(record.evmiss.fit, interval=None, **blocks)
    assert 5 < (eager.cautions & GAPS_SUSPECT > 0).sum() < 35
    lazy = record.chunk(cell=7, day=999).evmiss.fit(interval=None, **blocks)
    for fit in (
        quietly(lazy.compute),
        quietly(record.evmiss.blocks(**blocks).evmiss.fit, interval=None),
        quietly(eager.evmiss.fit, interval=None),
    ):
        np.testing.assert_array_equal(fit.cautions, eager.cautions)


def test_outages_that_miss_the_season_are_seldom_cautioned():
    assert caution_rates.rates(drawn(SCENARIOS["winter_outages"]))["cautioned"] <= 5


def test_heat_records_that_real_outages_mislead_are_cautioned(data):
    rng, heat = np.random.default_rng(0), xr.load_dataset(data / "stations/ahccd_1950-2013.nc")
    complete = caution_rates.runs_of_years(caution_rates.complete_years(heat.tasmax), rng, 200)
    is_missing = caution_rates.real_outages(real_gaps.read_patterns(data), rng, complete.shape)
    rates = caution_rates.rates(np.where(is_missing, np.nan, complete))
    assert rates["misled"] > 40
    assert rates["cautioned if misled"] >= 90
