"""Generated tables read back equal, and damaged ones raise only the reader's own error."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xevmiss.text import TableError

DATE_STYLES = [
    (["date"], ["%Y-%m-%d"]),
    ([""], ["%Y-%m-%d"]),
    (["when"], ["%Y/%m/%d"]),
    (["date"], ["%Y-%m-%dT00:00:00"]),
    (["date"], ["%d/%m/%Y"]),
    ([""], ["%d.%m.%Y"]),
    (["date"], ["%m/%d/%Y"]),
    (["date"], ["%d-%b-%Y"]),
    (["date"], ["%Y%m%d"]),
    (["year", "month", "day"], ["%Y", "%m", "%d"]),
    (["day", "month", "year"], ["%d", "%m", "%Y"]),
    (["year"], ["%Y"]),
    (["Year", "Mnth", "Day"], ["%Y", "%m", "%d"]),
    (["Datum", "Tid (UTC)"], ["%Y-%m-%d", "00:00:00"]),
]
TITLES = ["Débit journalier", "Issued 22/05/2025, by the office", "Latitude{0}50.37", "", 'A "note']
TITLES += ["# retrieved 2020-01-02 10:11", "#"]
FOOTERS = [[], [], ["", "DISCLAIMER", "Use with care"], ["# end"], ["", "Mean{0}3"]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@dataclass
class Saved:
    lines: list
    first_record: int
    encoding: str
    line_end: str
    stamps: list
    columns: dict

    def content(self):
        return self.line_end.join(self.lines).encode(self.encoding)


@st.composite
def tables(draw, has_notes=True):
    def choose(*options):
        return draw(st.sampled_from(options))

    separator = choose(",", ";", "\t", " ", "   ")
    spaced = " " in separator
    decimal = "." if separator == "," else choose(".", ",")
    date_names, formats = choose(*DATE_STYLES)
    # The 25th tells day-first from month-first.
    stamps = sorted(
        {date(1999, 3, 25), *draw(st.sets(st.dates(date(1800, 1, 1), date(2300, 1, 1))))}
    )
    if formats == ["%Y"]:
        stamps = sorted({date(stamp.year, 1, 1) for stamp in stamps})
    number = st.integers(-(10**6), 10**6).map(lambda n: n / 100)
    columns = {
        name: [draw(number), *(draw(st.none() | number) for _ in stamps[1:])]
        for name in choose(["débit"], ["rain", "snow"])
    }
    gap = choose("NA", "NaN", "-", "No data", *([] if spaced and len(columns) > 1 else [""]))
    case, pad, style = (
        choose(str, str.upper, str.title),
        choose("", " "),
        choose("{:.9g}", "{:.2f}"),
    )

    def cell(value):
        if value is None:
            return case(gap)
        return style.format(value).replace(".", decimal)

    quote = "" if spaced else choose("", "", '"')
    ending = "" if spaced else choose("", "", separator)

    def line(cells):
        return separator.join(quote + pad + text + pad + quote for text in cells)

    lines = [title.format(separator) for title in draw(st.lists(st.sampled_from(TITLES)))]
    lines.append(line([case(name) for name in [*date_names, *columns]]))
    first_record = len(lines)
    notes = [["# gauge cleaned"], [lines[-1]]] if has_notes else []
    between = choose([[]], [[], [], [""], [separator * len(columns)], *notes])
    for stamp, *values in zip(stamps, *columns.values(), strict=True):
        lines.append(line([*map(stamp.strftime, formats), *map(cell, values)]) + ending)
        lines += choose(*between)
    lines += [note.format(separator) for note in (choose(*FOOTERS) if has_notes else [])]
    named = {case(name): values for name, values in columns.items()}
    return Saved(lines, first_record, choose(*ENCODINGS), choose("\n", "\r\n", "\r"), stamps, named)


@settings(max_examples=250)
@given(tables())
def test_any_dialect_reads_back_equal(read, table):
    record = read(table.content())
    np.testing.assert_array_equal(record.time, np.array(table.stamps, "datetime64[s]"))
    assert list(record.data_vars) == list(table.columns)
    for name, values in table.columns.items():
        np.testing.assert_array_equal(record[name].values, np.array(values, float), strict=True)


@pytest.mark.slow
@settings(max_examples=150)
@given(tables(has_notes=False), st.data())
def test_a_stray_letter_in_any_record_is_an_error(read, table, data):
    filled = [i for i, line in enumerate(table.lines) if any(map(str.isdigit, line))]
    records = [i for i in filled if i >= table.first_record]
    table.lines += [table.lines[records[0]]] * 2  # so that each column still holds a number
    index = data.draw(st.sampled_from(records))
    line = table.lines[index]
    at = data.draw(st.sampled_from([i for i, letter in enumerate(line) if letter.isdigit()]))
    table.lines[index] = line[:at] + "q" + line[at + 1 :]
    with pytest.raises(TableError, match=rf"line {index + 1} "):
        read(table.content())


OPTIONS = [
    {},
    {"wide": True},
    {"variable": "rain"},
    {"station_column": "rain"},
    {"time_column": "date"},
    {"time_column": "year,month,day"},
    {"time_column": "rain,snow"},
    {"date_format": "%d/%m/%Y"},
    {"ranked": True},
    {"where": {"rain": ["NA", 0]}, "missing_values": ["-", 0]},
]
SCRAPS = [b"", b'"', b",", b";", b"\t", b" ", b"\n", b"9999", b"time", b"hour", b"#", b"-", b":"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*may separate decimals or thousands")
@settings(max_examples=200)
@given(tables(), st.sampled_from(OPTIONS), st.data())
def test_damage_raises_only_the_readers_own_error(read, table, options, data):
    table.encoding = data.draw(st.sampled_from(["utf-8", table.encoding]))
    content = table.content()
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        end = start + data.draw(st.sampled_from([0, 1, 3, 10, 1000]))
        scrap = data.draw(st.sampled_from(SCRAPS) | st.binary(max_size=3))
        content = content[:start] + scrap + content[end:]
    try:
        record = read(content, **options)
    except TableError as error:
        message = str(error)
    else:
        assert {values.dtype for values in record.values()} == {np.dtype(float)}
        assert not np.isnat(record.time).any()
        return
    assert message.isprintable()
