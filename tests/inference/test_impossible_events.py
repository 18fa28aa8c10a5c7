"""An event beyond the fitted end points to the posterior, which has a finite answer."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from dense_posterior import Grid, of_maxima
from numpy.testing import assert_allclose
from samples import gappy_maxima, quietly, table_of

import xevmiss
from xevmiss.cli import main
from xevmiss.core.flags import IMPOSSIBLE_EVENT
from xevmiss.inference.options import DEFAULT_SHAPE_PRIOR
from xevmiss.inference.rarity import sentence

pytestmark = pytest.mark.filterwarnings("error::xevmiss.EvmissWarning")
YEARS = np.arange(1951, 2001)
WARMING = xr.DataArray(np.linspace(0, 1, len(YEARS)), {"year": YEARS})
CLIMATES = {"at": {"warming": 1.0}, "reference": {"warming": 0.0}}
LIFE = {"years": (2030, 2049), "covariates": {"warming": 1.0}}
REMEDY = "interval='posterior'"


def heat(shape=(50,), sign=1):
    x, r = gappy_maxima(0, shape, mu=30.0, sigma=1.5, xi=-0.25)
    x = x + 2 * WARMING.values
    table = table_of(sign * x, r, extreme="max" if sign > 0 else "min")
    return x, r, quietly(table.evmiss.fit, covariates={"warming": WARMING})


@pytest.fixture(scope="module")
def fit():
    return heat()[2]


def end_of(fit):
    return (fit.mu - fit.sigma / fit.xi).item()


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_predictive_ratio_against_a_dense_grid(sign):
    x, r, fit = heat(sign=sign)
    value = x.max() - 0.2

    def log_likelihood(mu, sigma, xi, slope):
        pairs = zip(x, r, WARMING.values, strict=True)
        return sum(of_maxima([one], own, mu + slope * w, sigma, xi) for one, own, w in pairs)

    box = [(28, 32), (-0.3, 1.2), (-0.9, 0.5), (-2, 6)]
    grid = Grid(log_likelihood, box, 28, DEFAULT_SHAPE_PRIOR)
    now, then = (grid.weight @ grid.chances(value, grid.slopes[0] * w) for w in (1, 0))
    answer = fit.evmiss.probability_ratio(sign * value, interval="posterior", **CLIMATES)
    assert_allclose(answer.predictive_reference_period, 1 / then, rtol=0.05)
    assert_allclose(answer.predictive_ratio, now / then, rtol=0.05)
    assert "and the predictive ratio is" in answer.attrs["summary"]


@pytest.mark.parametrize("interval", ["profile", "delta", None])
def test_every_answer_points_to_the_posterior(fit, interval):
    questions = [
        (fit.evmiss.return_period, end_of(fit) + 3, {}),
        (fit.evmiss.probability_ratio, end_of(fit) + 3, CLIMATES),
        (fit.evmiss.probability_ratio, end_of(fit) - 0.3, CLIMATES),  # Only in the reference
        (fit.evmiss.risk, end_of(fit) + 3, LIFE),
    ]
    for ask, value, options in questions:
        with pytest.warns(xevmiss.EvmissWarning, match=REMEDY):
            answer = ask(value, interval=interval, **options)
        assert answer.cautions & IMPOSSIBLE_EVENT
        assert REMEDY in answer.attrs["summary"]
        assert "infinity to infinity" not in answer.attrs["summary"]


def test_the_posterior_is_a_way_on(fit):
    value = end_of(fit) + 3
    answers = {
        "predictive_period": fit.evmiss.return_period(value, interval="posterior"),
        "predictive_ratio": fit.evmiss.probability_ratio(value, interval="posterior", **CLIMATES),
        "predictive_risk": fit.evmiss.risk(value, **LIFE),
    }
    for name, answer in answers.items():
        assert 0 < answer[name] < 1e6
        assert not answer.cautions & IMPOSSIBLE_EVENT
        assert "quote the posterior's predictive answer" in answer.attrs["summary"]
        assert "infinity to infinity" not in answer.attrs["summary"]


def test_a_possible_event_does_not(fit):
    answer = fit.evmiss.probability_ratio(33, **CLIMATES)
    assert not answer.cautions & IMPOSSIBLE_EVENT
    assert "posterior" not in answer.attrs["summary"]
    assert "predictive_ratio" not in answer


def test_a_value_beyond_the_floor_does_not():
    lows = np.maximum(12 - gappy_maxima(1, xi=0.0)[0], 0)
    fit = quietly(table_of(lows, extreme="min").evmiss.fit, floor=0)
    for interval in ("profile", "posterior"):
        answer = fit.evmiss.return_period(-1.0, interval=interval)
        assert answer.period == np.inf
        assert not answer.cautions & IMPOSSIBLE_EVENT
        assert "posterior" not in answer.attrs["summary"]


def test_a_lazy_grid_marks_the_same_cells():
    fit = heat((6, 50))[2]
    with pytest.warns(xevmiss.EvmissWarning, match=r"In \d of 6 cells the fit calls"):
        eager = fit.evmiss.probability_ratio(35.5, **CLIMATES)
    is_impossible = np.isinf(eager.period) | np.isinf(eager.reference_period)
    assert 0 < is_impossible.sum() < 6
    lazy = fit.chunk(cell=4).evmiss.probability_ratio(35.5, **CLIMATES)
    for answer in (eager, lazy):
        assert ((answer.cautions & IMPOSSIBLE_EVENT > 0) == is_impossible).all()
    ratios = [
        each.evmiss.probability_ratio(35.5, interval="posterior", **CLIMATES).predictive_ratio
        for each in (fit, fit.chunk(cell=4))
    ]
    assert ratios[1].chunks
    assert np.isfinite(ratios[0]).all()
    assert_allclose(*ratios)


@pytest.mark.parametrize(
    ("now", "then", "words"),
    [
        (100, 900, "the predictive ratio is 9."),
        (100, 1e9, "the predictive ratio is over 100,000."),
        (np.inf, 100, "the predictive ratio is under 1e-05."),
        (1e8, 1e9, "too rare in both climates"),
    ],
)
def test_no_digits_are_quoted_from_a_period_of_over_ten_million_years(fit, now, then, words):
    answer = fit.evmiss.probability_ratio(33, interval="posterior", **CLIMATES)
    answer.predictive_period[...], answer.predictive_reference_period[...] = now, then
    assert words in sentence(answer)


def test_the_shell_names_the_flag_and_then_gives_the_ratio(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    words = ["rarity", str(tmp_path / "fit.nc"), "--value", str(end_of(fit) + 3)]
    words += ["--reference", "warming=0"]
    with warnings.catch_warnings(action="default"):
        shown = " ".join(CliRunner().invoke(main, words).stdout.split())
    assert "Give --interval posterior" in shown
    assert REMEDY not in shown
    words += ["--interval", "posterior", "-o", str(tmp_path / "table.csv")]
    assert "predictive ratio is" in " ".join(CliRunner().invoke(main, words).stdout.split())
    row = pd.read_csv(tmp_path / "table.csv").iloc[0]
    assert_allclose(row.predictive_ratio, row.predictive_reference_period / row.predictive_period)


def test_a_map_names_the_result_that_is_finite():
    fit = heat((6, 50))[2].assign_coords(lon=("cell", np.arange(6.0)), lat=("cell", np.arange(6.0)))
    plain = quietly(fit.evmiss.probability_ratio, 35.5, **CLIMATES)
    posterior = fit.evmiss.probability_ratio(35.5, interval="posterior", **CLIMATES)
    for result in (plain, plain.ratio, posterior, posterior.predictive_ratio):
        legend = fit.evmiss.plot.map(result).get_legend()
        labels = " ".join(text.get_text() for text in legend.texts) if legend else ""
        is_pointed = f"map predictive_ratio, from {REMEDY}" in " ".join(labels.split())
        assert is_pointed == (getattr(result, "name", "") != "predictive_ratio")
        plt.close()


def test_the_heatwave_of_2021(data):
    record = pd.read_csv(data / "case_studies/pacific_northwest_heat.csv", index_col="year")
    txx, warming = (record[name].to_xarray() for name in record)

    def fit_until(year):
        table = xevmiss.from_blocks(txx.sel(year=slice(year)), dim="year")
        return quietly(table.evmiss.fit, covariates={"warming": warming}, at={"warming": 0})

    whole = fit_until(2021)
    assert whole.mu == pytest.approx(29.28, abs=0.005)
    found = [whole[name].item() for name in ("sigma", "xi", "mu_slope_warming")]
    assert_allclose(found, [1.702, -0.134, 2.592], atol=0.0005)

    event, now = txx.sel(year=2021).item(), warming.sel(year=2021).item()
    asked = {"at": now, "reference": now - 1.2, "interval": "posterior"}
    answer = whole.evmiss.probability_ratio(event, **asked)
    assert answer.ratio == pytest.approx(2100, abs=50)
    assert answer.predictive_ratio == pytest.approx(9, abs=0.5)
    answer = fit_until(2020).evmiss.probability_ratio(event, **asked)
    assert answer.period_lower == np.inf
    assert answer.predictive_period == pytest.approx(170_000, rel=0.1)
