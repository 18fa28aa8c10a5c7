"""The places and the ids of a long table's stations."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import xevmiss
from xevmiss.core.places import find_places

NETWORK = """id,date,Latitude,Long,Elevation (m),height,rain
a,2001-01-01,50.5,-1.5,12,0.5,1
a,2001-01-02,,-1.5,12,0.7,2
b,2001-01-01,51.5,-2.5,80,0.9,3
b,2001-01-02,51.5,-2.5,80,0.9,4
b,2001-01-03,51.51,-2.5,80,0.9,5
"""


def test_places_stay_when_a_column_is_named(read):
    rain = read(NETWORK, variable="rain", station_column="id").rain
    assert find_places(rain) == ("Latitude", "Long", "geographic")
    assert_array_equal([rain.Latitude, rain.Long], [[50.5, 51.5], [-1.5, -2.5]])
    assert_array_equal(rain["Elevation (m)"], [12, 80])
    assert "height" not in rain.coords


def test_a_station_that_moves_is_named(read):
    with pytest.warns(xevmiss.EvmissWarning, match="'Latitude' changes at 'b'"):
        record = read(NETWORK.replace("51.51", "55"), variable="rain", station_column="id")
    assert_array_equal(record.Latitude, [50.5, 51.5])


def test_places_stay_in_a_netcdf_file_that_repeats_them_along_time(read, tmp_path):
    read(NETWORK.replace("51.51", "51.5"), station_column="id").to_netcdf(tmp_path / "a.nc")
    with xevmiss.open_record(tmp_path / "a.nc", "rain") as record:
        table = record.evmiss.blocks(block="D")
    assert_array_equal(table.Long, [-1.5, -2.5])


def test_an_id_that_was_typed_in_two_ways_is_one_station(read):
    text = "site,date,rain\nMill Lane,2001-01-01,1\nWeir,2001-01-01,5\nMILLlane,2001-01-02,2\n"
    with pytest.warns(xevmiss.EvmissWarning, match="'Mill Lane' and 'MILLlane'. They were taken"):
        record = read(text, station_column="site")
    assert_array_equal(record.rain, [[1, 5], [2, np.nan]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("site,date,rain\nab,2001-01-01,1\nAB,2001-01-01,2\n", {"station_column": "site"}),
        ("date,ab,AB\n2001-01-01,1,2\n2001-01-02,1,2\n", {"wide": True}),
    ],
)
def test_such_ids_stay_apart_if_both_report_at_one_time(read, text, options):
    with pytest.warns(xevmiss.EvmissWarning, match="'ab' and 'AB'. They were kept apart"):
        assert read(text, **options).station.values.tolist() == ["ab", "AB"]
