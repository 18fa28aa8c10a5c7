import numpy as np
import pytest


def column(*stamps):
    return "date;x\n" + "".join(f"{stamp};1.5\n" for stamp in stamps)


def assert_stamps(record, *expected):
    np.testing.assert_array_equal(record.time, np.array(expected, "datetime64[us]"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2001-02-13 06:30", "2001-02-13T06:30"),
        ("2001-02-13T06:30:15.25Z", "2001-02-13T06:30:15.25"),
        ("2001-02-13-06", "2001-02-13T06"),
        ("2001021306", "2001-02-13T06"),
        ("2/13/2001 12:00 AM", "2001-02-13T00"),
        ("2/13/2001 1:05 PM", "2001-02-13T13:05"),
        ("13/02/2001 24:00", "2001-02-14"),
        ("13 February 2001", "2001-02-13"),
        ("Feb 13, 2001", "2001-02-13"),
        ("2001-02", "2001-02-01"),
        ("200102", "2001-02-01"),
        ("2001.0", "2001-01-01"),
        ("0001-01-01", "0001-01-01"),
        ("9999-12-31", "9999-12-31"),
    ],
)
def test_styles(read, written, meant):
    assert_stamps(read(column(written)), meant)


@pytest.mark.parametrize(
    ("table", "meant"),
    [
        ("Year,Month,x\n2001,2,5\n2001,3,5", ["2001-02", "2001-03"]),
        ("year,doy,x\n2000,60,5\n2000,366,5", ["2000-02-29", "2000-12-31"]),
        ("YYYY MM DD x\n2001 2 3 5\n2001 2 4 5", ["2001-02-03", "2001-02-04"]),
        ("date,hour,x\n20010203,0,5\n20010203,1,5", ["2001-02-03T00", "2001-02-03T01"]),
        ("date,time,x\n20010203,30,5\n20010203,130,5", ["2001-02-03T00:30", "2001-02-03T01:30"]),
        ("time x\n2001-02-03 00:00 5\n2001-02-03 01:00 5", ["2001-02-03T00", "2001-02-03T01"]),
        ("date,time,x\n20010203,14:10,5\n20010204,09:35,5", ["2001-02-03", "2001-02-04"]),
        ("date,year,month,x\n2001-02-03,2001,2,5", ["2001-02-03"]),
        ("x,year\n1850,2001\n1920,2002", ["2001", "2002"]),
    ],
)
def test_parts_combine_and_are_not_variables(read, table, meant):
    record = read(table)
    assert_stamps(record, *meant)
    assert list(record.data_vars) == ["x"]


def test_the_last_row_can_settle_day_first_against_month_first(read):
    early = [f"01/02/{year}" for year in range(1000, 2500)]
    assert read(column(*early, "13/02/2500")).time[0].dt.month == 2
    assert read(column(*early, "02/13/2500")).time[0].dt.month == 1


def test_dates_that_fit_both_orders_need_a_format(read, refusal):
    table = column("01/01/2001", "01/02/2001")
    assert "date_format='%d/%m/%Y'" in refusal(table)
    assert_stamps(read(table, date_format="%d/%m/%Y"), "2001-01", "2001-02")
    assert_stamps(read(table, date_format="%m/%d/%Y"), "2001-01-01", "2001-01-02")


@pytest.mark.parametrize("bad", ["02/14/2001", "30/02/2001", "", "Total", "14/02/2001 25:00"])
def test_a_bad_date_names_its_line(refusal, bad):
    assert "line 4 has" in refusal(column("13/02/2001", "14/02/2001", bad, "15/02/2001"))


def test_two_digit_years_need_a_format_and_never_land_in_the_future(read, refusal):
    assert "two digits" in refusal(column("13/02/99"))
    assert_stamps(read(column("13/02/99"), date_format="%d/%m/%y"), "1999-02-13")
    assert "read as 2068" in refusal(column("13/02/68"), date_format="%d/%m/%y")


@pytest.mark.parametrize("date_format", ["%d/%m", "%Y%Y", ""])
def test_unusable_formats(refusal, date_format):
    assert "not a date format" in refusal(column("2001-02-13"), date_format=date_format)


def test_hourly_stamps_go_to_standard_time_across_a_clock_change(read):
    record = read(column("2001-10-28T02:00+02:00", "2001-10-28T02:00+01:00", "2001-10-28T03+01"))
    assert_stamps(record, "2001-10-28T01", "2001-10-28T02", "2001-10-28T03")
    assert record.time.attrs["time_zone"] == "UTC+01:00"


def test_daily_stamps_keep_their_local_date(read):
    record = read(column("2001-01-01T00:00+01:00", "2001-07-01T00:00+02:00"))
    assert_stamps(record, "2001-01-01", "2001-07-01")


def test_offsets_on_only_some_lines_are_refused(refusal):
    assert "line 3 has" in refusal(column("2001-01-01T00:00Z", "2001-01-01T01:00"))


def test_time_column_chooses_among_dates(read, refusal):
    table = "start,end,x\n2001-01-13,2001-01-20,1\n"
    assert "time_column=" in refusal(table)
    assert_stamps(read(table, time_column="END"), "2001-01-20")


def test_time_column_names_parts_in_order(read):
    record = read("c,b,a,x\n13,2,2001,5\n14,2,2001,6\n", time_column="a,b,c")
    assert_stamps(record, "2001-02-13", "2001-02-14")
    assert list(record.data_vars) == ["x"]


def test_repeated_and_unsorted_stamps_of_a_series_stay_as_written(read):
    stamps = ["2001-01-02", "2001-01-01", "2001-01-02"]
    assert_stamps(read(column(*stamps)), *stamps)
