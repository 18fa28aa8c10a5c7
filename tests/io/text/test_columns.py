import numpy as np
import pytest
from numpy.testing import assert_array_equal

ROWS = "2001-01-13,1.5\n2001-01-14,2\n"


def values(*cells, separator=";"):
    rows = [f"{2000 + i}-01-01{separator}{cell}" for i, cell in enumerate(cells)]
    return "\n".join([f"date{separator}x", *rows])


def test_only_columns_of_numbers_are_variables(read):
    record = read(",date,x,flag,empty\n0,2001-01-13,1,V,\n1,2001-01-14,-9999,N,\n")
    assert list(record.data_vars) == ["x"]
    assert_array_equal(record.x.values, [1.0, -9999.0], strict=True)


def test_variable_matches_in_any_case_and_keeps_the_counts(read):
    record = read("Year,Peak (m),other,N_observed,n_possible\n2001,1,2,300,365\n", variable="peak")
    assert {name: v.item() for name, v in record.items()} == {
        "Peak (m)": 1,
        "n_observed": 300,
        "n_possible": 365,
    }


def test_an_unknown_variable_lists_the_columns(refusal):
    message = refusal("date,x\n" + ROWS, variable="y")
    assert "variable=" in message
    assert "'date', 'x'" in message


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("date,Tmax (°C)", "°C"),
        ("date,Q [m3/s]", "m3/s"),
        ("date,rain\n,mm", "mm"),
        ("date,Amos (QC)", None),
    ],
)
def test_plain_units_come_from_the_header(read, header, units):
    (variable,) = read(f"{header}\n{ROWS}").values()
    assert variable.attrs.get("units") == units
    assert_array_equal(variable, [1.5, 2])


@pytest.mark.parametrize("text", ["T", "<0.1", "12 mm", "1_000", "1.2.3", "0x10", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 1500])
def test_text_among_numbers_names_its_line(refusal, text, row):
    cells = ["1.5"] * 1501
    cells[row] = text
    assert f"line {row + 2} has {text!r} under 'x'" in refusal(values(*cells))


def test_text_in_another_column_does_not_stop_the_chosen_one(read):
    assert_array_equal(read("year,x,y\n2001,1,T\n2002,2,3\n", variable="x").x, [1, 2])


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2,500"], [1.234, 2.5]),
        (["1.234,5", "1.000", "12"], [1234.5, 1000, 12]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1 234,5", "\N{MINUS SIGN}2e-1"], [1234.5, -0.2]),
        (["inf", "+.5"], [np.inf, 0.5]),
    ],
)
def test_decimal_and_thousands_marks(read, cells, meant):
    assert_array_equal(read(values(*cells)).x, meant)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (values("1.5", "2.5", "3,5"), "line 4 has '3,5'"),
        (values("987", "1.234"), "decimals or thousands"),
        (values("987", "1,234", separator="\t"), "decimals or thousands"),
        (values('"1,234"', separator=","), "decimals or thousands"),
        (values("1,5", "2,5", separator=","), "line 2 has 3 cells"),
    ],
)
def test_doubtful_marks_are_refused(refusal, table, cause):
    assert cause in refusal(table)


def test_a_mark_that_is_probably_decimal_gives_a_warning(read):
    with pytest.warns(UserWarning, match="read as decimals"):
        assert_array_equal(read(values("1,234", "2,500", separator="\t")).x, [1.234, 2.5])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("date,x\nunknown,lost\n" + ROWS, "line 2 has 'unknown'"),
        ("date,x\n2001-01-12,T\ndate,x\n" + ROWS, "line 2 has 'T'"),
        ("2001-01-1x,9\n" + ROWS, "no header above line 2"),
        ("date,x\n" + ROWS + "later,3.5\n", "line 4 has 'later'"),
        ("date x y\n2001-01-13 1 2\n2001-01-14   2\n2001-01-15 1 2\n", "line 3 has 2 cells"),
        ("date Max T Min T\n2001-01-13 1 0\n", "quotes round any name"),
        ('date,x,note\n2001-01-13,1,"a\n2001-01-14,2,b"\n2001-01-15,3,c\n', "line 2 opens a quote"),
        ("date,x,x\n2001-01-13,1,2\n", "2 columns are called 'x'"),
    ],
)
def test_no_row_or_column_is_lost_or_shifted_in_silence(refusal, table, cause):
    assert cause in refusal(table)


def test_a_note_may_span_lines(read, refusal):
    table = 'date,x,note\n2001-01-13,1,"gauge\nmoved"\n2001-01-14,2,\n'
    assert_array_equal(read(table).x, [1, 2])
    assert "line 5 has 'T'" in refusal(table + "2001-01-15,T,\n")


def test_a_table_needs_no_header(read):
    assert_array_equal(read(ROWS).column_2, [1.5, 2])


def test_a_column_with_units_in_every_cell_is_not_passed_over_as_text(refusal):
    assert "line 2 has '1.5 m'" in refusal("year,height,period\n2001,1.5 m,4\n2002,2m,5\n")


@pytest.mark.parametrize("counts", ["N Observed,N Possible", "n-observed,n_possible (days)"])
def test_counts_are_kept_however_they_are_spelt(read, counts):
    table = read(f"year,peak,{counts}\n2001,3.5,300,365\n2002,4.5,365,365\n", variable="peak")
    assert table.n_observed.values.tolist() == [300, 365]
    assert table.n_possible.values.tolist() == [365, 365]
