"""Made-up values in the layouts of river and tide gauges, with the mess that real files have."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal


def times(*texts):
    return np.array(texts, "M8[s]")


def rdb(header, *rows):
    names = header.split()
    lines = ["# retrieved: 2020-01-02 10:11:12 EST", "#  Ice  Ice affected", "#"]
    lines += ["\t".join(["agency_cd", "site_no", *names]), "\t".join(["5s"] * (len(names) + 2))]
    return "\n".join([*lines, *("\t".join(["USGS", "01010000", *row]) for row in rows)]) + "\n"


def test_usgs_words_are_gaps_and_are_counted(warned):
    cells = ["12", "Ice", "", "***", "Ice", "ZFl", "Dry"]
    rows = [(f"2001-01-0{day}", cell, "A:e") for day, cell in enumerate(cells, 1)]
    record = warned(rdb("datetime 7_00060_00003 7_00060_00003_cd", *rows))
    (flow,) = record.values()
    assert_array_equal(flow, [12, nan, nan, nan, nan, 0, 0])
    assert (flow.units, record.station) == ("ft3/s", "01010000")
    assert record.made_missing.endswith("gaps: 2 marked 'Ice'; 1 marked '***'.")


def test_usgs_hours_do_not_repeat_when_the_clocks_change(read):
    rows = [("2001-10-28 01:00", zone, "5", "A") for zone in ("EDT", "EST")]
    rows.append(("2001-10-28 02:00", "EST", "5", "A"))
    record = read(rdb("datetime tz_cd 7_00065 7_00065_cd", *rows))
    assert_array_equal(record.time, times("2001-10-28T00", "2001-10-28T01", "2001-10-28T02"))


def test_a_second_usgs_site_with_other_columns_is_refused(refusal):
    sites = (
        rdb(f"datetime {name} {name}_cd", ("2001-01-01", "5", "A"))
        for name in ("7_00060", "8_00065")
    )
    assert "line 10 starts another table" in refusal("".join(sites))


def test_usgs_peaks(warned):
    record = warned(
        rdb(
            "peak_dt peak_tm peak_va peak_cd gage_ht year_last_pk ag_dt",
            ("1889-00-00", "", "9000", "7,Bm", "", "1850", ""),
            ("1950-03-00", "", "800", "Bd", "8.0", "", ""),
            ("1950-11-02", "14:30", "900", "2,5", "9.0", "", "1951-01-05"),
            ("1952-04-01", "", "950", "8", "", "", ""),
        )
    )
    assert list(record) == ["peak_va", "gage_ht"]
    assert_array_equal(record.time, times("1889-01", "1950-03", "1950-11-02", "1952-04"))
    assert_array_equal(record.peak_va, [nan, 800, 900, 950])
    attrs = dict(record.peak_va.attrs)
    assert "lower=" in attrs.pop("xevmiss_warnings")
    assert attrs == {"units": "ft3/s", "default_block": "YS-OCT"}
    assert "1 that are historic" in record.made_missing
    assert "only bounds" in record.made_missing


@pytest.mark.parametrize(
    "dates",
    [
        ("12 Mar 1995", "14 Nov 1995", "01 Oct 1997", "02 Feb 1998"),
        [f"{day} 03:00:00Z" for day in ("1995-03-12", "1995-11-14", "1997-10-01", "1998-02-02")],
    ],
)
def test_nrfa_rejected_years_and_the_turn_of_the_year(warned, dates):
    record = warned(
        "[STATION NUMBER]\n99999\n[END]\n[AM Details]\nYear Type,Water Year,Oct\n[End]\n"
        "[AM Rejected]\n1995,1995\n[END]\n[AM Values]\n"
        + "".join(f"{date},  {10 + n}.500, -9999.999\n" for n, date in enumerate(dates))
        + "[END]\n",
        variable="column_2",
    )
    assert_array_equal(record.column_2, [10.5, nan, 12.5, 13.5])
    assert record.time[2].dt.strftime("%F") == "1997-09-30"


def test_nrfa_days_with_flags(read):
    record = read(
        "file,timestamp,2020-01-01T10:00:00\nstation,id,99999\nstation,name,Ure at Mill, upper\n"
        "dataType,id,gdf\ndataType,units,m3/s\ndata,first,2001-01-01\ndata,last,2001-01-04\n"
        + "".join(f"{day},1.5\n" for day in np.arange("2001", "2004", dtype="M8[D]"))
        + "2004-01-01,,M\n2004-01-02,2.5,E\n"
    )
    assert_array_equal(record.gdf[-3:], [1.5, nan, 2.5])
    assert record.gdf.units == "m3/s"


def test_hydat_with_flow_and_level_in_one_column(read, refusal):
    rows = [f"00XX001,{kind},2001/01/0{day},{kind}.{day},B" for kind in (1, 2) for day in (1, 2, 3)]
    text = "\n".join(["Daily Discharge (m3/s) (PARAM = 1)", " ID,PARAM,Date,Value,SYM", *rows])
    assert "where= the column 'PARAM' and one of '1', '2'" in refusal(text)
    record = read(text, where={"PARAM": 2})
    assert_array_equal(record.Value, [2.1, 2.2, 2.3])
    assert record.Value.units == "m"


def test_grdc(read):
    record = read(
        "# GRDC-No.:  1234567\n# missing values are indicated by -999.000\n"
        "# Unit of measure:  m³/s\n# Time series:  2001-01 - 2001-01\n# Table Header:\n"
        "#     YYYY-MM-DD - Date\n#     hh:mm      - Time\n# Data lines: 2\n# DATA\n"
        "YYYY-MM-DD;hh:mm; Value\n2001-01-01;--:--;  14.400\n2001-01-02;--:--;-999.000\n".encode(
            "latin-1"
        )
    )
    assert_array_equal(record.Value, [14.4, nan])
    assert (record.Value.units, record.station) == ("m3/s", "1234567")


def test_bodc_flags(warned):
    values = ["1.5000 ", "-99.0000N", "9.5000M", "2.5000T"]
    record = warned(
        "Port:   P000\nStart Date:  01JAN2007-00.00.00\nLatitude:  50.10\n"
        "  Cycle    Date      Time    ASLVBG02   Residual\n"
        " Number yyyy mm dd hh mi ssf         f          f\n"
        + "".join(f"{n:6}) 2007/01/01 0{n}:00:00 {v:>11} {v:>11}\n" for n, v in enumerate(values))
    )
    assert_array_equal(record.to_dataarray(), [[1.5, nan, nan, 2.5]] * 2)
    assert record.time[3].dt.hour == 3


def test_gesla_leaves_out_what_is_not_for_use(read, warned):
    text = (
        "# FORMAT VERSION 5.0\n# SITE NAME Nowhere\n# START DATE/TIME 2001/01/01 00:00:00\n"
        "# NULL VALUE -99.9999\n# COLUMN 1 Date yyyy/mm/dd\n# 5 - missing value\n#\n"
        "2001/01/01 00:00:00    0.3875 1 1\n2001/01/01 01:00:00  -99.9999 5 0\n"
        "2001/01/01 02:00:00   14.5000 3 0\n"
    )
    for record in (warned(text), read(text, where={"column_5": 1})):
        assert list(record) == ["column_3"]
        assert_array_equal(record.column_3, [0.3875, nan, nan])


def test_hidroweb_prefers_checked_months(warned):
    days = [f"Chuva{day:02}" for day in range(1, 32)]
    header = ["EstacaoCodigo;NivelConsistencia;Data;Maxima", *days, *(f"{d}Status" for d in days)]

    def month(level, date, value, length, status="1"):
        cells = [value] * length + [""] * (31 - length)
        return ";".join([f"7;{level};{date};{value}", *cells, status, *["1"] * 30, ""])

    rows = [month(1, "01/03/2001", "3,5", 31, "4"), month(1, "01/02/2001", "9,5", 28)]
    rows.append(month(2, "01/02/2001", "2,5", 28, "3"))
    record = warned("\n".join(["NivelConsistencia: 1 = Bruto", "", ";".join(header), *rows]))
    assert_array_equal(record.time, np.arange("2001-02-01", "2001-04-01", dtype="M8[D]"))
    assert_array_equal(record.Chuva, [nan, *[2.5] * 27, nan, *[3.5] * 30])
    assert record.Chuva.units == "mm"
