"""Columns of text to columns of numbers."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from xevmiss.io.text.errors import TableError, option, quoted
from xevmiss.io.text.headers import as_units
from xevmiss.io.text.table import Column

Floats = NDArray[np.float64]

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "no data", "nodata"}
MISSING |= {"-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?ai:inf|infinity))")


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans(decimal + "\N{MINUS SIGN}", ".-", thousands + _SPACERS)
    for decimal, thousands in (".,", ",.")
}
_MAYBE_THOUSANDS = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def holds_numbers(column: Column) -> bool:
    """Whether a column is meant as numbers, so that any other text in it is an error."""
    filled = [text for text in column.texts if not is_missing(text)]
    return any(map(is_number, filled)) or (bool(filled) and all(map(_is_quantity, filled)))


def _is_quantity(text: str) -> bool:
    """Whether a text is a number with its units, such as ``12 mm``."""
    parts = re.fullmatch(r"[-+]?[0-9][0-9.,]*(?![0-9.,])(.+)", text)
    return bool(parts and as_units(parts[1]))


def read_numbers(columns: Sequence[Column], delimiter: str) -> list[Floats]:
    """Each column's values. One with only the likes of 1,234 takes its mark from the others."""
    found = [_decimals(column) for column in columns]
    certain = {mark for mark, texts in found if not all(map(_MAYBE_THOUSANDS.fullmatch, texts))}
    for column, (mark, texts) in zip(columns, found, strict=True):
        if texts and mark not in certain:
            _question_mark(column, mark, texts[0], delimiter, contradicted=bool(certain))
    return [_to_floats(column, mark) for column, (mark, _) in zip(columns, found, strict=True)]


def _to_floats(column: Column, mark: str) -> Floats:
    is_valid, to_python = _PATTERNS[mark].fullmatch, _TO_PYTHON[mark]
    values = np.full(len(column.texts), np.nan)
    for index, text in enumerate(column.texts):
        if is_valid(text):
            values[index] = float(text.translate(to_python))
        elif not is_missing(text):
            raise TableError(
                f"{column.locate(text)}, which is not a number. "
                f"Correct or empty that cell, or pick another column with {option('variable')}."
            )
    return values[column.codes]


def _decimals(column: Column) -> tuple[str, list[str]]:
    """The one decimal mark that a column uses, and the texts that have it."""
    marked = {
        mark: [text for text in column.texts if mark in text and pattern.fullmatch(text)]
        for mark, pattern in _PATTERNS.items()
    }
    for mark, texts in marked.items():
        if any("." in text and "," in text for text in texts):  # 1,234.5 leaves no doubt
            return mark, texts
    usual, rare = sorted(marked, key=lambda mark: -len(marked[mark]))
    if marked[rare]:
        raise TableError(
            f"{column.locate(marked[rare][0])}, where other lines have the likes of "
            f"{quoted(marked[usual][0])}. Use one decimal mark, and no thousands separator."
        )
    return usual, marked[usual]


def _question_mark(
    column: Column, mark: str, text: str, delimiter: str, *, contradicted: bool
) -> None:
    """Stop or warn where a mark that always has three digits after it may separate thousands."""
    if mark == ("," if delimiter == ";" else ".") and not contradicted:
        return
    doubt = f"{column.locate(text)}, whose mark may separate decimals or thousands"
    remedy = "Save the numbers with four decimals and no thousands separator."
    # Grouping leaves the values under 1,000 bare, where fixed decimals would not.
    has_bare = any(re.fullmatch(r"\D?\d{1,3}", other) for other in column.texts)
    if contradicted or has_bare or mark == delimiter:
        raise TableError(f"{doubt}. {remedy}")
    warnings.warn(f"{doubt}; it was read as decimals. {remedy}", stacklevel=5)
