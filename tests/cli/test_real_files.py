"""Other people's records, each given to the command as it is."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import printed_rows

pytestmark = pytest.mark.slow

OK, NO_DATA, TOO_FEW_BLOCKS, NO_MAXIMUM = 0, 1, 2, 4
LONG = [
    "grids/CanESM2_* --variable tasmax --covariate year",
    "grids/mrsos_*",
    "grids/sfcWind_*",
    "case_studies/fremantle.csv --variable sealevel",
    "stations/TX_* --variable TX --missing-values -9999",
    "stations/ec-benchmark_* --variable 'significant wave height' --block QS",
]
SHORT = [
    "grids/data_stream-oper_*",
    "grids/oisst_*",
    "stations/A20_*",
    "stations/en_climate_daily_* --variable 'Max Temp'",
]


def within(folder, line):
    return f"{shlex.quote(str(folder))}/{line}"


@pytest.mark.parametrize(
    ("place", "name"), [("plymouth", "OzonePlymouth.csv"), ("brest", "brest_surge_maxima.csv")]
)
def test_the_papers_first_column_with_no_flag(run, data, reference, place, name):
    paper = pd.read_csv(reference / "case_studies.csv", index_col=0).loc[place].iloc[0]
    rows = printed_rows(run("fit", data / "case_studies" / name).stdout)
    for parameter in ("mu", "sigma", "xi"):
        expected = [paper[parameter], paper[f"{parameter}_se"]]
        assert rows[parameter][:2] == pytest.approx(expected, rel=2e-3, abs=5e-3 * expected[1])
    for period in (25, 50, 100):
        level, _, *limits = rows[f"{period}-year level"]
        expected = [paper[f"{kind}_{period}"] for kind in ("level", "lower", "upper")]
        assert [level, *limits] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("row", range(11))
def test_the_reference_fits(fitted, data, reference, row):
    expected = pd.read_csv(reference / "real_records.csv", keep_default_na=False).iloc[row]
    option, _, value = expected.options.partition("=")
    flags = [f"--{option.replace('_', '-')}", value] if option else []
    fit = fitted(f"--variable {expected.selection.split()[0]}", data / expected.file, *flags)
    fit = fit.sel(location="Amos") if "Amos" in expected.selection else fit
    cell = fit.isel(dict.fromkeys(fit.mu.dims, 0)).sel(return_period=100)
    assert cell.n_blocks == expected.n_blocks
    assert cell.xi.item() == pytest.approx(expected.xi, abs=1e-3)
    found = [cell.mu.item(), cell.sigma.item(), cell.return_level.item()]
    assert found == pytest.approx([expected.mu, expected.sigma, expected.level_100], rel=2e-3)


@pytest.mark.parametrize("line", LONG)
def test_long_records_are_fitted(fitted, data, line):
    fit = fitted(within(data, line))
    assert (fit.status == OK).any()
    assert np.array_equal(fit.status == OK, np.isfinite(fit.mu))


@pytest.mark.parametrize("line", SHORT)
def test_short_records_need_monthly_blocks(fitted, data, line):
    statuses = set(fitted(within(data, line)).status.values.ravel())
    assert statuses - {NO_DATA} == {TOO_FEW_BLOCKS}
    assert (fitted(within(data, f"{line} --block MS")).n_blocks >= 12).any()


def test_the_remedy_for_no_maximum(fitted, data):
    """The likelihood of these ten annual maxima rises all the way to xi = -1."""
    line = within(data, "stations/ec-benchmark_* --variable 'significant wave height'")
    assert fitted(line).status == NO_MAXIMUM
    assert fitted(f"{line} --shape-prior geophysical").status == OK


def test_coles_fremantle_model(run, data):
    line = "case_studies/fremantle.csv --variable SeaLevel --covariate year --covariate SOI"
    printed = run(f"fit {within(data, line)}").stdout
    assert printed_rows(printed)["mu_slope_SOI"][0] == 0.0545
    assert "Log-likelihood: 53.899" in printed


def test_text_variables_that_share_a_character_dimension(fitted, data):
    path = data / "stations/climdiv_prcp.nc"
    with xr.open_dataset(path) as record:
        record.evmiss.fit().to_netcdf("plain.nc")
        names, maxima = (
            record.CLIMDIV_NAME.values,
            record.climdiv_prcp_inches.resample(time="YS").max(),
        )
    for fit in (fitted("", path), xr.load_dataset("plain.nc")):
        assert fit.CLIMDIV_NAME.values.tolist() == names.tolist()
        expected = maxima.sel(time=fit.block.values).values.T
        np.testing.assert_array_equal(fit.block_extreme, expected)
        assert fit.evmiss.return_level(100).return_level.notnull().all()


def test_a_list_of_events_points_to_from_blocks(refused, data):
    assert "from_blocks" in refused("fit", data / "case_studies/Brest.csv")


def test_real_outages_point_to_events(run, data):
    result = run("fit --variable tasmax", data / "stations/ahccd_1950-2013.nc")
    assert "--method events" in result.stderr
    (amos,) = [line for line in result.stdout.splitlines() if "Amos" in line]
    assert "gaps_suspect" in amos
