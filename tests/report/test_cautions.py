"""A caution says where, and whatever was warned of stays with the saved fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from samples import fitted, gamma_series, network, quietly, rain_grid, series, table_of

import xevmiss
from xevmiss.cli import main
from xevmiss.core.flags import CAUTIONS
from xevmiss.report import facts

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")


def names(fit):
    return {name for name, flag in CAUTIONS.items() if (fit.cautions & flag.code).any()}


def one_line(summary):
    return " ".join(str(summary).split())


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return one_line(result.stdout)


def faulty():
    """Station b has a spike in 1995, and d was dead in 1988 and 1989."""
    record = network(4).assign_attrs(units="mm")
    record.loc["b", "1995-03-04"] = 400
    record.loc["d", "1988":"1989"] = 0
    return record


@pytest.mark.parametrize("chunks", [None, {"station": 3}])
def test_the_table_and_the_summary_name_station_year_and_value(chunks):
    fit = fitted(faulty().chunk(chunks) if chunks else faulty())
    table = fit.evmiss.caution_table("far_outside")
    assert table[["station", "year", "start", "end", "value"]].values.tolist() == [
        ["b", 1995, "1995-01-01", "1995-12-31", 400],
        ["d", 1988, "1988-01-01", "1988-12-31", 0],
        ["d", 1989, "1989-01-01", "1989-12-31", 0],
    ]
    record = float(
        network(4).sel(station="b").drop_sel(time=pd.date_range("1995", "1995-12-31")).max()
    )
    text = one_line(fit.evmiss.summary())
    assert f"station b, 1995: 400 mm is far above the others, which reach {record:.5g}" in text
    assert "station d, 1989: 0 mm is far below" in text
    assert "1995: 400 mm" in one_line(fit.sel(station="b").evmiss.summary())
    assert "1995:" not in one_line(fit.sel(station="a").evmiss.summary())


def test_the_table_has_a_row_for_each_other_caution_of_each_cell():
    fit = fitted(network(3), return_periods=5000)
    table = fit.evmiss.caution_table()
    assert table[["station", "caution"]].values.tolist() == [[s, "short_record"] for s in "abc"]
    assert table["start"].isna().all()
    assert list(fitted(series()).evmiss.caution_table())[-3:] == ["value", "caution", "reason"]
    with pytest.raises(ValueError, match="Did you mean 'far_outside'"):
        fit.evmiss.caution_table("far outside")


def test_a_large_grid_names_its_worst_few_and_reads_the_record_once(monkeypatch):
    grid = rain_grid(shape=(3, 4), calendar="360_day").rain
    grid[900, :2] = 100 * np.arange(2, 10).reshape(2, 4)
    monkeypatch.setattr(facts, "CHUNK_VALUES", 50)
    reads = []
    lazy = grid.chunk(lat=2, lon=2)
    lazy.data = lazy.data.map_blocks(lambda part: reads.append(1) or part, meta=np.empty((0,) * 3))
    text = one_line(fitted(lazy).evmiss.summary())
    assert len(reads) == 4
    assert text.count("is far above") == 5
    assert "1992: 900 mm" in text
    assert "1992: 200 mm" not in text
    assert "caution_table()" in text
    table = fitted(grid).evmiss.caution_table("far_outside")
    assert table.sort_values("value")[["lat", "lon", "end"]].values.tolist() == [
        [lat, lon, "1992-12-30"] for lat in (40, 41) for lon in (3, 4, 5, 6)
    ]


def test_the_command_lists_and_saves_the_cautions(tmp_path):
    faulty().to_netcdf(tmp_path / "record.nc")
    run("fit", tmp_path / "record.nc", "-o", tmp_path / "fit.nc")
    assert "b 1995 400 far_outside far above" in run("cautions", tmp_path / "fit.nc")
    run("cautions", tmp_path / "fit.nc", "--caution", "far_outside", "-o", tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv")["year"].tolist() == [1995, 1988, 1989]
    assert "No cell has a caution" in run("cautions", tmp_path / "fit.nc", "--point", "station=a")


def test_a_year_left_out_of_one_station_is_named():
    record = network(3)
    record.loc["b", "1990-02":"1990-12"] = np.nan
    text = one_line(fitted(record, max_missing=0.5).evmiss.summary())
    assert "station b: 1990 (too few values)" in text


# The other cautions


@pytest.mark.parametrize("extreme", ["max", "min"])
def test_a_trend_is_suspected_if_it_is_strong_and_not_fitted(extreme):
    noise = np.random.default_rng(0).gumbel(30, 1, (1000, 60))
    sign, time = 1 if extreme == "max" else -1, np.linspace(0, 1, 60)
    for change, least, most in ((0, 0, 0.004), (0.5, 0, 0.05), (4, 0.98, 1)):
        fit = fitted(table_of(sign * (noise + change * time), extreme=extreme), interval=None)
        assert least <= (fit.cautions & CAUTIONS["trend_suspect"].code > 0).mean() <= most
    with pytest.warns(xevmiss.EvmissWarning, match="trend_suspect.*covariates="):
        table_of(noise[0] + 6 * time).evmiss.fit()
    assert not names(fitted(table_of(noise[0] + 6 * time), covariates="year", interval=None))


@pytest.mark.parametrize("chunks", [None, pytest.param({"time": 4000}, marks=pytest.mark.slow)])
def test_a_threshold_in_the_body_of_the_data(chunks):
    rain = gamma_series().chunk(chunks) if chunks else gamma_series()
    with pytest.warns(xevmiss.EvmissWarning, match="low_threshold"):
        rain.evmiss.fit(threshold=0.95).compute()
    showers = rain.where(rain > 8, 0)  # Few days are wet, and every shower counts.
    assert "low_threshold" in names(fitted(showers.evmiss.blocks(threshold=0.95)))
    assert "low_threshold" in names(fitted(-rain, threshold=-0.95, extreme="min"))
    assert not names(fitted(rain, threshold=float(gamma_series().quantile(0.95))))


@pytest.mark.parametrize("years", [[1890], [1850, 1851, 1880, 1912, 1931], [2035]])
def test_historical_floods_need_their_quiet_years(years):
    gauged = pd.Series(np.random.default_rng(1).gumbel(100, 30, 50), np.arange(1961, 2011))
    floods = pd.concat([gauged, pd.Series(230.0 + np.arange(len(years)), years)]).sort_index()
    floods = floods.rename_axis("year")
    fit = fitted(xevmiss.from_blocks(floods))
    assert names(fit) == {"lone_extremes"}
    assert sorted(fit.evmiss.caution_table()["year"]) == years

    every = floods.reindex(pd.RangeIndex(floods.index[0], floods.index[-1] + 1, name="year"))
    assert names(fitted(xevmiss.from_blocks(every))) == {"lone_extremes"}
    assert not names(fitted(xevmiss.from_blocks(every, upper=220)))
    floods[years] = 105  # An ordinary year may well stand alone.
    assert not names(fitted(xevmiss.from_blocks(floods)))


def test_what_a_lazy_record_warns_of_late_is_a_caution():
    hourly = series("1991-01-01", "2005-12-31 23:00", "h")
    hourly = hourly.where((hourly.time.dt.year > 1993) | (hourly.time.dt.hour % 3 == 0))
    assert "coarser_step" in names(quietly(hourly.chunk(time=50_000).evmiss.fit))
    assert "coarser_step" not in names(fitted(hourly, step="3h"))
    capped = series().clip(max=28).chunk()
    assert "peak_rate_missed" in names(quietly(capped.evmiss.fit, peaks_per_year=2))


# Warnings


@pytest.fixture
def doubtful_file(tmp_path):
    """The reader warns that the points in these numbers could separate thousands."""
    series().to_dataframe().to_csv(tmp_path / "record.csv", sep=";", float_format="%.3f")
    return tmp_path / "record.csv"


@pytest.mark.parametrize("read", [xevmiss.open_record, xevmiss.read_table])
def test_a_readers_warning_reaches_the_saved_fit(read, doubtful_file, tmp_path):
    with pytest.warns(xevmiss.EvmissWarning, match="thousands") as caught:
        record = read(doubtful_file)
    for data in (record, record.x, record.x.evmiss.blocks(), record.evmiss.fit()):
        data.evmiss.fit().to_netcdf(tmp_path / "fit.nc")
        text = one_line(xr.load_dataset(tmp_path / "fit.nc").evmiss.summary())
        assert text.count(str(caught[0].message)) == 1
        assert "No cautions" not in text


def test_a_fit_keeps_its_own_warnings_and_leaves_its_input_alone():
    earlier = fitted(series(), shape=0)
    later = fitted(earlier)
    assert "Warning: A refit starts from the defaults" in one_line(later.evmiss.summary())
    assert "No cautions" in earlier.evmiss.summary()


def test_workbooks_hold_the_warnings_and_the_places(doubtful_file, tmp_path):
    pytest.importorskip("openpyxl")
    with doubtful_file.open("a") as file:
        file.writelines(f"{day:%F};500.000\n" for day in pd.date_range("2011", "2011-12-31"))
    run("fit", doubtful_file, "-o", tmp_path / "fit.xlsx")
    run("fit", doubtful_file, "-o", tmp_path / "fit.nc")
    run("levels", tmp_path / "fit.nc", "-o", tmp_path / "levels.xlsx")
    for name in ("fit.xlsx", "levels.xlsx"):
        about = pd.read_excel(tmp_path / name, "About").to_csv()
        assert "thousands" in about
        assert "2011: 500 is far above" in about


@pytest.mark.slow
def test_the_report_holds_the_warnings_and_the_places(tmp_path):
    fit = fitted(fitted(faulty(), shape=0))
    page = fit.evmiss.report(tmp_path / "fit.html").read_text("utf-8")
    assert "A refit starts from the defaults" in page
    assert "station b, 1995: 400 mm" in page


@pytest.mark.parametrize("name", ["format_1_stationary.nc", "format_2_pooled.nc"])
def test_a_fit_with_sixteen_bits_of_cautions_still_shows_them(name, request):
    fit = xr.load_dataset(request.path.parents[1] / "formats" / name)
    assert fit.cautions.dtype == np.int16
    fit["cautions"] = fit.cautions | np.int16(CAUTIONS["far_outside"].code)
    assert "Caution far_outside" in fit.evmiss.summary()
    assert len(fit.evmiss.caution_table("far_outside")) == fit.status.size
    assert fit.evmiss.level_table(50)["cautions"].str.contains("far_outside").all()


@pytest.mark.parametrize("output", ["fit.nc", "fit.zarr", None])
def test_the_command_keeps_what_it_learns_only_as_it_reads(output, tmp_path):
    if output == "fit.zarr":
        pytest.importorskip("zarr")
    record = rain_grid().assign_coords(height=2.0)
    record.rain.attrs["valid_max"] = 18.0
    record.to_netcdf(tmp_path / "record.nc")
    text = run("fit", tmp_path / "record.nc", *(["-o", tmp_path / output] if output else []))
    if output:
        text = run("summary", tmp_path / output)
        with xr.open_dataset(tmp_path / output) as saved:
            assert {"year", "height"} <= set(saved.coords)
    assert text.count("outside its valid range") == 1


@pytest.mark.parametrize("chunks", [None, {"station": 3}])
def test_the_doubted_extremes_can_be_excluded(chunks):
    record = faulty().chunk(chunks) if chunks else faulty()
    mended = quietly(record.evmiss.fit, exclude=fitted(record).evmiss.caution_table("far_outside"))
    assert not mended.cautions.any()
    assert mended.n_blocks.values.tolist() == [30, 29, 30, 28]
