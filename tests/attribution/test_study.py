"""A whole study: what each source is asked, how it is rated and joined, and what is made of it."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.stats import genextreme

import xevmiss
from xevmiss import EvmissWarning
from xevmiss.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")

YEARS = np.arange(1901, 2021)
WARMING = xr.DataArray(1.2 * np.linspace(0, 1, len(YEARS)) ** 2, {"year": YEARS})
CLIMATES = {"at": {"warming": 1.2}, "reference": {"warming": 0.0}}
BARE = {"at": 1.2, "reference": 0.0}
ENDS = ("", "_lower", "_upper")
JOINED = ["observations", "models", "synthesis"]
GRID = {"lat": [50.0, 51.0], "lon": [-1.0, 0.0, 1.0]}


def heat(seed, mu=30.0, sigma=1.5, xi=-0.1, slope=1.5, **cells):
    shape = (*map(len, cells.values()), len(YEARS))
    values = genextreme.rvs(-xi, mu + slope * WARMING.values, sigma, shape, random_state=seed)
    return xr.DataArray(values, {**cells, "year": YEARS}, name="heat", attrs={"units": "degC"})


def rain(seed):
    values = genextreme.rvs(-0.1, 40, 10, len(YEARS), random_state=seed) * np.exp(0.1 * WARMING)
    return values.rename("rain").assign_attrs(units="mm")


def fit(maxima, warming=WARMING, **options):
    options = {"covariates": {"warming": warming}, "interval": None} | options
    extreme = options.pop("extreme", "max")
    return xevmiss.from_blocks(maxima, dim="year", extreme=extreme).evmiss.fit(**options)


def converted(maxima, units, factor=1.0, offset=0.0):
    return (factor * maxima + offset).assign_attrs(units=units)


def numbers(data, name):
    return np.array([data[name + end].values for end in ENDS]).T


@pytest.fixture(scope="module")
def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvmissWarning)
        return {
            "gauge": fit(heat(0)),
            "warm": fit(heat(1, mu=34)),
            "cold": fit(heat(2, mu=25, slope=2.2)),
            "wide": fit(heat(3, sigma=4)),
        }


def run(fits, names=("warm", "cold", "wide"), value=35.0, **options):
    models = {name: fits[name] for name in names}
    return xevmiss.attribute({"gauge": fits["gauge"]}, models, value=value, **CLIMATES | options)


@pytest.fixture(scope="module")
def study(fits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvmissWarning)
        return run(fits, future={"warming": 2.0})


def test_each_model_is_asked_at_the_observed_rarity(fits, study):
    assert study.source.values.tolist() == [*fits, *JOINED]
    period = fits["gauge"].evmiss.return_period(35, at=1.2).period.item()
    for name, own in fits.items():
        now = own.mu + own.mu_slope_warming * (1.2 - own.at_warming)
        level = genextreme.isf(1 / period, -own.xi, now, own.sigma)
        row = study.sel(source=name)
        assert row.value.item() == pytest.approx(level)
        right = own.evmiss.probability_ratio(float(level), **CLIMATES)
        for result in ("ratio", "intensity_change", "period", "reference_period"):
            np.testing.assert_allclose(numbers(row, result), numbers(right, result), rtol=1e-5)


def test_a_bad_model_stays_in_the_table_and_out_of_the_synthesis(study):
    wide = study.sel(source="wide")
    assert (wide.rating, wide.reason) == ("bad", "bad scale")
    assert np.isfinite(wide.ratio)
    for name, scale in (("ratio", "log"), ("intensity_change", "linear")):
        rows = numbers(study, name)
        np.testing.assert_allclose(rows[-3:], xevmiss.synthesis(rows[:1], rows[1:3], scale))


@pytest.mark.slow
def test_the_worse_parameter_rates_a_model(fits):
    models = {
        f"m{k}": fit(heat(k, sigma=1.5 + 0.12 * k, xi=-0.1 + 0.25 * (k % 3))) for k in range(8)
    }
    study = xevmiss.attribute({"gauge": fits["gauge"]}, models, 35, **CLIMATES)
    observed, right = fits["gauge"].evmiss.confint(), []
    for model in models.values():
        own, grades = model.evmiss.confint(), []
        for name in ("xi", "sigma"):
            low, high = observed[f"{name}_lower"], observed[f"{name}_upper"]
            overlaps = own[f"{name}_lower"] <= high and low <= own[f"{name}_upper"]
            grades.append(0 if low <= model[name] <= high else 1 if overlaps else 2)
        right.append(["good", "reasonable", "bad"][max(grades)])
    assert study.rating.sel(source=list(models)).values.tolist() == right
    assert set(right) == {"good", "reasonable", "bad"}


@pytest.mark.parametrize("units", [("K", 1, 273.15), ("degF", 1.8, 32)])
def test_units_change_no_rating_and_no_answer(fits, study, units):
    other = run({**fits, "warm": fit(converted(heat(1, mu=34), *units))}, future={"warming": 2})
    assert (other.rating == study.rating).all()
    for name in ("ratio", "intensity_change", "future_intensity_change", "sigma"):
        np.testing.assert_allclose(numbers(other, name), numbers(study, name), rtol=1e-3)
    assert other.value_units.sel(source="warm") == units[0]


def test_several_observations_set_the_rarity_together(fits):
    observed = {"a": fits["gauge"], "b": fit(converted(heat(5), "K", offset=273.15))}
    study = xevmiss.attribute(observed, {"warm": fits["warm"]}, 35, **CLIMATES)
    assert study.value.sel(source="b") == pytest.approx(308.15)
    periods = study.period.values
    assert periods[2] == pytest.approx(np.sqrt(periods[0] * periods[1]))
    by_name = xevmiss.attribute(observed, {}, {"a": 35, "b": 309}, **CLIMATES)
    assert by_name.value.values[:2].tolist() == [35, 309]


def test_a_covariate_on_another_baseline_changes_nothing(fits, study):
    with pytest.warns(EvmissWarning, match="'warm': .* another baseline"):
        other = run({**fits, "warm": fit(heat(1, mu=34), WARMING + 287)})
    np.testing.assert_allclose(numbers(other, "ratio"), numbers(study, "ratio"), rtol=1e-3)
    assert other.at_warming.sel(source="warm") == pytest.approx(288.2)


@pytest.mark.parametrize("climates", [CLIMATES, BARE])
def test_a_covariate_of_another_name_serves_if_it_follows_the_observed_one(fits, study, climates):
    model = fit(heat(1, mu=34), covariates={"gsat": WARMING + 287})
    with pytest.warns(EvmissWarning, match="'gsat' is taken as the observations' 'warming'"):
        other = run({**fits, "warm": model}, **climates)
    np.testing.assert_allclose(numbers(other, "ratio"), numbers(study, "ratio"), rtol=1e-3)


def test_a_covariate_in_other_units_is_asked_only_by_year():
    own = {
        "gauge": fit(heat(0), converted(WARMING, "degC")),
        "m": fit(heat(0), converted(WARMING, "degF", 1.8)),
    }
    with pytest.raises(ValueError, match=r"'m': Its warming is in 'degF'.*by its year"):
        run(own, ["m"])
    change = run(own, ["m"], at={"year": 2020}, reference={"year": 1901}).intensity_change
    assert change[1] == pytest.approx(change[0].item(), rel=1e-4)


def test_blocks_of_another_length_are_refused(fits):
    with pytest.raises(ValueError, match="'m': This fit has 12 blocks a year"):
        run({**fits, "m": fits["warm"].assign_attrs(blocks_per_year=12.0)}, ["m"])


def test_a_year_is_looked_up_in_each_series_and_the_default_is_the_observed_one(fits):
    observed = {"gauge": fit(heat(0).sel(year=slice(2000)))}
    model = fit(heat(1), covariates={"gmst": 2 * WARMING + 0.3})
    study = xevmiss.attribute(observed, {"fast": model}, 34, reference={"year": 1901})
    rise = 2 * WARMING.sel(year=2000).item()
    change = study.intensity_change.sel(source="fast")
    assert change == pytest.approx(rise * model.mu_slope_gmst.item())


def test_a_model_may_lack_a_covariate_that_is_held_still(fits):
    nino = WARMING.copy(data=np.random.default_rng(0).normal(size=len(YEARS)))
    both = {**fits, "gauge": fit(heat(0), covariates={"warming": WARMING, "nino": nino})}
    study = run(both, ["warm"], at={"warming": 1.2, "nino": 1}, future={"warming": 2})
    assert "By the model, with warming at 2, the event" in study.summary
    with pytest.raises(ValueError, match=r"'warm': .*no covariate 'nino'"):
        run(both, ["warm"], reference={"warming": 0, "nino": 0})


def test_each_source_may_have_its_own_climates(fits):
    at = {"gauge": {"warming": 1.2}, "warm": {"warming": 0.6}}
    change = run(fits, ["warm"], at=at).intensity_change.sel(source="warm")
    assert change == pytest.approx(0.6 * fits["warm"].mu_slope_warming.item())


def test_the_future_is_the_models_alone(fits, study):
    row, warm = study.sel(source="warm"), fits["warm"]
    right = warm.evmiss.probability_ratio(row.value.item(), at=2.0, reference=1.2)
    for name in ("ratio", "intensity_change"):
        np.testing.assert_allclose(numbers(row, f"future_{name}"), numbers(right, name), rtol=1e-3)
    rows = numbers(study, "future_ratio")
    assert np.isnan(rows[[0, -3]]).all()
    np.testing.assert_allclose(rows[-1], xevmiss.synthesis([], rows[1:3], "log").iloc[-1])


def test_a_proportional_trend_is_in_per_cent_whatever_the_units():
    observed = fit(rain(0), trend="proportional")
    model = fit(converted(rain(1), "kg m-2 s-1", 1 / 86_400), trend="proportional")
    study = xevmiss.attribute({"a": observed}, {"b": model}, 80, **CLIMATES, future={"warming": 2})
    assert study.intensity_change.units == "%"
    assert study.rating.sel(source="b") != "bad"
    for k, own in enumerate([observed, model]):
        slopes = numbers(
            own.merge(own.evmiss.confint().filter_by_attrs(long_name=lambda n: "limit" in str(n))),
            "relative_slope_warming",
        )
        np.testing.assert_allclose(
            numbers(study, "intensity_change")[k], 100 * np.expm1(1.2 * slopes), rtol=1e-3
        )
        assert study.dispersion[k] == pytest.approx((own.sigma / own.mu).item())
    future = numbers(study, "future_intensity_change")[1]
    np.testing.assert_allclose(future, 100 * np.expm1(0.8 * slopes), rtol=1e-3)
    rows = numbers(study, "intensity_change")
    np.testing.assert_allclose(rows[-3:], xevmiss.synthesis(rows[:1], rows[1:2], "percent"))


@pytest.mark.slow
def test_a_change_in_per_cent_holds_for_a_level_below_zero():
    noise = genextreme.rvs(0, 0, 1.2, len(YEARS), random_state=3)
    flow = ((10 - noise) * np.exp(-0.2 * WARMING)).rename("flow")
    low = fit(flow, trend="proportional", extreme="min", shape=0)
    study = xevmiss.attribute(
        {"a": low}, {"b": low}, 5, **CLIMATES, return_period=1e5, future={"warming": 2.4}
    )
    assert study.value[1] < 0
    changes = numbers(study, "intensity_change")
    assert changes[0, 0] == pytest.approx(100 * np.expm1(1.2 * low.relative_slope_warming.item()))
    np.testing.assert_allclose(changes[1], changes[0], rtol=1e-3)
    np.testing.assert_allclose(numbers(study, "future_intensity_change")[1], changes[0], rtol=1e-3)


def test_a_depth_of_rain_is_taken_as_a_days_beside_a_rate():
    model = fit(converted(rain(0), "kg m-2 s-1", 1 / 86_400))
    with pytest.warns(EvmissWarning, match="a depth counts as a day's"):
        study = xevmiss.attribute({"a": fit(rain(0))}, {"b": model}, 80, **CLIMATES)
    np.testing.assert_allclose(*numbers(study, "intensity_change")[:2], rtol=1e-3)


@pytest.mark.slow
def test_minima_mirror_maxima(fits):
    cold = {
        n: fit(converted(heat(s, mu), "degC", -1), extreme="min")
        for n, s, mu in (("gauge", 0, 30), ("warm", 1, 34))
    }
    low, high = run(cold, ["warm"], -35.0), run(fits, ["warm"])
    np.testing.assert_allclose(numbers(low, "ratio"), numbers(high, "ratio"), rtol=1e-3)
    np.testing.assert_allclose(low.intensity_change_lower, -high.intensity_change_upper, rtol=1e-3)
    assert "-35 degC or less" in low.summary
    assert "the minimum changes by -" in low.summary
    assert "intensity changes" not in low.summary


def test_members_are_one_sample_or_are_refused(fits):
    ensemble = heat(1, member=[1, 2, 3])
    joined = run({**fits, "all": fit(ensemble, members="member")}, ["all"])
    assert joined.reason.sel(source="all") == ""
    with pytest.raises(ValueError, match=r"'each': .*members="):
        run({**fits, "each": fit(ensemble)}, ["each"])


def test_an_impossible_event_points_to_the_posterior(fits):
    short = {**fits, "gauge": fit(heat(0, xi=-0.2))}
    with pytest.warns(EvmissWarning, match="no return period to ask the models at"):
        stuck = run(short, ["warm"], 41.0)
    assert np.isnan(stuck.ratio.sel(source="synthesis"))
    assert run(short, ["warm"], 41.0, return_period=200).period.sel(source="warm") == pytest.approx(
        200
    )


@pytest.mark.slow
def test_the_posterior_gives_an_impossible_event_a_rarity(fits):
    study = run({**fits, "gauge": fit(heat(0, xi=-0.2))}, ["warm"], 41.0, interval="posterior")
    assert np.isinf(study.period[0])
    assert study.period[1] == pytest.approx(study.predictive_period[0].item(), rel=1e-6)
    assert np.isfinite(study.predictive_ratio[:2]).all()
    assert "predictive ratio" in study.summary
    assert "quote the posterior's predictive answer" in study.summary


@pytest.mark.slow
def test_a_predictive_ratio_that_the_posterior_does_not_settle_is_not_quoted():
    study = run({"gauge": fit(heat(0, xi=-0.4))}, [], 60.0, interval="posterior")
    assert study.predictive_period[0] > 1e7
    assert "its predictive ratio is too uncertain to quote" in study.summary
    table = next(s for s in study.evmiss.summary().sections if s.rows)
    assert table.rows[0][3] == "-"


def test_an_event_that_was_impossible_points_to_the_posterior_everywhere():
    short = fit(heat(0, xi=-0.3, slope=3))
    then = short.mu + short.mu_slope_warming * (0 - short.at_warming)
    value = (then - short.sigma / short.xi).item() + 2
    study = run({"gauge": short, "m": fit(heat(0, xi=-0.18))}, ["m"], value)
    assert np.isinf(study.ratio[0])
    assert "interval='posterior'" in study.summary
    for ax in (study.evmiss.plot.climates(), study.evmiss.plot.synthesis()[0]):
        assert "interval='posterior'" in "".join(text.get_text() for text in ax.texts)
    plt.close("all")
    # No rule makes the observed ratio finite, so the synthesis must not claim to hold it.
    assert study.ratio[-1] == pytest.approx(study.ratio[-2].item())
    assert "as with warming at 0, by the models alone" in study.summary


@pytest.mark.slow
def test_a_place_with_no_gauge_can_be_studied(fits):
    network = heat(0, station=range(8)).assign_coords(
        lat=("station", np.linspace(50, 51, 8)), lon=("station", np.arange(8) % 3 / 2)
    )
    site = fit(network).evmiss.interpolate({"lat": 50.4, "lon": 0.3})
    study = run({**fits, "gauge": site}, ["warm"])
    right = site.evmiss.probability_ratio(35, **CLIMATES)
    np.testing.assert_allclose(numbers(study, "ratio")[0], numbers(right, "ratio"))
    assert study.fitted[0].item().startswith("interpolated from 8 stations")
    assert len(study.evmiss.plot.climates().lines) == 3
    plt.close("all")


def test_numbers_that_a_rule_made_are_marked(fits):
    study = run(fits, ["warm"], 38.0)
    assert np.isinf(study.ratio_upper[0])
    assert np.isfinite(study.ratio_upper.sel(source="synthesis"))
    table = study.evmiss.to_dataframe().set_index("source")
    assert table.loc[["gauge", "synthesis"], "ratio_replaced"].str.contains("upper").all()
    assert (table["intensity_change_replaced"] == "").all()
    assert "numbers that a rule made for 'gauge'" in " ".join(str(study.evmiss.summary()).split())
    least = float(study.summary.split("puts the probability ratio at ")[1].split(" or more")[0])
    assert least == pytest.approx(study.ratio_lower[:2].min().item(), rel=0.05)


def test_sources_that_disagree_are_said_to(fits):
    with pytest.warns(EvmissWarning, match="disagree on the change in intensity"):
        run({**fits, "cooling": fit(heat(0, slope=-3))}, ["cooling"])


@pytest.fixture(scope="module")
def grids():
    observed, model = heat(0, **GRID), heat(1, mu=27, **GRID)
    observed[0, 0] = np.nan
    model[1, 2, 5:] = np.nan
    return observed, model


@pytest.mark.slow
def test_a_grid_is_its_cells_in_any_order_and_lazily(grids):
    observed, model = grids
    value = observed.max("year") - 1
    study = xevmiss.attribute({"a": fit(observed)}, {"b": fit(model)}, value, **CLIMATES)
    here = {"lat": 51.0, "lon": -1.0}
    cell = xevmiss.attribute(
        {"a": fit(observed.sel(here))}, {"b": fit(model.sel(here))}, value.sel(here), **CLIMATES
    )
    np.testing.assert_allclose(numbers(study.sel(here), "ratio"), numbers(cell, "ratio"), rtol=1e-6)
    assert study.sel(here).evmiss.summary().sections[:3] == cell.evmiss.summary().sections[:3]
    assert "At lat 51, lon -1." in str(cell.evmiss.summary())
    assert study.reason[:2, 0, 0].values.tolist() == ["no fit: no_data", "cannot be rated"]
    assert study.reason[1, 1, 2] == "no fit: too_few_blocks"
    assert study.intensity_change[-1, 1, 2] == pytest.approx(study.intensity_change[0, 1, 2].item())

    turned = model.assign_coords(lon=model.lon % 360).sortby("lon").transpose("lon", "year", "lat")
    turned = turned.rename(lat="latitude", lon="longitude").chunk(longitude=2)
    lazy = xevmiss.attribute(
        {"a": fit(observed.chunk(lat=1))}, {"b": fit(turned)}, value, **CLIMATES
    )
    assert lazy.ratio.chunks
    assert lazy.rating.chunks
    xr.testing.assert_allclose(lazy.compute(), study)


def test_grids_that_differ_are_refused(grids):
    observed, model = grids
    with pytest.raises(ValueError, match=r"'b': .*'lat'.*one grid"):
        xevmiss.attribute(
            {"a": fit(observed)}, {"b": fit(model.assign_coords(lat=[50.5, 51.5]))}, 35, **CLIMATES
        )


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (lambda: fit(heat(1), covariates=None), {}, "'m': This fit has no trend"),
        (lambda: fit(heat(1), extreme="min"), {}, "extreme='max'"),
        (lambda: fit(heat(1), trend="proportional"), {}, "trend='location'"),
        (lambda: fit(converted(heat(1), "mm")), {}, "cannot be compared"),
        (lambda: heat(1).to_dataset(), {}, "'m': This is not a fit"),
        (lambda: fit(heat(1), covariates="year"), {}, "'m': .*no covariate"),
        (lambda: fit(heat(1), covariates="year"), {"at": 1.2, "reference": 0}, "Name each"),
        (lambda: fit(heat(1), covariates={"co2": 300 + 100 * WARMING}), {}, "does not follow"),
        (lambda: fit(heat(1), covariates={"co2": 99 * WARMING}), BARE, "does not follow"),
        (lambda: fit(heat(1), covariates={"nino": np.sin(WARMING.year) / 2}), {}, "not follow"),
        (lambda: fit(heat(1)), {"reference": None}, "Give reference="),
        (lambda: fit(heat(1)), {"reference": {"warming": 1.2}}, "same climate"),
        (lambda: fit(heat(1)), {"value": [34, 35]}, "one value="),
        (lambda: fit(heat(1)), {"value": {"gauge": 35, "m": 36}}, "not among the observations"),
        (lambda: fit(heat(1)), {"at": {"gauge": {"warming": 1}}}, "no entry"),
        (lambda: fit(heat(1)), {"interval": None}, "need intervals"),
        (lambda: fit(heat(1)), {"return_period": 1}, "above 1"),
    ],
)
def test_mistakes_are_refused(fits, model, options, words):
    with pytest.raises(ValueError, match=words):
        run({**fits, "m": model()}, ["m"], **options)


def test_each_fit_needs_a_name_of_its_own(fits):
    with pytest.raises(TypeError, match="dict"):
        xevmiss.attribute(fits["gauge"], {}, 35, **CLIMATES)
    for name in ("gauge", "synthesis"):
        with pytest.raises(ValueError, match="two rows"):
            run({**fits, "synthesis": fits["warm"]}, [name])


def test_a_fit_may_have_been_chosen_by_its_source(fits):
    study = run({"gauge": fits["gauge"].assign_coords(source="gauge")}, [])
    assert study.source.values.tolist() == ["gauge", *JOINED]
    with pytest.raises(ValueError, match="Only models"):
        run(fits, [], future=2)


@pytest.mark.slow
def test_a_saved_study_follows_cf(study, tmp_path):
    from cf_checker import errors_in

    study.to_netcdf(tmp_path / "study.nc")
    assert not errors_in(tmp_path / "study.nc")


def test_a_saved_study_is_whole(study, tmp_path):
    study.to_netcdf(tmp_path / "study.nc")
    saved = xr.load_dataset(tmp_path / "study.nc")
    xr.testing.assert_identical(saved, study)
    assert str(saved.evmiss.summary()) == str(study.evmiss.summary())
    with pytest.raises(ValueError, match="whole study"):
        saved.drop_sel(source="warm").evmiss.summary()


def test_the_figures_draw_the_numbers(study):
    ax = study.evmiss.plot.climates()
    for line, name in zip(ax.lines, ("period", "reference_period"), strict=False):
        crossing = 10 ** np.interp(35, line.get_ydata(), line.get_xdata())
        assert -1 / np.expm1(-1 / crossing) == pytest.approx(study[name][0].item(), rel=0.02)
    _, changes = study.evmiss.plot.synthesis()
    bars = [line.get_xdata() for line in changes.lines if line.get_gid() == "bar"]
    order = ["gauge", "warm", "cold", "wide", "models", "synthesis"]
    np.testing.assert_allclose(bars, numbers(study.sel(source=order), "intensity_change")[:, 1:])
    plt.close("all")


@pytest.mark.slow
def test_the_page_keeps_names_as_text(fits, grids, tmp_path):
    name = r"<script>$\bad$"
    study = xevmiss.attribute(
        {name: fits["gauge"]}, {f"_{name}": fits["warm"]}, 35, **CLIMATES, future=2
    )
    page = study.evmiss.report(tmp_path / "study.html").read_text()
    assert (page.count("<img"), page.count("<script"), page.count("Not drawn")) == (3, 0, 0)
    grid = xevmiss.attribute({name: fit(grids[0])}, {"b": fit(grids[1])}, 34, **CLIMATES)
    for point in ({}, {"lat": 51, "lon": 0}):
        page = grid.evmiss.report(tmp_path / "grid.html", **point).read_text()
        assert (page.count("<img"), page.count("<script"), page.count("Not drawn")) == (2, 0, 0)


@pytest.mark.slow
def test_the_page_maps_each_label_of_another_dimension(tmp_path):
    seasons = fit(heat(0, season=["MAM", "JJA"], **GRID))
    page = run({"gauge": seasons}, [], 34).evmiss.report(tmp_path / "a.html").read_text()
    assert (page.count("<img"), page.count("Not drawn")) == (2, 0)


def command(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.slow
def test_the_command_does_the_same_from_saved_fits(fits, study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, own in fits.items():
        own.to_netcdf(f"{name}.nc")
    line = (
        "attribute --observations gauge.nc --models warm.nc cold=cold.nc wide.nc --value 35 --at "
        "warming=1.2 --reference warming=0 --future warming=2 -o study.nc -o table.csv -o t.xlsx"
    )
    assert "2 of 3 models" in command(line).output
    xr.testing.assert_allclose(xr.load_dataset("study.nc"), study)
    np.testing.assert_allclose(pd.read_csv("table.csv")["ratio"], study.ratio)
    assert "exists" in command(line).output
    assert "2 of 3 models" in command("summary study.nc").output
    assert command("plot study.nc").output.count("Saved") == 2
    assert "Saved study.html" in command("report study.nc").output
    assert line in (tmp_path / "study.html").read_text()
    assert "not a fit" in command("levels study.nc").output


def test_the_synthesis_command_takes_numbers_and_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models.csv").write_text("Model,Lower,Estimate,Upper\na,-3,4,9\nb,3,6,inf\n")
    result = command(
        "synthesis --observations -1,-5,8 2,0,7 --models models.csv --scale percent -o s.csv"
    )
    assert "stands in" in result.output
    right = xevmiss.synthesis([(-1, -5, 8), (2, 0, 7)], [(4, -3, 9), (6, 3, np.inf)], "percent")
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col=0), right)
    assert command("synthesis --models absent.csv").exit_code == 2
