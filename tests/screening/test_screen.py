"""`screen()` finds faults that were put into simulated networks, and leaves real extremes alone."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import signal, stats

import xevmiss
from xevmiss.cli import main
from xevmiss.screening import survey

N_STATIONS, N_DAYS = 8, 30 * 365
DAY = 5000  # In September


@functools.cache
def _simulate(kind, seed):
    rng = np.random.default_rng(seed)
    shared = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(N_DAYS, 1)), axis=0)
    local = rng.normal(size=(N_DAYS, N_STATIONS))
    season = -np.cos(2 * np.pi * np.arange(N_DAYS)[:, None] / 365.25)
    if kind == "heat":
        return (15 + 10 * season + 4 * shared + local - np.arange(N_STATIONS)).round(1)
    chance = stats.norm.sf(0.9 * shared + 0.44 * local)
    wet_share = 0.3 if kind == "rain" else np.clip(-0.3 * season, 1e-9, 1)  # A dry half year
    return (40 * (np.minimum(chance / wet_share, 1) ** -0.15 - 1)).round(1)


def network(kind, seed=0, **calendar):
    coords = {
        "time": xr.date_range("1981", periods=N_DAYS, **calendar),
        "station": [f"{k:03}" for k in range(N_STATIONS)],
        "lat": ("station", 45 + np.arange(N_STATIONS) % 3 / 2),
        "lon": ("station", 5 + np.arange(N_STATIONS) / 4),
    }
    attrs = {"units": "degC" if kind == "heat" else "mm"}
    values = _simulate(kind, seed).astype("f4")
    return xr.DataArray(values, coords, ("time", "station"), name=kind, attrs=attrs)


def found_in(record, **options):
    """Each row's station, first and last step, and check."""
    table, days = record.evmiss.screen(**options), record.indexes["time"]
    assert table["reason"].str.endswith(".").all()
    return [
        (int(row.station), days.get_loc(row.start), days.get_loc(row.end), row.check)
        for row in table.itertuples()
    ]


@pytest.mark.parametrize("kind", ["heat", "rain", "dry season"])
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_a_sound_record_has_no_suspects(kind, extreme):
    for record in (network(kind), network(kind, seed=1).drop_vars(["lat", "lon"])):
        table = record.evmiss.screen(extreme=extreme)
        assert list(table) == ["station", "start", "end", "value", "check", "reason"]
        assert table.empty


def test_a_heatwave_that_the_neighbours_share_is_believed():
    heat = network("heat")
    record = heat.max("time").values
    heat[DAY - 1 : DAY + 2] = record + np.array([[2], [6], [3]])
    assert found_in(heat) == []
    heat[DAY - 1 : DAY + 2, 1:] = network("heat")[DAY - 1 : DAY + 2, 1:]
    assert found_in(heat) == [(0, day, day, "neighbours") for day in (DAY - 1, DAY, DAY + 1)]


def test_a_storm_that_the_neighbours_share_a_day_later_is_believed():
    rain = network("rain")
    rain[DAY, 0] = 2.5 * rain.max()
    assert found_in(rain) == [(0, DAY, DAY, "neighbours")]
    rain[DAY + 1, 1:] = 1.2 * network("rain").max()
    assert found_in(rain) == []


def test_only_neighbours_can_show_a_wrong_value_within_the_records_range():
    heat = network("heat")
    heat[DAY, 2] = heat[:, 2].max() - 1
    assert found_in(heat) == [(2, DAY, DAY, "neighbours")]
    assert found_in(heat.sel(station="002")) == []


@pytest.mark.parametrize(
    ("kind", "value", "extreme"),
    [("heat", 86.7, "max"), ("heat", -50, "min"), ("rain", 999, "max")],
)
def test_a_spike_in_one_series(kind, value, extreme):
    series = network(kind).sel(station="003")
    series[DAY] = value
    assert found_in(series, extreme=extreme) == [(3, DAY, DAY, "spike")]
    assert series.evmiss.screen(extreme=extreme)["value"].tolist() == [value]
    assert found_in(series, extreme="max" if extreme == "min" else "min") == []


def test_a_river_that_drops_to_zero_for_a_day():
    flow = np.exp(network("heat").sel(station="000") / 6).drop_attrs()
    assert found_in(flow, extreme="min") == []
    flow[DAY] = 0
    assert found_in(flow, extreme="min") == [(0, DAY, DAY, "spike")]


def test_a_stuck_gauge_with_a_gap_in_the_stretch():
    heat = network("heat")
    heat[DAY : DAY + 20, 1] = 17.25
    heat[DAY + 5 : DAY + 8, 1] = np.nan
    assert found_in(heat) == [(1, DAY, DAY + 19, "stuck")]


@pytest.mark.parametrize("kind", ["rain", "dry season"])
def test_a_dead_gauge(kind):
    rain = network(kind)
    rain[DAY : DAY + 365, 4] = 0
    wet = np.flatnonzero(rain[:, 4])
    expected = [(4, wet[wet < DAY][-1] + 1, wet[wet > DAY][0] - 1, "dead")]
    assert found_in(rain) == found_in(rain.sel(station="004")) == expected


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_total_of_several_days(filler):
    rain = network("rain")
    totals = (
        rain[:, 0]
        .rolling(time=10)
        .sum()
        .where(rain.rolling(time=3, center=True).max().max("station") < 10)
    )
    last = int(totals.argmax("time"))
    rain[last - 9 : last, 0], rain[last, 0] = filler, totals[last]
    ((station, first, end, check),) = found_in(rain)
    assert (station, end, check) == (0, last, "accumulated")
    assert filler != 0 or first <= last - 9


def test_a_total_after_absent_rows_in_one_series():
    rain = network("rain").sel(station="000")
    rain[DAY] = 1.1 * rain.max()
    assert found_in(rain) == []
    absent = rain.drop_isel(time=range(DAY - 6, DAY))
    assert found_in(absent) == [(0, DAY - 6, DAY - 6, "accumulated")]
    assert found_in(rain.where(rain > 0)) == []  # This observer leaves dry days blank.


@pytest.mark.parametrize(
    ("convert", "n_days"),
    [(lambda x: 1.8 * x + 32, 25), (lambda x: 1.8 * x + 32, 5000), (lambda x: x + 273.15, 400)],
)
def test_temperatures_in_other_units(convert, n_days):
    heat = network("heat")
    heat[DAY : DAY + n_days, 6] = convert(heat[DAY : DAY + n_days, 6])
    assert found_in(heat) == [(6, DAY, DAY + n_days - 1, "units")]


@pytest.mark.parametrize("factor", [10, 1 / 25.4])
def test_a_whole_archive_of_rain_changes_its_units(factor):
    rain = network("rain")
    rain[-2000:] *= factor
    found = found_in(rain)
    assert [(row[0], *row[2:]) for row in found] == [(k, N_DAYS - 1, "units") for k in range(8)]
    assert all(N_DAYS - 2100 < row[1] <= N_DAYS - 2000 for row in found)


def test_a_strong_warming_is_no_change_of_units():
    assert found_in(network("heat") + np.linspace(0, 40, N_DAYS, dtype="f4")[:, None]) == []


def test_a_code_for_missing_values():
    rain = network("rain")
    rain[100::1000, 5] = -99
    assert found_in(rain) == [(5, day, day, "code") for day in range(100, N_DAYS, 1000)]
    assert found_in(rain, missing_values=-99) == []


# Kinds of record


def faulty(**calendar):
    heat = network("heat", **calendar)
    heat[DAY, 2], heat[9000:9030, 7] = 60, 3.25
    return heat


FAULTS = [(2, DAY, DAY, "neighbours"), (7, 9000, 9029, "stuck")]


@pytest.mark.parametrize("calendar", [{}, {"calendar": "360_day", "use_cftime": True}], ids=str)
def test_excluding_the_suspects_is_making_gaps_of_the_faults(calendar, tmp_path):
    heat = faulty(**calendar)
    assert found_in(heat) == FAULTS
    heat.evmiss.screen().to_csv(tmp_path / "rows.csv")
    xr.testing.assert_identical(heat, faulty(**calendar))
    expected = heat.where(heat == network("heat", **calendar)).evmiss.blocks()
    for rows in (heat.evmiss.screen(), tmp_path / "rows.csv"):
        xr.testing.assert_equal(heat.evmiss.blocks(exclude=rows), expected)


def test_the_table_does_not_depend_on_how_the_record_is_held(tmp_path, monkeypatch):
    heat = faulty()
    expected = heat.evmiss.screen()
    heat.to_dataset().reset_coords().to_netcdf(tmp_path / "heat.nc")
    monkeypatch.setattr(survey, "MOST_BYTES_IN_MEMORY", 50_000)
    monkeypatch.setattr(survey, "BATCH_VALUES", 30_000)
    with xr.open_dataset(tmp_path / "heat.nc") as opened:
        for other in (heat.T, heat[::-1], heat.chunk(time=999, station=3), opened):
            pd.testing.assert_frame_equal(other.evmiss.screen(), expected)


def test_each_member_of_a_grid_has_only_its_own_neighbours():
    heat = network("heat")
    coords = {"time": heat.time, "lat": [40.1, 40.2], "lon": [1.0, 2.0, 3.0, 4.0]}
    grid = xr.DataArray(heat.values.reshape(-1, 2, 4), coords).expand_dims(member=["a", "b"]).copy()
    grid[1, DAY] = grid[1].max("time") + 4
    grid[0, DAY, 1, 2] = grid[1, DAY, 1, 2]
    table = grid.evmiss.screen()
    assert table[["member", "lat", "lon"]].values.tolist() == [["a", 40.2, 3.0]]
    lost = grid.evmiss.blocks().n_observed - grid.evmiss.blocks(exclude=table).n_observed
    assert lost.sum() == lost.sel(member="a", lat=40.2, lon=3).sum() == 1


def test_stations_with_no_names_go_by_position():
    heat = faulty().drop_vars("station")
    table = heat.evmiss.screen()
    assert table[["station", "lon"]].values.tolist() == [[2, 5.5], [7, 6.75]]
    with pytest.warns(xevmiss.EvmissWarning, match="2 match no value"):
        heat[:, ::-1].evmiss.blocks(exclude=table)


def test_a_short_or_empty_series_is_said_to_be_unscreened():
    heat = faulty()
    heat[500:, 0], heat[:, 1] = np.nan, np.nan
    with pytest.warns(xevmiss.EvmissWarning, match="1 of the 8 series were not screened"):
        assert found_in(heat) == FAULTS
    with pytest.warns(xevmiss.EvmissWarning, match="The record was not screened"):
        assert found_in(heat[:100, 3]) == []


def test_a_block_table_is_refused():
    with pytest.raises(ValueError, match="needs the raw record"):
        network("heat").evmiss.blocks().evmiss.screen()
    with pytest.raises(ValueError, match="needs the raw record"):
        network("heat").groupby("time.year").max().evmiss.screen()


# The plot and the command


def test_the_plot_shows_the_suspect_and_its_nearest_neighbours():
    heat = faulty()
    table = heat.evmiss.screen()
    ax = heat.evmiss.plot.suspect(table.iloc[0], days=3)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["station 005 (58 km)"], heat[DAY - 3 : DAY + 4, 5])
    assert lines["suspect"].tolist() == [60]
    assert len(heat.chunk().evmiss.plot.suspect(table)) == 2
    with pytest.raises(ValueError, match="there is no station 9"):
        heat.evmiss.plot.suspect(table.assign(station="9"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_the_command_saves_rows_that_fit_takes(tmp_path, monkeypatch, suffix):
    def run(line):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    faulty().to_netcdf("heat.nc")
    assert "station 002, 1994-09-10 (60)" in run(f"screen heat.nc -o a{suffix} --plot a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().count(b"/Type /Page ") == 2
    assert "2 rows, covering 31 values" in run(f"fit heat.nc --exclude a{suffix} -o fit.xlsx")
    assert "2 rows, covering 31 values" in run("fit heat.nc --exclude fit.xlsx -o fit.nc")
    run("levels fit.nc -o levels.xlsx")
    assert pd.read_excel("levels.xlsx", "Excluded")["n_values"].tolist() == [1, 30]
    over_input = CliRunner().invoke(
        main, f"fit heat.nc --exclude a{suffix} -o a{suffix} --overwrite"
    )
    assert "would overwrite the input" in over_input.output


# Real records


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("grids/tx_0.25deg_reg_1950-2016.nc", "tx"),
        ("grids/rr_0.25deg_reg_1950-2016.nc", "rr"),
        ("grids/CanESM2_1950-2100.nc", "tasmax"),
        ("stations/ahccd_1950-2013.nc", "pr"),
        ("stations/rain_10min_1991-2020.nc", "pr"),
        ("stations/WSC02LE024.nc", "Q"),
    ],
)
def test_records_that_their_makers_have_checked_have_no_suspects(data, name, variable):
    with xevmiss.open_record(data / name, variable) as record:
        assert record.evmiss.screen(variable).empty


@pytest.mark.slow
def test_the_heat_of_1922_in_oklahoma(data):
    heat = xr.load_dataset(data / "stations/ushcn_raw_1921-2015.nc")
    table = heat.evmiss.screen("tmax")
    assert table["value"].max() == pytest.approx(86.7)
    assert heat.evmiss.blocks("tmax", exclude=table).block_extreme.max() < 50
