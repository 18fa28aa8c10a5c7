"""Other people's records, as they come."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import METHODS, assert_same_fit, caught

import xevmiss

pytestmark = pytest.mark.slow

N_REFERENCE_ROWS = 11


def opened(data, name):
    paths = sorted(data.glob(name))
    if paths[0].suffix != ".nc":
        return xevmiss.read_table(paths[0])
    if len(paths) == 1:
        return xr.load_dataset(paths[0])
    return xr.open_mfdataset(paths, data_vars="all")


def selected(dataset, selection):
    variable, _, where = selection.partition(" ")
    array = dataset[variable]
    if where.startswith("at "):
        return array.sel(location=where.removeprefix("at "))
    return array.isel({dim: 0 for dim in array.dims if dim != "time"})


@pytest.mark.filterwarnings("ignore:.*gaps_suspect")
@pytest.mark.parametrize("position", range(N_REFERENCE_ROWS))
def test_the_fit_is_that_of_a_slow_optimiser(data, reference, position):
    rows = pd.read_csv(reference / "real_records.csv", keep_default_na=False)
    assert len(rows) == N_REFERENCE_ROWS
    row = rows.iloc[position]
    options = dict(pair.split("=") for pair in row.options.split())
    if "missing_values" in options:
        options["missing_values"] = float(options["missing_values"])
    fit = selected(opened(data, row.file), row.selection).evmiss.fit(**options)
    assert (fit.status, fit.n_blocks) == (0, row.n_blocks)
    found = [fit.mu, fit.sigma, fit.return_level.sel(return_period=100)]
    np.testing.assert_allclose(found, [row.mu, row.sigma, row.level_100], rtol=2e-5)
    assert float(fit.xi) == pytest.approx(row.xi, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "variable", "n_blocks", "lengths"),
    [
        ("grids/tx_*", None, 66, {365, 366}),
        ("grids/rr_*", None, 66, {365, 366}),
        ("grids/prsn_*", None, 20, {365}),
        ("grids/CanESM2_*", "tasmax", 151, {365}),
        ("grids/mrsos_*", None, 30, {360}),
        ("grids/sfcWind_*", None, 10, {365, 366}),
        ("stations/ahccd_*", "pr", 64, {365}),
    ],
)
def test_a_long_record_fits(data, name, variable, n_blocks, lengths):
    dataset = opened(data, name)
    with caught():
        fit = dataset.evmiss.fit(variable).compute()
    assert (fit.sizes["block"], set(fit.n_possible.values)) == (n_blocks, lengths)
    assert (fit.status == 0).any()


@pytest.mark.parametrize(
    ("name", "variable", "n_months"),
    [
        ("grids/data_stream-oper_*", "tp", 12),
        ("grids/oisst_*", None, 24),
        ("stations/A20_*", "streamflow", 36),
        ("stations/en_climate_*", "Total Precip (mm)", 12),
    ],
)
def test_a_record_of_a_few_years_needs_monthly_blocks(data, name, variable, n_months):
    dataset = opened(data, name)
    with caught():
        yearly, monthly = (dataset.evmiss.fit(variable, block=block) for block in ("YS", "MS"))
    assert 2 in yearly.status
    assert yearly.status.isin([1, 2]).all()
    assert (monthly.sizes["block"], monthly.attrs["blocks_per_year"]) == (n_months, 12)
    assert (monthly.status == 0).any()


def test_hourly_waves_with_absent_rows_are_counted_by_the_calendar(data):
    waves = opened(data, "stations/ec-benchmark_*")["significant wave height (m)"]
    table = waves.evmiss.blocks()
    np.testing.assert_array_equal(table.n_observed, waves.groupby("time.year").count())
    np.testing.assert_array_equal(table.n_possible, 8760 + 24 * (table.year % 4 == 0))


def test_a_network_of_summers_has_its_season_inferred(data):
    rdata = pytest.importorskip("rdata")
    dates = {"Date": lambda days, _: pd.to_datetime(np.asarray(days), unit="D")}
    converters = {**rdata.conversion.DEFAULT_CLASS_MAP, **dates}
    path = data / "stations/COprcp.rda"
    rows = rdata.read_rda(path, constructor_dict=converters)["COprcp"].rename(columns=str)
    rain = rows.set_index(["date", "meta_row"]).prcp.to_xarray()
    table = rain.evmiss.blocks()
    assert (table.attrs["season"], set(table.n_possible.values)) == (
        "1 Apr to 31 Oct (inferred)",
        {214},
    )
    assert table.n_observed.sum() == rows.prcp.count()


@pytest.mark.filterwarnings("ignore:.*gaps_suspect")
@pytest.mark.parametrize("method", METHODS)
def test_a_station_fits_alone_as_in_its_network(data, method):
    stations = opened(data, "stations/ahccd_*").tasmax
    alone = stations.sel(location="Amos", time=slice("1957-05-20", "2004-03-10"))
    padded = stations.where(stations.location != "Amos", alone.reindex(time=stations.time))
    assert_same_fit(
        alone.dropna("time").evmiss.fit(method=method),
        padded.evmiss.fit(method=method).sel(location="Amos"),
    )


@pytest.mark.parametrize("options", [{}, {"step": "D"}, {"block": "YS-OCT"}, {"season": "DJF"}])
@pytest.mark.parametrize("method", METHODS)
def test_a_list_of_events_never_fits_quietly(data, method, options):
    events = opened(data, "case_studies/Brest.csv")
    with caught() as messages:
        try:
            events.evmiss.fit(method=method, **options)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) == 1
    assert "from_blocks" in messages[0]


def test_a_code_that_was_not_named_is_reported(data):
    rain = opened(data, "stations/RR_*").RR
    assert not rain.evmiss.fit().cautions  # The reader knows this agency's code.
    with pytest.warns(xevmiss.EvmissWarning, match="suspect_fill_value"):
        rain.fillna(-9999).evmiss.fit()
