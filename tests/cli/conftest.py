import shlex

import pytest
import xarray as xr
from click.testing import CliRunner
from samples import rain_grid, rain_series

from xevmiss.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def invoke():
    def call(line, *more):
        return CliRunner().invoke(main, [*shlex.split(line), *map(str, more)], prog_name="xevmiss")

    return call


@pytest.fixture
def run(invoke):
    """Run a command that must succeed."""

    def call(*words):
        result = invoke(*words)
        assert result.exit_code == 0, result.stderr or result.exception
        return result

    return call


@pytest.fixture
def refused(invoke):
    """The message of a command that must fail, in one line and with no traceback."""

    def call(*words):
        result = invoke(*words)
        assert isinstance(result.exception, SystemExit), result.exception or result.stdout
        assert not result.stdout
        (line,) = result.stderr.splitlines()
        return line

    return call


@pytest.fixture
def fitted(run):
    """The fit that `xevmiss fit ...` saves."""

    def call(line, *more):
        run(f"fit --output out.nc --overwrite {line}", *more)
        return xr.load_dataset("out.nc")

    return call


@pytest.fixture
def grid_file():
    record = rain_grid()
    record.to_netcdf("grid.nc")
    return record


@pytest.fixture
def series_file():
    record = rain_series()
    record.to_dataframe().to_csv("series.csv")
    return record
