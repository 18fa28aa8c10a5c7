"""A fit doubts the extremes that its other blocks or its neighbours make incredible."""

import numpy as np
import pytest
import xarray as xr
from samples import fitted, gappy_maxima, nothing_computed, quietly, table_of
from scipy.stats import genextreme

from xevmiss.core import flags
from xevmiss.model import outliers


def maxima_of(xi=0.0, shape=(60,), seed=0):
    return genextreme.rvs(-xi, 40, 8, shape, random_state=seed)


def marked(fit):
    """The mark of each marked block of one series, by its position."""
    marks = fit.block_caution.values
    assert bool(fit.cautions & flags.FAR_OUTSIDE) == bool(((marks > 0) & (marks < 5)).any())
    return {int(k): int(marks[k]) for k in np.flatnonzero(marks)}


ABOVE, BELOW = flags.ABOVE_OTHER_BLOCKS, flags.BELOW_OTHER_BLOCKS
FAULTS = {
    "a spike": ({7: 130}, ABOVE),
    "a spike that would hide another": ({7: 130, 30: 4000}, ABOVE),
    "a code": ({7: 1e30}, ABOVE),
    "a dead gauge": ({7: 0}, BELOW),
    "a gauge dead for years": (dict.fromkeys(range(20, 26), 0), BELOW),
    "other units": ({k: 300 + 7 * k for k in range(45, 60)}, ABOVE),
}


@pytest.mark.parametrize("extreme", ["max", "min"])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_wrong_blocks_and_no_others_are_marked(fault, extreme):
    changes, mark = FAULTS[fault]
    maxima, sign = maxima_of(-0.2), 1 if extreme == "max" else -1
    assert not marked(fitted(table_of(sign * maxima, extreme=extreme)))
    maxima[list(changes)] = list(changes.values())
    fit = fitted(table_of(sign * maxima, extreme=extreme), interval=None)
    assert marked(fit) == dict.fromkeys(changes, mark if sign > 0 else ABOVE + BELOW - mark)


@pytest.mark.parametrize(
    "options",
    [{"method": "naive"}, {"shape": 0}, {"shape_prior": "geophysical"}, {"floor": 25}]
    + [
        pytest.param(options, marks=pytest.mark.slow)
        for options in ({"covariates": "year"}, {"estimator": "lmoments"})
    ],
)
def test_every_model_checks_its_extremes(options):
    maxima = maxima_of(-0.2)
    maxima[7] = 130
    assert marked(fitted(table_of(maxima), interval=None, **options)) == {7: ABOVE}


def test_a_year_that_missed_its_season_or_reached_the_floor_is_no_outlier():
    maxima, exposure = maxima_of(-0.2), np.ones(60)
    maxima[7] = 0
    assert marked(fitted(table_of(maxima))) == {7: BELOW}
    assert not marked(fitted(table_of(maxima), floor=0))
    exposure[7] = 0.5
    assert not marked(fitted(table_of(maxima, exposure)))
    maxima[7] = 130
    assert marked(fitted(table_of(maxima, exposure))) == {7: ABOVE}


@pytest.mark.parametrize(("xi", "n"), [(-0.3, 80), (0.0, 15), (0.0, 50), (0.2, 30)])
@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_sound_records_are_seldom_doubted_even_if_coarsely_rounded(xi, n, unit):
    maxima, exposure = gappy_maxima(4, (2000, n), xi=xi, sigma=1.0)
    fit = fitted(table_of(unit * np.round(maxima / unit), exposure), interval=None)
    assert (fit.cautions & flags.FAR_OUTSIDE > 0).mean() < 0.006


@pytest.mark.parametrize(("side", "beyond"), [(1, [90]), (1, [80, 300]), (-1, [12])])
def test_the_chance_of_a_break_is_that_of_a_dense_integral(side, beyond, monkeypatch):
    others = maxima_of(-0.2, 40, seed=3)
    found, log_chances = [], outliers.log_chances

    def record(breaks, *rest):
        chances = log_chances(breaks, *rest)
        found.extend(chances[(breaks.side == side) & (breaks.n_beyond == len(beyond))])
        return chances

    monkeypatch.setattr(outliers, "log_chances", record)
    monkeypatch.setattr(outliers, "LEAST_SURPRISE", 0)
    fitted(table_of(np.r_[others, beyond]), interval=None)

    axes = np.linspace(33, 47, 30), np.geomspace(4, 16, 30), np.linspace(-0.9, 0.6, 40)
    mu, sigma, xi = np.meshgrid(*axes)
    gev = genextreme(-xi, mu, sigma)
    weight = np.exp(sum(gev.logpdf(x) for x in others) - 0.5 * (xi / outliers.SHAPE_SD) ** 2)
    tail, inner = (gev.sf, others.max()) if side > 0 else (gev.cdf, others.min())
    outer, given = (np.sum(weight * tail(x) ** len(beyond)) for x in (beyond[0], inner))
    assert found == [pytest.approx(np.log(outer / given), abs=0.4)]


def heat_network(n=12):
    """Stations that share their summers. In the hottest, all are well above their other years."""
    rng = np.random.default_rng(5)
    shared = genextreme.rvs(0.2, 38, 2, 70, random_state=rng)
    shared[30] = shared.max() + 2
    maxima = shared + rng.normal(0, 0.6, (n, 70)) + rng.normal(0, 2, (n, 1))
    places = {"lat": ("cell", rng.uniform(34, 37, n)), "lon": ("cell", rng.uniform(-99, -95, n))}
    return table_of(maxima).assign_coords(places)


def test_neighbours_expose_a_value_that_the_other_years_allow():
    table = heat_network()
    assert not fitted(table).cautions.any()
    own = table.block_extreme.isel(cell=3)
    own[int(own.argsort()[20])] = own.max() + 2.5
    assert not fitted(table.drop_vars(["lat", "lon"])).cautions.any()
    fit = fitted(table)
    assert (fit.cautions == flags.FAR_OUTSIDE * (np.arange(12) == 3)).all()
    assert marked(fit.isel(cell=3)) == {int(own.argmax("block")): flags.ABOVE_NEIGHBOURS}

    with nothing_computed():
        lazy = fitted(table.isel(cell=slice(None, None, -1)).chunk(cell=5))
    names = ["cautions", "block_caution"]
    xr.testing.assert_equal(
        quietly(lambda: lazy[names]).isel(cell=slice(None, None, -1)), fit[names]
    )


@pytest.mark.parametrize("chunks", [None, {"cell": 5, "model": 1}])
def test_each_models_network_is_checked_apart(chunks):
    sound = heat_network()
    wrong = sound.copy(deep=True)
    own = wrong.block_extreme.isel(cell=3)
    own[int(own.argsort()[20])] = own.max() + 2.5
    both = xr.concat([sound, wrong], "model", data_vars="all").transpose("cell", ...)
    fit = quietly((both.chunk(chunks) if chunks else both).evmiss.fit, interval=None)
    assert fit.evmiss.caution_table()[["model", "cell"]].values.tolist() == [[1, 3]]
