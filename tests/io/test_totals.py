"""A record means the same in every format: totals give the right days however they came."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xevmiss import EvmissWarning, open_record
from xevmiss.io.running import AS_IS, LESS_PREVIOUS, UNKNOWN, Falls, difference

pytestmark = [
    pytest.mark.filterwarnings("error::xevmiss.EvmissWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]

HOUR = pd.Timedelta("1h")
# Each hour is dated at its end. As in a download, the first one belongs to the day before.
HOURS = pd.date_range("2003-12-27", periods=240, freq="h")
DAY_OF = (HOURS - HOUR).floor("D")
NEW = {"GRIB_stepType": "accum", "GRIB_paramId": 228, "units": "m"}
OLD = {"long_name": "Total precipitation", "units": "m"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def showers(seed=0, shape=(240, 3, 4)):
    rng = np.random.default_rng(seed)
    return rng.exponential(1e-3, shape) * (rng.random(shape) < 0.25)


def sunlight():
    local = (HOURS.hour.values[:, None, None] + np.array([0, 0.1, 0.2, 0.3]) + 8) % 24
    return 1e6 * np.maximum(-np.cos(local * np.pi / 12), 0) * (1 - 20 * showers())


def from_midnight(amounts):
    flat = pd.DataFrame(amounts.reshape(len(HOURS), -1))
    return flat.groupby(DAY_OF).cumsum().to_numpy().reshape(amounts.shape)


def download(values, attrs=NEW, degrees=0.25, name="tp", expver=True):
    coords = {
        "valid_time": HOURS,
        "latitude": 50 - degrees * np.arange(3),
        "longitude": 4 + degrees * np.arange(4),
    }
    array = xr.DataArray(values.astype(np.float32), coords, name=name, attrs=attrs)
    return array.assign_coords(expver=("valid_time", ["0001"] * 240)) if expver else array


def days_of(record, **options):
    """Each day's total, on (day, latitude, longitude), by the blocks that are a day long."""
    table = record.evmiss.blocks(step="D", statistic="sum", block="D", edges="keep", **options)
    days = table.block_extreme.compute().reindex(block=DAY_OF.unique()[1:-1])
    return days.transpose("block", ...).values


def true_days(amounts):
    return amounts[1:217].reshape(9, 24, 3, 4).sum(axis=1)


def assert_days(found, amounts):
    right = true_days(amounts)
    np.testing.assert_allclose(found, right, atol=2e-3 * np.abs(right).max())


def save(array, layout):
    packed = {"dtype": "i2", "_FillValue": -32767}
    if layout == "zarr":
        pytest.importorskip("zarr")
        array.drop_vars("expver").chunk(valid_time=1 + 6).to_zarr("a.zarr")
        return "a.zarr"
    for k, part in enumerate(np.array_split(np.arange(240), 1 if layout == "one" else 5)):
        part = array.isel(valid_time=part)
        if layout == "old":  # Each file has its own packing, and no attribute of GRIB's.
            part = part.drop_vars("expver").rename(valid_time="time").drop_attrs().assign_attrs(OLD)
            part.encoding = packed | {"scale_factor": float(part.max()) / 32000}
        part.to_netcdf(f"a{k}.nc")
    return "a*.nc"


@pytest.mark.parametrize("layout", ["one", "many", "old", "zarr"])
@pytest.mark.parametrize(("runs_on", "degrees"), [(False, 0.25), (True, 0.1)])
def test_era5_and_era5_land_give_the_same_days(layout, runs_on, degrees):
    rain = showers()
    path = save(download(from_midnight(rain) if runs_on else rain, degrees=degrees), layout)
    with open_record(path, scale=1000, units="mm") as record:
        assert record.tp.chunks
        assert ("differenced" in record.tp.read_as) == runs_on
        assert_days(days_of(record) / 1000, rain)
        assert_days(days_of(pickle.loads(pickle.dumps(record.tp))) / 1000, rain)


@pytest.mark.parametrize("chunks", [None, {"valid_time": 17, "longitude": 3}])
@pytest.mark.parametrize("runs_on", [False, True])
def test_opened_with_xarray_on_the_other_products_grid(runs_on, chunks):
    rain = showers(1)
    values = from_midnight(rain) if runs_on else rain
    download(values, degrees=0.25 if runs_on else 0.1).to_netcdf("a.nc")
    with xr.open_dataset("a.nc", chunks=chunks) as opened:
        assert_days(days_of(opened), rain)
        assert_days(days_of(opened.tp.isel(valid_time=slice(None, None, -1))), rain)


@pytest.mark.parametrize("runs_on", [False, True])
@pytest.mark.parametrize("name", ["ssrd", "e"])
def test_radiation_and_evaporation(name, runs_on):
    amounts = sunlight() if name == "ssrd" else 1e-5 - 3e-10 * sunlight()
    attrs = {"GRIB_stepType": "accum", "long_name": "radiation or evaporation"}
    array = download(from_midnight(amounts) if runs_on else amounts, attrs, 1.0, name)
    assert_days(days_of(array), amounts)


def test_dips_and_one_wild_value_do_not_change_the_verdict():
    rain = showers(2)
    totals = from_midnight(rain) + np.random.default_rng(0).uniform(0, 3e-8, rain.shape)
    totals[10, 0, 0] *= 0.1
    np.testing.assert_allclose(
        days_of(download(totals, degrees=1.0))[1:], true_days(rain)[1:], atol=1e-6
    )


def test_a_missing_hour_costs_its_day_and_no_other():
    rain = showers(3)
    kept = np.delete(np.arange(13, 240), 60)  # It also starts in the middle of a day.
    download(from_midnight(rain), degrees=0.1).isel(valid_time=kept).to_netcdf("a.nc")
    with open_record("a.nc") as record:
        assert float(record.tp.max()) == pytest.approx(rain[np.delete(kept, [0, 60])].max(), 1e-4)
        right = true_days(rain)
        right[[0, 3]] = np.nan
        np.testing.assert_allclose(days_of(record), right, atol=1e-7)


@pytest.mark.parametrize("every", [3, 6, 24])
def test_era5_land_at_fewer_hours_still_covers_the_day(every):
    rain = showers(4)
    download(from_midnight(rain), degrees=0.1)[::every].to_netcdf("a.nc")
    with open_record("a.nc") as record:
        assert_days(days_of(record), rain)


def test_era5_at_fewer_hours_makes_no_days():
    download(showers())[::6].to_netcdf("a.nc")
    with open_record("a.nc") as record:
        with pytest.warns(EvmissWarning, match="covers 1 h, and they are 6 h apart"):
            assert np.isnan(days_of(record)).all()
        with pytest.warns(EvmissWarning, match="too mild"):
            record.evmiss.blocks()
    download(showers(), expver=False)[::6].to_netcdf("b.nc")
    with open_record("b.nc") as record, pytest.warns(EvmissWarning, match="accumulation='step'"):
        days_of(record)
    with open_record("b.nc", accumulation="step") as record:
        assert np.isfinite(days_of(record)).all()


@pytest.mark.parametrize("opener", [xr.open_dataset, open_record])
@pytest.mark.parametrize("every", ["h", "6h", "D"])
def test_what_the_user_dated_or_summed_stays_as_it_is(opener, every):
    rain = showers(5)
    download(rain).to_netcdf("a.nc")
    with opener("a.nc") as record:
        own = record.tp.load().assign_coords(valid_time=record.valid_time - HOUR)
    if every != "h":
        own = own.resample(valid_time=every).sum(keep_attrs=True)
    assert_days(days_of(own), rain)


def test_totals_that_the_user_differenced_or_saved_are_not_differenced_again():
    rain = showers(6)
    download(from_midnight(rain), degrees=0.1).to_netcdf("a.nc")
    with open_record("a.nc") as record:
        record.to_netcdf("settled.nc")
    download(rain, degrees=0.1).to_netcdf("own.nc")
    for path in ("settled.nc", "own.nc"):
        with open_record(path) as record:
            assert_days(days_of(record), rain)


def test_arithmetic_keeps_the_time_that_a_value_covers():
    rain = showers(13)
    xr.merge([download(rain), download(rain, name="cp")], compat="override").to_netcdf("a.nc")
    with open_record("a.nc") as record:
        assert_days(days_of(record.tp.drop_attrs(deep=False)), rain)
        with xr.set_options(keep_attrs=False):
            both = (record.tp + record.cp).assign_attrs(read_as=record.tp.read_as)
        assert_days(days_of(both), 2 * rain)


def test_totals_moved_to_local_time():
    rain = showers(7)
    local = download(from_midnight(rain), degrees=0.1).assign_coords(valid_time=HOURS + 3 * HOUR)
    np.testing.assert_allclose(days_of(local)[1:], true_days(np.roll(rain, 3, 0))[1:], atol=1e-7)


def test_a_running_total_with_no_label_is_cautioned_and_the_users_word_settles_it():
    rain = showers(8) * 1000
    totals = np.concatenate([rain[:130].cumsum(0), rain[130:].cumsum(0)])  # A second run starts.
    totals[50, 0, 0] = -999
    download(totals, {"units": "mm"}, name="RAINNC", expver=False).to_netcdf("a.nc")
    with open_record("a.nc", missing_values=-999) as record:
        assert float(record.RAINNC.max()) == pytest.approx(totals.max())
        for data in (record, record.compute()):
            with pytest.warns(EvmissWarning, match="accumulation='running'"):
                data.evmiss.blocks(block="D").compute()
        with pytest.warns(EvmissWarning, match="running_total"):
            fit = record.compute().evmiss.fit(block="D", interval=None)
        assert "running_total" in str(fit.evmiss.summary())
    with open_record("a.nc", missing_values=-999, accumulation="running") as record:
        rain[0] = rain[50:52, 0, 0] = np.nan
        np.testing.assert_allclose(record.RAINNC, rain, atol=1e-4)
        table = record.evmiss.blocks(block="D").compute()
        assert "accumulation='running'" in table.read_as
    with open_record("a.nc", missing_values=-999, accumulation="step") as record:
        record.evmiss.blocks(block="D").compute()


def test_a_gauge_that_is_emptied_each_morning():
    rain = pd.Series(showers(9, 240) * 1000, HOURS.rename("time"), name="rain")
    rain.groupby((HOURS - 10 * HOUR).floor("D")).cumsum().to_csv("gauge.csv")
    record = open_record("gauge.csv", accumulation="running")
    assert "09:00" in record.rain.read_as
    np.testing.assert_allclose(record.rain[1:], rain[1:], atol=1e-9)


def test_wrf_that_empties_a_bucket():
    rain = showers(10) * 1000
    array = download(rain.cumsum(0) % 20, {}, name="RAINNC", expver=False)
    array.to_dataset().assign_attrs(BUCKET_MM=20.0).to_netcdf("a.nc")
    with open_record("a.nc", accumulation="running") as record:
        np.testing.assert_allclose(record.RAINNC[1:], rain[1:], atol=1e-4)


def test_running_totals_that_cf_bounds_declare():
    rain = showers(11)
    data = download(from_midnight(rain), {"cell_methods": "time: sum"}, name="pr", expver=False)
    data = data.to_dataset().assign(valid_time_bnds=(("valid_time", "nv"), np.c_[DAY_OF, HOURS]))
    assert_days(days_of(data), rain)


@pytest.mark.parametrize(
    ("hour", "every", "n_leads", "runs_on"),
    [(6, 12, 12, False), (0, 24, 24, True), (12, 48, 48, True), (0, 24, 72, True)],
    ids=["ERA5", "ERA5-Land", "forecasts", "forecasts that overlap"],
)
def test_a_cube_of_starts_and_leads_as_cfgrib_gives_it(hour, every, n_leads, runs_on):
    rain = showers(12, (400, 3, 4))
    firsts, leads = np.arange(hour - 24, 240, every), np.arange(not runs_on, n_leads + 1)
    amounts = rain[firsts[:, None] + leads] * (leads > 0)[:, None, None]
    cube = xr.DataArray(
        amounts.cumsum(axis=1) if runs_on else amounts,
        {"time": HOURS[0] + firsts * HOUR, "step": leads * HOUR.to_timedelta64()},
        ("time", "step", "latitude", "longitude"),
        "tp",
        NEW,
    )
    cube = cube.assign_coords(valid_time=cube.time + cube.step)
    cube.to_netcdf("a.nc")
    with open_record("a.nc") as record:
        for data in (cube, record):
            days = days_of(data)
            assert_days(days if days.ndim == 3 else days[:, 0], rain)


@pytest.mark.parametrize("seed", range(5))
def test_sound_records_are_not_taken_for_running_totals(seed):
    rng = np.random.default_rng(seed)
    snowfall, snow = showers(seed, 2000) * 1e4, np.zeros(2000)
    for day in range(1, 2000):
        snow[day] = max(snow[day - 1] + (snowfall[day] if day % 365 < 120 else -6), 0)
    kinds = [showers(seed, 2000), np.arange(2000.0), snow, 300 + rng.normal(size=2000).cumsum()]
    for values in [*kinds, np.round(showers(seed, 2000), 3), np.arange(2000.0) % 30]:
        table = xr.DataArray(values, {"time": pd.date_range("2001", periods=2000)}).evmiss.blocks()
        assert not table.cautions & 1 << 21


def test_the_sample_is_small_and_the_rest_stays_lazy():
    read = []

    def hour(block_id=None):
        read.append(block_id)
        return showers(block_id[0], (1, 720, 1440)).astype(np.float32)

    hours = pd.date_range("1990", periods=2000, freq="h")
    chunks = ((1,) * 2000, (720,), (1440,))
    data = dask.array.map_blocks(hour, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    array = xr.DataArray(data, {"time": hours}, ("time", "y", "x"), "tp", OLD)
    assert array.evmiss.blocks(step="D", statistic="sum").block_extreme.chunks
    assert 0 < len(read) <= 5


@pytest.mark.parametrize("dims", [("time", "x"), ("x", "time")])
def test_differencing_is_the_same_in_memory_in_chunks_and_in_a_file(dims):
    rng = np.random.default_rng(0)
    totals, roles = rng.normal(size=(30, 4)), rng.choice([AS_IS, LESS_PREVIOUS, UNKNOWN], 30)
    roles[0] = AS_IS
    right = [
        {AS_IS: totals[k], LESS_PREVIOUS: totals[k] - totals[k - 1], UNKNOWN: [np.nan] * 4}[role]
        for k, role in enumerate(roles)
    ]
    right = xr.Variable(("time", "x"), np.array(right)).transpose(*dims)
    xr.DataArray(totals, dims=("time", "x")).transpose(*dims).to_netcdf("a.nc")
    with xr.open_dataarray("a.nc", cache=False) as stored:
        for array in (stored, stored.compute(), stored.chunk(time=7, x=3), stored.chunk(time=1)):
            found = difference(array.variable, "time", roles, Falls(are_real=True))
            for key in ({}, {"time": 8}, {"time": slice(3, 20, 4), "x": 1}, {"time": slice(5, 5)}):
                np.testing.assert_allclose(found.isel(key), right.isel(key))


@pytest.mark.parametrize(
    ("data", "word", "words"),
    [
        (lambda a: a, "daily", "Choose from"),
        (lambda a: xr.Dataset({"a": a, "b": a}), "running", "variable="),
        (lambda a: a.drop_vars("valid_time"), "running", "no one dimension of dates"),
        (lambda a: a[[0, 1, 1]], "running", "twice"),
        (lambda a: a[:1], "running", "two or more"),
        (lambda a: a.evmiss.blocks(block="D"), "step", "raw record"),
    ],
)
def test_a_word_that_cannot_be_followed_is_refused(data, word, words):
    data(download(showers(), {}, name="rain", expver=False)).to_netcdf("a.nc")
    with pytest.raises(ValueError, match=words):
        open_record("a.nc", accumulation=word)
