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
    assert found.indexes["time"].equals(pd.date_range(first, periods=97, freq="h")[1:])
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
    assert record.indexes["time"].equals(days)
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
    with pytest.warns(EvmissWarning, match="1 of the 95 fields .* 2000-01-01 04:00"):
        tp = opened(messages[:2] + messages[3:]).tp
    np.testing.assert_allclose(tp, np.delete(RAIN, [2, 3], axis=0), atol=1e-4)


@pytest.mark.parametrize(("runs_on", "words"), [(True, "only ever rises"), (False, "but it falls")])
def test_values_overrule_a_wrong_label(runs_on, words):
    with pytest.warns(EvmissWarning, match=words):
        record = opened(forecasts("2000", 24, runs_on=runs_on, says_so=not runs_on))
    assert_is_rain(record.tp, "2000")


def test_a_total_that_may_fall_is_taken_as_labelled():
    flux = np.cumsum(RAIN[:24] - 2, axis=0)
    tp = opened(message(flux[k], "2000", (0, k + 1)) for k in range(24)).tp
    np.testing.assert_allclose(tp, RAIN[:24] - 2, atol=1e-4)
    with pytest.warns(EvmissWarning, match="taken as labelled"):
        tp = opened(message(flux[k], "2000", (k, k + 1)) for k in range(24)).tp
    np.testing.assert_allclose(tp, flux, atol=1e-4)


def test_variables_with_different_times_in_one_file():
    heat = [message(RAIN[k], pd.Timestamp("2000") + k * HOUR) for k in range(3)]
    messages = [*heat, *forecasts("2000-01-01 06:00", 12)]
    assert_is_rain(opened(messages, "tp").tp, "2000-01-01 06:00")
    both = opened(messages)
    assert_is_rain(both.tp.dropna("time"), "2000-01-01 06:00")
    np.testing.assert_allclose(both.t2m.dropna("time"), RAIN[:3], atol=1e-4)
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
