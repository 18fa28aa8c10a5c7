"""A mistake is refused at the call, in words that name its cause; a bad cell gets a status."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import METHODS, caught, network, nothing_computed, series, series_on, with_outages

import xevmiss

LAZY = network(end="1992-12-31").chunk(time=1000)
TIME = LAZY.time


def refused(data, words, **options):
    with nothing_computed(), pytest.raises((ValueError, TypeError), match=words):
        data.evmiss.fit(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variable": "y"}, "no variable 'y'.*Choose from 'x'"),
        ({"variable": ["x"]}, "Choose from 'x'"),
        ({"method": "adjsut"}, "Did you mean 'adjust'.*'naive'.*'events'"),
        ({"method": ["adjust"]}, "Choose from 'adjust'"),
        ({"metod": "naive"}, "no option 'metod'. Did you mean 'method'"),
        ({"return_periods": [10, 1]}, "above 1"),
        ({"return_periods": [np.nan]}, "above 1"),
        ({"return_periods": []}, "must be numbers"),
        ({"return_periods": "100"}, "must be numbers"),
        ({"max_missing": 10}, "max_missing must be a fraction"),
        ({"min_blocks": 2.5}, "min_blocks must be a whole number"),
        ({"interval": "wald"}, "'profile', 'delta', 'bootstrap', 'posterior', None"),
        ({"confidence": 95}, "confidence must be a fraction.*0.95"),
        ({"n_bootstrap": 0}, "n_bootstrap"),
        ({"seed": -1}, "seed"),
        ({"shape_prior": "flat"}, "'geophysical'"),
        ({"shape_prior": (0.1, 0)}, "positive sd"),
        ({"dim": "date"}, "no dimension 'date'.*Choose from.*'time'"),
        ({"dim": "station"}, "none of 'station' holds dates"),
        ({"block": "yearly"}, "block='yearly'.*'YS-OCT'"),
        ({"block": "B"}, "not a length of time"),
        ({"block": None}, "not a length of time"),
        ({"block": 0}, "block must be a whole number"),
        ({"block": True}, "block must be a whole number"),
        ({"block": TIME.dt.year.values}, "a DataArray of labels"),
        ({"block": "6h"}, "shorter than the record's step"),
        ({"block": TIME.dt.season}, "label DJF comes back.*season="),
        ({"block": TIME.dt.year[1:]}, "record's 'time' coordinate"),
        ({"block": TIME.dt.year * np.nan}, "Every label"),
        ({"block": LAZY}, "one dimension 'time'"),
        ({"block": TIME.dt.year + TIME.dt.dayofyear / 999, "step": "MS"}, "inside a step"),
        ({"season": "winter"}, "consecutive months.*'DJF'"),
        ({"season": "J"}, "consecutive months"),
        ({"season": [1, 2, 12]}, "consecutive months"),
        ({"season": [12, 13]}, "consecutive months"),
        ({"season": "JJA", "block": "MS"}, "season or block, not both"),
        ({"extreme": "maximum"}, "Did you mean 'max'"),
        ({"step": 1}, "step=1 is not a length of time"),
        ({"window": 5}, "statistic='sum'.*statistic='mean'"),
        ({"window": 0, "statistic": "sum"}, "window must be a whole number"),
        ({"window": 5, "statistic": "max"}, "'sum', 'mean'"),
        ({"missing_values": "NA"}, "must be a number"),
        ({"edges": "trim"}, "'drop', 'keep'"),
    ],
)
def test_a_bad_option_is_refused_before_any_computing(options, words):
    refused(LAZY.to_dataset(), words, **options)


def test_blocks_takes_no_model_option():
    with pytest.raises(TypeError, match=r"blocks\(\) has no option 'method'"):
        LAZY.evmiss.blocks(method="naive")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (LAZY.astype(str), "'x' holds .* not numbers"),
        (LAZY > 20, "bool values, not numbers"),
        (LAZY.astype("m8[s]"), "decode_timedelta=False"),
        (LAZY.isel(time=0), "no time dimension"),
        (LAZY.drop_vars("time"), "no time dimension.*block=.*from_blocks"),
        (LAZY.assign_coords(time=TIME.dt.strftime("%F")), "no time dimension"),
        (xr.Dataset(), "no time dimension"),
        (xr.Dataset({"a": LAZY, "b": LAZY}), "'a', 'b'. Choose one with variable="),
        (xr.Dataset({"n_observed": LAZY}), "no 'n_possible'"),
        (xr.Dataset(coords={"time": TIME}), "No variable has the dimension 'time'"),
        (LAZY.expand_dims(issued=TIME.values[:2]), "'issued', 'time'. Choose one with dim="),
        (LAZY.sel(time=slice("2050", None)), "'time' has length 0"),
        (LAZY[:0], "'station' has length 0"),
        (LAZY[:, :1], "one date"),
        (LAZY[:, [0, 1, 1, 2, 2]], r"1981-01-02 twice \(2 repeats in all\).*drop_duplicates"),
        (LAZY.assign_coords(time=TIME.where(TIME[5] != TIME)), "no date in 1 rows"),
        (LAZY.rename(station="block"), "Rename it first"),
    ],
)
def test_bad_data_is_refused_before_any_computing(data, words):
    refused(data, words)


def test_a_season_that_the_record_never_holds_is_refused():
    refused(LAZY.sel(time=TIME.dt.season == "JJA"), "covers the season", season="DJF")


def test_annual_maxima_have_no_season():
    refused(series(freq="YS"), "shorter than the record's step", season="JJA")


def test_mixed_calendars_are_refused():
    parts = series(end="1985-12-30", calendar="360_day"), series("1986", calendar="noleap")
    time = np.concatenate([part.time.values for part in parts])
    refused(series_on(time), "mixes calendars: 360_day, noleap.*convert_calendar")


def test_undecoded_time_names_the_remedy(tmp_path):
    LAZY.to_netcdf(tmp_path / "x.nc")
    with xr.open_dataset(tmp_path / "x.nc", decode_times=False) as raw:
        for data in (raw, raw.x):
            refused(data, "'time' is undecoded time, in 'days since 1981.*decode_cf")
        assert xr.decode_cf(raw).evmiss.blocks().sizes["block"] == 12


@pytest.mark.parametrize(
    "marker",
    [
        ("station", [730, 730], {"sample_dimension": "obs"}),
        ("obs", np.repeat([0, 1], 730), {"instance_dimension": "station"}),
    ],
)
def test_a_ragged_array_names_the_remedy(marker):
    time = np.tile(TIME.values[:730], 2)
    ragged = xr.Dataset({"x": ("obs", np.ones(1460)), "marker": marker}, {"time": ("obs", time)})
    refused(ragged, r"'marker' marks this as a CF ragged array.*\(station, time\)")
    refused(ragged.x, r"'time' holds 1981-01-01.* twice.*ragged.*\(station, time\)")
    mended = ragged.x.assign_coords(station=("obs", np.repeat([0, 1], 730)))
    table = mended.set_index(obs=["station", "time"]).unstack().evmiss.blocks()
    assert table.n_observed.values.tolist() == [[365, 365]] * 2


def test_a_mistyped_year_is_refused_in_little_memory():
    time = pd.date_range("2000-01-01", "2004-12-31", freq="h", unit="s").values.copy()
    time[1000] = np.datetime64("9999-02-11T16")
    record = series_on(time)
    tracemalloc.start()
    try:
        refused(record, "jumps from 2004-12-31 to 9999-02-11 16:00.*mistyped")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6  # The hours up to then would take 560 MB.


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"block": "min", "step": "s"}, "blocks, and the limit is 200,000"),
        ({"block": "5000YS"}, "limit of 1000 years"),
        ({"block": 10**15}, "limit is 2,147,483,647 steps or 1000 years"),
        ({"block": 10**6}, "1000 years"),
        ({"step": "ms"}, "limit is 2,147,483,647 steps"),
    ],
)
def test_the_limits_are_stated(options, words):
    refused(LAZY, words, **options)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_bad_cells_get_a_status_and_no_warning(method, is_lazy):
    record = with_outages(network(5))
    record[1], record[2], record[3, 2000:], record[4] = np.nan, 7.0, np.nan, np.inf
    with caught() as messages:
        fit = (record.chunk(station=2) if is_lazy else record).evmiss.fit(method=method).compute()
    assert not messages
    assert fit.status.values.tolist() == [0, 1, 3, 2, 1]
    assert fit.missing_fraction[1] == 1
    for name in ("mu", "sigma", "xi_se", "covariance", "return_level", "return_level_upper"):
        assert fit[name].isel(station=slice(1, None)).isnull().all()
    assert fit.mu[0] == record[0].evmiss.fit(method=method).mu


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    "options", [*({"method": m} for m in METHODS), {"covariates": ["year", {"z": LAZY}]}]
)
def test_a_record_with_no_whole_block_has_too_few(options, is_lazy, tmp_path):
    record = with_outages(network(end="1981-06-30"))
    fit = (record.chunk(time=50) if is_lazy else record).evmiss.fit(**options).compute()
    assert fit.status.values.tolist() == [2, 2, 2]
    assert fit.sizes["block"] == 0
    fit.to_netcdf(tmp_path / "fit.nc")


@pytest.mark.parametrize("method", METHODS)
def test_the_input_is_never_changed(method):
    record = with_outages(network())[:, ::-1].fillna(-999).assign_attrs(units="K")
    dataset = record.to_dataset().assign(z=series(seed=9)).assign_attrs(history="made")
    dataset.station.attrs["cf_role"] = "timeseries_id"
    before = dataset.copy(deep=True)
    options = {"missing_values": -999, "extreme": "min", "covariates": "z"}
    fit = dataset.evmiss.fit(method=method, **options)
    fit.station.attrs.clear()
    xr.testing.assert_identical(dataset, before)


def test_a_given_table_is_never_changed():
    maxima, counts = np.array([np.inf, *series().values[:20]]), np.array([np.nan, *[9.0] * 20])
    copies = maxima.copy(), counts.copy()
    table = xevmiss.from_blocks(maxima, counts, 10, extreme="min")
    before = table.copy(deep=True)
    table.evmiss.fit()
    xr.testing.assert_identical(table, before)
    np.testing.assert_array_equal((maxima, counts), copies)
