import io
import sys
from datetime import datetime

import numpy as np
import pytest
import xarray as xr

from xevmiss.io.text import cells as limits

openpyxl = pytest.importorskip("openpyxl")

ROWS = [
    ["Flows at the weir"],
    [],
    ["Date", "Flow (m3/s)", "Flag"],
    [datetime(2001, 1, 2), 1.234, "V"],
    [datetime(2001, 1, 3), None],
    [datetime(2001, 1, 4), 120, "V"],
]


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_a_workbook_equals_its_text(read):
    text = "Date,Flow (m3/s)\n2001-01-02,1.234\n2001-01-03,\n2001-01-04,120\n"
    record = read(saved(workbook([["Notes"], ["None yet"]], ROWS)))
    xr.testing.assert_identical(record, read(text))
    np.testing.assert_array_equal(record["Flow (m3/s)"], [1.234, np.nan, 120])


def test_ids_keep_the_zeros_that_the_sheet_shows(read):
    book = workbook([["id", "year", "x"], [7, 2001, 1], ["012", 2001, 2]])
    book.worksheets[1]["A2"].number_format = "000"
    assert read(saved(book), station_column="id").station.values.tolist() == ["007", "012"]


@pytest.mark.parametrize(
    ("cell", "cause"), [("trace", "line 7 has 'trace'"), ("=B4*2", "cell B7 holds a formula")]
)
def test_a_cell_with_no_number_is_named(refusal, cell, cause):
    assert cause in refusal(saved(workbook([*ROWS, [datetime(2001, 1, 5), cell]])))


def test_several_tables_are_refused(refusal):
    assert "several sheets hold tables" in refusal(saved(workbook(ROWS, ROWS)))


def test_a_truncated_workbook_is_refused(refusal):
    assert "damaged workbook" in refusal(saved(workbook(ROWS))[:-200])


def test_the_size_limit_counts_unpacked_bytes(monkeypatch, refusal):
    content = saved(workbook(ROWS))
    monkeypatch.setattr(limits, "FILE_BYTES", len(content))
    assert "more than the limit" in refusal(content)


def test_without_the_extra_the_error_names_it(monkeypatch, refusal):
    content = saved(workbook(ROWS))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "xevmiss[excel]" in refusal(content)
