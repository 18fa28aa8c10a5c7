"""The quick way to split rows that are plain ASCII and all have the same number of cells.

It works on the bytes, and makes few strings. For anything else it gives None, and
the rows are split one by one, with the same result.
"""

from collections.abc import Sequence

import numpy as np

from xevmiss.io.text.packed_texts import Bytes, PackedTexts
from xevmiss.io.text.table import Columns, Integers, first_rows, groups

Spans = tuple[Integers, Integers]  # where each cell starts and ends
FEWEST_PACKED = 5000
_LONGEST = 128  # characters in a cell
_SPACE, _QUOTE, _NEWLINE, _TAB = b' "\n\t'
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], "<u8")


def split_regular(text: bytes, separator: str | None) -> Columns | None:
    """No separator means runs of spaces."""
    text = text.rstrip(b"\n")
    if not text.isascii() or not text or text.isspace():
        return None
    padded = np.frombuffer(b"".join([text, b"\n", b" " * (_LONGEST + 8)]), np.uint8)
    content = padded[: len(text) + 1]
    controls = content[content < _SPACE]
    has_tabs = separator in (None, "\t")
    if not ((controls == _NEWLINE) | (has_tabs & (controls == _TAB))).all():
        return None
    spans = _between(content, ord(separator)) if separator else _words(content)
    if spans is None or (spans[1] - spans[0]).max() > _LONGEST:
        return None
    if b'"' in text:
        spans = _unquoted(padded, _stripped(padded, spans))
    if spans is None:
        return None
    starts, ends = _stripped(padded, spans) if separator and b" " in text else spans
    return [_distinct(padded, *column) for column in zip(starts.T, ends.T, strict=True)]


def _between(content: Bytes, separator: int) -> Spans | None:
    ends = np.flatnonzero((content == separator) | (content == _NEWLINE))
    last = np.flatnonzero(content[ends] == _NEWLINE)
    width = last[0] + 1
    if (np.diff(last) != width).any():
        return None
    return np.concatenate([[0], ends[:-1] + 1]).reshape(-1, width), ends.reshape(-1, width)


def _words(content: Bytes) -> Spans | None:
    edges = np.flatnonzero(np.diff(content > _SPACE, prepend=False))
    counts = np.diff(np.searchsorted(edges[::2], np.flatnonzero(content == _NEWLINE)), prepend=0)
    if (counts != counts[0]).any():
        return None
    return edges[::2].reshape(-1, counts[0]), edges[1::2].reshape(-1, counts[0])


def _stripped(content: Bytes, spans: Spans) -> Spans:
    starts, ends = (side.flatten() for side in spans)
    for side, offset, step in ((starts, 0, 1), (ends, -1, -1)):
        cells = np.flatnonzero(content[side + offset] == _SPACE)
        while len(cells := cells[starts[cells] < ends[cells]]):
            side[cells] += step
            cells = cells[content[side[cells] + offset] == _SPACE]
    return starts.reshape(spans[0].shape), ends.reshape(spans[0].shape)


def _unquoted(content: Bytes, spans: Spans) -> Spans | None:
    """None unless every quote is at an end of a cell that has one at each end."""
    starts, ends = spans
    is_quoted = (ends - starts > 1) & (content[starts] == _QUOTE) & (content[ends - 1] == _QUOTE)
    if 2 * np.count_nonzero(is_quoted) != np.count_nonzero(content == _QUOTE):
        return None
    return starts + is_quoted, ends - is_quoted


def _distinct(content: Bytes, starts: Integers, ends: Integers) -> tuple[Sequence[str], Integers]:
    """Cells are copied and compared eight bytes at a time, as integers."""
    lengths = ends - starts
    count = max(-(-int(lengths.max()) // 8), 1)
    windows: np.ndarray = np.ndarray(len(content) - 8 * count, f"V{8 * count}", content, 0, (1,))
    pieces = windows[starts].view("<u8").reshape(-1, count)
    for index in range(int(lengths.min()) // 8, count):
        pieces[:, index] &= _FIRST_BYTES[(lengths - 8 * index).clip(0, 8)]
    texts = PackedTexts(pieces.view(np.uint8))
    if len(texts) > FEWEST_PACKED and _all_differ(pieces[:FEWEST_PACKED]) and _all_differ(pieces):
        return texts, np.arange(len(texts))
    codes = groups(pieces.T)
    texts = PackedTexts(pieces[first_rows(codes)].view(np.uint8))
    return texts if len(texts) > FEWEST_PACKED else texts[:], codes


def _all_differ(pieces: Integers) -> bool:
    """Never wrongly true: rows whose hashes differ are different."""
    hashes = np.zeros(len(pieces), np.uint64)
    for piece in pieces.T:
        hashes = (hashes ^ piece) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return bool(np.diff(np.sort(hashes)).all())
