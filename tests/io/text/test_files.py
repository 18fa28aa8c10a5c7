"""Files that are not tables, or are too large."""

import gzip

import pytest

from xevmiss.io.text import cells as limits
from xevmiss.text import TableError, read_table

TABLE = "date,x\n2001-01-13,1\n2001-01-14,2\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"date,x\n", "no rows"),
        (gzip.compress(gzip.compress(TABLE.encode(), mtime=0), mtime=0), "compressed"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-9], "download or copy it again"),
        (b"\x89HDF\r\n", "NetCDF"),
        (b"\xd0\xcf\x11\xe0", ".xls"),
        (TABLE.encode() + b"\0\0", "line 4 holds binary data"),
        (TABLE.encode("utf-16")[:-1], "Save it as UTF-8"),
    ],
)
def test_other_contents_are_named(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_a_path_that_cannot_be_opened(tmp_path, name):
    with pytest.raises(TableError, match="cannot open it"):
        read_table(tmp_path / name)


def test_file_size_limit(monkeypatch, read, refusal):
    monkeypatch.setattr(limits, "FILE_BYTES", len(TABLE))
    assert read(TABLE).sizes == {"time": 2}
    assert f"limit of {len(TABLE)} bytes" in refusal(TABLE + "\n")


def test_line_length_limit(refusal):
    assert "line 4 is longer than the limit" in refusal(TABLE + "1," * limits.LINE_CHARACTERS)


def test_cell_limit(monkeypatch, refusal):
    monkeypatch.setattr(limits, "CELLS", 3)
    assert "limit of 3 cells" in refusal(TABLE)


def test_a_small_file_cannot_pivot_into_a_huge_table(refusal):
    rows = "".join(f"s{i},{1000 + i // 2}-0{1 + i % 2}-01,1\n" for i in range(12_000))
    assert "12,000 times by 12,000 stations" in refusal("id,date,x\n" + rows, station_column="id")
