import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from samples import assert_equal

IDS = ["007", "7", "Québec", "=SUM(A1)", "NA", "Mon"]
VALUES = np.array([[1, 2, np.nan, 4, 5, 6.5], [7, np.nan, np.nan, 10, 11, 12]])
DATES = ["2001-01-13", "2001-01-14"]
WIDE = "\n".join(
    [";".join(["date", *IDS])]
    + [";".join([date, *map(str, row)]) for date, row in zip(DATES, VALUES, strict=True)]
)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_wide_table_keeps_ids_and_silent_stations(read, encoding):
    record = read(WIDE.encode(encoding), wide=True)
    assert record.station.values.tolist() == IDS
    assert_array_equal(record.value.transpose("time", "station"), VALUES)


def test_a_long_table_in_any_order_equals_the_wide_one(read):
    rows = [
        f"{station},{DATES[i]},{VALUES[i, j]}"
        for i in (1, 0)
        for j, station in enumerate(IDS)
        if (i, j) != (0, 2)
    ]
    record = read("\n".join(["Site,date,flow", *rows]), station_column="site")
    xr.testing.assert_identical(record, read(WIDE, wide=True, variable="flow"))


@pytest.mark.parametrize("date_name", ["date", ""])
def test_ids_that_look_like_values_are_a_header(read, date_name):
    record = read(f"{date_name},007,2012\n2001-01-13,1,2\n2001-01-14,3,4\n", wide=True)
    assert record.station.values.tolist() == ["007", "2012"]
    assert_array_equal(record.value, [[1, 2], [3, 4]])


def test_a_long_block_table_keeps_its_counts(read):
    table = "id,year,peak,other,n_observed,n_possible\nA,2001,5,0,300,365\nB,2001,6,0,200,365\n"
    record = read(table, station_column="id", variable="peak")
    assert list(record.data_vars) == ["peak", "n_observed", "n_possible"]
    assert_array_equal(record.n_observed, [[300, 200]])


def test_stations_survive_netcdf(read, tmp_path):
    record = read(WIDE, wide=True)
    record.to_netcdf(tmp_path / "stations.nc")
    assert_equal(xr.load_dataset(tmp_path / "stations.nc"), record)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (
            "id,date,x\nA,2001-01-13,1\nB,2001-01-13,2\nA,2001-01-13,3\n",
            {"station_column": "id"},
            "lines 2 and 4 both hold station 'A' at 2001-01-13",
        ),
        ("id,date,x\nA,2001-01-13,1\n,2001-01-14,2\n", {"station_column": "id"}, "line 3 has"),
        ("id,date,x\nA,2001-01-13,1\n", {"station_column": "site"}, "station_column="),
        ("date,A (mm),B (cm)\n2001-01-13,1,2\n", {"wide": True}, "different units"),
        ("date,A,A\n2001-01-13,1,2\n", {"wide": True}, "2 columns are called 'A'"),
        (WIDE, {"wide": True, "station_column": "date"}, "wide or long"),
    ],
)
def test_bad_networks(refusal, table, options, cause):
    assert cause in refusal(table, **options)


def test_files_joined_from_two_encodings_do_not_split_a_station(read):
    content = "id,year,x\nCœur,2001,1\n".encode() + "Cœur,2002,2\n".encode("cp1252")
    assert read(content, station_column="id").station.values.tolist() == ["Cœur"]
