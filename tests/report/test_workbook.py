"""A fit's workbook: its first two sheets for programs, and the others for people."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from samples import rain_network, rain_series
from scipy.stats import genextreme

import xevmiss
from xevmiss.report import workbook
from xevmiss.report.spreadsheets import number_format

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.xlsx"


def sheets_of(fit, path):
    workbook.write_workbook(fit, path)
    return pd.read_excel(path, sheet_name=None)


def test_one_series(path):
    rain = rain_series().rain.sel(time=slice("1990-07", None))
    rain = rain.where((rain.time.dt.year != 1995) & (rain.time.dt.strftime("%Y%m") != "200003"))
    fit = rain.evmiss.fit(max_missing=0.08, return_periods=[2, 100])
    sheets = sheets_of(fit, path)
    assert list(sheets) == ["Fit", "About", "Levels", "Chart", "Maxima", "Cautions"]
    expected = genextreme.isf([1 / 2, 1 / 100], -fit.xi, fit.mu, fit.sigma)
    np.testing.assert_allclose(sheets["Levels"]["level [mm]"], expected)

    maxima = sheets["Maxima"].set_index("year")
    assert sorted(maxima.index) == list(range(1990, 2010))
    used = maxima[maxima["used"] == "yes"]
    assert len(used) == fit.n_blocks
    yearly = rain.groupby("time.year").max().sel(year=used.index.values)
    np.testing.assert_allclose(used["maximum [mm]"], yearly, rtol=1e-6)
    assert list(maxima["note"][[1990, 1995, 2000]]) == [
        "the record starts or ends within it",
        "no values",
        "too few values",
    ]

    # The curve is the fitted distribution at every row, those of the record too.
    chart = sheets["Chart"]
    curve = genextreme.isf(1 / chart["return period [years]"], -fit.xi, fit.mu, fit.sigma)
    np.testing.assert_allclose(chart["level [mm]"], curve, rtol=1e-6)
    assert chart[workbook.RECORD].count() == fit.n_blocks
    xml = zipfile.ZipFile(path).read("xl/charts/chart1.xml").decode()
    assert f"'Chart'!$B$2:$B${len(chart) + 1}" in xml


def test_durations_have_their_matrix(path):
    fit = rain_series().evmiss.fit(window=["1D", "3D"], statistic="sum")
    matrix = sheets_of(fit, path)["Durations"].set_index(["result", "window"])
    depths = fit.return_level.transpose("window", ...).values
    np.testing.assert_allclose(matrix.loc["Depth [mm]"], depths)
    np.testing.assert_allclose(matrix.loc["Intensity [mm/h]"], depths / [[24], [72]])


def test_every_peak_is_listed(path):
    fit = rain_series().evmiss.fit(peaks_per_year=3)
    peaks = sheets_of(fit, path)["Peaks"].query("used == 'yes'")["peak [mm]"]
    assert peaks.count() == fit.n_peaks
    assert peaks.min() >= fit.threshold


def test_users_text_stays_text_on_every_sheet(path):
    record = rain_network()
    record.rain.attrs |= {"units": "=1+1", "long_name": "=cmd|'/c'!A1\x07<b>"}
    record.rain[2, 400] = 9999
    sheets = sheets_of(record.evmiss.fit(), path)
    for name in ("Levels", "Chart", "Maxima", "Cautions"):
        assert "=SUM(A1)" in set(sheets[name]["station"])
    assert 9999 in set(sheets["Cautions"]["value"])
    book = openpyxl.load_workbook(path)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n"}


def test_a_sheet_that_is_too_long_is_left_out_with_a_word(path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 30)
    fit = rain_network().evmiss.fit()
    sheets = sheets_of(fit, path)
    assert "Maxima" not in sheets
    assert "Maxima is left out" in sheets["About"].to_csv()
    monkeypatch.setattr(workbook, "CHUNK_VALUES", 30)
    assert list(sheets_of(fit.chunk(station=1), path)) == ["Fit", "About"]


def test_a_fit_that_failed_still_lists_its_maxima(path):
    table = xevmiss.from_blocks(xr.DataArray([3.0, 5, 4], dims="block"))
    assert list(sheets_of(table.evmiss.fit(), path)["Maxima"]["maximum"]) == [3, 5, 4]


def test_the_list_of_maxima_is_not_taken_for_exclusions(path):
    workbook.write_workbook(rain_series().evmiss.fit(block="YS-OCT"), path)
    with pytest.raises(ValueError, match="column 'start'"):
        rain_series().evmiss.fit(exclude=path)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1990.0, 2020.0], "General"),
        ([12.3, 45.1], "0.0"),
        ([305.1234, 310.9876], "#,##0.0"),
        ([12345.67891, np.inf, np.nan], "#,##0"),
        ([-0.123456, 0.234567], "#,##0.0000"),
        ([1.23456e-7, 2.3456e-7], "0.000E+00"),
    ],
)
def test_a_number_format_suits_the_size(values, expected):
    assert number_format(pd.Series(values)) == expected
