"""Offsets, numbers of steps, labels, seasons, windows and edges."""

import numpy as np
import pytest
import xarray as xr
from samples import series, with_outages


def days(dates):
    return dates.dt.strftime("%Y-%m-%d").values.tolist()


def months_of(record, *months):
    return record.sel(time=record.time.dt.month.isin(months))


@pytest.mark.parametrize(
    ("block", "per_year"),
    [
        *[("YS", 1), ("YS-OCT", 1), ("YE-SEP", 1), ("2YS", 0.5), ("5YS-JUL", 0.2), ("QS-DEC", 4)],
        *[("MS", 12), ("ME", 12), ("3MS", 4), ("12MS", 1), ("10D", 36.52), ("W", 52.18)],
    ],
)
def test_blocks_are_those_of_pandas(block, per_year):
    record = with_outages(series("1981-02-18", "1995-08-03"))
    table = record.evmiss.blocks(block=block, edges="keep")
    groups = record.to_series().resample(block)
    np.testing.assert_array_equal(table.block_extreme, groups.max())
    np.testing.assert_array_equal(table.n_observed, groups.count())
    np.testing.assert_array_equal(table.n_possible[1:-1], groups.size().iloc[1:-1])
    assert table.attrs["blocks_per_year"] == pytest.approx(per_year, rel=1e-3)


def test_a_water_year_starts_in_october_and_is_named_for_its_end():
    table = series("2000-01-01", "2002-12-31").evmiss.blocks(block="YS-OCT")
    assert days(table.block) == ["2000-10-01", "2001-10-01"]
    assert days(table.block_end) == ["2001-10-01", "2002-10-01"]
    assert table.year.values.tolist() == [2001, 2002]


@pytest.mark.parametrize("season", ["DJF", "djf", [12, 1, 2]])
def test_a_season_runs_across_the_new_year(season):
    record = series("2001-01-01", "2004-12-31")
    table = record.evmiss.blocks(season=season)
    assert table.year.values.tolist() == [2002, 2003, 2004]
    assert table.n_possible.values.tolist() == [90, 90, 91]
    assert table.block_extreme[0] == record.loc["2001-12":"2002-02"].max()


@pytest.mark.parametrize(
    ("freq", "calendar"), [("D", "standard"), ("6h", "360_day"), ("MS", "noleap")]
)
@pytest.mark.parametrize("season", ["DJF", "JJA"])
def test_a_selected_season_is_inferred(season, freq, calendar):
    record = series("2001-01-01", "2006-12-30", freq, calendar)
    table = record.sel(time=record.time.dt.season == season).evmiss.blocks()
    xr.testing.assert_equal(table, record.evmiss.blocks(season=season))
    assert table.attrs["season"].startswith({"DJF": "1 Dec to ", "JJA": "1 Jun to "}[season])


def test_a_winter_of_one_step_is_named_for_its_end():
    table = series("2000-12-01", "2003-09-01", "QS-DEC").evmiss.blocks(season="DJF")
    assert table.year.values.tolist() == [2001, 2002, 2003]


def test_a_season_needs_three_years_and_a_break_of_four_weeks():
    two_years = months_of(series("2001-01-01", "2002-12-31"), 6, 7, 8)
    assert two_years.evmiss.blocks(edges="keep").n_possible.values.tolist() == [365, 365]
    record = series("2001-01-01", "2003-12-31")
    for length, expected in [(27, 365), (28, 337)]:
        is_kept = (record.time.dt.month != 7) | (record.time.dt.day > length)
        assert set(record.sel(time=is_kept).evmiss.blocks().n_possible.values) == {expected}


def test_blocks_start_after_the_longest_break():
    table = months_of(series("2001-01-01", "2005-12-31"), 3, 4, 10, 11).evmiss.blocks()
    assert days(table.block)[0] == "2001-10-01"
    assert set(table.n_possible.values) == {122}


def test_a_given_season_says_what_the_record_holds():
    table = months_of(series(), 6, 7).evmiss.blocks(season="JJA")
    assert set(table.n_possible.values) == {61}
    assert (table.attrs["season"], table.attrs["inferred_season"]) == ("JJA", "1 Jun to 31 Jul")


def test_blocks_of_several_years_do_not_split_a_winter():
    winters = months_of(series("2000-12-01", "2006-02-28", calendar="noleap"), 12, 1, 2)
    table = winters.evmiss.blocks(block="2YS")
    assert days(table.block) == ["2000-12-01", "2002-12-01", "2004-12-01"]
    assert table.n_observed.values.tolist() == [180] * 3


@pytest.mark.parametrize("block", ["20YS", 20 * 92])
def test_a_long_block_counts_the_seasons_past_the_end_of_the_record(block):
    summers = months_of(series("1981-01-01", "2009-12-31"), 6, 7, 8)
    assert summers.evmiss.blocks(block=block).sizes["block"] == 1
    table = summers.evmiss.blocks(block=block, edges="keep")
    assert table.n_possible.values.tolist() == [20 * 92] * 2


@pytest.mark.parametrize(("block", "per_year"), [("MS", 3), ("QS", 2), ("QS-DEC", 1)])
@pytest.mark.parametrize("end", ["1983-01-31", "1999-12-31"])
def test_short_blocks_happen_only_in_season(block, per_year, end):
    winters = months_of(series(end=end), 12, 1, 2)
    assert winters.evmiss.blocks(block=block).attrs["blocks_per_year"] == per_year


def test_a_window_belongs_to_its_last_step_and_needs_all_its_steps():
    record = xr.zeros_like(series("2001-01-01", "2003-12-31"))
    record.loc["2001-12-30":"2002-01-01"] = 1
    record.loc["2003-06-01"] = np.nan
    for each in (record, record.dropna("time"), record.chunk(time=365)):
        table = each.evmiss.blocks(window=3, statistic="sum")
        assert table.block_extreme.values.tolist() == [2, 3, 0]
        assert table.n_observed.values.tolist() == [363, 365, 362]


def test_windows_reach_back_before_a_season_only_if_the_record_does():
    record, options = series("2001-01-01", "2004-12-31"), {"window": 5, "statistic": "mean"}
    for table, expected in [
        (record.evmiss.blocks(season="JJA", **options), 92),
        (months_of(record, 6, 7, 8).evmiss.blocks(**options), 88),
    ]:
        assert {*table.n_possible.values, *table.n_observed.values} == {expected}


@pytest.mark.parametrize(("start", "n_blocks"), [("2001-02-06", 3), ("2001-02-07", 2)])
def test_a_block_must_lie_nine_tenths_inside(start, n_blocks):
    record = series("2001-01-01", "2003-12-31")
    padded = record.where(record.time >= np.datetime64(start))
    assert record.loc[start:].evmiss.blocks().sizes["block"] == n_blocks
    assert padded.evmiss.blocks().in_record.sum() == n_blocks
    assert padded.evmiss.blocks(edges="keep").in_record.sum() == 3


def test_a_number_of_steps_counts_absent_dates_and_needs_none():
    record = series("2001-01-01", "2001-04-20").drop_isel(time=[40, 41])
    table = record.evmiss.blocks(block=30)
    assert table.n_observed.values.tolist() == [30, 28, 30]
    assert table.attrs["blocks_per_year"] == "none"
    bare = xr.DataArray(np.arange(20.0).reshape(2, 10), dims=("run", "draw"))
    table = bare.evmiss.blocks(dim="draw", block=5)
    assert table.block_extreme.T.values.tolist() == [[4, 9], [14, 19]]


@pytest.mark.parametrize("shift", [0, 1])
def test_labels_of_calendar_years_are_counted_by_the_calendar(shift):
    record = with_outages(series("1981-05-01", "1990-12-31")).dropna("time")
    record = record.drop_sel(time=record.loc["1984-09":"1986-02"].time)[::-1]
    labels = record.time.dt.year + shift * (record.time.dt.month >= 10)
    table = record.evmiss.blocks(block=labels)
    expected = record.evmiss.blocks(block=["YS", "YS-OCT"][shift])
    for name in ("block_extreme", "n_observed", "n_possible", "block_end"):
        np.testing.assert_array_equal(table[name], expected[name])
    np.testing.assert_array_equal(table.block, expected.year)
    assert table.attrs["blocks_per_year"] == 1


def test_free_labels_name_the_blocks_and_may_leave_rows_out():
    record = series("2001-01-01", "2001-01-10")
    labels = record.copy(data=np.array([*"aaa", None, *"bbb", *"ccc"], object))
    table = record.evmiss.blocks(block=labels)
    assert table.block.values.tolist() == ["a", "b", "c"]
    assert table.n_possible.values.tolist() == [3, 3, 3]
    assert table.block_extreme.values.tolist() == [record[k : k + 3].max() for k in (0, 4, 7)]
    assert table.attrs["blocks_per_year"] == "none"


def test_free_labels_count_absent_rows_or_refuse():
    record = series("2001-01-01", "2001-12-31")
    labels = (record.time.dt.dayofyear + 20) // 50
    table = record.drop_isel(time=[100]).evmiss.blocks(block=labels.drop_isel(time=[100]))
    assert table.block.values.tolist() == [1, 2, 3, 4, 5, 6]  # The two ends are part blocks.
    assert (table.n_possible - table.n_observed).values.tolist() == [0, 1, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="rows from 2001-03-21 are absent"):
        record.drop_isel(time=[79]).evmiss.blocks(block=labels.drop_isel(time=[79]))


def test_labels_of_a_winter_record_start_with_the_winter():
    winters = months_of(series("2000-12-01", "2004-02-29"), 12, 1, 2)
    table = winters.evmiss.blocks(block=winters.time.dt.year + (winters.time.dt.month == 12))
    assert days(table.block_start) == days(winters.evmiss.blocks().block)
    assert table.n_possible.values.tolist() == [90, 90, 90, 91]
