import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from xevmiss.text import read_table

BOUNDED = "year,lower,upper\n2000,,300\n2001,400,600\n2002,5,5\n2003,6,6\n2004,7,7\n2005,,\n"


@pytest.mark.parametrize("name", [None, "flood"])
def test_equal_bounds_are_a_value(read, name):
    table = read(BOUNDED, variable=name)
    assert_array_equal(table[name or "value"], [nan, nan, 5, 6, 7, nan])
    assert_array_equal(table.block_lower, [nan, 400, nan, nan, nan, nan])
    assert_array_equal(table.block_upper, [300, 600, nan, nan, nan, nan])
    assert_array_equal(table.n_observed, [1, 1, 1, 1, 1, 0])
    assert_array_equal(table.lower, [nan, 400, 5, 6, 7, nan])


@pytest.mark.parametrize("name", ["Lower bound", "at_least", "block_lower"])
@pytest.mark.parametrize("variable", [None, "peak"])
def test_bounds_stay_with_their_extremes_and_not_a_covariate(read, name, variable):
    text = f"year,peak,{name},soi\n2000,5,,0.1\n2001,,9,-0.5\n2002,6,,0.3\n"
    table = read(text, variable=variable)
    assert_array_equal(table.peak, [5, nan, 6])
    assert_array_equal(table.block_lower, [nan, 9, nan])
    assert list(read(text, variable="soi")) == ["soi"]


@pytest.mark.parametrize(
    "text",
    [
        "year,x,lower,upper\n2000,5,4,6\n2001,6,5,7\n",
        "date,lower,upper\n" + "".join(f"2000-01-1{day},{day},{day}\n" for day in range(5)),
        "year,lower,upper\n2000,1,2\n2001,4,3\n",
    ],
)
def test_columns_that_only_have_the_names_of_bounds(read, text):
    assert list(read(text)) == text.split("\n")[0].split(",")[1:]


def test_a_value_beside_a_bound_is_used_and_said_to_be(warned):
    table = warned("year,peak,lower\n2000,5,\n2001,9,9\n2002,6,\n")
    assert_array_equal(table.peak, [5, 9, 6])
    assert "both a value and a bound" in table.made_missing


def test_bounds_the_wrong_way_round(refusal):
    assert "at 2001-01-01" in refusal(BOUNDED.replace("400,600", "600,400"))


def test_ranks(read, refusal):
    table = read("year,r1,r2,r3,soi\n2000,9,8,8,20\n2001,7,5,,0\n", ranked=True)
    assert table.value.dims == ("time", "rank")
    assert_array_equal(table.value, [[9, 8, 8], [7, 5, nan]])
    assert "not in order" in refusal("year,a,b\n2000,9,8\n2001,5,7\n", ranked=True)


def test_the_floods_of_the_kamp(data):
    table = read_table(data / "case_studies/kamp_zwettl_historical.csv")
    counts = [table[name].count() for name in ("value", "block_lower", "block_upper")]
    assert counts == [55, 3, 351]
