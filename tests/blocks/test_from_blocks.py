"""Tables made from block extremes, and tables that were saved, masked or joined."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import assert_same_fit, caught, network, nothing_computed, series, with_outages

from xevmiss import from_blocks

COLUMNS = ("block_extreme", "n_observed", "n_possible")


@pytest.fixture(scope="module")
def record():
    return with_outages(network())


@pytest.mark.parametrize(
    "form",
    [
        lambda column: column.values,
        lambda column: column.values.tolist(),
        lambda column: np.ma.masked_invalid(column.values),
        lambda column: column.to_series(),
        lambda column: column.to_series().convert_dtypes(),
        lambda column: column.to_series()[::-1],
        lambda column: column.swap_dims(block="year"),
        lambda column: column.rename(block="time").chunk(time=7),
    ],
)
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_every_form_fits_as_the_record_does(record, form, extreme):
    station = record.isel(station=0).where(record.time.dt.year != 1990)
    table = station.evmiss.blocks(extreme=extreme)
    given = from_blocks(*(form(table[name]) for name in COLUMNS), extreme=extreme)
    assert_same_fit(given.evmiss.fit(), station.evmiss.fit(extreme=extreme), rtol=1e-6)


def test_several_stations_may_be_a_frame_an_array_or_a_dataarray(record):
    table, expected = record.evmiss.blocks(), record.evmiss.fit().mu.values
    extremes, observed, possible = (table[name] for name in COLUMNS)
    for given in (
        from_blocks(extremes.T, observed, possible),
        from_blocks(extremes.to_pandas(), observed.to_pandas(), possible.to_pandas()),
        from_blocks(extremes.values.T, observed.values.T, possible.values, dim=1),
        xr.Dataset({"peak": extremes.drop_attrs(), "n_observed": observed, "n_possible": possible}),
    ):
        np.testing.assert_allclose(given.evmiss.fit().mu, expected)


def test_no_counts_means_complete_blocks(record):
    station = record.isel(station=0)
    given = from_blocks(station.evmiss.blocks().block_extreme.values)
    assert_same_fit(given.evmiss.fit(), station.evmiss.fit(method="naive"))


def test_periods_are_in_years_only_if_that_is_known():
    maxima = series().evmiss.blocks().block_extreme.values
    years = pd.Index(range(1981, 2011), name="Year")
    for table, units in [
        (from_blocks(maxima), "blocks"),
        (from_blocks(pd.Series(maxima, years)), "years"),
        (from_blocks(pd.Series(maxima, pd.date_range("2001", periods=30, freq="YE"))), "years"),
        (from_blocks(pd.Series(maxima, pd.date_range("2001", periods=30, freq="MS"))), "blocks"),
    ]:
        assert table.evmiss.fit().return_period.attrs["units"] == units
    monthly = from_blocks(maxima, blocks_per_year=12).evmiss.fit(return_periods=10)
    in_blocks = from_blocks(maxima).evmiss.fit(return_periods=1 / (1 - 0.9 ** (1 / 12)))
    np.testing.assert_allclose(monthly.return_level, in_blocks.return_level)


def test_lazy_maxima_stay_lazy(record):
    table = record.evmiss.blocks().chunk(station=1)
    with nothing_computed():
        fit = from_blocks(*(table[name] for name in COLUMNS)).evmiss.fit()
    assert_same_fit(fit, record.evmiss.fit())


def test_a_saved_table_fits_as_its_record(record, tmp_path):
    record.evmiss.blocks(season="DJF", extreme="min").to_netcdf(tmp_path / "table.nc")
    with xr.open_dataset(tmp_path / "table.nc") as table:
        assert_same_fit(table.evmiss.fit(), record.evmiss.fit(season="DJF", extreme="min"))


def test_a_masked_table_has_no_data_where_it_was_masked(record):
    table = record.evmiss.blocks()
    fit = table.where(table.station != "b").evmiss.fit()
    assert fit.status.values.tolist() == [0, 1, 0]
    assert_same_fit(fit.sel(station="a"), table.sel(station="a").evmiss.fit())


def test_extremes_without_their_counts_do_not_fit_quietly(record):
    with caught() as messages:
        record.evmiss.blocks().block_extreme.evmiss.fit()
    assert "without their counts" in messages[0]


def test_a_table_that_lost_its_attributes_must_say_its_extreme(record):
    table = record.evmiss.blocks(extreme="min")
    with pytest.raises(ValueError, match="lost the attributes"):
        table.drop_attrs().evmiss.fit()
    assert_same_fit(table.drop_attrs().evmiss.fit(extreme="min"), table.evmiss.fit())


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([1.0, 2.0], [-1, 5], 5), {}, "n_observed is negative"),
        (([1.0, 2.0], [5, 6], 5), {}, "above n_possible.*position 1"),
        (([1.0, 2.0], [5, 0], 5), {}, "0 or missing, although there is an extreme"),
        (([1.0, 2.0], [5, np.nan], 5), {}, "0 or missing"),
        (([1.0, 2.0], [5, 5], [5, np.inf]), {}, "infinite"),
        (([1.0, 2.0], [5, 5]), {}, "both n_observed and n_possible"),
        (([1.0, 2.0], [5, 5, 5], 5), {}, "does not line up"),
        ((pd.Series([1.0, 2.0]), pd.Series([5, 5], [1, 2]), 5), {}, "same index"),
        ((pd.Series([1.0, 2.0], [1990, 1990]),), {}, "1990 twice"),
        ((["a", "b"],), {}, "not numbers"),
        ((pd.Series(pd.date_range("2000", periods=2)),), {}, "not numbers"),
        ((pd.Series([1.0, 2.0], pd.to_datetime(["2000", None])),), {}, "no date in 1 rows"),
        ((3.0,), {}, "single number"),
        ((np.ones((3, 4)),), {}, "dim="),
        ((xr.Dataset({"a": ("year", [1.0])}),), {}, "one variable.*'a'"),
        (([1.0, 2.0],), {"extreme": "low"}, "'max', 'min'"),
        (([1.0, 2.0],), {"blocks_per_year": 0}, "positive"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        from_blocks(*arguments, **options)


def test_lazy_counts_are_checked_as_they_are_computed():
    maxima = xr.DataArray(np.arange(20.0), dims="block")
    fit = from_blocks(maxima, (maxima + 1).chunk(), 10).evmiss.fit()
    with pytest.raises(ValueError, match="between 0 and n_possible"):
        fit.compute()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "weight2"}, "needs the raw record"),
        ({"method": "events"}, "needs the raw record"),
        ({"season": "JJA"}, "too late for 'season'"),
        ({"extreme": "min"}, "too late for 'extreme'"),
        ({"variable": "x"}, "no variable 'x'"),
    ],
)
def test_a_table_refuses_what_needs_the_record(record, options, words):
    with pytest.raises(ValueError, match=words):
        record.evmiss.blocks().evmiss.fit(**options)
