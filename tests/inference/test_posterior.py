"""The posterior of every model, against a dense grid."""

import json
from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense_posterior import Grid, box_around, errors, intensity, log_rate, of_maxima
from numpy.testing import assert_allclose
from samples import gappy_maxima, table_of
from scipy import stats

import xevmiss
from xevmiss.core.flags import NO_MAXIMUM, POOR_INTEGRATION
from xevmiss.inference import intervals, posterior
from xevmiss.inference.options import DEFAULT_SHAPE_PRIOR
from xevmiss.pipeline import refit

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
TOLERANCE = np.array([0.02, 0.05, 0.02])
ANSWERS = ["return_level_lower", "return_level_upper", "predictive_level"]
Grid = partial(Grid, shape_prior=DEFAULT_SHAPE_PRIOR)


def fitted(table, period=100, **options):
    return table.evmiss.fit(interval="posterior", return_periods=period, **options)


def assert_agrees(fit, wanted):
    assert (errors(fit, wanted) < TOLERANCE).all(), errors(fit, wanted)
    assert not fit.cautions & POOR_INTEGRATION


def assert_limits(found, name, wanted):
    limits = [found[f"{name}_{end}"].item() for end in ("lower", "upper")]
    assert_allclose(limits, wanted, atol=0.025 * np.ptp(wanted))


def test_port_pirie(data, reference):
    wanted = json.loads((reference / "extensions.json").read_text())["portpirie_posterior"][
        "values"
    ]
    levels = pd.read_csv(data / "case_studies/portpirie.csv").iloc[:, -1].to_numpy()
    fit = fitted(xevmiss.from_blocks(levels, blocks_per_year=1), shape_prior=(0, 0.3))
    names = ("level_100_2.5%", "level_100_97.5%", "predictive_level_100")
    assert_agrees(fit, np.array([wanted[name] for name in names]))
    assert_limits(fit.evmiss.confint(), "xi", [wanted["xi_2.5%"], wanted["xi_97.5%"]])


@pytest.mark.parametrize(("n", "xi", "per_year"), [(12, 0.1, 1), (25, -0.3, 1), (40, 0.3, 4)])
def test_records_with_gaps(n, xi, per_year):
    x, r = gappy_maxima(n, (n,), xi=xi)
    table, grid = (
        table_of(x, r, blocks_per_year=per_year),
        Grid(partial(of_maxima, x, r), box_around(x), 64),
    )
    fit = fitted(table)
    assert_agrees(fit, grid.answers(100, per_year=per_year))
    for name in ("mu", "sigma", "xi"):
        assert fit[name] == table.evmiss.fit()[name]
        assert_limits(fit.evmiss.confint(), name, grid.limits(getattr(grid, name)))
    value = np.sort(x)[-2]
    rarity, chances = fit.evmiss.return_period(value), grid.chances(value, per_year=per_year)
    assert_allclose(rarity.predictive_period, 1 / (grid.weight @ chances), rtol=0.01)
    assert_allclose([rarity.period_upper, rarity.period_lower], 1 / grid.limits(chances), rtol=0.05)
    back = fit.evmiss.return_period(fit.predictive_level.item())
    assert_allclose(back.predictive_period, 100, rtol=0.01)


def test_a_cell_with_no_maximum_has_a_posterior():
    x = np.minimum(gappy_maxima(0, (20,))[0], 11.5)
    fit = fitted(table_of(x))
    assert fit.status == NO_MAXIMUM
    assert_agrees(fit, Grid(partial(of_maxima, x, 1), box_around(x), 110).answers(100))


def test_the_geophysical_prior_and_a_fixed_shape():
    x, r = gappy_maxima(1, (20,))

    def geophysical(mu, sigma, xi):
        return of_maxima(x, r, mu, sigma, xi) + stats.beta.logpdf(0.5 - xi, 6, 9)

    grid = Grid(geophysical, box_around(x), shape_prior=None)
    assert_agrees(fitted(table_of(x, r), shape_prior="geophysical"), grid.answers(100))
    grid = Grid(partial(of_maxima, x, r), [*box_around(x)[:2], (0.2, 0.2 + 1e-9)])
    fit = fitted(table_of(x, r), shape=0.2)
    assert_agrees(fit, grid.answers(100))
    assert_limits(fit.evmiss.confint(), "sigma", grid.limits(grid.sigma))
    assert fit.evmiss.confint().xi_upper.item() == pytest.approx(0.2)


def test_a_pooled_prior_takes_the_place_of_the_default():
    x, r = gappy_maxima(2, (15,))
    mean, precision = np.array([10, 0.6, 0.4]), np.array([[1, -2, 0], [-2, 30, 0], [0, 0, 25.0]])
    table = fitted(table_of(np.array([x, x]), r))
    table["prior_mean"] = "parameter", mean
    table["prior_precision"] = ("cell", "parameter", "other_parameter"), [precision, 0 * precision]

    def pooled(mu, sigma, xi):
        offset = np.stack(np.broadcast_arrays(mu, np.log(sigma), xi), axis=-1) - mean
        return of_maxima(x, r, mu, sigma, xi) - 0.5 * ((offset @ precision) * offset).sum(axis=-1)

    fit = refit(table)
    assert_agrees(fit.isel(cell=0), Grid(pooled, box_around(x), shape_prior=None).answers(100))
    assert_allclose(fit.predictive_level.isel(cell=1), fitted(table_of(x, r)).predictive_level)


def test_peaks_over_a_threshold():
    days = pd.date_range("2001", "2012-12-31")
    values = np.random.default_rng(0).exponential(5, len(days))
    fit = fitted(xr.DataArray(values, {"time": days}), threshold=25, separation=0)

    def likelihood(*gev):
        return of_maxima(values[values > 25], 1e-300, *gev) - 12 * intensity(25, *gev)

    assert_agrees(fit, Grid(likelihood, [(20, 45), (0, 3.5), (-1, 1.5)], 80).answers(100))


def test_bounds():
    x = gappy_maxima(3, (20,))[0]
    lower, upper = np.full((2, 62), np.nan)
    upper[:41], lower[40:42] = [*[19.0] * 40, 24.0], 19.0
    table = xevmiss.from_blocks(np.append(np.full(42, np.nan), x), lower=lower, upper=upper)

    def likelihood(*gev):
        below, top = (np.exp(-intensity(z, *gev)) for z in (19.0, 24.0))
        with np.errstate(divide="ignore"):
            return of_maxima(x, 1, *gev) + 40 * np.log(below) + np.log((top - below) * (1 - below))

    assert_agrees(fitted(table), Grid(likelihood, box_around(x)).answers(100))


def test_minima_with_a_floor():
    lows = np.maximum(13 - gappy_maxima(4, (30,), xi=-0.2)[0], 0)

    def likelihood(*gev):
        with np.errstate(divide="ignore"):
            dry = np.log(-np.expm1(-intensity(0, *gev)))
        return of_maxima(-lows[lows > 0], 1, *gev) + (lows == 0).sum() * dry

    fit = fitted(table_of(lows, extreme="min"), [3, 100], floor=0)
    wanted = -Grid(likelihood, box_around(-lows)).answers(3)[[1, 0, 2]]
    assert (lows == 0).any()
    assert_agrees(fit.sel(return_period=3), wanted)
    assert (
        fit[["return_level_lower", "predictive_level"]].sel(return_period=100).to_array() == 0
    ).all()


def test_lows_that_crowd_their_floor_have_a_posterior_below_a_shape_of_minus_one():
    lows = np.maximum(np.random.default_rng(0).weibull(0.8, 150) - 0.06, 0)

    def likelihood(*gev):
        with np.errstate(divide="ignore"):
            dry = np.log(-np.expm1(-intensity(0, *gev)))
        return of_maxima(-lows[lows > 0], 1, *gev) + (lows == 0).sum() * dry

    found = fitted(table_of(lows, extreme="min"), 3, floor=0).evmiss.confint()
    grid = Grid(likelihood, [(-1.4, -0.4), (-0.8, 0.6), (-1.8, -0.5)], 70)
    assert found.xi_lower < -1
    assert not found.cautions & POOR_INTEGRATION
    assert_limits(found, "xi", grid.limits(grid.xi))


def test_a_trend_and_an_attribution():
    t, (x, r) = (np.arange(25) - 24) / 25, gappy_maxima(5, (25,), xi=0.05)
    x = x + 2 * t
    fit = fitted(table_of(x, r), covariates={"t": xr.DataArray(t, {"year": 1951 + np.arange(25)})})

    def likelihood(mu, sigma, xi, slope):  # With mu in the middle of the record
        moved = (x[i] - slope * (t[i] + 0.5) for i in range(25))
        return sum(
            log_rate(z, mu, sigma, xi) - e * intensity(z, mu, sigma, xi)
            for z, e in zip(moved, r, strict=True)
        )

    grid = Grid(likelihood, [(5, 13), (-0.7, 2), (-1, 1.2), (-8, 12)], 32)
    slope = grid.slopes[0]
    assert_agrees(fit, grid.answers(100, 0.5 * slope))
    assert_agrees(fit.evmiss.return_level(20, at=-0.9), grid.answers(20, -0.4 * slope))
    found = fit.evmiss.probability_ratio(12.0, reference=-0.9)
    assert_limits(found, "intensity_change", grid.limits(0.9 * slope))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(grid.chances(12.0, 0.5 * slope) / grid.chances(12.0, -0.4 * slope))
    assert_allclose([found.ratio_lower, found.ratio_upper], grid.limits(ratios), rtol=0.06)


def test_with_twenty_three_parameters_a_long_record_is_near_its_normal_limit():
    rng, years = np.random.default_rng(6), {"year": 1951 + np.arange(600)}
    covariates = {f"c{k}": xr.DataArray(rng.normal(size=600), years) for k in range(10)}
    table = table_of(gappy_maxima(6, (600,), 0)[0])
    fit = fitted(table, covariates=covariates, trend="location_scale")
    assert not fit.cautions & POOR_INTEGRATION
    found, normal = fit.evmiss.confint(), fit.evmiss.confint(interval="delta")
    for name in fit["parameter"].values[3:]:
        for end in ("lower", "upper"):
            assert abs(found[f"{name}_{end}"] - normal[f"{name}_{end}"]) < 0.4 * fit[f"{name}_se"]


def test_answers_depend_on_no_chunks_neighbours_units_or_other_questions(tmp_path):
    x, r = gappy_maxima(7, (9, 14), xi=0.2)
    x[0] = np.nan
    fit = fitted(table_of(x, r), [10, 1000])
    wanted = fit[ANSWERS].to_array()
    assert wanted.isel(cell=0).isnull().all()
    lazy = fitted(table_of(x, r).chunk(cell=2), [10, 1000])
    assert lazy.predictive_level.chunks
    with dask.config.set(scheduler="sync"):
        xr.testing.assert_equal(lazy[ANSWERS].to_array(), wanted)
    alone = fitted(table_of(x[4], r[4]), 1000)[ANSWERS].to_array()
    assert_allclose(alone, wanted.isel(cell=4, return_period=[1]), rtol=1e-12)
    rescaled = fitted(table_of(273 - 1e-3 * x, r, extreme="min"), [10, 1000])[ANSWERS].to_array()
    assert_allclose((273 - rescaled[[1, 0, 2]]) * 1e3, wanted, rtol=1e-6)
    table_of(x, r).evmiss.fit().to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", chunks={"cell": 4}) as saved:
        asked = saved.evmiss.return_level([10, 1000], interval="posterior")
        assert_allclose(asked[ANSWERS].to_array(), wanted, rtol=1e-12)


def test_an_answer_that_is_not_settled_is_cautioned(monkeypatch):
    fit = table_of(*gappy_maxima(8, (20,))).evmiss.fit()
    assert not fit.evmiss.return_level(interval="posterior", confidence=0.9999).cautions
    monkeypatch.setattr(posterior, "ROUNDS", posterior.ROUNDS[:1])
    with pytest.warns(xevmiss.EvmissWarning, match="poor_integration"):
        found = fit.evmiss.return_level(interval="posterior", confidence=0.9999)
    assert found.cautions & POOR_INTEGRATION


def test_very_heavy_tails_are_settled():
    fit = fitted(table_of(*gappy_maxima(12, (12, 80), xi=1.4)))
    assert not (fit.cautions & POOR_INTEGRATION).any()
    assert np.isfinite(fit[ANSWERS].to_array()).all()


def test_ties_that_leave_no_proper_posterior_are_cautioned():
    assert fitted(table_of(np.array([0.0] * 12 + [1, 2, 7]))).cautions & POOR_INTEGRATION


def test_draws_follow_the_posterior():
    x, r = gappy_maxima(9, (2, 25))
    fit = table_of(-x, r, extreme="min").assign_coords(cell=["a", "b"]).evmiss.fit()
    draws = fit.evmiss.posterior(n_draws=4000, cell="b")
    assert draws.mu.sizes == {"chain": 1, "draw": 4000}
    grid = Grid(partial(of_maxima, x[1], r[1]), box_around(x[1]))
    found = np.array([-draws.mu[0], draws.sigma[0], draws.xi[0]])
    wanted = np.array([grid.mu, grid.sigma, grid.xi])
    covariance = np.cov(wanted, aweights=grid.weight)
    spread = np.sqrt(np.diag(covariance))
    assert_allclose((found.mean(axis=1) - wanted @ grid.weight) / spread, 0, atol=0.05)
    assert_allclose((np.cov(found) - covariance) / np.outer(spread, spread), 0, atol=0.08)
    both = fit.chunk(cell=1).evmiss.posterior(n_draws=4000)
    assert both.mu.chunks
    xr.testing.assert_equal(both.sel(cell="b"), draws)
    assert abs(np.corrcoef(both.xi[0].T)[0, 1]) < 0.06
    assert (fit.evmiss.posterior(n_draws=4000, seed=1, cell="b").xi != draws.xi).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws():
    arviz = pytest.importorskip("arviz")
    draws = table_of(*gappy_maxima(10)).evmiss.fit().evmiss.posterior(n_draws=10_000)
    assert (arviz.ess(draws).to_array() > 8000).all()
    assert arviz.summary(draws, kind="stats").index.tolist() == ["mu", "sigma", "xi"]


def test_a_bootstrap_gives_the_same_with_little_memory(monkeypatch):
    fit = table_of(*gappy_maxima(11, (2, 11))).evmiss.fit(interval=None)
    wanted = fit.evmiss.return_level(interval="bootstrap", n_bootstrap=50)
    monkeypatch.setattr(intervals, "MOST_DRAWS_HELD", 100)
    xr.testing.assert_equal(fit.evmiss.return_level(interval="bootstrap", n_bootstrap=50), wanted)
