"""The simulated records have the distributions and the gaps that they claim."""

import numpy as np
import pytest
from scipy import stats

from xevmiss.study.simulation import (
    HOTTEST_DAY,
    SCENARIOS,
    Independent,
    MaxAutoregressive,
    SeasonalTemperature,
    penultimate_gev,
    scattered,
)


def missing_in(name, n=200):
    complete, gappy = SCENARIOS[name].draw(np.random.default_rng(0), n)
    is_missing = np.isnan(gappy)
    np.testing.assert_array_equal(gappy[~is_missing], complete[~is_missing])
    return is_missing


@pytest.mark.parametrize("name", [name for name in SCENARIOS if not name.startswith(("w", "h"))])
def test_block_maxima_have_the_stated_quantiles(name):
    process = SCENARIOS[name].process
    maxima = process.draw(np.random.default_rng(1), 500, 50).max(axis=-1)
    for p in (0.1, 0.5, 0.99):
        share = np.mean(maxima <= process.maximum_quantile(p))
        assert share == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / maxima.size))


def test_max_autoregression_follows_its_recursion():
    values = MaxAutoregressive(0.5).draw(np.random.default_rng(2), 2000, 2).reshape(2000, -1)
    for step in (0, -1):
        assert stats.kstest(values[:, step], "expon").pvalue > 0.001
    frechet = -1 / np.log(-np.expm1(-values))
    ratio = frechet[:, 1:] / frechet[:, :-1]
    assert ratio.min() == pytest.approx(0.5)
    # The decayed value wins over the shock with probability 1 - theta.
    assert np.isclose(ratio, 0.5).mean() == pytest.approx(0.5, abs=0.01)


def test_temperatures_have_their_season_spread_and_memory():
    values = SeasonalTemperature().draw(np.random.default_rng(3), 200, 20)
    cycle = values.mean(axis=(0, 1))
    anomaly = (values - cycle).reshape(200, -1)
    assert (cycle[HOTTEST_DAY], cycle.min()) == pytest.approx((24, 4), abs=0.25)
    assert anomaly.std() == pytest.approx(4, rel=0.01)
    assert np.mean(anomaly[:, 1:] * anomaly[:, :-1]) / 16 == pytest.approx(0.75, abs=0.015)


def test_without_memory_the_maximum_is_a_product_of_days():
    level = SeasonalTemperature(correlation=0.0).maximum_quantile(0.99)
    cycle = 14 + 10 * np.cos(2 * np.pi * (np.arange(365) - HOTTEST_DAY) / 365)
    assert stats.norm.cdf(level, cycle, 4).prod() == pytest.approx(0.99, abs=1e-8)


def test_penultimate_gev_matches_smiths_formulas():
    mu = stats.norm.ppf(np.exp(-1 / 90))
    sigma = np.exp(-1 / 90) / (90 * stats.norm.pdf(mu))
    xi = mu * sigma + 1 / 90 - 1
    assert penultimate_gev(Independent("norm")) == pytest.approx((mu, sigma, xi), abs=1e-5)


def test_the_papers_gaps_are_one_to_eighteen_values_anywhere():
    is_missing = scattered(np.random.default_rng(4), (200, 50, 90))
    counts = np.bincount(is_missing.sum(axis=-1).ravel())
    assert (counts[0], len(counts)) == (0, 19)
    assert stats.chisquare(counts[1:]).pvalue > 0.001
    assert stats.chisquare(is_missing.sum(axis=(0, 1))).pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "shortest", "longest"),
    [("summer_outages", 30, 90), ("winter_outages", 30, 90), ("half_year_outages", 182, 183)],
)
def test_half_the_years_have_one_outage(name, shortest, longest):
    is_missing = missing_in(name)
    lengths = is_missing.sum(axis=-1)
    assert np.mean(lengths > 0) == pytest.approx(0.5, abs=0.03)
    assert (lengths[lengths > 0].min(), lengths.max()) == (shortest, longest)
    assert (is_missing & ~np.roll(is_missing, 1, axis=-1)).sum(axis=-1).max() == 1


def test_outages_keep_to_their_season():
    summer, winter = (missing_in(f"{s}_outages").any(axis=(0, 1)) for s in ("summer", "winter"))
    assert np.flatnonzero(summer).tolist() == list(range(136, 256))
    assert np.flatnonzero(winter).tolist() == [*range(74), *range(319, 365)]
