"""Cubes of starts and leads are fitted on their valid times."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import quietly

import xevmiss
from xevmiss.io.forecasts import on_valid_times

DAY = pd.Timedelta("1D")
# The 100-year level of independent Gumbel days
LEVEL = 30 + 4 * (np.log(365.25) - np.log(-np.log(0.99)))


def cube(starts, n_days, n_members=2):
    values = np.random.default_rng(0).gumbel(30, 4, (len(starts), n_days, n_members))
    coords = {"time": starts, "step": DAY * np.arange(1, n_days + 1), "number": range(n_members)}
    return xr.DataArray(values, coords, name="wind")


def hindcasts(n_days=62):
    return cube(pd.date_range("1971", periods=480, freq="MS"), n_days)


def in_days(array, name):
    return array.assign_coords({name: (name, array[name].values / DAY, {"units": "days"})})


LAYOUTS = {
    "cfgrib": lambda c: c.assign_coords(valid_time=c.time + c.step),
    "bare": lambda c: c,
    "lazy": lambda c: c.chunk(time=100),
    "CF": lambda c: c.assign_coords(valid=c.time + c.step).rename(
        time="forecast_reference_time", valid="time"
    ),
    "in days": lambda c: in_days(c, "step").rename(time="init").transpose(),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_monthly_starts_give_the_level_of_a_year_of_days(layout):
    with warnings.catch_warnings(action="error", category=xevmiss.EvmissWarning):
        fit = layout(hindcasts()).evmiss.fit(members=["number", "step"], shape=0).compute()
    assert fit.return_level.sel(return_period=100).item() == pytest.approx(LEVEL, rel=0.03)
    assert fit.n_blocks >= 4 * 38


def test_strands_are_joined_with_a_warning_if_the_leads_are_not_named():
    with pytest.warns(xevmiss.EvmissWarning, match=r"members=\['number', 'step'\]"):
        fit = hindcasts().evmiss.fit(members="number")
    table = hindcasts().evmiss.blocks()
    assert fit.mu == table.evmiss.fit(members=["number", "step"]).mu


def test_forecasts_that_meet_are_one_series():
    forecasts = cube(pd.date_range("1990", periods=400, freq="10D"), 10)
    days = pd.date_range("1990-01-02", periods=4000)
    series = xr.DataArray(forecasts.values.reshape(4000, 2), {"time": days}, ("time", "number"))
    expected = quietly(series.evmiss.fit, members="number")
    for members in ("number", ["number", "step"]):
        assert quietly(forecasts.evmiss.fit, members=members).mu == expected.mu


def test_a_step_that_repeats_the_last_forecasts_end_makes_no_strand():
    forecasts = cube(pd.date_range("1990", periods=50, freq="4D"), 5)
    with pytest.warns(xevmiss.EvmissWarning, match="49 of the 250"):
        assert on_valid_times(forecasts.to_dataset()).wind.sizes == {"time": 201, "number": 2}


def test_daily_starts_give_a_record_for_each_lead():
    forecasts = cube(pd.date_range("1990", "1995-12-31"), 3)
    table = forecasts.evmiss.blocks(edges="keep")
    third = forecasts.isel(step=2).assign_coords(time=forecasts.time + 3 * DAY)
    expected = third.resample(time="YS").max()
    np.testing.assert_array_equal(table.block_extreme.sel(step=3 * DAY), expected)
    with pytest.warns(xevmiss.EvmissWarning, match="another forecast"):
        forecasts.evmiss.blocks(window=3, statistic="mean")


@pytest.mark.filterwarnings("ignore:.*forecast steps are left out")
@settings(max_examples=25)
@given(st.lists(st.integers(1, 30), min_size=2, max_size=12), st.integers(4, 40))
def test_each_value_is_used_at_most_once_and_at_its_own_time(spacing, n_days):
    forecasts = cube(pd.Timestamp("2000") + DAY * np.cumsum(spacing), n_days, 1).squeeze("number")
    valid = (forecasts.time + forecasts.step).values
    numbered = forecasts.copy(data=np.arange(valid.size, dtype=float).reshape(valid.shape))
    laid = on_valid_times(numbered.to_dataset(), members=["step"]).wind
    rows = laid.to_series().dropna().astype(int)
    assert rows.is_unique
    np.testing.assert_array_equal(rows.index.get_level_values("time"), valid.ravel()[rows])
    np.testing.assert_array_equal(laid.time, np.unique(valid))


def test_a_strand_keeps_to_one_forecast_for_as_long_as_it_can():
    forecasts = cube(pd.date_range("2000", periods=60, freq="3D"), 30, 1).squeeze("number")
    numbered = forecasts.copy(data=np.repeat(np.arange(60.0), 30).reshape(60, 30))
    laid = on_valid_times(numbered.to_dataset()).wind.isel(time=slice(40, 160))
    assert laid.sizes["step"] == 10
    assert (laid.diff("time") != 0).sum("time").max() <= 4


def test_monthly_means_count_in_their_own_months():
    starts = pd.date_range("2001", periods=24, freq="MS")
    ends = [starts + pd.DateOffset(months=k) for k in (1, 2)]
    leads = np.unique([end - starts for end in ends])
    valid = xr.DataArray(starts.values[:, None] + leads, {"time": starts, "step": leads})
    month = (valid - DAY).dt.month.where(valid.dt.day == 1)
    table = month.assign_coords(valid_time=valid).evmiss.blocks(block="MS", edges="keep")
    first = table.isel(step=0).dropna("block", subset=["block_extreme"])
    assert first.block_extreme.values.tolist() == first.block.dt.month.values.tolist()
    assert table.n_observed.sum() == 48


def test_leads_in_months_on_a_models_calendar():
    starts = xr.date_range("2000-11", periods=3, freq="12MS", calendar="360_day")
    coords = {"init": starts, "forecastMonth": [1, 2, 3]}
    laid = on_valid_times(xr.DataArray(np.ones((3, 3)), coords).to_dataset(name="t"))
    assert laid.time.dt.month.values.tolist() == [11, 12, 1] * 3


def test_yearly_extremes_at_each_lead_are_not_taken_for_forecasts_in_silence():
    maxima = hindcasts(3).resample(time="YE").max()
    with pytest.warns(xevmiss.EvmissWarning, match="give dim='time'"):
        on_valid_times(maxima.to_dataset())
    assert maxima.evmiss.blocks(dim="time").n_observed.sum() == maxima.size


def test_other_dimensions_of_durations_and_our_own_series_are_left_alone():
    durations = hindcasts(3).rename(step="duration").to_dataset()
    assert on_valid_times(durations) is durations
    laid = on_valid_times(hindcasts().to_dataset()).resample(time="YS").max()
    assert on_valid_times(laid) is laid


@pytest.mark.parametrize(
    ("forecasts", "dim"),
    [(hindcasts(4), "time"), (hindcasts(4).assign_coords(step=range(4)), None)],
)
def test_leads_that_stay_along_the_starts_are_warned_of(forecasts, dim):
    with pytest.warns(xevmiss.EvmissWarning, match="far too low"):
        forecasts.evmiss.fit(members=["number", "step"], dim=dim)


@pytest.mark.parametrize("by_start", [False, True])
def test_files_give_what_the_cube_in_memory_gives(by_start, tmp_path):
    forecasts = LAYOUTS["cfgrib"](cube(pd.date_range("2001", periods=6, freq="10D"), 20))
    for k, part in enumerate(range(6) if by_start else [slice(3), slice(3, None)]):
        forecasts.isel(time=part).to_netcdf(tmp_path / f"{k}.nc")
    with xevmiss.open_record(str(tmp_path / "*.nc")) as record:
        expected = on_valid_times(forecasts.to_dataset()).wind
        xr.testing.assert_equal(record.wind.transpose(*expected.dims), expected)


def test_short_leads_are_left_out_after_the_totals_are_differenced(tmp_path):
    forecasts = cube(pd.date_range("2001", periods=4, freq="4D"), 8)
    write_grib(tmp_path / "a.grib", forecasts, is_total=True)
    with xevmiss.open_record(tmp_path / "a.grib", select={"step": slice("5D", None)}) as record:
        np.testing.assert_allclose(
            record.tp.squeeze(), forecasts[:, 4:].values.reshape(16, 2), 1e-4
        )
    with pytest.raises(ValueError, match="'10D' or '36h'"):
        xevmiss.open_record(tmp_path / "a.grib", select={"step": slice(5, None)})


def write_grib(path, forecasts, is_total):
    """Each forecast of one place. Totals run from the forecast's start."""
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
    keys = {"Ni": 1, "Nj": 1, "bitsPerValue": 24, "setLocalDefinition": 1, "type": "pf"}
    keys |= {"latitudeOfLastGridPointInDegrees": 60, "longitudeOfLastGridPointInDegrees": 0}
    keys |= {"paramId": 228, "stepType": "accum"} if is_total else {"paramId": 167}
    values = forecasts.cumsum("step") if is_total else forecasts
    with open(path, "wb") as file:
        for (start, lead, number), value in values.to_series().items():
            hours = lead // pd.Timedelta("1h")
            keys |= {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 0, "number": number}
            for key, own in (keys | {"stepRange": f"0-{hours}" if is_total else hours}).items():
                eccodes.codes_set(handle, key, own)
            eccodes.codes_set_values(handle, [value])
            eccodes.codes_write(handle, file)
    eccodes.codes_release(handle)


@pytest.mark.parametrize("is_total", [False, True])
@pytest.mark.parametrize("files", [[slice(4)], [[0], [1], [2], [3]], [[0, 2], [1, 3]]])
def test_overlapping_forecasts_in_grib(files, is_total, tmp_path):
    forecasts = cube(pd.date_range("2001", periods=4, freq="4D"), 8)
    for k, starts in enumerate(files):
        write_grib(tmp_path / f"{k}.grib", forecasts.isel(time=starts), is_total)
    expected = on_valid_times(forecasts.to_dataset()).wind
    with xevmiss.open_record(str(tmp_path / "*.grib")) as record:
        (found,) = record.data_vars.values()
        np.testing.assert_allclose(found.squeeze().transpose(*expected.dims), expected, atol=1e-3)
        first = record.evmiss.blocks(block="D").block.values[0]
    assert first == np.datetime64("2001-01-01" if is_total else "2001-01-02")
