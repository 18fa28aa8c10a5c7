import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from samples import artists, fitted, heat_series, words


def gaps(ax, gid="missing"):
    """Each gap's year, first day and last day."""
    boxes = [path.vertices[:4] for path in artists(ax, gid)[0].get_paths()]
    return [(b[:, 1].mean(), b[:, 0].min() + 0.5, b[:, 0].max() - 0.5) for b in boxes]


def events(ax):
    return {(year, day) for day, year in artists(ax, "events")[0].get_offsets().tolist()}


def slow_events(record, wanted):
    """Lower the threshold until enough runs exceed it, and give the peak of each."""
    values, time = record.values, record.time.dt
    for threshold in np.sort(values[np.isfinite(values)])[::-1]:
        rows = np.flatnonzero(values >= threshold)
        ends = (np.diff(rows) > 2) | (np.diff(time.year.values[rows]) > 0)
        runs = np.split(rows, np.flatnonzero(ends) + 1)
        if len(runs) >= wanted:
            peaks = [run[np.argmax(values[run])] for run in runs]
            return set(zip(time.year.values[peaks], time.dayofyear.values[peaks], strict=True))


@pytest.mark.parametrize(
    ("calendar", "summer"), [("standard", (152, 242)), ("360_day", (151, 240))]
)
@pytest.mark.parametrize(("extreme", "sign"), [("max", 1), ("min", -1)])
def test_gaps_and_events_lie_at_their_dates(calendar, summer, extreme, sign):
    record = heat_series(calendar)
    ax = record.evmiss.plot.gaps(extreme=extreme)
    assert gaps(ax) == [(1985, *summer), (1990, 1, 10)]
    assert events(ax) == slow_events(sign * record, 39)


def test_absent_rows_codes_and_order_make_no_difference():
    record = heat_series()
    wanted = record.evmiss.plot.gaps()
    for ax in (
        record.dropna("time")[::-1].evmiss.plot.gaps(),
        record.fillna(9999).chunk(time=1000).evmiss.plot.gaps(missing_values=9999),
    ):
        assert (gaps(ax), events(ax)) == (gaps(wanted), events(wanted))
    assert "suspect_fill_value" in words(record.fillna(9999).evmiss.plot.gaps())


def test_block_options_move_the_days():
    record = heat_series()
    water_years = record.evmiss.plot.gaps(block="YS-OCT")
    assert gaps(water_years) == [(1985, 244, 334), (1990, 93, 102)]
    assert words(water_years).index("Oct") < words(water_years).index("Jan")
    assert gaps(record.evmiss.plot.gaps(season="JJA")) == [(1985, 1, 91)]
    windows = record.evmiss.plot.gaps(window=3, statistic="mean")
    assert gaps(windows) == [(1981, 1, 2), (1985, 152, 244), (1990, 1, 12)]


def test_hours_are_shown_as_days():
    record = heat_series(years=12).resample(time="6h").ffill()
    assert gaps(record.evmiss.plot.gaps())[:2] == [(1985, 152, 242), (1990, 1, 10)]


def test_a_station_of_a_dataset_with_a_shorter_record():
    late = heat_series(seed=1).where(lambda record: record.time.dt.year > 1982)
    dataset = xr.Dataset(
        {
            "heat": xr.concat([heat_series(), late], "station"),
            "name": ("station", ["a", r"$\b$"]),
            "lat": ("station", [10.0, 11.0]),
            "lon": ("station", [20.0, 20.0]),
        }
    )
    given = plt.subplots()[1]
    assert dataset.evmiss.plot.gaps(lat=11.1, lon=20, ax=given) is given
    assert gaps(given, "outside the record") == [(1981, 1, 365), (1982, 1, 365)]
    assert events(given) == slow_events(late, 35)
    assert r"$\b$" in words(given)
    first, second = dataset.evmiss.plot.gaps("heat", name=["a", r"$\b$"])
    assert (events(first), events(second)) == (slow_events(heat_series(), 39), events(given))


def test_a_record_with_no_dates():
    ax = xr.DataArray(heat_series().values[:2000], dims="row").evmiss.plot.gaps(block=500)
    assert gaps(ax) == [(1500, 113, 203)]
    assert "step of the block" in words(ax)


def test_bad_gap_plots_are_explained():
    record = heat_series()
    with pytest.raises(ValueError, match="needs the raw record"):
        fitted(record).evmiss.plot.gaps()
    with pytest.raises(ValueError, match="has no values"):
        (record * np.nan).evmiss.plot.gaps()
    with pytest.raises(ValueError, match="Choose a point"):
        record.expand_dims(station=2).evmiss.plot.gaps()
    with pytest.raises(ValueError, match="'method'"):
        record.evmiss.plot.gaps(method="events")


def test_a_part_year_shows_its_observed_days():
    record = heat_series().loc["1981-07-01":"2000-03-31"]
    record.loc["1981-08-01":"1981-08-10"] = np.nan
    ax = record.evmiss.plot.gaps()
    assert gaps(ax, "left out") == [(1981, 182, 212), (1981, 223, 365), (2000, 1, 91)]
    assert gaps(ax, "outside the record") == [(1981, 1, 181), (2000, 92, 366)]
    assert gaps(ax)[0] == (1981, 213, 222)
    kept = record.evmiss.plot.gaps(edges="keep")
    assert gaps(kept)[0] == (1981, 1, 181)
    assert not artists(kept, "left out")
    assert gaps(record[:100].evmiss.plot.gaps(), "left out") == [(1981, 182, 212), (1981, 223, 281)]
