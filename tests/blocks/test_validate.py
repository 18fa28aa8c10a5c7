"""A block table under xarray's own operations."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import assert_same_fit, caught, network, nothing_computed, series, with_outages

from xevmiss import from_blocks
from xevmiss.core.flags import SEASONAL_BLOCKS

RECORD = with_outages(network(2))
YEARLY, MONTHLY = RECORD.evmiss.blocks(), RECORD.evmiss.blocks(block="MS")
pytestmark = pytest.mark.filterwarnings("ignore:.*gaps_suspect")
QUICK = {"interval": None}


def selecting(table, keep):
    return table.isel(block=keep.values)


def masking(table, keep):
    return table.where(keep)


def dropping(table, keep):
    return table.where(keep, drop=True)


def masking_extremes(table, keep):
    return table.assign({n: table[n].where(keep) for n in ("block_extreme", "n_observed")})


def realigning(table, keep):
    return selecting(table, keep).reindex(block=table.block.values)


HARMLESS = [
    lambda t: t.isel(block=slice(None, None, -1)),
    lambda t: t.transpose("station", ...),
    lambda t: t.chunk(block=200),
    lambda t: t.where(t.station != "z"),
    lambda t: xr.concat([t.isel(block=np.s_[:9]), t.isel(block=np.s_[9:])], "block", "all"),
    lambda t: xr.concat([t.isel(station=0), t.isel(station=1)], "station", "all"),
    lambda t: t.expand_dims(member=[0]).stack(sample=("member", "block")).pipe(blocks_again),
]


def blocks_again(table):
    return table.evmiss.blocks().drop_vars("member")


@settings(max_examples=20)
@given(
    st.sets(st.integers(1, 12), min_size=1),
    st.sampled_from([selecting, masking, dropping, masking_extremes, realigning]),
    st.lists(st.sampled_from(HARMLESS), max_size=2),
)
def test_chosen_months_fit_as_those_blocks_alone(months, choosing, operations):
    keep = MONTHLY.block.dt.month.isin(list(months)).reset_coords(drop=True)
    table = choosing(MONTHLY, keep)
    for operation in operations:
        table = operation(table)
    kept = selecting(MONTHLY, keep).drop_vars(["block", "year"])
    columns = (kept[name] for name in ("block_extreme", "n_observed", "n_possible"))
    expected = from_blocks(*columns, blocks_per_year=len(months)).evmiss.fit(**QUICK)
    with caught():
        fit = table.evmiss.fit(**QUICK).compute()
    if fit.attrs["blocks_per_year"] == len(months):
        assert_same_fit(fit, expected, rtol=1e-5)
    else:  # Empty blocks that only computing shows
        assert table.chunks
        assert (fit.cautions & SEASONAL_BLOCKS).all()


def test_each_group_has_its_own_blocks_per_year():
    for season, group in MONTHLY.groupby("block.season"):
        assert group.evmiss.fit(**QUICK).attrs["blocks_per_year"] == 3, season


def test_weeks_of_a_season_are_counted():
    weeks = RECORD.evmiss.blocks(block="7D")
    summer = weeks.sel(block=weeks.block.dt.season == "JJA").evmiss.blocks()
    assert summer.attrs["blocks_per_year"] == pytest.approx(92 / 7, rel=0.01)


@pytest.mark.parametrize("days", [7, 30, 45, 180, 364])
def test_blocks_that_drift_through_the_year_keep_their_number(days):
    table = RECORD.evmiss.blocks(block=f"{days}D").evmiss.blocks()
    assert table.attrs["blocks_per_year"] == pytest.approx(365.2425 / days)


@pytest.mark.parametrize("options", [{"threshold": 36}, {"largest": 3}])
def test_peaks_are_masked_and_joined_with_their_blocks(options):
    table = RECORD.evmiss.blocks(**options)
    keep = table.year % 4 > 0
    expected = selecting(table, keep).evmiss.fit(**QUICK)
    only_extremes = table.assign(block_extreme=table.block_extreme.where(keep))
    for edited in (masking(table, keep), only_extremes, HARMLESS[4](dropping(table, keep))):
        assert_same_fit(edited.evmiss.fit(**QUICK), expected, rtol=1e-6)


def test_seasons_joined_end_to_end_add_up_and_side_by_side_do_not():
    tables = [RECORD.evmiss.blocks(season=[month]) for month in (7, 8)]
    both = xr.concat(tables, "block", "all").evmiss.fit(**QUICK)
    chosen = MONTHLY.sel(block=MONTHLY.block.dt.month.isin([7, 8]))
    assert_same_fit(both, chosen.evmiss.fit(**QUICK), rtol=1e-6)
    apart = xr.concat(tables, "month", "all", "different", "equals", join="outer")
    assert_same_fit(apart.evmiss.fit(**QUICK).isel(month=1), tables[1].evmiss.fit(**QUICK), 1e-6)


def test_a_record_masked_to_a_season_has_its_blocks_or_a_caution():
    winters = series().where(series().time.dt.season == "DJF")
    expected = series().evmiss.fit(season="DJF", **QUICK)
    assert_same_fit(winters.evmiss.fit(block="QS-DEC", **QUICK), expected)
    with nothing_computed():
        lazy = winters.chunk().evmiss.fit(block="QS-DEC", **QUICK)
    with caught() as messages:
        assert lazy.compute().cautions & SEASONAL_BLOCKS
    assert any("Give season=" in message for message in messages)


def test_a_cell_with_fewer_months_than_the_rest_is_cautioned():
    record = RECORD.where((RECORD.station == "a") | (RECORD.time.dt.month > 6))
    with caught() as messages:
        table = record.evmiss.blocks(block="MS")
    assert (table.cautions & SEASONAL_BLOCKS).astype(bool).values.tolist() == [False, True]
    assert "part of the year" in messages[0]


def test_a_mask_on_counts_is_max_missing():
    masked = YEARLY.where(YEARLY.n_observed >= 0.85 * YEARLY.n_possible)
    assert_same_fit(masked.evmiss.fit(), YEARLY.evmiss.fit(max_missing=0.15))


def test_stacked_members_are_one_sample_that_can_be_saved(tmp_path):
    maxima = YEARLY.block_extreme.swap_dims(block="year").reset_coords(drop=True)
    expected = from_blocks(maxima.values.ravel(), blocks_per_year=1).evmiss.fit()
    given = from_blocks(maxima.stack(sample=("year", "station")), blocks_per_year=1)
    for table in (given, YEARLY.stack(sample=("station", "block"))):
        table.evmiss.fit(method="naive").to_netcdf(tmp_path / "fit.nc")
        fit = xr.load_dataset(tmp_path / "fit.nc")
        assert_allclose(fit.return_level, expected.return_level, rtol=1e-6)
        assert sorted(fit.year.values) == sorted([*maxima.year.values] * 2)


def test_some_of_a_tables_variables_still_say_what_they_are():
    table = RECORD.evmiss.blocks(block="QS", extreme="min")
    some = table[["block_extreme", "n_observed", "n_possible"]]
    assert_same_fit(some.evmiss.fit(**QUICK), table.evmiss.fit(**QUICK))
    with caught() as messages:
        from_blocks(table.block_extreme)
    assert "extreme='min'" in messages[0]


def test_masking_leaves_the_cells_bounds_and_mapping_as_they_were():
    data = RECORD.assign_coords(station=[1.0, 2.0]).assign_attrs(grid_mapping="crs").to_dataset()
    data = data.assign(crs=0, station_bnds=(("station", "nv"), [[0.5, 1.5], [1.5, 2.5]]))
    data.station.attrs["bounds"] = "station_bnds"
    table = data.evmiss.blocks()
    fit = table.where(table.year > 1984).evmiss.fit(**QUICK)
    xr.testing.assert_equal(fit[["crs", "station_bnds"]], table[["crs", "station_bnds"]])


def test_blocks_may_go_by_year():
    assert_same_fit(YEARLY.swap_dims(block="year").evmiss.fit(), YEARLY.evmiss.fit())


def test_overlapping_tables_are_refused_and_the_advice_is_right():
    joined = xr.concat(
        [YEARLY.isel(block=np.s_[:20]), YEARLY.isel(block=np.s_[15:])], "block", "all"
    )
    with pytest.raises(ValueError, match=r"5 blocks.*1996-01-01.*drop_duplicates\('block'\)"):
        joined.evmiss.fit()
    assert_same_fit(joined.drop_duplicates("block").evmiss.fit(), YEARLY.evmiss.fit())


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda: MONTHLY.resample(block="YS").max(), "merged"),
        (lambda: MONTHLY.groupby("year").max(), "merged"),
        (lambda: MONTHLY.coarsen(block=12).max(), "merged"),
        (lambda: YEARLY.isel(block=0), "select several"),
        (lambda: YEARLY * 10, "arithmetic"),
        (
            lambda: xr.concat([YEARLY, RECORD.evmiss.blocks(block="YS-OCT")], "block", "all"),
            "overlap",
        ),
    ],
)
def test_an_edit_that_breaks_a_table_is_named(edit, words):
    with xr.set_options(keep_attrs=True):
        table = edit()
    with pytest.raises(ValueError, match=words):
        table.evmiss.fit()
