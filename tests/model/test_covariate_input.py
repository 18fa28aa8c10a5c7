"""How covariates are lined up with blocks, and what is said when they cannot be."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import (
    METHODS,
    assert_same_fit,
    caught,
    network,
    nothing_computed,
    series,
    series_on,
    with_outages,
)

from xevmiss import from_blocks

pytestmark = pytest.mark.filterwarnings("ignore:.*gaps_suspect")
RECORD = with_outages(network(), seed=1)
YEARS = np.arange(1975, 2016)
YEARLY = xr.DataArray(np.random.default_rng(3).normal(size=len(YEARS)), {"year": YEARS}, "year")
MONTHLY = series("1979-01-01", "2012-12-31", "MS", seed=4)


def matched(data, covariate, **options):
    return data.evmiss.fit(covariates={"z": covariate}, interval=None, **options).covariate_z


def by_station():
    return YEARLY + xr.DataArray([0, 0.1, 0.2], {"station": RECORD.station}) * (YEARLY.year - 1990)


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [
        ({}, "{y}-01", "{y}-12"),
        ({"block": "YS-OCT"}, "{before}-10", "{y}-09"),
        ({"season": "DJF"}, "{before}-12", "{y}-02"),
        ({"block": "2YS"}, "{before}-01", "{y}-12"),
    ],
)
@pytest.mark.parametrize(
    "covariate",
    [
        MONTHLY,
        MONTHLY[::-1],
        MONTHLY.chunk(time=17),
        MONTHLY.where(MONTHLY < 25),
        series("1979-01-01", "2012-12-30", calendar="360_day", seed=5),
        series(seed=6),
    ],
)
def test_a_covariate_in_time_is_averaged_over_each_block(covariate, options, first, last):
    found, ordered = matched(RECORD, covariate, **options), covariate.sortby("time").compute()
    spans = [[end.format(y=y, before=y - 1) for end in (first, last)] for y in found.year.values]
    np.testing.assert_allclose(found, [ordered.loc[a:b].mean() for a, b in spans])


@pytest.mark.parametrize(
    ("freq", "start"), [("6h", "1981-01-01 03:00"), ("7D", "1981-01-03"), ("QS-FEB", "1981-02-01")]
)
def test_a_block_takes_nothing_from_the_next(freq, start):
    record = series(start, freq=freq)
    found = matched(record, MONTHLY)
    np.testing.assert_allclose(found, MONTHLY.groupby("time.year").mean().sel(year=found.year))
    assert found.year.values.tolist() == list(range(1981, 2011))


def test_a_zoned_covariate_goes_by_the_local_clock():
    time = pd.date_range("2001", "2013", freq="h", tz="Europe/Paris")
    record = series_on(time)
    found = matched(record, record.copy(data=time.year.values))
    np.testing.assert_array_equal(found, range(2001, 2013))


def test_a_selected_season_averages_as_a_named_one():
    record = series("1981-01-01 03:00", freq="6h")
    summers = record.sel(time=record.time.dt.season == "JJA")
    expected = matched(record, MONTHLY, season="JJA")
    np.testing.assert_allclose(matched(summers, MONTHLY), expected)
    np.testing.assert_allclose(matched(summers, MONTHLY, block=summers.time.dt.year), expected)


@pytest.mark.parametrize(
    "covariate",
    [
        YEARLY,
        YEARLY[::-1],
        YEARLY.chunk(year=5),
        YEARLY.rename(year="Year"),
        YEARLY.swap_dims(year="row"),
        YEARLY.to_series(),
        YEARLY.to_series().rename_axis(None).convert_dtypes(),
        *(
            series_on(pd.to_datetime([f"{y}-{day}" for y in YEARS])).copy(data=YEARLY.values)
            for day in ("01-01", "07-02", "12-31")
        ),
    ],
)
@pytest.mark.parametrize("options", [{}, {"season": "DJF"}, {"block": "YS-OCT"}, {"block": "MS"}])
def test_a_yearly_covariate_is_matched_by_the_year_of_the_last_step(covariate, options):
    found = matched(RECORD[0], covariate, **options)
    np.testing.assert_array_equal(found, YEARLY.sel(year=found.year))


def test_a_covariate_resampled_to_water_years_keeps_its_blocks():
    resampled = MONTHLY.resample(time="YS-OCT").mean()
    expected = matched(RECORD, MONTHLY, block="YS-OCT")
    np.testing.assert_allclose(matched(RECORD, resampled, block="YS-OCT"), expected)
    maxima = from_blocks(RECORD[0].resample(time="YS-OCT").max()[1:-1])
    np.testing.assert_allclose(matched(maxima, resampled), expected)
    with pytest.raises(ValueError, match="ends are not known"):
        matched(maxima, MONTHLY)


@pytest.mark.parametrize("freq", ["MS", "YS"])
def test_a_covariate_shares_the_bounds_of_the_record(freq):
    edges = series(end="2011-01-01", freq=freq, calendar="noleap").time.values
    dataset = xr.Dataset({"x": series_on(edges[1:]), "z": series_on(edges[1:], seed=1)})
    dataset["time_bnds"] = (("time", "bnds"), np.column_stack([edges[:-1], edges[1:]]))
    expected = dataset.z.values.reshape(30, -1).mean(axis=1)
    np.testing.assert_allclose(dataset.evmiss.fit(covariates="z").covariate_z, expected)


def test_a_record_with_no_dates_takes_a_value_for_each_row_or_block():
    record = xr.DataArray(series().values[:600], {"draw": np.arange(600) + 1}, "draw")
    covariate = record.copy(data=series(seed=1).values[:600])
    expected = covariate.values.reshape(20, 30).mean(axis=1)
    table = record.evmiss.blocks(block=30)
    for found in (
        matched(record, covariate, block=30),
        matched(table, covariate),
        matched(table, xr.DataArray(expected, dims="block")),
        matched(table, table.block_extreme.copy(data=expected)[::-1]),
    ):
        np.testing.assert_allclose(found, expected)
    for data, options in ((record, {"block": 30}), (table, {})):
        with pytest.raises(ValueError, match="record's 'draw'"):
            matched(data, covariate[1:], **options)


def test_given_maxima_take_a_covariate_in_their_own_form():
    maxima, values = RECORD[0].evmiss.blocks().block_extreme.values, YEARLY.values[6:36]
    names = [f"winter {k}" for k in range(30)]
    for table, covariate in [
        (from_blocks(maxima), xr.DataArray(values)),
        (from_blocks(pd.Series(maxima, names)), pd.Series(values, names)[::-1]),
        (from_blocks(xr.DataArray(maxima, {"year": YEARS[6:36]})), YEARLY),
    ]:
        np.testing.assert_array_equal(matched(table, covariate), values)


def test_a_table_or_a_fit_is_matched_as_its_record_or_refuses(tmp_path):
    expected = matched(RECORD, MONTHLY, season="DJF")
    RECORD.evmiss.blocks(season="DJF").to_netcdf(tmp_path / "table.nc")
    with xr.open_dataset(tmp_path / "table.nc", chunks={}) as table:
        with nothing_computed():
            found = matched(table, MONTHLY)
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(matched(RECORD.evmiss.fit(), MONTHLY), matched(RECORD, MONTHLY))
    with pytest.raises(ValueError, match="ends are not known"):
        matched(RECORD.evmiss.fit(season="DJF"), MONTHLY)


@pytest.mark.parametrize("method", METHODS)
def test_covariates_may_be_several_lazy_and_differ_by_cell(method):
    local = by_station().isel(station=[2, 0, 1])
    options = {"method": method, "at": {"soi": 20}, "max_missing": 0.25}
    with nothing_computed():
        covariates = {"local": local.chunk(station=1), "soi": MONTHLY.chunk()}
        fit = RECORD.chunk(time=3000).evmiss.fit(covariates=covariates, **options)
    fit = fit.compute()
    for name in RECORD.station.values:  # One station picks itself out of the covariate, too.
        covariates = {"local": local, "soi": MONTHLY}
        alone = RECORD.sel(station=name).evmiss.fit(covariates=covariates, **options)
        np.testing.assert_array_equal(alone.covariate_local, local.loc[1981:2010].sel(station=name))
        assert_same_fit(fit.sel(station=name), alone)


def test_a_variable_that_is_a_covariate_is_not_the_one_to_fit():
    dataset = xr.Dataset({"x": RECORD, "z": series(seed=8), "height": ("station", [1, 2, 3])})
    expected = RECORD.evmiss.fit(covariates=["year", {"z": dataset.z}])
    assert_same_fit(dataset.evmiss.fit(covariates=["year", "z"]), expected)
    assert_same_fit(dataset.evmiss.fit(covariates=["year", {"z": dataset.z}]), expected)
    mean = dataset.x.mean("station")  # It keeps the name "x".
    assert_same_fit(
        dataset.drop_vars("z").evmiss.fit(covariates={"mean": mean}),
        RECORD.evmiss.fit(covariates={"mean": mean}),
    )
    with pytest.raises(ValueError, match="Several variables"):
        dataset.evmiss.fit(covariates={"mean": mean})


def test_the_fit_is_reported_at_the_latest_block_unless_told():
    fit = RECORD.evmiss.fit(covariates="year")
    assert fit.at_year == 2010
    newest_first = RECORD[0].evmiss.blocks().block_extreme.swap_dims(block="year")[::-1]
    assert from_blocks(newest_first).evmiss.fit(covariates="year").at_year == 2010
    years = xr.DataArray([1990, 1995, 2000], {"station": RECORD.station})
    for at, year in [(1990, 1990), ({"year": 1990}, 1990), ({"year": years[::-1]}, years)]:
        moved = RECORD.evmiss.fit(covariates="year", at=at)
        np.testing.assert_allclose(moved.mu, fit.mu + fit.mu_slope_year * (year - 2010))


def test_lists_in_at_add_dimensions():
    covariates = ["year", {"z": YEARLY}]
    at = {"year": [1990, 2050], "z": [0, 0.5, 1]}
    levels = RECORD.evmiss.fit(covariates=covariates).evmiss.return_level([100], at=at)
    assert levels.return_level.sizes == {"return_period": 1, "year": 2, "z": 3, "station": 3}
    one = RECORD.evmiss.fit(covariates=covariates, at={"year": 1990, "z": 0.5}, return_periods=100)
    for name in ("return_level", "return_level_lower"):
        np.testing.assert_allclose(levels[name].sel(year=1990, z=0.5), one[name], rtol=1e-5)
    assert (levels.cautions & 32).max(["z", "station"]).values.tolist() == [0, 32]


@pytest.mark.parametrize(
    ("at", "expected"), [(None, [0, 32, 0]), (1981, [0, 0, 0]), (1980.5, [32, 32, 32])]
)
def test_extrapolation_is_judged_by_each_cells_blocks(at, expected):
    record = RECORD.where((RECORD.station != "b") | (RECORD.time.dt.year < 2005))
    with caught() as messages:
        fit = record.evmiss.fit(covariates="year", at=at)
    assert (fit.cautions & 32).values.tolist() == expected
    assert not messages


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": {"z": YEARLY * 0 + 3}}, "'z' is constant"),
        ({"covariates": ["year", {"z": 3 - 2.0 * YEARLY.year}]}, "'z' is collinear with 'year'"),
        ({"covariates": "yeer"}, "no covariate 'yeer'. Did you mean 'year'"),
        ({"covariates": ["year", "year"]}, "given twice"),
        ({"covariates": YEARLY}, "needs a name"),
        ({"covariates": {"z": YEARLY.values}}, "'z' is a ndarray"),
        ({"covariates": {"z": YEARLY.astype(str)}}, "'z' holds .* not numbers"),
        ({"covariates": {"a b": YEARLY}}, "letters, digits and underscores"),
        ({"covariates": {"z": YEARLY, "z_se": MONTHLY}}, "'z_se' clashes"),
        ({"covariates": {f"z{k}": YEARLY for k in range(11)}}, "the limit is 10"),
        ({"covariates": {"z": YEARLY[[0, 0, 1]]}}, "'z' repeats a value of 'year'"),
        ({"covariates": {"z": MONTHLY[[0, 0, 1]]}}, "'z' repeats a value of 'time'"),
        ({"covariates": {"z": YEARLY[:0]}}, "'z' is empty"),
        ({"covariates": {"z": YEARLY.rename(year="row")}}, "'z' runs along 'row'"),
        ({"covariates": {"z": xr.DataArray(YEARLY.values, dims="block")}}, "41 values for 30"),
        ({"covariates": {"z": YEARLY.expand_dims(level=2)}}, "'z' has the dimensions"),
        ({"covariates": {"z": by_station().isel(year=0)}}, "needs one of time, year or block"),
        ({"covariates": {"z": by_station()[:, :2]}}, "does not cover the record's 'station'"),
        ({"trend": "location"}, "needs covariates"),
        ({"covariates": "year", "trend": "scale"}, "'location_scale', 'proportional'"),
        ({"at": {"year": 2000}}, "needs a fit with covariates"),
        ({"covariates": "year", "at": {"soi": 0}}, "'soi', which is no covariate.*'year'"),
        ({"covariates": ["year", {"z": YEARLY}], "at": 2000}, "must name its covariates"),
        ({"covariates": "year", "at": {"year": "2000"}}, "must be a number"),
        ({"covariates": "year", "at": {"year": np.nan}}, "must be finite"),
        ({"covariates": "year", "at": {"year": [1990, 2000]}}, "one value.*return_level"),
    ],
)
def test_a_bad_covariate_is_refused_before_any_computing(options, words):
    with nothing_computed(), pytest.raises((ValueError, TypeError), match=words):
        RECORD.chunk().evmiss.fit(**options)


@pytest.mark.parametrize(
    "covariate",
    [
        YEARLY.loc[:2007],
        YEARLY.where(YEARLY.year < 2008),
        YEARLY.where(YEARLY.year < 2008, np.inf),
        MONTHLY.loc[:"2007"],
    ],
)
def test_a_covariate_may_be_absent_only_for_blocks_that_are_not_used(covariate):
    for record in (RECORD, RECORD.chunk(station=1)):
        with pytest.raises(
            ValueError, match=r"'z' is absent for 3 blocks in use, from 2008 to 2010"
        ):
            record.evmiss.fit(covariates={"z": covariate}).compute()
    padded = RECORD.where(RECORD.time.dt.year < 2008).evmiss.fit(covariates={"z": covariate})
    assert_same_fit(padded, RECORD.loc[:, :"2007"].evmiss.fit(covariates={"z": covariate}))


@pytest.mark.parametrize("bad", [YEARLY * 0, YEARLY.year * 2.0, YEARLY.where(YEARLY.year != 1990)])
def test_a_covariate_that_is_bad_in_one_cell_gives_a_status(bad):
    covariate = by_station().where(RECORD.station != "b", bad)
    with caught() as messages:
        fit = RECORD.evmiss.fit(covariates=["year", {"z": covariate}])
    assert (fit.status.values.tolist(), messages) == ([0, 5, 0], [])
    assert fit.mu_slope_z.isnull().values.tolist() == [False, True, False]


def test_a_proportional_trend_needs_positive_extremes_in_the_blocks_it_uses():
    record = RECORD.copy()
    record.loc["b", "1990"] = 0.0
    record.loc["c", "1990"] = np.nan
    record.loc["c", "1990-06-01"] = -1.0
    fit = record.evmiss.fit(covariates="year", trend="proportional", max_missing=0.5)
    assert fit.status.values.tolist() == [0, 6, 0]


def test_blocks_with_no_years_say_so():
    with pytest.raises(ValueError, match="these blocks have no years"):
        from_blocks(series().values[:30]).evmiss.fit(covariates="year")


def test_a_code_in_a_covariate_is_reported():
    coded = MONTHLY.where(MONTHLY.time != MONTHLY.time[100], -99.9)
    with caught() as messages:
        matched(RECORD, coded)
        matched(RECORD, coded.where(coded != -99.9))
    assert len(messages) == 1
    assert "'z' holds -99.9" in messages[0]
