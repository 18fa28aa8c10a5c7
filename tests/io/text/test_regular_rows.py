"""Splitting in bulk gives what splitting each line gives."""

import numpy as np
import pytest
import xarray as xr

from xevmiss.io.text import packed, split
from xevmiss.text import TableError

CELLS = ["1.5", "-20", "", " 7 ", '"3"', '" 4" ', "NA", "123456.789012", "1e3"]
ODD = ['"1,5"', '1"', "1,5", "1\t", "é", "#", "1 2", '""', "\n", "x" * 200, "\r"]


def outcome(read, content, **options):
    try:
        return read(content, **options)
    except TableError as error:
        return str(error)


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
def test_both_ways_agree(monkeypatch, read, separator):
    rng, used = np.random.default_rng(0), []
    monkeypatch.setattr(packed, "FEWEST_PACKED", 3)

    def quick(*arguments):
        used.append(packed.split_regular(*arguments))
        return used[-1]

    for trial in range(60):
        usual = [cell for cell in CELLS if separator != "  " or (cell and '"' not in cell)]
        cells = rng.choice(usual, (8, 2)).astype(object)
        if trial % 2:
            cells[rng.integers(8), rng.integers(2)] = rng.choice(ODD)
        rows = [["date", "x", "y"], *([f"2001-01-1{n}", *row] for n, row in enumerate(cells))]
        content = str(rng.choice(["\n", "\r\n"])).join(map(separator.join, rows))
        options = {"missing_values": "-20", "where": {"y": ["", 7, 1.5]}} if trial % 3 == 0 else {}
        monkeypatch.setattr(split, "split_regular", quick)
        found = outcome(read, content, **options)
        monkeypatch.setattr(split, "split_regular", lambda *_: None)
        expected = outcome(read, content, **options)
        if isinstance(expected, str):
            assert found == expected
        else:
            xr.testing.assert_identical(found, expected)
    assert sum(map(bool, used)) >= 30
