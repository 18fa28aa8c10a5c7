"""Parsing in bulk gives what parsing each text gives."""

import numpy as np
import pandas as pd
import pytest

from xevmiss.io.text import dates as dates_module
from xevmiss.io.text import numbers
from xevmiss.io.text.cells import NUMBER
from xevmiss.io.text.dates import DAY_OF_YEAR, STYLES, style_of_format

WRITTEN = [
    *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M+01:00"),
    *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y", "%B %d, %Y", "%Y%m%d", "%Y%m%d%H%M"),
    *("%Y%m", "%Y", "%Y-%j", "%Y-%m", "%Y-%m-%d-%H", "%Y-%m-%d %H%M UTC", "%Y-%m-%d %H-05"),
]


@pytest.mark.parametrize("written", WRITTEN)
def test_dates(monkeypatch, written):
    rng = np.random.default_rng(0)
    dates = pd.to_datetime(rng.integers(-(2**51), 2**51, 400), unit="us")
    texts = list(dates.strftime(written))
    for index in range(0, 400, 2):  # a wrong digit gives 30 February, 24:00 and another offset
        text = texts[index]
        at = rng.choice([i for i, letter in enumerate(text) if letter.isdigit()])
        texts[index] = f"{text[:at]}{rng.integers(10)}{text[at + 1 :]}"
    texts += [text.replace("/0", "/") for text in texts[:100]]
    styles = [*STYLES, DAY_OF_YEAR, style_of_format(written), style_of_format(written.split()[0])]
    monkeypatch.setattr(dates_module, "FEWEST_IN_BULK", 3)
    together = [dates_module.parse_all(texts, style) for style in styles]
    assert max((~np.isnat(found.local)).sum() for found in together) > 300
    monkeypatch.setattr(dates_module, "FEWEST_IN_BULK", 10**9)
    for style, found in zip(styles, together, strict=True):
        singly = dates_module.parse_all(texts, style)
        np.testing.assert_array_equal(found.local, singly.local)
        is_date = ~np.isnat(singly.local)
        np.testing.assert_array_equal(found.offsets[is_date], singly.offsets[is_date])


@pytest.mark.parametrize("mark", ".,")
def test_numbers(mark):
    rng = np.random.default_rng(0)
    for _ in range(3000):
        text = "".join(rng.choice(list(f"0179+-eE{mark}"), rng.integers(1, 6)))
        is_read = numbers._parse_plain_numbers([text])[1] is not None
        assert is_read == bool(NUMBER[mark].fullmatch(text))
