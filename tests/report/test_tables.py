import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import rain_grid, rain_network, rain_series

from xevmiss.report.spreadsheets import (
    EXCEL_ROWS,
    require_writable_workbook,
    save_csv,
    save_workbook,
)
from xevmiss.report.tables import (
    duration_matrices,
    duration_sections,
    table_of_levels,
    to_dataframe,
    write_csv,
)


def test_the_frame_is_the_csv_with_its_text_unescaped(tmp_path):
    fit = rain_network().evmiss.fit()
    frame = to_dataframe(fit)
    write_csv(fit, tmp_path / "fit.csv")
    saved = pd.read_csv(tmp_path / "fit.csv", dtype={"station": str})
    assert list(frame) == list(saved)
    assert list(frame.station) == ["007", "Liège", "=SUM(A1)", "<b>"]
    assert saved.station[2] == "'=SUM(A1)"
    np.testing.assert_allclose(saved.mu, frame.mu)
    upper = fit.return_level_upper.sel(return_period=25)
    np.testing.assert_array_equal(frame.return_level_25_upper, upper)


def test_each_row_is_its_own_cell():
    fit = rain_grid().evmiss.fit()
    for each in (fit, fit.transpose("lon", ...), rain_grid().chunk(lon=1).evmiss.fit()):
        found = to_dataframe(each).set_index(["lat", "lon"]).to_xarray()
        np.testing.assert_allclose(found.return_level_100, fit.return_level.sel(return_period=100))
        assert found.status.values[-1, -1] == "no_data"


def test_parts_of_a_fit():
    fit = rain_grid().evmiss.fit()
    one = to_dataframe(fit.sel(return_period=50))
    np.testing.assert_array_equal(one.return_level_50, to_dataframe(fit).return_level_50)
    assert list(to_dataframe(fit.where(fit.lat > 40)).status).count("ok") == 2
    assert len(to_dataframe(rain_series().evmiss.fit())) == 1


def sheet_of(table, path):
    save_workbook(table, path, "Levels", [["=1+1"]])
    book = openpyxl.load_workbook(path)
    assert book["About"]["A1"].data_type == "s"
    return book["Levels"]


def test_a_workbook_holds_numbers_as_numbers_and_text_as_text(tmp_path):
    names = ["=SUM(A1)", "#N/A", "007", "a\x1bb", "@x"]
    levels = [1.5, np.nan, np.inf, -2.0, 1e-9]
    years = pd.array([1990, None, 1, 2, 3], "Int64")
    table = pd.DataFrame({"=name": names, "level": levels, "year": years})
    texts, numbers, counts = sheet_of(table, tmp_path / "t.xlsx").columns
    assert [cell.value for cell in texts] == ["=name", *names[:3], r"a\x1bb", "@x"]
    assert {cell.data_type for cell in texts} == {"s"}
    assert [cell.value for cell in numbers[1:]] == [1.5, None, "inf", -2, 1e-9]
    assert [cell.value for cell in counts[1:]] == [1990, None, 1, 2, 3]


@settings(max_examples=15)
@given(st.lists(st.text(st.characters(codec="utf-8"), min_size=1), min_size=1))
def test_any_text_stays_text(tmp_path, names):
    table = pd.DataFrame({"name": names, "k": range(len(names))})
    cells = next(sheet_of(table, tmp_path / "t.xlsx").columns)[1:]
    assert [cell.data_type for cell in cells] == ["s"] * len(names)
    save_csv(table, tmp_path / "t.csv")
    saved = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)
    assert not saved.name.str.match(r"\s*[=@]").any()


def test_excel_s_row_limit(tmp_path):
    require_writable_workbook(tmp_path / "t.xlsx", EXCEL_ROWS - 1)
    require_writable_workbook(tmp_path / "t.csv", EXCEL_ROWS)
    with pytest.raises(ValueError, match=r"1,048,576 rows.*\.csv"):
        save_workbook(pd.DataFrame({"k": range(EXCEL_ROWS)}), tmp_path / "t.xlsx", "Levels", [])


def test_the_matrix_has_a_row_for_each_duration_and_a_column_for_each_period():
    record = rain_network(("a", "b"))
    fit = record.evmiss.fit(window=["1D", "3D"], statistic="sum", return_periods=[100, 2, 10])
    table = table_of_levels(fit, fit)
    matrices = duration_matrices(fit, table)
    alone = record.sel(station="b").evmiss.fit(window=3, statistic="sum", return_periods=10)
    found = {title: matrix.loc["b, 3 days", "10-year"] for title, matrix in matrices.items()}
    assert found == pytest.approx(
        {
            "Depth [mm]": alone.return_level.item(),
            "Lower 95% limit [mm]": alone.return_level_lower.item(),
            "Upper 95% limit [mm]": alone.return_level_upper.item(),
            "Intensity [mm/h]": alone.return_level.item() / 72,
        }
    )
    depths, limits, _ = duration_sections(fit, table)
    assert depths.header == ["Depth [mm]", "100-year", "2-year", "10-year"]
    printed = [float(text) for text in limits.rows[3][3].split(" to ")]
    assert printed == pytest.approx(list(found.values())[1:3], abs=0.1)
