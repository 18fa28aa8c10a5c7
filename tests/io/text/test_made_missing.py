"""Codes and conditions, and the remedies that the reader's errors advise."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

TABLE = "date;x;Q\n2001-01-13;1,5;G\n2001-01-14;MM;G\n2001-01-15;-99,90;Y\n2001-01-16;7;R\n"


@pytest.mark.parametrize("code", [-99.9, "-99.9", np.float32(-99.9)])
def test_codes_are_numbers_or_text(read, code):
    record = read(TABLE, missing_values=["MM", code])
    assert_array_equal(record.x, [1.5, nan, nan, 7])
    assert "1 with the missing code 'MM'; 1 with the missing code -99.9." in record.made_missing


def test_where_makes_gaps_whatever_the_rows_hold(read):
    record = read(TABLE.replace("MM;G", "MM;M"), where={"q": ["G", "R"]})
    assert_array_equal(record.x, [1.5, nan, nan, 7])


def test_where_that_keeps_nothing_lists_the_values(refusal):
    assert "there are 'G', 'Y', 'R'" in refusal(TABLE, where={"Q": "g"})
    assert "where=" in refusal(TABLE, where={"quality": "G"})


@pytest.mark.parametrize("options", [{"where": "Q=G"}, {"missing_values": {"x": 1}}])
def test_options_of_the_wrong_kind(read, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} takes"):
        read(TABLE, **options)


@pytest.mark.parametrize(
    ("title", "is_code"),
    [
        ("# Missing value: -999", True),
        ("NODATA_value -999.0", True),
        ("Here -999 indicates missing data", True),
        ("Number of missing values: -999", False),
        ("Missing from gauge A-999", False),
    ],
)
def test_a_code_that_the_titles_declare(read, title, is_code):
    record = read(f"{title}\ndate,x\n2001-01-13,-999\n2001-01-14,2\n")
    assert_array_equal(record.x, [nan if is_code else -999, 2])


def advised(message, keyword):
    return {keyword: re.search(rf"{keyword}='([^']*)'", message)[1]}


def test_the_advice_for_a_word_among_numbers(read, refusal):
    assert read(TABLE, **advised(refusal(TABLE), "missing_values")).x.count() == 3


@pytest.mark.parametrize("text", ["T", "<0.1", ">250", "12*"])
def test_a_gap_is_not_advised_for_what_was_measured(refusal, text):
    assert "missing_values" not in refusal(TABLE.replace("MM", text))


@pytest.mark.parametrize(
    ("header", "written", "step"),
    [
        ("date,tunti", "%Y-%m-%d,%H", "6h"),
        ("date,id,klo", "%Y-%m-%d,A,%H:%M", "h"),
        ("year,kk", "%Y,%m", "MS"),
        ("year,kk,pv", "%Y,%m,%d", "D"),
        ("year,jday", "%Y,%j", "D"),
        ("year,month,pv", "%Y,%m,%d", "D"),
    ],
)
def test_the_advice_for_a_part_of_the_date_that_has_an_unknown_name(
    read, refusal, header, written, step
):
    dates = pd.date_range("2000-01-01", periods=400, freq=step)
    table = f"{header},x\n" + "".join(f"{d},{n}\n" for n, d in enumerate(dates.strftime(written)))
    record = read(table, **advised(refusal(table), "time_column"))
    assert_array_equal(record.time, dates)
    assert_array_equal(record.x, np.arange(400))


@pytest.mark.parametrize("ids", [("A", "B"), ("101", "7")])
def test_the_advice_for_several_stations(read, refusal, ids):
    rows = [f"{id},{2000 + year},{n}.{year}" for n, id in enumerate(ids) for year in range(3)]
    table = "\n".join(["site,year,x", *rows])
    record = read(table, **advised(refusal(table), "station_column"))
    assert_array_equal(record.x.T, [[0, 0.1, 0.2], [1, 1.1, 1.2]])
    assert_array_equal(read(table, where={"site": ids[1]}).x, [1, 1.1, 1.2])


@pytest.mark.parametrize("date", ["13/02/99", "13-Feb-99", "13.02.99"])
def test_the_advice_for_two_digit_years(read, refusal, date):
    table = f"date,x\n{date},1\n"
    assert read(table, **advised(refusal(table), "date_format")).time == np.datetime64("1999-02-13")
