import shlex

import pytest
import xarray as xr
from click.testing import CliRunner
from samples import rain_series

import xevmiss
from xevmiss.cli import main
from xevmiss.core.provenance import describe_call, describe_command

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")


@pytest.fixture
def halves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = rain_series()
    record.sel(time=slice("1999")).to_netcdf("early.nc")
    record.sel(time=slice("2000", None)).to_netcdf("late.nc")
    return record


def test_a_fit_keeps_its_files_and_a_call_that_opens_them_again(halves):
    with xevmiss.open_record("*.nc", "rain", scale=2, select={"time": slice("1991", None)}) as own:
        record = own.load()
    for fit in (record.evmiss.fit(), record.rain.evmiss.blocks().evmiss.fit().evmiss.fit()):
        assert fit.attrs["xevmiss_files"] == "early.nc\nlate.nc"
        with eval(fit.attrs["xevmiss_reader"]) as again:
            xr.testing.assert_identical(again, record)
    assert "xevmiss_files" not in halves.evmiss.fit().attrs
    record.to_netcdf("copy.nc")
    assert xr.load_dataset("copy.nc").evmiss.fit().attrs["xevmiss_files"].endswith("copy.nc")


def test_a_joined_record_does_not_pass_for_its_first_file(halves):
    with xr.open_mfdataset(["early.nc", "late.nc"]) as record:
        files = record.evmiss.fit().attrs["xevmiss_files"]
    assert files.endswith("early.nc\nand others that were joined to it")


def test_a_command_is_kept_as_typed_and_a_refit_drops_it(halves):
    line = "fit early.nc late.nc --units 'mm of rain' -o fit.nc"
    assert CliRunner().invoke(main, shlex.split(line)).exit_code == 0
    fit = xr.load_dataset("fit.nc")
    assert fit.attrs["xevmiss_command"] == f"xevmiss {line}"
    assert "early.nc, late.nc" in fit.evmiss.summary()
    assert "xevmiss_command" not in fit.evmiss.fit(shape=0).attrs


@pytest.mark.parametrize(
    "url",
    [
        "https://me:SECRET@host/a.nc",
        "https://host/a.nc?token=SECRET",
        "https://me:a SECRET@host/a.nc?sig=a SECRET",
        "zip://a.nc::s3://SECRET:SECRET@bucket/a.zip",
        "warming=https://host/a.nc?key=SECRET",
    ],
)
def test_no_secret_is_kept(url):
    flags = ["--storage-options", "key=SECRET", "--storage-options=secret=SECRET"]
    for text in (
        describe_command(["fit", url, *flags, f"--covariate={url}"]),
        describe_call("open_record", [url], {"storage_options": {"key": "SECRET"}}),
    ):
        assert "SECRET" not in text
        assert "/a." in text


def test_a_long_list_of_files_is_cut_and_the_flags_are_kept():
    text = describe_command(["fit", *(f"{k}.nc" for k in range(5000)), "--season", "DJF"])
    assert text == "xevmiss fit 0.nc 1.nc '(4,996 more)' 4998.nc 4999.nc --season DJF"
