"""A program written for the second release keeps working, and keeps its numbers.

It uses every public name, option and flag that 0.2 added, and nothing internal. release_2.json
holds what release 0.2.0 gave. Never write it again: edit an entry only where that release is shown
to be wrong.

Later releases may add variables, attributes and columns. Cautions, warnings, wording and the look
of plots are free to change.
"""

import json
import shlex
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.axes import Axes

import xevmiss
from xevmiss.cli import main
from xevmiss.text import read_table

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")

HERE = Path(__file__).parent
FROZEN = json.loads((HERE / "release_2.json").read_text(encoding="utf-8"))
TOLERANCE = 1e-6
LIMIT_TOLERANCE = 1e-5  # A limit is the end of a search, which other processors may stop elsewhere.
LIMITS = ("lower", "upper", "predictive")
FREE_VALUES = {"cautions", "history", "title", "summary", "xevmiss_version", "made_missing"}
ESSENTIALS = (
    "mu sigma xi mu_slope_year status n_blocks n_peaks log_likelihood borrowed return_level "
    "return_level_se return_level_lower return_level_upper predictive_level"
)
YEARS = np.arange(1991, 2021)
POINT = {"lat": 50.0, "lon": 4.0}
THEN, NOW = {"year": 1995}, {"year": 2015}
SAMPLING = {"interval": "bootstrap", "confidence": 0.8, "n_bootstrap": 100, "seed": 3}
SAMPLING_FLAGS = "--interval bootstrap --confidence 0.8 --n-bootstrap 100 --seed 3"


# Comparing with the second release


def digest(values):
    """A few values as they are. Of many numbers, means that depend on each one and on its place."""
    values = np.ravel(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "h")
    if values.dtype.kind not in "biuf":
        return [str(v) for v in (values if values.size <= 8 else values[[0, 1, -1]])]
    values = values.astype(float)
    if values.size > 8:
        is_finite, weights = np.isfinite(values), np.linspace(1, 2, values.size)
        finite = np.where(is_finite, values, 0)
        means = [finite.mean(), np.mean(weights * finite), np.mean(weights * abs(finite))]
        values = [weights[~is_finite].sum(), *means]
    return [float(f"{v:.9g}") if np.isfinite(v) else str(v) for v in values]


def describe(result):
    """Each variable's sizes, units and values, and each attribute, under ``@name``."""
    if "block_peaks" in result:  # The room that is left for more peaks is free to change.
        result = result.dropna("rank", how="all", subset=["block_peaks"])
    entries = {f"@{name}": ["", value] for name, value in result.attrs.items()}
    for name, variable in result.variables.items():
        sizes = " ".join(f"{dim}={size}" for dim, size in variable.sizes.items())
        entries[name] = [sizes, variable.values]
        if "units" in variable.attrs:
            entries[f"{name}@units"] = ["", variable.attrs["units"]]
    return {
        name: [sizes, *([] if name.lstrip("@") in FREE_VALUES else digest(values))]
        for name, (sizes, values) in entries.items()
    }


def check(case, result):
    found = describe(result.compute())
    assert set(FROZEN[case]) <= set(found)
    for name, expected in FROZEN[case].items():
        tolerance = LIMIT_TOLERANCE if any(word in name for word in LIMITS) else TOLERANCE
        near = partial(pytest.approx, rel=tolerance, abs=tolerance / 10)
        assert found[name] == [v if isinstance(v, str) else near(v) for v in expected], name


def check_table(case, frame):
    """Each column's name and numbers. Its words are free."""
    columns = {
        name: ("row", pd.to_numeric(column, errors="coerce").to_numpy(float))
        for name, column in frame.items()
    }
    check(case, xr.Dataset(columns))


def essentials(fit):
    names = [name for name in ESSENTIALS.split() if name in fit]
    return fit[names].drop_attrs().drop_vars("land", errors="ignore")


# Made-up records. RandomState's streams are the same in every version of numpy.


@cache
def record():
    """Daily rain on six cells, with scattered gaps, outages and an empty cell."""
    random = np.random.RandomState(1)
    time = pd.date_range("1991", "2020-12-31")
    season = 1 + 0.2 * np.cos(2 * np.pi * time.day_of_year.values / 365.25)
    rain = 1 + random.gamma(2, 4, (time.size, 2, 3)) * season[:, None, None]
    rain[random.uniform(size=rain.shape) < 0.03] = np.nan
    for start in range(500, time.size - 400, 1300):
        rain[start : start + random.randint(40, 160)] = np.nan
    rain[:, 1, 2] = np.nan
    return xr.Dataset(
        {
            "rain": (("time", "lat", "lon"), rain.round(2), {"units": "mm"}),
            "land": (("lat", "lon"), [[1, 1, 0], [1, 0, 0]]),
            "high": (("lat", "lon"), [[30.0, 31, 32], [33, 34, 35]]),
        },
        {
            "time": time,
            "lat": ("lat", [50.0, 51.0], {"units": "degrees_north"}),
            "lon": ("lon", [4.0, 5.0, 6.0], {"units": "degrees_east"}),
        },
    )


def series():
    return record().rain.sel(POINT, drop=True)


def network():
    stations = record().rain.isel(lat=0, drop=True).drop_vars("lon").rename(lon="station")
    return stations.assign_coords(station=["a", "b", "c"])


def hourly():
    time = pd.date_range("2001", "2012-12-31 23:00", freq="h")
    random = np.random.RandomState(2)
    rain = random.gamma(0.2, 4, time.size).round(2)
    rain[random.uniform(size=time.size) < 0.005] = np.nan
    return xr.DataArray(rain, {"time": time}, name="rain", attrs={"units": "mm"})


def largest_three():
    values = np.random.RandomState(3).gumbel(20, 5, (YEARS.size, 20)).round(2)
    columns = ["first", "second", "third"]
    return pd.DataFrame(-np.sort(-values)[:, :3], pd.Index(YEARS, name="year"), columns)


def floods():
    """Ten years known only by their bounds, and then twenty gauged years."""
    frame = largest_three()[["first"]].rename(columns={"first": "peak"})
    frame.loc[:2000, "peak"] = np.nan
    frame["lower"] = pd.Series({1993: 45.0, 1997: 35.0})
    frame["upper"] = pd.Series(45.0, YEARS[:10]).drop(1993)
    return frame


FITS = {
    "grid": lambda: record().evmiss.fit("rain"),
    "series": lambda: series().evmiss.fit(),
    "network": lambda: network().evmiss.fit(),
    "trend": lambda: record().evmiss.fit("rain", covariates="year"),
    "posterior": lambda: series().evmiss.fit(interval="posterior"),
    "peaks": lambda: series().evmiss.fit(peaks_per_year=3),
    "gumbel": lambda: series().evmiss.fit(shape=0),
    "moments": lambda: series().evmiss.fit(estimator="lmoments", n_bootstrap=100),
    "pooled": lambda: record().evmiss.fit("rain", pool="neighbours"),
    "windows": lambda: series().evmiss.fit(window=["1D", "3D"], statistic="sum", pool="windows"),
    "windows, trend": lambda: series().evmiss.fit(
        window=[1, 3], statistic="sum", covariates="year"
    ),
}


@cache
def fit_of(name):
    return FITS[name]()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def saved(name):
    fit_of(name).to_netcdf(f"{name}.nc")
    return f"{name}.nc"


def command(words, *paths):
    result = CliRunner().invoke(main, [*shlex.split(words), *map(str, paths)])
    assert result.exit_code == 0, (result.output, result.exception)
    return result.stdout


def fit_by_command(words):
    command(f"fit {words} --output out.nc --overwrite")
    return xr.load_dataset("out.nc")


def read_csv(path):
    return pd.read_csv(path, encoding="utf-8-sig")


# Names


def test_names():
    assert "open_record" in xevmiss.__all__


@pytest.mark.parametrize("name", ["levels", "rarity", "report"])
def test_help(name):
    assert command(f"{name} --help")


def test_the_simulated_example():
    example = xevmiss.tutorial.open_dataset("simulated_rain")
    assert example.attrs["acknowledgement"]
    assert example.rain.sizes == {"time": 36500, "lat": 24, "lon": 36}
    some = example[["rain"]].isel(lat=slice(None, None, 8), lon=slice(None, None, 9))
    check("example simulated_rain", some.drop_attrs(deep=False))


def test_the_codes_of_cautions():
    names = (
        "extreme_left_out impossible_sign short_record seasonal_blocks poor_integration "
        "mostly_borrowed unlike_neighbours curves_cross far_outside"
    )
    attrs = fit_of("grid").cautions.attrs
    codes = dict(zip(attrs["flag_meanings"].split(), attrs["flag_masks"], strict=True))
    check("codes of cautions", xr.Dataset({name: codes[name] for name in names.split()}))


# Blocks and fits. Each case is given as keywords and as flags.

BLOCKS = {
    "--threshold 32": {"threshold": 32},
    "--threshold high": {"threshold": record().high},
    "--threshold 1.5 --extreme min": {"threshold": 1.5, "extreme": "min"},
    "--peaks-per-year 3": {"peaks_per_year": 3},
    "--peaks-per-year 3 --separation 10D": {"peaks_per_year": 3, "separation": "10D"},
    "--threshold 32 --separation 0": {"threshold": 32, "separation": 0},
    "--largest 3 --separation 7": {"largest": 3, "separation": 7},
    "--window 3D --statistic sum": {"window": "3D", "statistic": "sum"},
    "--window 1,3 --statistic sum": {"window": [1, 3], "statistic": "sum"},
    "--window 5 --statistic mean --min-periods 4": {
        "window": 5,
        "statistic": "mean",
        "min_periods": 4,
    },
    "--step MS --statistic mean --min-periods 25": {
        "step": "MS",
        "statistic": "mean",
        "min_periods": 25,
    },
}
MODELS = {
    "--pool neighbours": {"pool": "neighbours"},
    "--pool neighbors": {"pool": "neighbors"},
    "--pool neighbours --regions land": {"pool": "neighbours", "regions": "land"},
    "--pool windows --window 1D,3D --statistic sum": {
        "pool": "windows",
        "window": ["1D", "3D"],
        "statistic": "sum",
    },
    "--gap-risk 3": {"gap_risk": 3},
    "--gap-risk 2 --method events --largest 2": {"gap_risk": 2, "method": "events", "largest": 2},
    "--members lon": {"members": "lon"},
    "--members lat,lon": {"members": ["lat", "lon"]},
    "--floor 40": {"floor": 40},
    "--floor 1.2 --extreme min": {"floor": 1.2, "extreme": "min"},
    "--estimator likelihood": {"estimator": "likelihood"},
    "--estimator lmoments --n-bootstrap 100": {"estimator": "lmoments", "n_bootstrap": 100},
    "--shape 0": {"shape": 0},
    "--shape 0.1": {"shape": 0.1},
    "--interval posterior": {"interval": "posterior"},
    "--interval posterior --shape-prior 0.1,0.15 --confidence 0.8": {
        "interval": "posterior",
        "shape_prior": (0.1, 0.15),
        "confidence": 0.8,
    },
    "--peaks-per-year 3 --covariate year": {"peaks_per_year": 3, "covariates": "year"},
}


@pytest.mark.parametrize("flags", BLOCKS)
def test_block_options(flags):
    table = record().rain.evmiss.blocks(**BLOCKS[flags])
    check(f"blocks {flags}", table)
    check(f"blocks {flags}", record().evmiss.blocks("rain", **BLOCKS[flags]))


@pytest.mark.parametrize("flags", BLOCKS | MODELS)
def test_fit_options_and_flags(flags):
    options = (BLOCKS | MODELS)[flags]
    check(f"fit {flags}", essentials(record().evmiss.fit("rain", **options)))
    record().to_netcdf("record.nc")
    check(f"fit {flags}", fit_by_command(f"record.nc --variable rain {flags}"))
    if "regions" in options:
        options = options | {"regions": record().land}
    check(f"fit {flags}", record().rain.evmiss.fit(**options))


def test_fields_from_other_files():
    record()[["rain"]].to_netcdf("rain.nc")
    record()[["land", "high"]].to_netcdf("both.nc")
    for name, flags in [("high", "--threshold"), ("land", "--pool neighbours --regions")]:
        record()[name].to_netcdf("one.nc")
        check(f"fit {flags} {name}", fit_by_command(f"rain.nc {flags} one.nc"))
        check(f"fit {flags} {name}", fit_by_command(f"rain.nc {flags} {name}=both.nc"))


@pytest.mark.parametrize("name", FITS)
def test_whole_fits(name):
    check(f"whole {name}", fit_of(name))


def test_fits_of_tables_and_lazy_records():
    check(
        "fit --largest 3 --separation 7",
        (record().rain.evmiss.blocks(largest=3, separation=7).evmiss.fit()),
    )
    for flags in ("--peaks-per-year 3", "--pool neighbours"):
        lazy = record().rain.chunk(time=4000, lat=1).evmiss.fit(**(BLOCKS | MODELS)[flags])
        assert lazy.mu.chunks
        check(f"fit {flags}", lazy)


def test_hourly_records():
    check("hours", hourly().evmiss.blocks(window=["1h", "6h"], statistic="sum"))
    check("days from hours", hourly().evmiss.blocks(step="D", statistic="sum", window=2))


def test_bounds():
    peak, lower, upper = (column for _, column in floods().items())
    table = xevmiss.from_blocks(peak, lower=lower, upper=upper)
    check("bounds", table)
    check("bounds, fitted", essentials(table.evmiss.fit()))
    check("one bound", xevmiss.from_blocks(peak.values, upper=45, blocks_per_year=1))
    floods().to_csv("floods.csv")
    check("bounds, fitted from text", essentials(read_table("floods.csv").evmiss.fit()))
    check("bounds, fitted from text", fit_by_command("floods.csv"))


def test_ranks():
    frame = largest_three()
    labelled = xr.DataArray(frame.values, {"year": YEARS}, ("year", "order"))
    tables = {
        "array": xevmiss.from_blocks(frame.values, rank_dim=1, blocks_per_year=1),
        "frame": xevmiss.from_blocks(frame, rank_dim="order"),
        "labelled": xevmiss.from_blocks(labelled, dim="year", rank_dim="order"),
    }
    for name, table in tables.items():
        check(f"ranks {name}", table)
        check("ranks, fitted", essentials(table.evmiss.fit(largest=2)))
    frame.to_csv("ranks.csv")
    check("ranks, read", read_table("ranks.csv", ranked=True))
    check("ranks, read", xevmiss.open_record("ranks.csv", ranked=True))
    check("ranks, fitted", fit_by_command("ranks.csv --ranked --largest 2"))


# Questions to a fit

CREDIBLE = {"interval": "posterior", "confidence": 0.9}
QUESTIONS = {
    "levels, posterior": lambda: fit_of("grid").evmiss.return_level([20, 200], **CREDIBLE),
    "confint, posterior": lambda: fit_of("series").evmiss.confint(**CREDIBLE),
    "period, posterior": lambda: fit_of("posterior").evmiss.return_period([50, 60]),
    "ratio, posterior": lambda: (
        fit_of("trend").sel(POINT).evmiss.probability_ratio(50, at=NOW, reference=THEN, **CREDIBLE)
    ),
    "ratio": lambda: fit_of("trend").evmiss.probability_ratio(50, at=NOW, reference=THEN),
    "diagnostics, posterior": lambda: fit_of("series").evmiss.diagnostics(**CREDIBLE),
    "draws": lambda: fit_of("posterior").evmiss.posterior(),
    "draws at a point": lambda: fit_of("grid").evmiss.posterior(n_draws=200, seed=3, **POINT),
    "trend test": lambda: fit_of("trend").evmiss.trend_test(),
    "trend test, rate": lambda: fit_of("trend").evmiss.trend_test(false_discovery_rate=0.9),
    "peaks, bootstrap": lambda: fit_of("peaks").evmiss.return_level(50, **SAMPLING),
    "peaks, goodness": lambda: fit_of("peaks").evmiss.goodness_of_fit(n_bootstrap=100),
    "peaks, diagnostics": lambda: fit_of("peaks").evmiss.diagnostics(),
    "peaks, influence": lambda: fit_of("peaks").evmiss.influence(),
    "pooled, confint": lambda: fit_of("pooled").evmiss.confint(),
    "windows, levels": lambda: fit_of("windows").evmiss.return_level(200),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_questions(question):
    check(question, QUESTIONS[question]())


def test_summaries():
    for name in ("posterior", "peaks", "pooled", "windows", "moments"):
        assert str(fit_of(name).evmiss.summary())
    assert str(fit_of("posterior").evmiss.return_period(50).evmiss.summary())
    assert str(QUESTIONS["ratio"]().sel(POINT).evmiss.summary())


@pytest.mark.parametrize("name", ["grid", "posterior", "windows"])
def test_tables(name):
    check_table(f"frame of {name}", fit_of(name).evmiss.to_dataframe())
    check_table(f"level table of {name}", fit_of(name).evmiss.level_table())


def test_a_level_table_with_options():
    table = fit_of("trend").evmiss.level_table(periods=[20, 200], at=THEN, **SAMPLING)
    check_table("level table, options", table)
    assert fit_of("series").evmiss.to_dataframe()["status"].tolist() == ["ok"]


def test_the_report():
    page = fit_of("network").evmiss.report(path="gauges.html", station="b")
    assert isinstance(page, Path)
    assert page.samefile("gauges.html")
    assert "<html" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["bounds", "moments", "peaks", "pooled"])
def test_saved_fits_open_whole_and_answer(name):
    path = HERE.parent / "formats" / f"format_2_{name}.nc"
    fit = xr.load_dataset(path)
    check(f"saved {name}", fit)
    check(f"saved {name}, levels", fit.evmiss.return_level(30))
    check(f"saved {name}, confint", fit.evmiss.confint())
    check(f"saved {name}, period", fit.evmiss.return_period(fit.mu))
    assert command("summary", path)


# Plots

THRESHOLDS = [26.0, 29.0, 32.0]
CUTTING = {
    "dim": "time",
    "block": "YS",
    "extreme": "max",
    "step": "D",
    "window": 2,
    "statistic": "mean",
    "min_periods": 1,
    "missing_values": -9999,
    "edges": "keep",
}
PLOTS = {
    "diagnostics": {"return_periods": [20, 200]},
    "return_level": {"return_periods": [20, 200], **CREDIBLE},
    "density": {"return_periods": 100},
    "blocks": {},
    "profile": {"return_period": 20},
    "influence": {},
    "gap_risk": {},
}


def assert_drawn(result, on=None, figsize=None):
    axes = list(np.ravel(result))
    assert all(isinstance(ax, Axes) for ax in axes)
    assert axes[0].has_data()
    assert on is None or axes == list(np.ravel(on))
    assert figsize is None or tuple(axes[0].figure.get_size_inches()) == figsize


def check_curves(case, axes, x):
    """The first line of each panel that has a point at each x."""
    curves = {}
    for k, ax in enumerate(np.ravel(axes)):
        line = next(line for line in ax.lines if np.array_equal(line.get_xdata(), x))
        curves[f"panel {k}"] = ("x", np.asarray(line.get_ydata()))
    check(case, xr.Dataset(curves))


@pytest.mark.parametrize("kind", PLOTS)
def test_plots_at_a_point(kind):
    plot = getattr(fit_of("grid").evmiss.plot, kind)
    assert_drawn(plot(figsize=(9, 7), **PLOTS[kind], **POINT), figsize=(9, 7))


def test_the_plot_of_gap_risk():
    ax, risks = plt.subplots()[1], [1, 2, 4]
    drawn = fit_of("trend").evmiss.plot.gap_risk(
        risks=risks, return_periods=50, at=THEN, interval="delta", confidence=0.8, ax=ax, **POINT
    )
    assert_drawn(drawn, on=ax)
    check_curves("plot of gap risk", ax, risks)


def test_idf_curves():
    assert_drawn(
        fit_of("windows").evmiss.plot.idf(show="intensity", figsize=(9, 7)), figsize=(9, 7)
    )
    ax = plt.subplots()[1]
    drawn = fit_of("windows, trend").evmiss.plot.idf(
        show="depth", return_periods=[50], at=THEN, interval="delta", confidence=0.8, ax=ax
    )
    assert_drawn(drawn, on=ax)
    check_curves("plot of depths", ax, [24, 72])


@pytest.mark.parametrize(
    ("kind", "n_panels", "options"),
    [
        ("mean_residual_life", 1, {}),
        ("threshold_stability", 3, {"return_periods": 50, "method": "naive"}),
    ],
)
def test_plots_of_thresholds(kind, n_panels, options):
    options = options | {"thresholds": THRESHOLDS, "confidence": 0.8, "separation": "5D"} | CUTTING
    for plot, which in [
        (record().evmiss.plot, {"variable": "rain", **POINT}),
        (series().evmiss.plot, {}),
    ]:
        ax = plt.subplots(1, n_panels)[1]
        assert_drawn(getattr(plot, kind)(ax=ax, **options, **which), on=ax)
        check_curves(f"plot of {kind}", ax, THRESHOLDS)
    drawn = getattr(series().evmiss.plot, kind)(season="DJF", figsize=(9, 7))
    assert_drawn(drawn, figsize=(9, 7))


def test_the_plot_of_gaps():
    assert_drawn(series().evmiss.plot.gaps(figsize=(9, 7), **CUTTING), figsize=(9, 7))


def test_several_points():
    plot = fit_of("network").evmiss.plot
    assert np.size(plot.density(station=["a", "c"])) == 2
    assert np.size(plot.density(row="station", sharex=True)) == 3
    assert np.size(plot.density(col="station", col_wrap=2, sharey=True)) == 3
    assert_drawn(plot.return_level(hue="station"))


def test_the_look_of_a_plot():
    plot = fit_of("series").evmiss.plot
    ax = plot.density(
        size=4, aspect=2, subplot_kws={"facecolor": "ivory"}, title="Mill", color="red", alpha=0.5
    )
    assert_drawn(ax)
    assert ax.figure.get_figwidth() == 8
    ax = plot.density(xlim=(30, 70), xticks=[40, 60], ylim=(0.01, 1), yticks=[0.1, 0.5])
    assert (ax.get_xlim(), ax.get_ylim()) == ((30, 70), (0.01, 1))
    assert (list(ax.get_xticks()), list(ax.get_yticks())) == ([40, 60], [0.1, 0.5])
    ax = plot.density(xscale="log", yscale="log", xincrease=False, yincrease=False)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert (ax.xaxis_inverted(), ax.yaxis_inverted()) == (True, True)
    ax = plot.density(add_legend=False, add_labels=False)
    assert (ax.get_legend(), ax.get_xlabel()) == (None, "")


def test_maps():
    fit = fit_of("trend")
    plot = fit.evmiss.plot
    assert_drawn(plot.map(at=THEN, marks=False, robust=True, figsize=(9, 7)), figsize=(9, 7))
    assert_drawn(plot.map("mu_slope_year", stipple=fit.evmiss.trend_test(), center=0))
    assert_drawn(plot.map(fit.evmiss.trend_test(), add_colorbar=False))
    assert np.size(plot.map(return_period=[20, 200], col="return_period", levels=5)) == 2
    assert np.size(plot.map(return_period=[20, 200], row="return_period", extend="both")) == 2
    ax, bar = plt.subplots(1, 2)[1]
    colours = {"levels": [30, 45, 60], "colors": ["red", "blue"], "extend": "neither"}
    drawn = plot.map(
        "mu", x="lon", y="lat", ax=ax, cbar_ax=bar, cbar_kwargs={"label": "mm"}, **colours
    )
    assert_drawn(drawn, on=ax)


# Files


def test_open_record():
    rain = record()[["rain"]]
    rain.isel(time=slice(7000)).to_netcdf("part_1.nc")
    rain.isel(time=slice(7000, None)).to_netcdf("part_2.nc")
    for paths in ("part_*.nc", [Path("part_2.nc"), "part_1.nc"]):
        with xevmiss.open_record(paths=paths, variable="rain", dim="time") as opened:
            assert opened.rain.chunks
            check("opened", opened)


def test_groups_scales_and_units():
    tenths = (10 * series()).round().fillna(-99).drop_attrs()
    tenths.to_netcdf("groups.nc", group="gauge")
    (2 * tenths).to_netcdf("groups.nc", group="radar", mode="a")
    options = {"missing_values": -99, "scale": 0.1, "units": "mm"}
    for which in ({"group": "gauge"}, {"variable": "gauge/rain"}):
        with xevmiss.open_record("groups.nc", **which, **options) as opened:
            check("opened group", opened)
    fit = fit_by_command("groups.nc --group gauge --missing-values -99 --scale 0.1 --units mm")
    check("fit of a group", essentials(fit))
    assert fit.return_level.units == "mm"


def test_a_ragged_array():
    rain = network().transpose("station", "time").isel(time=slice(400))
    stations, steps = np.nonzero(rain.notnull().values)
    xr.Dataset(
        {
            "rain": ("obs", rain.values[stations, steps]),
            "name": ("station", rain.station.values, {"cf_role": "timeseries_id"}),
            "row_size": ("station", np.bincount(stations), {"sample_dimension": "obs"}),
        },
        {"time": ("obs", rain.time.values[steps])},
        {"featureType": "timeSeries"},
    ).to_netcdf("ragged.nc")
    with xevmiss.open_record("ragged.nc") as opened:
        check("opened ragged", opened[["rain"]])


def test_grib():
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    area = {"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    area |= {"latitudeOfFirstGridPointInDegrees": 51, "latitudeOfLastGridPointInDegrees": 50}
    area |= {"longitudeOfFirstGridPointInDegrees": 4, "longitudeOfLastGridPointInDegrees": 6}
    with Path("heat.grib").open("wb") as file:
        for day in range(4):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            for key, value in (area | {"shortName": "2t", "dataDate": 20010101 + day}).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, 280.0 + day + np.arange(6))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    with xevmiss.open_record("heat.grib") as opened:
        check("opened grib", opened[["t2m"]].reset_coords(drop=True).drop_attrs())


def test_text_with_codes_and_qualities():
    frame = series().to_dataframe()
    frame["Quality"] = np.random.RandomState(4).choice(["Y", "G", "R"], len(frame))
    frame.to_csv("coded.csv", na_rep="MM")
    options = {"missing_values": ["MM", 5.5], "where": {"Quality": ["Y", "G"]}}
    check("read coded", read_table("coded.csv", **options))
    check("read coded", xevmiss.open_record("coded.csv", **options))
    fit = fit_by_command("coded.csv --missing-values MM,5.5 --where Quality=Y,G")
    check("fit coded", essentials(fit))


def test_layouts_of_text():
    wide = network().isel(time=slice(60)).to_pandas()
    wide.to_csv("wide.csv")
    check("opened wide", xevmiss.open_record("wide.csv", wide=True))
    long = wide.melt(var_name="gauge", value_name="rain", ignore_index=False).rename_axis("when")
    long.to_csv("long.csv", date_format="%d/%m/%y")
    options = {"station_column": "gauge", "time_column": "when", "date_format": "%d/%m/%y"}
    check("opened long", xevmiss.open_record("long.csv", **options))
    days = wide.index
    parts = pd.DataFrame({"a": days.year, "b": days.month, "c": days.day, "rain": wide["a"].values})
    parts.to_csv("parts.csv", index=False)
    check("read parts of dates", read_table("parts.csv", time_column="a,b,c"))


def test_an_agencys_format():
    """GHCN-daily, with a failed value on the third day and none on the fifth."""
    days = [f"{10 * day:5d}   " for day in range(31)]
    days[2], days[4] = "  999 X ", "-9999   "
    lines = [f"XX0000000012001{month:02d}PRCP{''.join(days)}\n" for month in (7, 8)]
    Path("station.dly").write_text("".join(lines))
    check("read ghcn", read_table("station.dly").drop_attrs(deep=False))


# The commands


def test_the_levels_command():
    path = saved("trend")
    Path("levels.csv").touch()
    flags = f"--return-periods 20,200 --at year=1995 {SAMPLING_FLAGS}"
    command(f"levels {path} {flags} --output levels.csv --overwrite")
    check_table("levels command", read_csv("levels.csv"))
    assert command(f"levels {path} --lat 50 --lon 4 --return-periods 2 10")
    command(f"levels {saved('network')} --point station=b --interval posterior -o one.csv")
    check_table("levels command, posterior", read_csv("one.csv"))


def test_the_rarity_command():
    Path("rarity.csv").touch()
    flags = f"--value 50 --at year=2015 --reference year=1995 --lat 50 --lon 4 {SAMPLING_FLAGS}"
    command(f"rarity {saved('trend')} {flags} --output rarity.csv --overwrite")
    check_table("rarity command, attribution", read_csv("rarity.csv"))
    path = saved("network")
    command(f"rarity {path} --value 50,55 --point station=b --interval posterior -o one.csv")
    check_table("rarity command, posterior", read_csv("one.csv"))
    assert command(f"rarity {path} --value 50 55")


@pytest.mark.parametrize("name", ["levels", "rarity --value 50"])
@pytest.mark.parametrize("interval", ["profile", "delta", "none"])
def test_the_other_intervals_of_the_commands(name, interval):
    command(f"{name} --interval {interval} -o out.csv", saved("series"))
    check_table(f"{name} --interval {interval}", read_csv("out.csv"))


@pytest.mark.parametrize("name", ["fit", "levels", "rarity --value 50"])
def test_workbooks(name):
    pytest.importorskip("openpyxl")
    command(f"{name} -o out.xlsx", saved("network"))
    check_table(f"workbook of {name}", pd.read_excel("out.xlsx"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "written"),
    [
        ("network", "--point station=b --output b.html", "b.html"),
        ("grid", "--lat 50 --lon 4 -o page.html", "page.html"),
        ("series", "", "series.html"),
    ],
)
def test_the_report_command(name, flags, written):
    Path(written).touch()
    command(f"report {saved(name)} {flags} --overwrite")
    assert "<html" in Path(written).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("series", "--kind gap-risk"),
        ("windows", "--kind idf"),
        ("series", "--kind return-level --return-periods 20,200 --compare gumbel.nc"),
        ("trend", "--kind map --at year=1995"),
    ],
)
def test_the_plot_command(name, flags):
    saved("gumbel")
    command(f"plot {saved(name)} {flags} -o out.svg")
    assert Path("out.svg").stat().st_size
