"""`xevmiss levels`, `xevmiss rarity` and `xevmiss report`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import printed_rows, rain_grid, rain_network, rain_series
from scipy.stats import genextreme

from xevmiss.cli import answers
from xevmiss.report import facts, spreadsheets


def saved(record, **options):
    fit = record.evmiss.fit(**options)
    fit.to_netcdf("fit.nc")
    return fit


@pytest.fixture
def table(run):
    def call(line, suffix="csv"):
        run(f"{line} --overwrite --output out.{suffix}")
        return (pd.read_csv if suffix == "csv" else pd.read_excel)(f"out.{suffix}")

    return call


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_levels_have_a_row_for_each_station_and_period(table, suffix):
    record = rain_network(("a", "b", "c"))
    record.rain[1, :1096] = np.nan
    fit = saved(record, method="weight1", confidence=0.8)
    found = table("levels fit.nc --return-periods 2 200", suffix)
    assert list(found.station) == list("aabbcc")
    for row in found.itertuples():
        cell = fit.sel(station=row.station)
        level = genextreme.isf(1 / row.return_period, -cell.xi, cell.mu, cell.sigma)
        upper = cell.evmiss.return_level(row.return_period).return_level_upper.item()
        assert (row.return_level, row.return_level_upper) == pytest.approx((level, upper))
        assert (row.units, row.confidence, row.method) == ("mm", 0.8, "weight1")
        assert row.exceedance_probability == 1 / row.return_period
    assert list(found.first_year[::2]) == [1990, 1993, 1990]
    assert list(found.n_blocks[::2]) == [20, 17, 20]


def test_the_terminal_shows_the_same_levels(run):
    fit = saved(rain_series(), extreme="min")
    text = run("levels fit.nc --interval delta --confidence 0.9").stdout
    assert all(w in text for w in ("90% confidence", "non-exceedance", "[mm]", "1990 to 2009"))
    level = fit.evmiss.return_level(50, interval="delta", confidence=0.9).squeeze()
    expected = [level[f"return_level{end}"].item() for end in ("", "_lower", "_upper")]
    assert printed_rows(text.replace("%", ""))["50"] == pytest.approx([2, *expected], abs=0.01)


def test_a_table_s_title_says_what_was_fitted(run):
    saved(rain_series())
    for command in ("levels", "cautions", "rarity --value 60"):
        title = run(f"{command} fit.nc").stdout.splitlines()[0]
        assert ": annual maxima, " in title
        assert "block" not in title


def test_points_choose_rows(table):
    fit = saved(rain_grid().expand_dims(model=["p", "q"]))
    found = table("levels fit.nc --return-periods 100 --lat 40.2 --lon 4 --lat 41 --lon 3.1")
    assert len(found) == 4
    for row in found.itertuples():
        own = fit.return_level.sel(lat=row.lat, lon=row.lon, model=row.model, return_period=100)
        assert row.return_level == pytest.approx(own.item())
    assert set(zip(found.lat, found.lon, strict=True)) == {(40, 4), (41, 3)}
    assert set(table("levels fit.nc --point model=q").model) == {"q"}


def test_a_large_grid_gives_the_same_table_in_chunks(table, monkeypatch):
    saved(rain_grid())
    whole = table("levels fit.nc")
    monkeypatch.setattr(facts, "CHUNK_VALUES", 40)
    pd.testing.assert_frame_equal(table("levels fit.nc"), whole)
    assert whole.iloc[-1].status == "no_data"


def test_a_coordinate_may_share_a_column_s_name(table, run):
    saved(rain_network(("a", "b")).rename(station="method"))
    found = table("levels fit.nc --return-periods 5")
    assert (list(found.method_coordinate), list(found.method)) == (["a", "b"], ["adjust"] * 2)


def test_levels_of_a_trend_say_their_climate(table):
    fit = saved(rain_series(), covariates="year")
    found = table("levels fit.nc --at year=2050 --return-periods 20").iloc[0]
    level = fit.evmiss.return_level(20, at=2050).return_level.item()
    assert (found.at_year, found.return_level) == pytest.approx((2050, level))
    assert "extrapolated" in found.cautions


def test_totals_over_windows_have_depths_and_intensities(table, run):
    record = rain_network(("a", "b"))
    saved(record, window=["1D", "3D"], statistic="sum")
    found = table("levels fit.nc --return-periods 50 --point station=b", "xlsx")
    assert (list(found.window), set(found.intensity_units)) == (["24 h", "3 days"], {"mm/h"})
    depth = record.sel(station="b").evmiss.fit(window=3, statistic="sum").sel(return_period=50)
    for end in ("", "_lower", "_upper"):
        assert found[f"intensity{end}"][1] == pytest.approx(depth[f"return_level{end}"].item() / 72)
    assert "intensity [mm/h]" in run("levels fit.nc --point window=3D").stdout


@pytest.mark.parametrize(("statistic", "units"), [("mean", "mm"), ("sum", "kg m-2 s-1")])
@pytest.mark.filterwarnings("ignore:These are sums of rates")
def test_only_a_total_of_amounts_has_an_intensity(table, statistic, units):
    saved(rain_series().rain.assign_attrs(units=units), window="2D", statistic=statistic)
    assert "intensity" not in table("levels fit.nc")


def test_rarity(table, run):
    fit = saved(rain_network(("a", "b")))
    found = table("rarity fit.nc --value 25 28", "xlsx")
    assert list(found.value) == [25, 28] * 2
    for row in found.itertuples():
        cell = fit.sel(station=row.station)
        chance = genextreme.sf(row.value, -cell.xi, cell.mu, cell.sigma)
        assert (row.period, row.exceedance_probability) == pytest.approx((1 / chance, chance))
        assert row.period_lower < row.period < row.period_upper
    assert "At station b. A value of 25 mm or more" in run("rarity fit.nc --value 25").stdout


@pytest.mark.parametrize("value", ["0", "-3.5"])
def test_a_value_may_be_zero_or_negative(table, value):
    saved(rain_series() - 25)
    assert table(f"rarity fit.nc --value {value}").value.item() == float(value)


def test_attribution(table, run):
    fit = saved(rain_series(), covariates="year")
    line = "rarity fit.nc --value 25 --at year=2005 --reference year=1992"
    found, slope = table(line).iloc[0], fit.mu_slope_year.item()
    now, then = (
        genextreme.sf(25, -fit.xi, fit.mu + slope * (year - 2009), fit.sigma)
        for year in (2005, 1992)
    )
    assert (found.period, found.reference_period) == pytest.approx((1 / now, 1 / then))
    assert (found.ratio, found.intensity_change) == pytest.approx((now / then, 13 * slope))
    assert (found.at_year, found.reference_year) == (2005, 1992)
    text = " ".join(run(line).stdout.split())
    assert "At year = 2005 Reference year = 1992 Interval" in text
    assert "times as likely" in text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("levels fit.nc --return-periods 1", "above 1"),
        ("levels fit.nc --point station=z", "Choose from"),
        ("levels fit.nc --at year=2000", "--covariate"),
        ("levels fit.nc --output levels.txt", "'.xlsx'"),
        ("levels fit.nc --output kept.csv", "--overwrite"),
        ("levels fit.nc --method naive", "No such option"),
        ("levels kept.csv", "not a fit"),
        ("rarity fit.nc", "--value 120"),
        ("rarity fit.nc --value nan", "finite"),
        ("rarity fit.nc --value 3 --reference year=1990", "--covariate"),
        ("report fit.nc --output fit.pdf", "'.html'"),
        ("report fit.nc --output kept.html", "--overwrite"),
        ("report fit.nc --point station=z", "Choose from"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(refused, line, words):
    saved(rain_network())
    for name in ("kept.csv", "kept.html"):
        Path(name).write_text("kept")
    assert words in refused(line)
    assert {path.name for path in Path().iterdir()} == {"fit.nc", "kept.csv", "kept.html"}
    assert Path("kept.csv").read_text() == Path("kept.html").read_text() == "kept"


def test_a_long_table_is_sent_to_a_file_that_holds_it(refused, table, monkeypatch):
    saved(rain_grid())
    monkeypatch.setattr(answers, "MOST_ROWS_PRINTED", 20)
    monkeypatch.setattr(spreadsheets, "EXCEL_ROWS", 20)
    assert "24 rows, too many to print" in refused("levels fit.nc")
    assert "Save it as .csv" in refused("levels fit.nc --output out.xlsx")
    assert len(table("levels fit.nc")) == 24


@pytest.mark.parametrize("name", ["stationary", "covariates"])
def test_fits_of_format_1_answer(table, name):
    path = Path(__file__).parents[1] / "formats" / f"format_1_{name}.nc"
    assert table(f"levels '{path}' --return-periods 200").return_level.notna().any()
    assert table(f"rarity '{path}' --value 7").period.notna().any()


def test_a_fit_of_format_1_has_a_page(run):
    run("report", Path(__file__).parents[1] / "formats" / "format_1_covariates.nc")
    page = Path("format_1_covariates.html").read_text(encoding="utf-8")
    assert "format 1" in page
    assert "Not drawn" not in page
