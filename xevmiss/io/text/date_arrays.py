"""Many dates at once.

Texts that differ only in their digits have their parts in the same places, so one match of the
style's pattern serves them all. Whatever is unusual is parsed singly, with the same result.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xevmiss.io.text.date_styles import Style, month_number
from xevmiss.io.text.packed_texts import characters_of
from xevmiss.io.text.table import Integers, Mask, groups

FEWEST = 30  # texts of one shape that are worth parsing together
_LONGEST = 40
_MONTH_STARTS = np.arange("1000-01", "3001-01", dtype="M8[M]").astype("M8[D]")
_BATCH = 16_000  # few enough to stay in the processor's cache


class Dates(NamedTuple):
    local: np.ndarray  # NaT where the text is no date
    offsets: np.ndarray  # from UTC; NaT where the text has none


def parse_all(texts: Sequence[str], style: Style) -> Dates:
    dates = Dates(np.full(len(texts), "NaT", "M8[us]"), np.full(len(texts), "NaT", "m8[us]"))
    pending = np.ones(len(texts), bool)
    for rows, characters in _by_shape(texts) if style.pattern else ():
        model = next((texts[row] for row in rows[:400].tolist() if style(texts[row])), "")
        if style.pattern and (match := style.pattern.fullmatch(model)) and (date := style(model)):
            month = month_number(match.groupdict().get("month", "1"))  # it may be a name
            for start in range(0, len(rows), _BATCH):
                part = slice(start, start + _BATCH)
                local, is_settled = _like(match, characters[part], month)
                dates.local[rows[part]], pending[rows[part]] = local, ~is_settled
            dates.offsets[rows] = np.array(date.utcoffset(), "m8[us]")
    singly = np.flatnonzero(pending)
    parsed = [style(texts[row]) for row in singly.tolist()]
    dates.local[singly] = np.array(
        [date and date.replace(tzinfo=None) for date in parsed], "M8[us]"
    )
    dates.offsets[singly] = np.array([date and date.utcoffset() for date in parsed], "m8[us]")
    return dates


def _by_shape(texts: Sequence[str]) -> Iterator[tuple[Integers, Integers]]:
    """The rows of each common shape, and the codes of their characters."""
    if len(texts) < FEWEST or (characters := characters_of(texts, _LONGEST)) is None:
        return
    digits = characters - np.uint8(ord("0"))
    digits *= digits < 10
    # The digits of a UTC offset count as shape, so that all the texts of a shape share it.
    is_signed = (characters[:, 13:] == ord("+")) | (characters[:, 13:] == ord("-"))
    if is_signed.any():
        digits[:, 13:] *= ~np.logical_or.accumulate(is_signed, axis=1)
    pieces = (characters - digits).view(np.uint64)
    if (pieces[1:] == pieces[:-1]).all():
        yield np.arange(len(texts)), characters
        return
    shapes = groups(pieces.T)
    counts = np.bincount(shapes)
    order = np.argsort(shapes, kind="stable")
    for count, end in zip(counts.tolist(), counts.cumsum().tolist(), strict=True):
        if count >= FEWEST:
            yield order[end - count : end], characters[order[end - count : end]]


def _like(match: re.Match[str], characters: Integers, month: int) -> tuple[np.ndarray, Mask]:
    """The dates of texts that are laid out as the match is, and which of them are beyond doubt."""
    parts = {name: text for name, text in match.groupdict().items() if text}

    def digits(start: int, end: int) -> Integers:
        value = np.zeros(len(characters), np.int64)
        for position in range(start, end):
            value = 10 * value + (characters[:, position] - ord("0"))
        return value

    def number(name: str, default: int) -> Integers:
        whole = parts.get(name, "").partition(".")[0]
        if not whole.isdigit():
            return np.full(len(characters), default)
        return digits(match.start(name), match.start(name) + len(whole))

    year, months, day = number("year", 0), number("month", month), number("day", 1)
    hour, minute, second = number("hour", 0), number("minute", 0), number("second", 0)
    fraction = parts.get("second", "").partition(".")[2]
    is_settled = (year >= 1000) & (year < 3000) & (hour < 24) & (minute < 60) & (second < 60)
    is_settled &= len(fraction) <= 6
    if "zone" in parts:
        zone = np.frombuffer(parts["zone"].encode(), np.uint8)
        is_settled &= (characters[:, slice(*match.span("zone"))] == zone).all(axis=1)
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    month_index = (12 * (year - 1000) + months - 1).clip(0, len(_MONTH_STARTS) - 13)
    start, end = (
        _MONTH_STARTS[month_index],
        _MONTH_STARTS[month_index + (12 if "yday" in parts else 1)],
    )
    date = start + (number("yday", 1) + day - 2)
    exists = (date >= start) & (date < end) & (months >= 1) & (months <= 12)
    microseconds = ((60 * hour + minute) * 60 + second) * 1_000_000
    if 0 < len(fraction) <= 6:
        last = match.end("second")
        microseconds += digits(last - len(fraction), last) * 10 ** (6 - len(fraction))
    local = date.astype("M8[us]") + microseconds
    return np.where(exists, local, np.datetime64("NaT")), is_settled
