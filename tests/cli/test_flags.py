import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from click.testing import CliRunner
from samples import printed_rows, rain_network

import xevmiss
from xevmiss.cli import COMMANDS, main
from xevmiss.cli.fit import fit
from xevmiss.cli.terminal import with_flags
from xevmiss.core.options import option_names
from xevmiss.options import FitOptions

READER_OPTIONS = list(inspect.signature(xevmiss.read_table).parameters)[1:]
COMMAND = "xevmiss fit --output out.nc --overwrite"
SAME_AS = {
    "": {},
    "--dim time --block YS-OCT --edges keep": {"dim": "time", "block": "YS-OCT", "edges": "keep"},
    "--block 300": {"block": 300},
    "--season djf --extreme min": {"season": "DJF", "extreme": "min"},
    "--season 11,12,1": {"season": [11, 12, 1]},
    "--step 2D": {"step": "2D"},
    "--window 3 --statistic sum": {"window": 3, "statistic": "sum"},
    "--missing-values -9999 10 --missing-values 11,12": {"missing_values": [-9999, 10, 11, 12]},
    "--method weight2 --min-blocks 20": {"method": "weight2", "min_blocks": 20},
    "--method events --interval none": {"method": "events", "interval": None},
    "--max-missing 0 --return-periods 2.5 20": {"max_missing": 0, "return_periods": [2.5, 20]},
    "--interval delta --confidence 0.8": {"interval": "delta", "confidence": 0.8},
    "--interval bootstrap --n-bootstrap 30 --seed 4": {
        "interval": "bootstrap",
        "n_bootstrap": 30,
        "seed": 4,
    },
    "--threshold 20 --separation 3D": {"threshold": 20, "separation": "3D"},
    "--peaks-per-year 3 --gap-risk 2": {"peaks_per_year": 3, "gap_risk": 2},
    "--largest 3 --shape 0": {"largest": 3, "shape": 0},
    "--window 2D --window 4D --statistic sum --min-periods 2": {
        "window": ["2D", "4D"],
        "statistic": "sum",
        "min_periods": 2,
    },
    "--members lon --floor 21": {"members": "lon", "floor": 21},
    "--pool neighbours --regions lat": {"pool": "neighbours", "regions": "lat"},
    "--checkpoint kept": {"checkpoint": "kept"},
    "--exclude wrong.csv": {"exclude": "wrong.csv"},
    "--estimator lmoments": {"estimator": "lmoments"},
    "--interval posterior": {"interval": "posterior"},
    "--preset design --pool none --interval delta": {
        "preset": "design",
        "pool": None,
        "interval": "delta",
    },
    "--low-outliers censor --covariate year --slope-prior year=0,0.5": {
        "low_outliers": "censor",
        "covariates": "year",
        "slope_prior": {"year": (0, 0.5)},
    },
    "--shape-prior geophysical": {"shape_prior": "geophysical"},
    "--shape-prior -0.1,0.2": {"shape_prior": (-0.1, 0.2)},
    "--covariate year --trend proportional --at year=1995": {
        "covariates": "year",
        "trend": "proportional",
        "at": {"year": 1995},
    },
}


@pytest.mark.parametrize("option", [*option_names(FitOptions), *READER_OPTIONS])
def test_every_option_is_a_flag(option):
    flags = {flag: param.name for param in fit.params for flag in param.opts}
    assert flags["--" + option.replace("_", "-")] == option
    assert with_flags(f"{option}=").startswith("--")


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Give method='events'.", "Give --method events."),
        ("wide=True or station_column=.", "--wide or --station-column."),
        ("interval=None", "--interval none"),
        ("window=['1h', '6h']", "--window 1h,6h"),
        ("shape_prior=(-0.1, 0.2)", "--shape-prior -0.1,0.2"),
        ("date_format='%d %m %Y'", "--date-format '%d %m %Y'"),
        ("missing_values='*'", "--missing-values '*'"),
        ("at={'year': 2020, 'soi': 1}", "--at year=2020 --at soi=1"),
        ("at={'year': [...]}", "--at year=..."),
        ("covariates={name: array}", "--covariate {name: array}"),
        ("the method of data/min_blocks.csv", "the method of data/min_blocks.csv"),
    ],
)
def test_a_keyword_is_respelt_as_it_would_be_typed(python, shell):
    assert with_flags(python) == shell


def test_every_option_is_tried_below():
    assert {name for case in SAME_AS.values() for name in case} == {*option_names(FitOptions)}


@pytest.mark.filterwarnings("ignore:.*gaps_suspect")
@pytest.mark.parametrize(("flags", "options"), SAME_AS.items(), ids=list(SAME_AS))
def test_flags_give_the_fit_of_the_options(fitted, grid_file, flags, options):
    Path("wrong.csv").write_text("start,end\n1995-03-01,1995-06-30\n")
    origin = {"xevmiss_files": "grid.nc", "xevmiss_command": f"{COMMAND} grid.nc {flags}".strip()}
    expected = grid_file.evmiss.fit(**options).assign_attrs(origin)
    xr.testing.assert_identical(fitted(f"grid.nc {flags}"), expected)


def test_block_may_name_a_variable_of_labels(fitted, grid_file):
    labels = (grid_file.time.dt.year + (grid_file.time.dt.month > 6)).drop_attrs()
    grid_file.assign(campaign=labels).to_netcdf("labelled.nc")
    expected = grid_file.evmiss.fit(block=labels)
    xr.testing.assert_equal(fitted("labelled.nc --block campaign").mu, expected.mu)


def test_wide_and_long_tables_keep_their_station_ids(fitted):
    record = rain_network()
    record.rain.to_pandas().T.to_csv("wide.csv")
    record.rain.to_series().to_csv("long.csv")
    expected = record.evmiss.fit().mu.to_series()
    for line in (
        "wide.csv --wide",
        "wide.csv --wide --variable q",
        "long.csv --station-column STATION",
    ):
        assert fitted(line).mu.to_series().to_dict() == pytest.approx(expected.to_dict())


def test_flags_settle_what_a_table_leaves_open(run, refused, series_file):
    table = series_file.to_dataframe().reset_index()
    table.assign(checked=table.time).to_csv("two.csv", index=False, date_format="%d.%m.%y")
    assert "--" in refused("fit two.csv")
    found = run("fit two.csv --time-column time --date-format %d.%m.%y --variable RAIN")
    assert printed_rows(found.stdout) == printed_rows(run("fit series.csv").stdout) != {}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit", "Missing argument"),
        ("fitt grid.nc", "No such command"),
        ("fit grid.nc --metod naive", "--method"),
        ("fit grid.nc --method naiv", "'adjust', 'naive'"),
        ("fit grid.nc --variable rian", "Did you mean 'rain'"),
        ("fit grid.nc --return-periods 1", "above 1"),
        ("fit grid.nc --return-periods ten", "YEARS,..."),
        ("fit grid.nc --season 13", "--season 13"),
        ("fit grid.nc --window 5", "--statistic sum"),
        ("fit grid.nc --block XX", "'YS-OCT'"),
        ("fit grid.nc --confidence 95", "between 0 and 1"),
        ("fit grid.nc --trend location", "--covariate year"),
        ("fit grid.nc --covariate year --at yaer=2000", "Did you mean 'year'"),
        ("fit grid.nc --covariate year --covariate year", "twice"),
        ("fit grid.nc --wide", "--wide is for text files"),
        ("fit grid.nc --workers 2 --scheduler tcp://127.0.0.1:0", "not both"),
    ],
)
def test_a_mistake_is_one_line(refused, grid_file, line, words):
    assert words in refused(line)


@pytest.mark.parametrize("command", ["", "demo", "fit", "summary"])
def test_help_has_examples(run, command):
    assert f"  xevmiss {command}" in run(f"{command} --help").stdout


@pytest.mark.parametrize("command", COMMANDS)
def test_each_listed_command_exists(run, command):
    assert command in run("--help").stdout
    assert run(f"{command} --help").stdout.startswith(f"Usage: xevmiss {command}")


def test_version_from_a_real_process():
    done = subprocess.run([sys.executable, "-m", "xevmiss", "--version"], capture_output=True)
    assert done.stdout.decode().split() == ["xevmiss", xevmiss.__version__]


def test_a_repeated_flag_says_which_value_counts(grid_file):
    words = ["fit", "grid.nc", "--method", "naive", "--method", "discard", "--min-blocks", "5"]
    result = CliRunner().invoke(main, words)
    assert "--method is given more than once" in result.stderr
    assert "discard" in result.stdout
