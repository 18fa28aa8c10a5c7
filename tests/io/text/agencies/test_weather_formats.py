"""Made-up values in the layouts of weather services, with the mess that real files have."""

import numpy as np
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_array_equal


def times(*texts):
    return np.array(texts, "M8[s]")


BOM = """Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount \
(millimetres),Period over which rainfall was measured (days),Quality
IDCJAC0009,099999,2001,01,01,0.0,,Y
IDCJAC0009,099999,2001,01,02,4.0,1,N
IDCJAC0009,099999,2001,01,03,0.0,,Y
IDCJAC0009,099999,2001,01,05,90.0,3,Y
IDCJAC0009,099999,2001,01,06,7.0,1,Y
"""


@pytest.mark.parametrize("separator", ",;\t")
def test_a_total_of_several_days_takes_those_days_with_it(warned, separator):
    record = warned(BOM.replace(",", separator))
    (rain,) = record.values()
    assert_array_equal(rain, [0, 4, nan, nan, 7])
    assert (rain.units, record.station) == ("mm", "099999")
    assert "2 on days measured only as a total" in record.made_missing


def test_a_temperature_of_several_days(warned):
    record = warned(
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Maximum temperature "
        "(Degree C),Days of accumulation of maximum temperature,Quality\n"
        "IDCJAC0010,1,2001,01,01,30.5,1,Y\nIDCJAC0010,1,2001,01,02,40.5,2,Y\n"
    )
    (heat,) = record.values()
    assert_array_equal(heat, [30.5, nan])
    assert heat.units == "degC"


def test_ghcn_reads_alike_in_its_three_layouts(warned):
    rain = [(10 * day, "X" if day == 3 else " ") for day in range(1, 29)]
    fields = "".join(f"{value:5}T{flag}7" for value, flag in rain) + "-9999   " * 3
    heat = "  -15  7" + "-9999   " * 30
    fixed = f"XX000000001200102TMAX{heat}\r\nXX000000001200102PRCP{fields.rstrip()}\r\n"
    rows = "XX000000001,20010201,TMAX,-15,,,7,\n" + "".join(
        f"XX000000001,200102{day:02},PRCP,{value},T,{flag.strip()},7,0700\n"
        for day, (value, flag) in enumerate(rain, 1)
    )
    header = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n"
    access = '"STATION","DATE","LATITUDE","TMAX","TMAX_ATTRIBUTES","PRCP","PRCP_ATTRIBUTES"\n'
    for day, (value, flag) in enumerate(rain, 1):
        tmax = '"  -15",",,7"' if day == 1 else ","
        access += (
            f'"XX000000001","2001-02-{day:02}","5.5",{tmax},"{value:5}","T,{flag.strip()},7,"\n'
        )
    record = warned(fixed)
    assert_array_equal(record.PRCP, [10, 20, nan, *range(40, 290, 10)])
    assert (record.PRCP.units, record.TMAX.units, record.TMAX.count()) == ("0.1 mm", "0.1 degC", 1)
    for other in (rows, header + rows, access):
        xr.testing.assert_identical(warned(other), record)


def test_ghcn_that_was_ordered_in_inches_gets_no_units(read):
    record = read('STATION,DATE,PRCP,PRCP_ATTRIBUTES\nXX000000001,2001-02-01,0.25,",,7"\n')
    assert record.PRCP.attrs == {}


def test_several_ghcn_stations_are_a_network(read):
    rows = [f"XX00000000{n},2001020{day},PRCP,{n}{day},,,7," for day in (1, 2) for n in (1, 2)]
    assert_array_equal(read("\n".join(rows)).PRCP, [[11, 21], [12, 22]])


NDBC = "#YY  MM DD hh mm WDIR WSPD  WVHT   PRES\n#yr  mo dy hr mn degT  m/s     m    hPa\n"


def test_each_column_of_a_buoy_has_its_own_code(warned):
    record = warned(
        f"{NDBC}2008 01 01 01 50  99 99.0  1.20  999.0\n"
        f"{NDBC}2008 01 01 00 50 999  5.0    MM 9999.0\n"
    )
    assert_array_equal(record.time, times("2008-01-01T01:50", "2008-01-01T00:50"))
    assert_array_equal(record.to_dataarray(), [[99, nan], [nan, 5], [1.2, nan], [999, nan]])
    assert record.WVHT.units == "m"


def test_old_buoy_files_have_two_digit_years(read):
    record = read(
        "YY MM DD hh WD  WSPD WVHT\n96 01 01 00 120  5.0 1.20\n96 01 01 01 120  5.0 1.30\n"
    )
    assert_array_equal(record.time, times("1996-01-01T00", "1996-01-01T01"))


SMHI = """Stationsnamn;Stationsnummer;Stationsnät;Mäthöjd (meter över marken)
Ingenstans;99999;SMHIs stationsnät;2.0

Parameternamn;Beskrivning;Enhet
Nederbördsmängd;summa 1 dygn, 1 gång/dygn, kl 06;millimeter

Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd (meter över havet);Latitud;Longitud
1961-01-01 00:00:00;2020-01-01 00:00:00;44.0;59.3417;18.0549

Från Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn;Nederbördsmängd;Kvalitet;;Tidsutsnitt:
2000-12-31 06:00:01;2001-01-01 06:00:00;2000-12-31;2.4;G;;Data från 1961
2001-01-01 06:00:01;2001-01-02 06:00:00;2001-01-01;9.0;Y;;
2001-01-02 06:00:01;2001-01-03 06:00:00;2001-01-02;0.0;G
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_smhi_days_are_the_representative_ones(read, encoding):
    record = read(SMHI.encode(encoding), where={"Kvalitet": "G"})
    assert list(record) == ["Nederbördsmängd"]
    assert_array_equal(record.time, times("2000-12-31", "2001-01-01", "2001-01-02"))
    assert_array_equal(record["Nederbördsmängd"], [2.4, nan, 0])
    assert record["Nederbördsmängd"].units == "mm"


@pytest.mark.parametrize(
    ("header", "clock"),
    [("Data;Hora UTC", "0{}00 UTC"), ("DATA (YYYY-MM-DD);HORA (UTC)", "0{}:00")],
)
def test_inmet(warned, header, clock):
    text = (
        "REGIÃO:;CO\nCODIGO (WMO):;A999\nLATITUDE:;-15,78\n"
        "DATA DE FUNDAÇÃO (YYYY-MM-DD):;2000-05-07\n"
        f"{header};PRECIPITAÇÃO TOTAL, HORÁRIO (mm);VENTO (m/s);\n"
        f"2001-01-01;{clock.format(0)};,2;1;\n2001-01-01;{clock.format(1)};-9999;;\n"
    )
    record = warned(text.encode("latin-1"), variable="Precipitação total, horário")
    assert_array_equal(*record.values(), [0.2, nan])
    assert_array_equal(record.time, times("2001-01-01T00", "2001-01-01T01"))


def test_met_office_stations(read):
    record = read(
        "Nowhere\nLocation 507800E 176700N, Lat 51.479 Lon -0.449, 25m amsl\n"
        "   yyyy  mm   tmax    tmin      af    rain     sun\n"
        "              degC    degC    days      mm   hours\n"
        "   2001  11    8.9     3.3    ---     85.0*    ---\n"
        "   2001  12    7.9*   -2.2       4     ---    40.1#  Provisional\nSite Closed\n"
    )
    assert_array_equal(record.time, times("2001-11", "2001-12"))
    assert_array_equal(
        record[["tmax", "rain", "sun"]].to_dataarray().T, [[8.9, 85, nan], [7.9, nan, 40.1]]
    )
    assert record.rain.units == "mm"


def test_midas(warned):
    rows = [
        ("01", 0, 1, 99.0, 1),
        ("01", 1, 1, 9.0, 1006),
        ("02", 1, 1, 0.0, 6),
        ("03", 1, 2, 80.0, 6),
        ("04", 1, 1, 70.0, 106),
        ("05", 1, 1, 60.0, 22576),
        ("06", 1, 1, "NA", "NA"),
        ("07", 1, 1, 5.0, 10006),
    ]
    record = warned(
        "Conventions,G,BADC-CSV,1\nhistory,G,Created 2020-07-01\nlast_revised_date,G,2020-07-01\n"
        'missing_value,G,NA\nlong_name,prcp_amt,"Rain, daily",mm\ndata\n'
        "ob_date,id,version_num,ob_day_cnt,src_id,prcp_amt,prcp_amt_q,meto_stmp_time\n"
        + "".join(
            f"2001-01-{day} 00:00:00,7,{version},{days},1,{rain},{flag},2001-02-01 10:00:00\n"
            for day, version, days, rain, flag in rows
        )
        + "end data\n"
    )
    assert list(record) == ["prcp_amt"]
    assert_array_equal(record.prcp_amt, [9, nan, nan, nan, nan, nan, 5])
    assert record.prcp_amt.units == "mm"


ECAD = """FILE FORMAT (MISSING VALUE CODE IS -9999):

17-21 TX   : maximum temperature in 0.1 &#176;C
23-27 Q_TX : Quality code for TX (0='valid'; 1='suspect'; 9='missing')

STAID, SOUID,    DATE,   TX, Q_TX
    9,   100,20010101,    9,    0
    9,   100,20010102,-9999,    9
    9,   101,20010103,  999,    1
"""


def test_ecad(warned):
    record = warned(ECAD)
    assert list(record) == ["TX"]
    assert_array_equal(record.TX, [9, nan, nan])
    assert_array_equal(record.Q_TX, [0, 9, 1])
    assert record.TX.units == "0.1 degC"


def test_canadian_totals_of_several_days(warned):
    rows = [(0, "T"), (0, "C"), (50, "A"), (3, "E")]
    record = warned(
        "Climate ID,Date/Time,Total Precip (mm),Total Precip Flag\n"
        + "".join(f"7,2001-01-0{day},{rain},{flag}\n" for day, (rain, flag) in enumerate(rows, 1))
    )
    assert_array_equal(record["Total Precip (mm)"], [0, nan, nan, 3])


def midas(rows):
    head = "ob_end_time,id,ob_hour_count,version_num,src_id,max_air_temp,min_air_temp\n"
    lines = (
        f"2001-01-{time}:00:00,{gauge},{hours},1,5,{values}\n"
        for time, gauge, hours, values in rows
    )
    return f"Conventions,G,BADC-CSV,1\ndata\n{head}{''.join(lines)}end data\n"


MAIN_GAUGE = [(f"0{day} 09", 71, 24, f"{day},NA") for day in (1, 2, 3)]


def test_a_second_midas_gauge_fills_what_the_first_lacks(read):
    record = read(midas([*MAIN_GAUGE, ("03 09", 72, 24, "NA,-3"), ("04 09", 72, 24, "4,-4")]))
    assert_array_equal(record.max_air_temp, [1, 2, 3, 4])
    assert_array_equal(record.min_air_temp, [nan, nan, -3, -4])


def test_midas_gauges_that_differ_are_named(read, warned):
    text = midas([MAIN_GAUGE[0], ("02 09", 70, 24, "9,NA"), *MAIN_GAUGE[1:]])
    record = warned(text)
    assert "'71', '70' under 'id' differ at 1 times" in record.made_missing
    assert_array_equal(record.max_air_temp, [1, 2, 3])
    assert_array_equal(read(text, station_column="id").max_air_temp.T, [[1, 2, 3], [nan, 9, nan]])
    assert_array_equal(read(text, where={"id": 70}).max_air_temp, [nan, 9, nan])


def test_a_midas_gauge_of_half_days_does_not_change_the_step(warned):
    record = warned(midas([*MAIN_GAUGE, ("02 09", 72, 12, "0,0"), ("02 21", 72, 12, "8,0")]))
    assert_array_equal(record.max_air_temp, [1, 2, 3])


def test_a_midas_column_is_counted_at_its_own_time_of_day(read):
    rows = [
        (f"{day:02} {h}", 71, 12, v)
        for day in range(1, 32)
        for h, v in [("09", "NA,1"), ("21", "8,NA")]
    ]
    table = read(midas(rows)).evmiss.blocks("max_air_temp", block="MS")
    assert (table.n_observed.item(), table.n_possible.item()) == (31, 31)


GSOD_DAYS = [  # The date, the gust, the maximum, and the rain
    ("20010101", "999.9", "53.4*", "0.31G"),
    ("20010102", "21.0", "9999.9", "99.99"),
    ("20010103", "30.1", "-4.0", "0.00H"),
    ("20010104", "12.0", "60.1*", "0.00I"),
    ("20020101", "12.0", "61.0", "0.00I"),
]


@pytest.mark.parametrize("layout", ["op", "no header", "csv"])
def test_gsod(warned, layout):
    means = "    44.0  8    38.5  8  9999.9  0  9999.9  0   11.5  8    6.7  8   12.0"
    lines = [
        f"012345 99999  {day}{means} {gust:>6} {high:>8} {'35.0*':>7} {rain:>6} 999.9  010000"
        for day, gust, high, rain in GSOD_DAYS
    ]
    if layout == "op":
        lines.insert(0, "STN--- WBAN   YEARMODA    TEMP       DEWP      SLP        STP")
    if layout == "csv":
        lines = ["STATION,DATE,STP,STP_ATTRIBUTES,GUST,MAX,PRCP,PRCP_ATTRIBUTES,FRSHTT"] + [
            f"01234599999,{day},007.8,24,{gust},{high.strip('*')},{rain[:5].strip('GHI')},"
            f"{rain[4:].strip('9')},010000"
            for day, gust, high, rain in GSOD_DAYS
        ]
    record = warned("\n".join(lines))
    assert_array_equal(record.MAX, [53.4, nan, -4, 60.1, 61])
    assert_array_equal(record.GUST, [nan, 21, 30.1, 12, 12])
    assert_array_equal(record.PRCP, [0.31, nan, nan, 0, nan])
    assert_array_equal(record.STP, [1007.8 if layout == "csv" else nan] * 5)
    assert (record.MAX.units, record.PRCP.units, record.station) == ("degF", "inch", "01234599999")


def test_a_gsod_line_that_was_cut_is_refused(refusal):
    header = "STN--- WBAN   YEARMODA    TEMP       DEWP\n"
    assert "line 2 is not a whole day" in refusal(header + "012345 99999  20010101    44.0  8\n")
