import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xevmiss import EvmissWarning
from xevmiss.io.open import open_record

eccodes = pytest.importorskip("eccodes")
pytest.importorskip("cfgrib")

AREA = {
    **{"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1},
    **{"latitudeOfFirstGridPointInDegrees": 51, "latitudeOfLastGridPointInDegrees": 50},
    **{"longitudeOfFirstGridPointInDegrees": 4, "longitudeOfLastGridPointInDegrees": 6},
}
RAIN = (
    np.random.default_rng(0).exponential(2, (96, 2, 3)).round(1)
    * (np.arange(96) % 5 > 0)[:, None, None]
)
HOUR = pd.Timedelta("1h")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def message(values, start, steps=None, edition=1, **keys):
    """An instant of temperature, or with `steps` a total of rain."""
    start = pd.Timestamp(start)
    keys = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour, **AREA} | keys
    if steps:
        keys = (
            {"stepType": "accum", "shortName": "tp"} | keys | {"stepRange": "{}-{}".format(*steps)}
        )
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    for key, value in (({} if steps else {"shortName": "2t"}) | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel())
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def forecasts(first, n_steps, *, runs_on=False, says_so=False, edition=1):
    """RAIN, hour by hour, as forecasts that each start where the last one ended."""
    for k, values in enumerate(RAIN):
        step = k % n_steps
        values = RAIN[k - step : k + 1].sum(axis=0) if runs_on else values
        start = pd.Timestamp(first) + (k - step) * HOUR
        yield message(values, start, (0 if says_so else step, step + 1), edition)


def opened(messages, *variable):
    Path("download").write_bytes(b"".join(messages))
    return open_record("download", *variable)


def assert_is_rain(found, first):
    assert found.dims == ("time", "latitude", "longitude")
    assert list(found.indexes["time"]) == list(pd.date_range(first, periods=97, freq="h")[1:])
    np.testing.assert_allclose(found, RAIN, atol=1e-4)


@pytest.mark.parametrize("edition", [1, 2])
def test_instants_with_a_gap_and_a_mask(edition):
    values = RAIN[:6] + 280
    values[2, 0, 1] = np.nan
    days = pd.date_range("2000", periods=7).delete(3)
    record = opened(message(values[k], days[k], edition=edition) for k in (1, 0, 2, 5, 4, 3))
    assert os.listdir() == ["download"]
    assert record.t2m.chunks
    assert record.t2m.units == "K"
    assert list(record.indexes["time"]) == list(days)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(record)).t2m, values, atol=1e-4)
    np.testing.assert_allclose(record.t2m.sel(latitude=50, longitude=6), values[:, 1, 2], atol=1e-4)
    with xr.open_dataset("download", engine="cfgrib", indexpath="") as plain:
        np.testing.assert_array_equal(record.t2m, plain.t2m)


@pytest.mark.parametrize("edition", [1, 2])
def test_hourly_totals_as_in_era5_count_in_the_hour_that_they_cover(edition):
    record = opened(forecasts("1999-12-30 06:00", 12, edition=edition))
    assert_is_rain(record.tp, "1999-12-30 06:00")
    table = record.evmiss.blocks(edges="keep").compute()
    assert table.n_observed[:, 0, 0].values.tolist() == [42, 54]


def test_files_cut_within_a_forecast_are_joined():
    messages = list(forecasts("1999-12-30 06:00", 12))
    Path("1999.grib").write_bytes(b"".join(messages[:41]))
    Path("2000.grib").write_bytes(b"heading\r\n" + b"".join(messages[41:]))
    assert_is_rain(open_record("*.grib").tp, "1999-12-30 06:00")


@pytest.mark.parametrize("edition", [1, 2])
def test_running_totals_become_the_amount_of_each_step(edition):
    nothing = message(0 * RAIN[0], "2000-01-01 12:00", (0, 0), edition)
    tp = opened([*forecasts("2000", 12, runs_on=True, says_so=True, edition=edition), nothing]).tp
    assert_is_rain(tp, "2000")
    assert tp.min() == 0


def test_a_running_total_after_a_gap_is_a_gap():
    messages = list(forecasts("2000", 12, runs_on=True, says_so=True))
    right = np.delete(RAIN, 2, axis=0)
    right[2] = np.nan
    np.testing.assert_allclose(opened(messages[:2] + messages[3:]).tp, right, atol=1e-4)


def test_era5_land_labels_its_running_totals_as_hours():
    assert_is_rain(opened(forecasts("2000", 24, runs_on=True)).tp, "2000")


def test_values_that_often_fall_overrule_their_label():
    with pytest.warns(EvmissWarning, match="but it falls"):
        record = opened(forecasts("2000", 24, says_so=True))
    assert_is_rain(record.tp, "2000")


@pytest.mark.parametrize("says_so", [True, False])
def test_a_total_that_may_fall(says_so):
    flux = (RAIN / 2 - 3).reshape(4, 24, 2, 3)
    totals = np.cumsum(flux, axis=1)
    record = opened(
        message(totals[day, k], f"2000-01-0{day + 1}", (0 if says_so else k, k + 1), shortName="e")
        for day, k in np.ndindex(4, 24)
    )
    np.testing.assert_allclose(record.e, flux.reshape(RAIN.shape), atol=1e-4)


def test_era5_land_at_midnight_alone_is_the_day_before():
    keys = {"setLocalDefinition": 1, "localDefinitionNumber": 1, "marsClass": 33}
    days = pd.date_range("1999-12-30", periods=4)
    record = opened(message(RAIN[k], day, (23, 24), **keys) for k, day in enumerate(days))
    table = record.tp.evmiss.blocks(step="D", statistic="sum", edges="keep").compute()
    np.testing.assert_allclose(table.block_extreme, RAIN[:4].reshape(2, 2, 2, 3).max(1), atol=1e-4)


@pytest.mark.parametrize("as_instants", [False, True])
def test_a_file_for_each_step_with_step_0(as_instants):
    for day, lead in np.ndindex(4, 5):
        total, start = RAIN[24 * day : 24 * day + 6 * lead].sum(axis=0), f"2000-01-0{day + 1}"
        content = message(total, start, (0, 6 * lead))
        if as_instants:  # As ECMWF's GRIB 1 has them
            content = message(total, start, shortName="tp", step=6 * lead, dataType="fc")
        Path(f"{day}_{lead}.grib").write_bytes(content)
    tp = open_record("*.grib").tp
    np.testing.assert_allclose(tp, RAIN.reshape(16, 6, 2, 3).sum(axis=1), atol=1e-4)


def test_a_file_for_each_step_that_holds_every_start():
    for day, lead in np.ndindex(4, 5):
        total = RAIN[24 * day : 24 * day + 6 * lead].sum(axis=0)
        with Path(f"step_{lead}.grib").open("ab") as file:
            file.write(message(total, f"2000-01-0{day + 1}", (0, 6 * lead)))
    tp = open_record("*.grib").tp
    np.testing.assert_allclose(tp, RAIN.reshape(16, 6, 2, 3).sum(axis=1), atol=1e-4)


def test_totals_that_are_emptied_every_six_hours_beside_those_of_the_whole_forecast():
    ranges = {(first, last) for last in range(3, 25, 3) for first in (0, (last - 1) // 6 * 6)}
    tp = opened(message(RAIN[a:b].sum(axis=0), "2000", (a, b), 2) for a, b in sorted(ranges)).tp
    np.testing.assert_allclose(tp, RAIN[:24].reshape(8, 3, 2, 3).sum(axis=1), atol=1e-4)


def test_steps_that_grow_longer_are_summed_but_not_compared():
    leads = [*range(3, 49, 3), *range(54, 97, 6)]
    record = opened(message(RAIN[:lead].sum(axis=0), "2000", (0, lead)) for lead in leads)
    days = record.evmiss.blocks(step="D", statistic="sum", block="D").block_extreme
    np.testing.assert_allclose(days, RAIN.reshape(4, 24, 2, 3).sum(axis=1), atol=1e-3)
    with pytest.warns(EvmissWarning, match="8 of the 24 values"):
        assert record.evmiss.blocks(block="D").sizes["block"] == 2


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(("first", "last"), [(179, -179), (359, 1), (-1, 1), (1, -1), (-179, 179)])
def test_an_area_across_the_date_line_or_greenwich(first, last, edition):
    step = -1 if (last - first) % 360 > 180 else 1
    longitudes = (first + step * np.arange(3.0)) % 360
    keys = {"iScansNegatively": int(step < 0)}
    keys |= {"longitudeOfFirstGridPointInDegrees": first, "longitudeOfLastGridPointInDegrees": last}
    t2m = opened([message(np.tile(longitudes, (2, 1)), "2000", edition=edition, **keys)]).t2m
    np.testing.assert_allclose(t2m.longitude % 360, t2m[0, 0], atol=1e-3)
    np.testing.assert_allclose(np.diff(t2m.longitude), step)


def test_a_monthly_mean_counts_in_the_month_that_it_names():
    keys = {"setLocalDefinition": 1, "localDefinitionNumber": 16, "timeRangeIndicator": 10}
    months = pd.date_range("2000-11", periods=4, freq="MS")
    record = opened(
        message(
            RAIN[1] * 0 + m.month, m, **keys, step=24 * m.days_in_month, verifyingMonth=f"{m:%Y%m}"
        )
        for m in months
    )
    assert record.t2m.evmiss.blocks(edges="keep").block_extreme[:, 0, 0].values.tolist() == [12, 2]


def test_two_parameters_with_one_name_stay_apart():
    record = opened(
        message(RAIN[1], f"2000-01-0{day}", (0, 24), 2, paramId=number)
        for day, number in ((1, 228), (2, 228228))
    )
    assert {name: v.units for name, v in record.items()} == {"tp_228": "m", "tp_228228": "kg m**-2"}


def test_variables_with_different_times_in_one_file():
    heat = [message(RAIN[k], pd.Timestamp("2000") + k * HOUR) for k in range(3)]
    messages = [*heat, *forecasts("2000-01-01 06:00", 12)]
    assert_is_rain(opened(messages, "tp").tp, "2000-01-01 06:00")
    both = opened(messages)
    assert_is_rain(both.tp.dropna("time"), "2000-01-01 06:00")
    np.testing.assert_allclose(both.t2m.dropna("time"), RAIN[:3], atol=1e-4)
    table = both.evmiss.blocks("tp", step="D", statistic="sum", block="D").compute()
    np.testing.assert_allclose(table.block_extreme[1], RAIN[18:42].sum(axis=0), atol=1e-3)
    with pytest.raises(ValueError, match="Choose from 't2m', 'tp'"):
        opened(messages, "rain")


def test_members_and_levels_are_dimensions():
    keys = {"setLocalDefinition": 1, "localDefinitionNumber": 1, "shortName": "t"}
    keys |= {"typeOfLevel": "isobaricInhPa"}
    cases = [(d, n, p) for d in (1, 2) for n in (0, 3) for p in (850, 500)]
    t = opened(
        message(RAIN[0] + d + 10 * n + p, f"2000-01-0{d}", **keys, number=n, level=p)
        for d, n, p in cases
    ).t
    assert t.shape == (2, 2, 2, 2, 3)
    np.testing.assert_allclose(t.sel(time="2000-01-02", number=3, isobaricInhPa=500), 532)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (lambda: message(RAIN[2], "2000-01-01", step=12), "Several forecasts"),
        (lambda: message(RAIN[2], "2000-01-01 12:00"), "different fields"),
        (lambda: message(RAIN[2], "2001", latitudeOfFirstGridPointInDegrees=52), "several grids"),
        (lambda: message(RAIN[2], "2001")[:-20], "cannot be read"),
    ],
)
def test_fields_that_are_not_one_record(second, words):
    first = message(RAIN[1], "2000-01-01 12:00")
    assert opened([first, first]).sizes["time"] == 1
    with pytest.raises(ValueError, match=f"download.* {words}"):
        opened([first, second()])
