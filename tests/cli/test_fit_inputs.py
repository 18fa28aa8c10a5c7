"""Flags that name variables and files give what the same keywords give in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import rain_grid, rain_network, rain_series

import xevmiss
from xevmiss.io import files, netcdf

NONE = {"interval": None}


def assert_same(found, expected):
    assert expected.mu.notnull().any()
    for name in ("mu", "sigma", "xi"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8)


def test_codes_scale_and_units(fitted, run):
    tenths = (10 * rain_series().rain).round()
    table = tenths.to_series().astype(object).fillna("MM")
    table.iloc[5:9] = 999
    table.to_csv("tenths.csv")
    flags = "tenths.csv --missing-values MM,999 --scale 0.1 --units mm --interval none"
    tenths[5:9] = np.nan
    fit = fitted(flags)
    assert_same(fit, (tenths / 10).evmiss.fit(**NONE))
    assert (fit.mu.units, fit.attrs["scale"], fit.attrs["missing_values"]) == ("mm", 0.1, 999)
    (line,) = run(f"fit {flags}").stderr.splitlines()
    assert "made gaps" in line


def test_options_that_do_not_suit_the_file_are_refused(refused, grid_file):
    assert "--missing-values must be numbers" in refused("fit grid.nc --missing-values MM")
    assert "--where is for text" in refused("fit grid.nc --where q=1")
    assert "--date-format is for text" in refused("fit grid.nc --date-format %Y")
    grid_file.evmiss.blocks().to_netcdf("table.nc")
    assert "too late" in refused("fit table.nc --scale 2")


def test_the_remedy_for_several_groups(fitted, refused):
    xr.DataTree.from_dict({"dry": rain_series(), "wet": 2 * rain_series()}).to_netcdf("two.nc")
    assert "'/dry', '/wet'. Choose one with --group" in refused("fit two.nc")
    assert_same(
        fitted("two.nc --group /wet --interval none"), (2 * rain_series()).evmiss.fit(**NONE)
    )


@pytest.mark.parametrize("source", ["high", "high.nc", "high=both.nc", "high.csv", "high=both.csv"])
def test_a_threshold_for_each_station(fitted, source):
    record = rain_network(("a", "b", "c", "007"))
    high = xr.DataArray([19.0, 20, 21, 18], record.station.coords, name="high")
    record.assign(high=high).to_netcdf("record.nc")
    high[::-1].expand_dims(time=record.time.values[:1]).to_netcdf("high.nc")
    high.to_dataset().assign(low=-high).to_netcdf("both.nc")
    table = high.to_series()[::-1]
    table.to_csv("high.csv")
    table.to_frame().assign(low=0).to_csv("both.csv", sep=";")
    fit = fitted(f"record.nc --threshold {source} --interval none")
    assert_same(fit, record.evmiss.fit(threshold=high, **NONE))


def test_fields_that_cannot_be_used(refused):
    rain_network(("a", "b")).to_netcdf("record.nc")
    Path("short.csv").write_text("station,high\na,20\n")
    Path("two.csv").write_text("station,high,low\na,20,1\nb,20,1\n")
    assert "no value for 'b'" in refused("fit record.nc --threshold short.csv")
    assert "--threshold NAME=FILE" in refused("fit record.nc --threshold two.csv")
    assert "no variable 'high'" in refused("fit record.nc --threshold high")
    assert "absent.nc: no such file" in refused("fit record.nc --threshold absent.nc")
    assert "would overwrite" in refused(
        "fit record.nc --threshold short.csv -o short.csv --overwrite"
    )


@pytest.mark.parametrize("source", ["side", "side.nc"])
def test_a_pooled_fit_in_many_chunks(fitted, monkeypatch, source):
    monkeypatch.setattr(files, "CHUNK_BYTES", 200_000)
    monkeypatch.setattr(netcdf, "WORTH_INFLATING", 0)
    record = rain_grid(shape=(3, 4))
    side = ((record.lon > 4) & (record.lat > 0)).rename("side")
    tiles = {"rain": {"zlib": True, "chunksizes": (4000, 2, 2)}}
    record.assign(side=side).to_netcdf("record.nc", encoding=tiles)
    side.to_netcdf("side.nc")
    fit = fitted(f"record.nc --pool neighbours --regions {source} --interval none")
    assert_same(fit, record.evmiss.fit(pool="neighbours", regions=side, **NONE))


def test_one_value_a_year_is_a_table_of_extremes(fitted, refused):
    values = np.random.default_rng(0).gumbel(30, 5, (25, 3))
    maxima = xr.DataArray(values, {"year": range(1990, 2015), "run": [1, 2, 3]}, name="peak")
    index = np.sin(maxima.year).rename("soi")
    maxima.to_dataset().assign(soi=index).to_netcdf("maxima.nc")
    fit = fitted("maxima.nc --members run --extreme min --covariate soi --interval none")
    table = xevmiss.from_blocks(maxima, extreme="min")
    assert_same(fit, table.evmiss.fit(members="run", covariates={"soi": index}, **NONE))
    for data in (xevmiss.open_record("maxima.nc"), xr.load_dataset("maxima.nc")):
        assert_same(fit, data.evmiss.fit(members="run", extreme="min", covariates="soi", **NONE))
    maxima.rename(year="season").to_netcdf("seasons.nc")
    plain = xevmiss.from_blocks(maxima).evmiss.fit(covariates="year", **NONE)
    named = fitted("seasons.nc --dim season --covariate year --interval none")
    np.testing.assert_allclose(named.return_level, plain.return_level)
    xr.testing.assert_equal(maxima.evmiss.blocks(), xevmiss.from_blocks(maxima).evmiss.blocks())
    maxima.rename(run="month").to_netcdf("months.nc")
    maxima.rename(year="row").assign_coords(row=range(25)).to_netcdf("rows.nc")
    assert "no time dimension" in refused("fit months.nc")
    assert "no time dimension" in refused("fit rows.nc --dim row")


def test_a_file_of_several_yearly_series_asks_for_one(fitted, refused):
    values = np.random.default_rng(0).gumbel(30, 5, 25)
    maxima = xr.DataArray(values, {"year": range(1990, 2015)}, name="north")
    maxima.to_dataset().assign(south=2 * maxima).to_netcdf("maxima.nc")
    assert "'north', 'south'. Choose one with --variable" in refused("fit maxima.nc")
    fit = fitted("maxima.nc --variable north --interval none")
    assert_same(fit, xevmiss.from_blocks(maxima).evmiss.fit(**NONE))


def test_numbered_columns_are_ranks_and_others_are_not(fitted, refused):
    ranks = -np.sort(-np.random.default_rng(0).gumbel(30, 5, (25, 50)))[:, :3]
    table = pd.DataFrame(ranks, pd.RangeIndex(1990, 2015, name="year"), ["r1", "r2", "r3"])
    table.to_csv("ranks.csv")
    given = xevmiss.from_blocks(xr.DataArray(table, dims=("year", "k")), rank_dim="k")
    assert_same(
        fitted("ranks.csv --largest 2 --interval none"), given.evmiss.fit(largest=2, **NONE)
    )
    table.set_axis(["high", "mean", "low"], axis=1).to_csv("kinds.csv")
    assert "Choose one" in refused("fit kinds.csv --largest 2")


def test_bounds_are_scaled_with_their_extremes(fitted):
    peaks = pd.Series(np.random.default_rng(0).gumbel(300, 50, 30).round(), range(1980, 2010))
    lower = peaks.where(peaks > 380) * 0 + 380
    table = pd.DataFrame({"flow": peaks.where(lower.isna()), "block_lower": lower})
    table.to_csv("floods.csv", index_label="year")
    given = xevmiss.from_blocks(table.flow / 10, lower=lower / 10, blocks_per_year=1)
    assert_same(fitted("floods.csv --scale 0.1 --interval none"), given.evmiss.fit(**NONE))
