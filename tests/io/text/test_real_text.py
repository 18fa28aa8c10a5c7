"""Each real text record, read as it is, equals what pandas gives when told the file's dialect."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from xevmiss.text import read_table

ECAD = {"skiprows": 19, "skipinitialspace": True, "na_values": -9999}
RECORDS = [
    ("OzonePlymouth.csv", "Date", "%d/%m/%Y", "Ozone", {"skiprows": 10, "na_values": "No data"}),
    ("Brest.csv", "date", "%Y-%m-%d", "surge", {"sep": ";"}),
    ("brest_surge_maxima.csv", "year", "%Y", "maximum", {}),
    ("la_plagne_winters.csv", "date", "%Y-%m-%d", "snow_depth", {}),
    ("portpirie.csv", "Year", "%Y", "SeaLevel", {}),
    ("fremantle.csv", "Year", "%Y", "SOI", {}),
    ("TX_*.txt", "DATE", "%Y%m%d", "TX", ECAD),
    ("RR_*.txt", "DATE", "%Y%m%d", "RR", ECAD),
    ("en_climate_daily_*", "Date/Time", "%Y-%m-%d", "Max Temp (°C)", {}),
    (
        "ec-benchmark_*",
        "time (YYYY-MM-DD-HH)",
        "%Y-%m-%d-%H",
        "significant wave height (m)",
        {"sep": ";", "skipinitialspace": True},
    ),
]


@pytest.mark.parametrize(("name", "time", "date_format", "variable", "dialect"), RECORDS)
def test_real_record(data, name, time, date_format, variable, dialect):
    (path,) = data.rglob(name)
    expected = pd.read_csv(path, dtype={time: str}, **dialect)
    record = read_table(path)
    assert_array_equal(record.time, pd.to_datetime(expected[time], format=date_format))
    assert_array_equal(record[variable], expected[variable])


def test_the_ozone_download_has_one_variable(data):
    assert list(read_table(data / "case_studies" / "OzonePlymouth.csv").data_vars) == ["Ozone"]
