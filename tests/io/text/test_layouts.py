"""Headers that are short, notes around the table, and dates spread over the page."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

ROWS = "2001-01-13,20.5,3.5{0}\n2001-01-14,21.5,4.5{0}\n"
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize(
    "table",
    [
        "when,tmax,tmin\n" + ROWS.format(","),
        "Tagesnummer,tmax,tmin\n" + ROWS.format(",,"),
        "Zeitstempel,tmax,tmin\n" + ROWS.format(",0"),
        "date,tmax,tmin\n" + ROWS.format(",V"),
        "Datum,CD\nObs_date,tmax,tmin\n" + ROWS.format(","),
        "# made 2020-01-01 10:00, by us\n# date,tmax,tmin\n# checked, twice, today\n"
        + ROWS.format(""),
        "date,tmax,tmin\n" + ROWS.format("\n# gauge moved, 2001-01-13, by 5"),
        "date,tmax,tmin\n" + ROWS.format("") + "Total,42,8\n",
        "date,tmax,tmin\n" + ROWS.format("") + '\nNOTE\n"Made, 2020,\nby us"\n',
        "Title\ndate,tmax,tmin\n" + ROWS.format("\nTitle\ndate,tmax,tmin"),
        "date,tmax,tmin\n" + ROWS.format("") + 'Source: us, 2020\n\nMean,21,4\n"a,b,c,d",e,f,g\n',
        "from,to,height,x\n1961-01-01,2020-01-01,44,5\n\ndate,tmax,tmin\n" + ROWS.format(""),
        '"date","tmax","tmin\n(degC)"\n' + ROWS.format(""),
    ],
)
def test_names_stay_over_their_own_columns(read, table, separator):
    record = read(table.replace(",", separator))
    assert_array_equal(record.time.dt.day, [13, 14])
    assert_array_equal(record.tmax, [20.5, 21.5])


@pytest.mark.parametrize("separator", ";\t ")
@pytest.mark.parametrize(
    "table", ["tmax,tmin\n" + ROWS.format(""), "date,tmax\n1,2001-01-13,20.5\n2,2001-01-14,21.5\n"]
)
def test_the_tables_of_r(read, table, separator):
    assert_array_equal(read(table.replace(",", separator)).tmax, [20.5, 21.5])


def test_a_short_header_that_could_start_at_either_end(read, refusal):
    table = ("Päivä,tmax,tmin\n" + ROWS.format(",0")).replace(",", ";")
    assert "time_column='Päivä'" in refusal(table)
    assert_array_equal(read(table, time_column="Päivä").tmax, [20.5, 21.5])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("date,t,x\n2001-01-13,2.5,1,234\n2001-01-14,2.5,2,345\n", "line 2 has 4 cells"),
        ("date,x\n2001-01-13,1\n\n2001-01-1,\n\n2001-0", "line 6 has '2001-0'"),
        ("date,x\n2001-01-13,1\n\ndate,y\n2001-01-14,2\n", "line 4 starts another table"),
        ("date,x,y\n2001-01-13,1,2\n#date,y,x\n2001-01-14,2,1\n", "line 3 starts another table"),
    ],
)
def test_what_is_no_note(refusal, table, cause):
    assert cause in refusal(table)


def test_a_station_may_start_with_a_hash_or_hold_odd_spaces(read):
    record = read("id,year,x\n#1 A,2001,1\n#1\xa0 A,2002,2\n", station_column="id")
    assert record.station.values.tolist() == ["#1 A"]
    assert_array_equal(record.x, [[1], [2]])


@pytest.mark.parametrize(
    ("name", "code_page"), [("Расход", "cp1251"), ("Průtok", "cp1250"), ("雨量", "cp932")]
)
def test_a_name_is_found_in_another_code_page(read, name, code_page):
    content = f"date,{name},other\n{ROWS.format('')}".encode(code_page)
    assert_array_equal(*read(content, variable=name).values(), [20.5, 21.5])


@pytest.mark.parametrize(
    ("header", "written", "step"),
    [
        ("Daily rain at the mill by the old weir\n", "%Y %m %d", "D"),
        ("", "01013500 %Y %m %d %H", "6h"),
        ("", "2001 %Y %m %d", "D"),
        ("", "%Y %j", "D"),
        ("", "%Y %m", "MS"),
        ("", "%Y/%m/%d %H:%M", "h"),
        ("46.84\n2260091113\nYear Mnth Day x\n", "%Y %m %d", "D"),
        ("yyyy mm x\n", "%Y %m", "MS"),
        ("Pvm;Klo;x\n", "%Y-%m-%d;%H:%M;", "h"),
        ("Pvm;Klo;x\n", "%Y-%m-%d;%H%M UTC;", "h"),
    ],
)
def test_no_part_of_a_date_is_dropped(read, header, written, step):
    dates = pd.date_range("2000-12-01", periods=90, freq=step)
    record = read(
        header + "".join(f"{date} {n}.5\n" for n, date in enumerate(dates.strftime(written)))
    )
    assert_array_equal(record.time, dates)
    assert_array_equal(list(record.values())[-1], np.arange(90) + 0.5)


@pytest.mark.parametrize("year", ['"1,999"', "1 999", "1.999"])
def test_years_with_a_thousands_separator(read, year):
    later = year.replace("1", "2").replace("999", "000")
    assert_array_equal(read(f"year,x\n{year},1.5\n{later},2.5\n").time.dt.year, [1999, 2000])


def test_a_mistyped_year_is_kept_as_written(read):
    assert_array_equal(read("year,x\n2009,1\n2201,2\n2011,3\n").time.dt.year, [2009, 2201, 2011])


@pytest.mark.parametrize(
    "names", [MONTHS, "janv.,févr.,mars,avr.,mai,juin,juil.,août,sept.,oct.,nov.,déc."]
)
def test_months_across_are_one_series(read, refusal, names):
    rows = [",".join(map(str, [2000 + n, *range(12 * n, 12 * n + 12), 99])) for n in (1, 0)]
    table = "\n".join([f"Year,{names},Annual", *rows])
    record = read(table, variable="rain")
    assert_array_equal(record.time, pd.date_range("2000", periods=24, freq="MS"))
    assert_array_equal(record.rain, np.arange(24))
    assert_array_equal(read(table, variable="annual").Annual, [99, 99])
    assert "no column is called 'anual'" in refusal(table, variable="anual")
    assert read(table, wide=True).sizes["station"] == 13


def test_months_of_a_water_year_are_refused(refusal):
    names = "Oct,Nov,Dec," + MONTHS[:-12]
    assert "from Oct to Sep" in refusal(f"Year,{names}\n2001" + ",1" * 12)


def page(days, across, filler):
    """The day of the year, with the months or the days across."""
    rows, columns = ("day", "month") if across == "month" else ("month", "day")
    frame = pd.DataFrame({"day": days.day, "month": days.month, "x": days.dayofyear})
    grid = frame.pivot(index=rows, columns=columns, values="x").fillna(filler)
    return "".join(f"2004,{row},{','.join(map(str, cells))}\n" for row, cells in grid.iterrows())


@pytest.mark.parametrize(
    ("header", "across"),
    [
        ("", "month"),
        (f"year,day,{MONTHS}\n", "month"),
        ("", "day"),
        ("year,month," + ",".join(map(str, range(1, 32))) + "\n", "day"),
        ("year,month," + ",".join(f"D{day}" for day in range(1, 32)) + "\n", "day"),
    ],
)
def test_days_spread_over_the_page(warned, header, across):
    """The code on 30 February is a code on 9 April too."""
    days = pd.date_range("2004-01-01", "2004-12-31")
    record = warned(header + page(days.delete(99), across, -999))
    assert_array_equal(record.time, days)
    assert_array_equal(record.value, [*range(1, 100), nan, *range(101, 367)])


def test_blanks_between_spaces_would_move_values_to_other_months(refusal):
    table = page(pd.date_range("2004-01-01", "2004-12-31"), "month", -9).replace(",", " ")
    assert "line 30 has 13 cells" in refusal(table.replace("-9.0", ""))


def test_months_across_for_several_stations(read, refusal):
    table = f"id,Year,{MONTHS}\nA,2001{',1.5' * 12}\nB,2001{',2' * 12}"
    assert "station_column='id'" in refusal(table)
    assert_array_equal(read(table, station_column="id").value, [[1.5, 2]] * 12)


def test_thirty_one_stations_are_not_days(read):
    names = ",".join(f"S{n}" for n in range(1, 32))
    rows = "".join(f"2001,{month}" + f",{month}.5" * 31 + "\n" for month in range(1, 13))
    assert len(read(f"year,month,{names}\n{rows}")) == 31
