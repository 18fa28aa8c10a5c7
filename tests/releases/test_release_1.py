"""A program written for the first release keeps working, and keeps its numbers.

It uses every public name, option and flag, and nothing internal. release_1.json holds what release
0.1.0 gave. Never write it again: edit an entry only where that release is shown to be wrong.

Later releases may add variables, attributes and columns. Cautions, warnings, wording and the look
of plots are free to change.
"""

import json
import shlex
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import xevmiss
from xevmiss import study
from xevmiss.accessor import DataArrayAccessor, DatasetAccessor
from xevmiss.cli import main
from xevmiss.plot import DataArrayPlots, DatasetPlots
from xevmiss.text import TableError, read_table
from xevmiss.tutorial import open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")

HERE = Path(__file__).parent
FROZEN = json.loads((HERE / "release_1.json").read_text(encoding="utf-8"))
TOLERANCE = 1e-6
LIMIT_TOLERANCE = 1e-5  # A limit is the end of a search, which other processors may stop elsewhere.
FREE_VALUES = {"cautions", "history", "title", "xevmiss_version", "acknowledgement"}
ESSENTIALS = (
    "mu sigma xi mu_slope_year mu_slope_soi status return_level return_level_se return_level_lower "
    "return_level_upper"
)
YEARS = np.arange(1981, 2021)
POINT = {"lat": 50.0, "lon": 4.0}
SAMPLING = {"interval": "bootstrap", "confidence": 0.8, "n_bootstrap": 100, "seed": 3}


# Comparing with the first release


def digest(values):
    """A few values as they are. Of many numbers, means that depend on each one and on its place."""
    values = np.ravel(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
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
        tolerance = LIMIT_TOLERANCE if "_lower" in name or "_upper" in name else TOLERANCE
        near = partial(pytest.approx, rel=tolerance, abs=tolerance / 10)
        assert found[name] == [v if isinstance(v, str) else near(v) for v in expected], name


def essentials(fit):
    return fit[[name for name in ESSENTIALS.split() if name in fit]].drop_attrs()


def as_dataset(frame):
    return xr.Dataset({name: ("row", column.to_numpy()) for name, column in frame.items()})


# Made-up records. RandomState's streams are the same in every version of numpy.


@cache
def record():
    """Daily rain on four cells, with scattered gaps, outages, a part year and an empty cell."""
    random = np.random.RandomState(1)
    time = pd.date_range("1981-03-01", "2020-12-31")
    season = 1 + 0.2 * np.cos(2 * np.pi * time.day_of_year.values / 365.25)
    rain = 1 + random.gamma(2, 4, (time.size, 2, 2)) * season[:, None, None]
    rain[random.uniform(size=rain.shape) < 0.04] = np.nan
    for start in range(500, time.size - 400, 1300):
        rain[start : start + random.randint(40, 160)] = np.nan
    rain[:, 1, 1] = np.nan
    return xr.Dataset(
        {
            "rain": (("time", "lat", "lon"), rain.round(2), {"units": "mm"}),
            "soi": ("time", soi().values[time.year - YEARS[0]]),
        },
        {
            "time": time,
            "lat": ("lat", [50.0, 51.0], {"units": "degrees_north"}),
            "lon": ("lon", [4.0, 5.0], {"units": "degrees_east"}),
            "campaign": ("time", (time.year - YEARS[0]) // 2),
        },
    )


def soi():
    values = np.random.RandomState(2).normal(size=YEARS.size).round(2)
    return xr.DataArray(values, {"year": YEARS})


def series():
    return record().rain.sel(POINT, drop=True).drop_vars("campaign")


@cache
def grid_fit():
    return record().evmiss.fit("rain")


@cache
def trend_fit():
    return record().evmiss.fit("rain", covariates="year")


def maxima():
    random = np.random.RandomState(3)
    return random.gumbel(30, 5, YEARS.size).round(2), random.randint(250, 366, YEARS.size)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release_1")
    record().to_netcdf(folder / "record.nc")
    record().isel(time=slice(7000)).to_netcdf(folder / "part_1.nc")
    record().isel(time=slice(7000, None)).to_netcdf(folder / "part_2.nc")
    grid_fit().to_netcdf(folder / "fit.nc")
    soi().rename("soi").to_dataframe().to_csv(folder / "soi.csv")
    wide = record().rain.isel(lat=0).to_pandas().set_axis(["007", "012"], axis=1)
    wide.to_csv(folder / "wide.csv")
    long = wide.melt(var_name="gauge", value_name="rain", ignore_index=False)
    long.to_csv(folder / "long.csv")
    one = wide.set_axis(["rain", "other"], axis=1).rename_axis("when")
    one.to_csv(folder / "series.csv", sep=";", decimal=",", date_format="%d/%m/%Y")
    return folder


def command(words, *paths):
    result = CliRunner().invoke(main, [*shlex.split(words), *map(str, paths)])
    assert result.exit_code == 0, (result.output, result.exception)
    return result.stdout


def fit_by_command(flags, *paths):
    command(f"fit {flags} --output out.nc --overwrite", *paths)
    return xr.load_dataset("out.nc")


# Names


def test_names():
    names = {"EvmissWarning", "TableError", "__version__", "from_blocks", "read_table", "study"}
    assert names | {"tutorial"} <= set(xevmiss.__all__)
    assert xevmiss.read_table is read_table
    assert xevmiss.TableError is TableError
    assert xevmiss.tutorial.open_dataset is open_dataset
    assert issubclass(TableError, ValueError)
    assert issubclass(xevmiss.EvmissWarning, UserWarning)
    assert isinstance(record().evmiss, DatasetAccessor)
    assert isinstance(record().evmiss.plot, DatasetPlots)
    assert isinstance(series().evmiss, DataArrayAccessor)
    assert isinstance(series().evmiss.plot, DataArrayPlots)


def test_an_unknown_example_record():
    with pytest.raises(ValueError, match="plymouth_ozone"):
        open_dataset(name="nowhere")


@pytest.mark.parametrize("name", ["plymouth_ozone", "brest_surges", "eobs_tx", "eobs_rr", "ahccd"])
def test_example_records(name, data, monkeypatch):
    monkeypatch.setenv("XEVMISS_DATA_DIR", str(data))
    example = open_dataset(name)
    assert example.attrs["acknowledgement"]
    check(f"example {name}", example.drop_attrs(deep=False))


# Blocks and fits. Each case is given as keywords and as flags.

BLOCKS = {
    "--dim time --block YS --extreme max --edges drop": {
        "dim": "time",
        "block": "YS",
        "extreme": "max",
        "edges": "drop",
    },
    "--block YS-OCT": {"block": "YS-OCT"},
    "--block 2YS": {"block": "2YS"},
    "--block MS": {"block": "MS"},
    "--block 400": {"block": 400},
    "--block campaign": {"block": record().campaign},
    "--season DJF": {"season": "DJF"},
    "--season 11,12,1,2,3": {"season": [11, 12, 1, 2, 3]},
    "--step MS": {"step": "MS"},
    "--window 3 --statistic sum": {"window": 3, "statistic": "sum"},
    "--extreme min --window 7 --statistic mean": {
        "extreme": "min",
        "window": 7,
        "statistic": "mean",
    },
    "--missing-values 5.5": {"missing_values": 5.5},
    "--missing-values -9999,5.5 --missing-values 6": {"missing_values": [-9999, 5.5, 6]},
    "--edges keep": {"edges": "keep"},
}
MODELS = {
    **{
        f"--method {method}": {"method": method}
        for method in ("adjust", "events", "naive", "discard", "weight1", "weight2")
    },
    "--max-missing 0.2": {"max_missing": 0.2},
    "--min-blocks 50": {"min_blocks": 50},
    "--return-periods 20,200": {"return_periods": [20, 200]},
    "--return-periods 5 50": {"return_periods": (5, 50)},
    "--interval profile --confidence 0.9": {"interval": "profile", "confidence": 0.9},
    "--interval delta": {"interval": "delta"},
    "--interval none": {"interval": None},
    "--interval bootstrap --confidence 0.8 --n-bootstrap 100 --seed 3": SAMPLING,
    "--shape-prior geophysical": {"shape_prior": "geophysical"},
    "--shape-prior 0.1,0.15": {"shape_prior": (0.1, 0.15)},
    "--covariates soi": {"covariates": "soi"},
    **{
        f"--covariate year --trend {trend}": {"covariates": "year", "trend": trend}
        for trend in ("location", "location_scale", "proportional")
    },
    "--covariate year --covariate soi={soi} --at year=2000 --at soi=0": {
        "covariates": ["year", {"soi": soi()}],
        "at": {"year": 2000, "soi": 0},
    },
}


@pytest.mark.parametrize("flags", BLOCKS)
def test_block_options(flags):
    check(f"blocks {flags}", record().evmiss.blocks(variable="rain", **BLOCKS[flags]))
    check(f"blocks {flags}", record().rain.evmiss.blocks(**BLOCKS[flags]))


@pytest.mark.parametrize("flags", BLOCKS | MODELS)
def test_fit_options_and_flags(flags, files):
    fit = record().evmiss.fit(variable="rain", **(BLOCKS | MODELS)[flags])
    check(f"fit {flags}", essentials(fit))
    given = flags.format(soi=shlex.quote(str(files / "soi.csv")))
    check(f"fit {flags}", fit_by_command(f"--variable rain {given}", files / "record.nc"))


def test_whole_fits():
    check("fit", grid_fit())
    check("fit", record().rain.evmiss.fit())
    check("fit with a trend", trend_fit())
    in_scale = series().evmiss.fit(covariates={"soi": soi()}, trend="location_scale")
    check("fit with a trend in scale", in_scale)
    check("fit by events", series().evmiss.fit(method="events"))


def test_fits_of_tables_fits_and_lazy_records():
    check("fit", record().evmiss.blocks("rain").evmiss.fit())
    check("fit --method naive", grid_fit().evmiss.fit(method="naive"))
    lazy = record().chunk(time=4000, lat=1).evmiss.fit("rain")
    assert lazy.mu.chunks
    check("fit", lazy)


def test_the_codes_of_flags():
    statuses = "ok no_data too_few_blocks constant no_maximum bad_covariate not_positive"
    cautions = (
        "short_tail heavy_tail gaps_suspect no_complete_block suspect_fill_value extrapolated"
    )
    for flag, key, names in [
        ("status", "flag_values", statuses),
        ("cautions", "flag_masks", cautions),
    ]:
        attrs = grid_fit()[flag].attrs
        codes = dict(zip(attrs["flag_meanings"].split(), attrs[key], strict=True))
        check(f"codes of {flag}", xr.Dataset({name: codes[name] for name in names.split()}))


def test_from_blocks():
    values, counts = maxima()
    yearly = pd.Series(values, pd.Index(YEARS, name="year"))
    labelled = xr.DataArray([values, values[::-1]], {"site": ["a", "b"], "winter": YEARS})
    tables = {
        "array": xevmiss.from_blocks(values, counts, 365, blocks_per_year=2),
        "series": xevmiss.from_blocks(maxima=yearly, n_observed=counts, n_possible=365),
        "frame": xevmiss.from_blocks(pd.DataFrame({"a": yearly, "b": 2 * yearly})),
        "minima": xevmiss.from_blocks(-labelled, dim="winter", extreme="min", blocks_per_year=1),
    }
    for name, table in tables.items():
        check(f"from_blocks {name}", table)
        check(f"from_blocks {name}, fitted", essentials(table.evmiss.fit()))


# Questions to a fit

THEN, NOW = {"year": 1985}, {"year": 2015}
QUESTIONS = {
    "levels": lambda: grid_fit().evmiss.return_level(),
    "levels, delta": lambda: grid_fit().evmiss.return_level(500, interval="delta"),
    "levels, no interval": lambda: grid_fit().evmiss.return_level([2, 20], interval=None),
    "levels, bootstrap": lambda: grid_fit().evmiss.return_level(periods=50, **SAMPLING),
    "levels, at": lambda: trend_fit().evmiss.return_level(50, at={"year": [1990, 2010]}),
    "confint": lambda: grid_fit().evmiss.confint(),
    "confint, bootstrap": lambda: trend_fit().evmiss.confint(at=THEN, **SAMPLING),
    "period": lambda: grid_fit().evmiss.return_period(45),
    "period, list": lambda: grid_fit().evmiss.return_period([40, 45], interval="delta"),
    "period, field": lambda: grid_fit().evmiss.return_period(grid_fit().mu + 5),
    "period, bootstrap": lambda: trend_fit().evmiss.return_period(value=42, at=THEN, **SAMPLING),
    "ratio": lambda: trend_fit().evmiss.probability_ratio(42, at=NOW, reference=THEN),
    "ratio, bootstrap": lambda: trend_fit().evmiss.probability_ratio(
        value=42, reference=THEN, **SAMPLING
    ),
    "goodness": lambda: grid_fit().evmiss.goodness_of_fit(
        false_discovery_rate=0.5, n_bootstrap=100, seed=3
    ),
    "diagnostics": lambda: grid_fit().evmiss.diagnostics(lat=50.1, lon=4.2),
    "diagnostics, bootstrap": lambda: trend_fit().evmiss.diagnostics(
        at=THEN, lat=[50, 51], lon=[5, 4], **SAMPLING
    ),
    "influence": lambda: grid_fit().evmiss.influence(**POINT),
    "influence, periods": lambda: trend_fit().evmiss.influence(return_periods=[20, 200], **POINT),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_questions(question):
    check(question, QUESTIONS[question]())


def test_summary():
    summary = series().evmiss.fit().evmiss.summary()
    assert "sigma" in summary
    assert "sigma" in str(summary)
    assert "<table" in summary._repr_html_()


@pytest.mark.parametrize("name", ["stationary", "covariates"])
def test_saved_fits_open_whole_and_answer(name):
    path = HERE.parent / "formats" / f"format_1_{name}.nc"
    fit, point = xr.load_dataset(path), {"lat": 40, "lon": 3}
    check(f"saved {name}", fit)
    check(f"saved {name}, levels", fit.evmiss.return_level(30))
    check(f"saved {name}, confint", fit.evmiss.confint())
    check(f"saved {name}, period", fit.evmiss.return_period(fit.mu))
    check(f"saved {name}, goodness", fit.evmiss.goodness_of_fit(n_bootstrap=100))
    check(f"saved {name}, diagnostics", fit.evmiss.diagnostics(**point))
    check(f"saved {name}, influence", fit.evmiss.influence(**point))
    assert command("summary", path)


# Plots

PLOTS = {
    "diagnostics": (4, {"at": THEN, **SAMPLING}),
    "return_level": (1, {"label": "trend", "at": THEN, **SAMPLING}),
    "density": (1, {"label": "trend", "at": THEN}),
    "blocks": (1, {"return_periods": [10, 50], "n_marked": 2}),
    "profile": (1, {"return_period": 20, "confidence": 0.9, "at": THEN}),
    "influence": (1, {"return_periods": [10, 50], "n_marked": 2}),
}


def assert_drawn(result, on=None):
    axes = list(np.ravel(result))
    assert all(isinstance(ax, Axes) for ax in axes)
    assert axes[0].has_data()
    assert on is None or axes == list(np.ravel(on))


@pytest.mark.parametrize("kind", PLOTS)
def test_plots_at_a_point(kind):
    n_panels, options = PLOTS[kind]
    assert_drawn(getattr(grid_fit().evmiss.plot, kind)(**POINT))
    ax = plt.subplots(1, n_panels)[1]
    assert_drawn(getattr(trend_fit().evmiss.plot, kind)(ax=ax, **options, **POINT), on=ax)


def test_comparisons_and_a_parameters_profile():
    plot, naive = grid_fit().evmiss.plot, grid_fit().evmiss.fit(method="naive")
    for compare in (naive, [naive], {"naive": naive}):
        assert_drawn(plot.return_level(compare=compare, **POINT))
        assert_drawn(plot.density(compare=compare, **POINT))
    assert_drawn(plot.profile(parameter="xi", **POINT))


def test_maps():
    fit, ax = grid_fit(), plt.subplots()[1]
    plot, test = fit.evmiss.plot, fit.evmiss.goodness_of_fit(n_bootstrap=100)
    assert_drawn(plot.map(return_period=50, cmap="viridis", vmin=0, vmax=99, stipple=test))
    assert_drawn(plot.map("xi", norm=Normalize(-1, 1), ax=ax, transform=ax.transData), on=ax)
    assert_drawn(plot.map(result=fit.mu / fit.sigma, stipple=fit.xi > 0))
    for result in (test, fit.evmiss.return_level(20), fit.evmiss.return_period(45)):
        assert_drawn(plot.map(result))


def test_plots_of_gaps():
    assert_drawn(record().evmiss.plot.gaps(variable="rain", block="YS-OCT", **POINT))
    drawn = series().evmiss.plot.gaps(season="DJF", extreme="min", missing_values=-9999)
    assert_drawn(drawn)
    ax = plt.subplots(1, np.size(drawn))[1]
    assert_drawn(series().evmiss.plot.gaps(ax=ax), on=ax)


# Text

TABLES = {
    "series.csv": (
        "--variable rain --time-column when --date-format %d/%m/%Y",
        {"variable": "rain", "time_column": "when", "date_format": "%d/%m/%Y"},
    ),
    "wide.csv": ("--wide", {"wide": True}),
    "long.csv": ("--station-column gauge", {"station_column": "gauge"}),
}


@pytest.mark.parametrize("name", TABLES)
def test_text_files(name, files):
    flags, options = TABLES[name]
    table = read_table(path=files / name, **options)
    check(f"read {name}", table)
    check(f"fit {name}", essentials(table.evmiss.fit()))
    check(f"fit {name}", fit_by_command(flags, files / name))


def test_a_block_table_as_text_and_as_a_workbook():
    values, counts = maxima()
    frame = pd.DataFrame({"year": YEARS, "peak": values, "n_observed": counts, "n_possible": 365})
    frame.to_csv("peaks.csv", index=False)
    check("fit peaks", essentials(fit_by_command("peaks.csv")))
    pytest.importorskip("openpyxl")
    frame.to_excel("peaks.xlsx", index=False)
    check("fit peaks", read_table("peaks.xlsx").evmiss.fit())


def test_a_file_that_is_no_table():
    Path("empty.csv").touch()
    with pytest.raises(TableError):
        read_table("empty.csv")


# The study


def test_study():
    results = study.run(
        scenarios=["exponential"], methods=["adjust", "naive"], replicates=8, seed=1, progress=False
    )
    check("study", results)
    rows = study.summarise(results=results).reset_index()
    check("study, summarised", as_dataset(rows[rows.statistic != "gaps_suspect"]))
    assert "adjust" in study.report(results=results)
    assert isinstance(study.plot_histograms(results=results, scenario="exponential"), Figure)


def test_every_scenario_and_method():
    scenarios = ["exponential", "gaussian", "student_t", "beta", "max_autoregressive"]
    scenarios += ["summer_outages", "winter_outages", "half_year_outages"]
    methods = ["adjust", "events", "naive", "discard", "weight1", "weight2"]
    results = study.run(scenarios, methods=methods, replicates=2)
    check("study, all", results[["mu", "sigma", "xi", "true_level", "penultimate_level"]])


def test_the_study_command():
    text = command("study --replicates 4 --seed 1 --scenario exponential --scenario beta")
    assert text.strip() == study.report(study.run(["exponential", "beta"], replicates=4, seed=1))


# The rest of the command


def test_as_a_module():
    words = [sys.executable, "-m", "xevmiss", "--version"]
    done = subprocess.run(words, capture_output=True, text=True, check=True, cwd=HERE.parents[1])
    assert xevmiss.__version__ in done.stdout


@pytest.mark.parametrize("name", ["", "demo", "fit", "summary", "plot", "study"])
def test_help(name):
    assert command(f"{name} --help")


def test_exit_statuses(files):
    Path("taken.nc").touch()
    for words, status in [
        (["fit", "absent.nc"], 1),
        (["fit", str(files / "fit.nc"), "-o", "taken.nc"], 1),
        (["fit", "--no-such-flag"], 2),
    ]:
        assert CliRunner().invoke(main, words).exit_code == status


def test_inputs_and_summaries(files):
    parts = [files / "part_2.nc", files / "part_1.nc"]
    check("fit", fit_by_command("--variable rain", *parts))
    check("fit", fit_by_command("--variable rain", files / "part_*.nc"))
    check("fit --method naive", fit_by_command("--method naive", files / "fit.nc"))
    assert "sigma" in command("fit --variable rain", files / "record.nc")
    assert "sigma" in command("summary", files / "fit.nc")


@pytest.mark.parametrize(
    ("flags", "name"),
    [("--variable rain", "record.nc"), ("--wide --covariate year", "wide.csv")],
)
def test_csv_columns(flags, name, files):
    command(f"fit {flags} -o out.csv", files / name)
    table = pd.read_csv("out.csv", encoding="utf-8-sig", dtype={"station": str})
    check(f"csv of {name}", as_dataset(table))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_zarr():
    pytest.importorskip("zarr")
    record().to_zarr("record.zarr")
    command("fit record.zarr --variable rain --output fit.zarr")
    check("fit --method adjust", xr.open_zarr("fit.zarr"))
    assert command("summary fit.zarr")


@pytest.mark.slow
def test_workers_and_a_scheduler(files):
    distributed = pytest.importorskip("distributed")
    check("fit", fit_by_command("--variable rain --workers 1", files / "record.nc"))
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        flags = f"--variable rain --scheduler {cluster.scheduler_address}"
        check("fit", fit_by_command(flags, files / "record.nc"))


@pytest.mark.parametrize(
    ("flags", "written"),
    [
        ("--result xi --result mu --stipple", "fit_map_xi.png fit_map_mu.png"),
        ("--kind map --return-period 200 --output map.svg", "map.svg"),
        ("--point lat=50 --point lon=4 --kind profile --return-period 20 -o one.pdf", "one.pdf"),
        (
            "--lat 50 --lon 4 --kind diagnostics --kind return-level --kind density --kind blocks "
            "--kind influence",
            "fit_diagnostics.png fit_return-level.png fit_density.png fit_blocks.png "
            "fit_influence.png",
        ),
    ],
    ids=["results", "map", "point", "kinds"],
)
def test_the_plot_command(flags, written, files):
    Path(written.split()[0]).touch()
    command(f"plot {flags} --overwrite", files / "fit.nc")
    assert all(Path(name).stat().st_size for name in written.split())


@pytest.mark.slow
def test_the_demo():
    Path("xevmiss_demo.png").touch()
    command("demo --overwrite")
    assert Path("xevmiss_demo.png").stat().st_size
    assert command("summary xevmiss_demo.nc")
