"""The quick way to split a long, regular file: as an array of bytes, without a string per cell.

Rows are regular if they are plain ASCII and all have the same number of cells. For any other file
`split_regular` returns None, and `split.py` splits the rows one by one, with the same result.

This second splitter is kept for its speed. On three tables of 500,000 rows with ISO dates, from
`benchmarks/text_reading.py`, `read_table` takes 4 to 8 times as long without it. With pandas' C
parser in its place it takes about 3 times as long, since that makes a string of every cell.
"""

import math
from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from xevmiss.io.text.table import CodedColumns, Integers, first_rows, group_rows

FEWEST_PACKED = 5000  # Fewer distinct texts than this are cheap enough as strings.
_LONGEST_CELL = 128  # characters
_SPACE, _QUOTE, _NEWLINE, _TAB = b' "\n\t'
# Entry n is the mask that keeps the first n bytes of an eight-byte integer.
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], "<u8")


Bytes = NDArray[np.uint8]
Spans = tuple[Integers, Integers]  # where each cell starts and ends


class PackedTexts(Sequence[str]):
    """Many short ASCII texts in one array. A string for each would cost more than parsing them."""

    def __init__(self, characters: Bytes) -> None:
        self.characters = characters  # a row for each text, padded with zeros to a multiple of 8
        self.array = characters.view(f"S{characters.shape[1]}")[:, 0]

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return list(map(bytes.decode, self.array[index].tolist()))
        return str(self.array[index].decode())

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), 2000):
            yield from self[start : start + 2000]


def split_regular(text: bytes, separator: str | None) -> CodedColumns | None:
    """Split rows into columns, or return None if they are not regular.

    With no separator, cells are separated by runs of spaces.
    """
    text = text.rstrip(b"\n")
    if not text.isascii() or not text or text.isspace():
        return None
    padded = np.frombuffer(b"".join([text, b"\n", b" " * (_LONGEST_CELL + 8)]), np.uint8)
    content = padded[: len(text) + 1]
    controls = content[content < _SPACE]
    has_tabs = separator in (None, "\t")
    if not ((controls == _NEWLINE) | (has_tabs & (controls == _TAB))).all():
        return None
    spans = _spans_between(content, ord(separator)) if separator else _spans_of_words(content)
    if spans is None or (spans[1] - spans[0]).max() > _LONGEST_CELL:
        return None
    if b'"' in text:
        spans = _strip_quotes(padded, _strip_spaces(padded, spans))
    if spans is None:
        return None
    starts, ends = _strip_spaces(padded, spans) if separator and b" " in text else spans
    return [_distinct_texts(padded, *column) for column in zip(starts.T, ends.T, strict=True)]


def _spans_between(content: Bytes, separator: int) -> Spans | None:
    """Find the cells between separators. None unless every row has the same number."""
    ends = np.flatnonzero((content == separator) | (content == _NEWLINE))
    last = np.flatnonzero(content[ends] == _NEWLINE)
    width = last[0] + 1
    if (np.diff(last) != width).any():
        return None
    return np.concatenate([[0], ends[:-1] + 1]).reshape(-1, width), ends.reshape(-1, width)


def _spans_of_words(content: Bytes) -> Spans | None:
    """Find the cells between runs of spaces. None unless every row has the same number."""
    edges = np.flatnonzero(np.diff(content > _SPACE, prepend=False))
    counts = np.diff(np.searchsorted(edges[::2], np.flatnonzero(content == _NEWLINE)), prepend=0)
    if (counts != counts[0]).any():
        return None
    return edges[::2].reshape(-1, counts[0]), edges[1::2].reshape(-1, counts[0])


def _strip_spaces(content: Bytes, spans: Spans) -> Spans:
    """Move the ends of each cell inwards, past any spaces."""
    starts, ends = (side.flatten() for side in spans)
    for side, offset, step in ((starts, 0, 1), (ends, -1, -1)):
        cells = np.flatnonzero(content[side + offset] == _SPACE)
        while len(cells := cells[starts[cells] < ends[cells]]):
            side[cells] += step
            cells = cells[content[side[cells] + offset] == _SPACE]
    return starts.reshape(spans[0].shape), ends.reshape(spans[0].shape)


def _strip_quotes(content: Bytes, spans: Spans) -> Spans | None:
    """Move the ends of quoted cells inside their quotes. None if a quote is anywhere else."""
    starts, ends = spans
    is_quoted = (ends - starts > 1) & (content[starts] == _QUOTE) & (content[ends - 1] == _QUOTE)
    if 2 * np.count_nonzero(is_quoted) != np.count_nonzero(content == _QUOTE):
        return None
    return starts + is_quoted, ends - is_quoted


def _distinct_texts(
    content: Bytes, starts: Integers, ends: Integers
) -> tuple[Sequence[str], Integers]:
    """A column's distinct texts, and the index of each row's text among them.

    Cells are copied and compared eight bytes at a time, as integers.
    """
    lengths = ends - starts
    count = max(math.ceil(lengths.max() / 8), 1)
    # A view with one item for each byte of the file: the 8 * count bytes that start there.
    windows: np.ndarray = np.ndarray(len(content) - 8 * count, f"V{8 * count}", content, 0, (1,))
    pieces = windows[starts].view("<u8").reshape(-1, count)
    for index in range(int(lengths.min()) // 8, count):
        pieces[:, index] &= _FIRST_BYTES[(lengths - 8 * index).clip(0, 8)]
    texts = PackedTexts(pieces.view(np.uint8))
    if len(texts) > FEWEST_PACKED and _all_differ(pieces[:FEWEST_PACKED]) and _all_differ(pieces):
        return texts, np.arange(len(texts))
    codes = group_rows(pieces.T)
    texts = PackedTexts(pieces[first_rows(codes)].view(np.uint8))
    return texts if len(texts) > FEWEST_PACKED else texts[:], codes


def _all_differ(pieces: Integers) -> bool:
    """A quick test that no two rows are equal. A clash of hashes can only make it say no."""
    hashes = np.zeros(len(pieces), np.uint64)
    for piece in pieces.T:
        hashes = (hashes ^ piece) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return bool(np.diff(np.sort(hashes)).all())


# Looking at many texts at once, whether they are packed or not


def characters_of(texts: Sequence[str], longest: int) -> Bytes | None:
    """The texts as rows of character codes, or None if one is too long or is not ASCII."""
    if isinstance(texts, PackedTexts):
        return texts.characters
    if (length := max(map(len, texts))) > longest or not "".join(texts).isascii():
        return None
    return np.array(texts, f"S{length // 8 * 8 + 8}").view(np.uint8).reshape(len(texts), -1)


def initials(texts: Sequence[str]) -> NDArray[np.unsignedinteger]:
    """The codes of each text's first two characters; 0 where it has none."""
    if isinstance(texts, PackedTexts):
        return texts.characters[:, :2]
    return np.array(texts, "U2").view(np.uint32).reshape(-1, 2)


def starts_as_number(texts: Sequence[str]) -> NDArray[np.bool_]:
    """Whether each text starts with a digit, or with a minus and a digit."""
    first, second = initials(texts).T
    # The codes are unsigned, so those below "0" wrap round to large numbers.
    return np.asarray(np.where(first == ord("-"), second, first) - ord("0") < 10)
