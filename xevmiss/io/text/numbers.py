"""Parse columns of text as numbers, and keep count of the values that are made gaps.

A column has one decimal mark. The danger is a text such as 1,234, which two readings put a factor
of a thousand apart: it is settled by the other values where it can be, and is otherwise refused or
warned of. A text that is neither a number nor a known word for missing is always an error.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from xevmiss.core.messages import warn
from xevmiss.io.options import Code
from xevmiss.io.text.cells import (
    NUMBER,
    SPACERS,
    TableError,
    as_units,
    code_gap,
    gap,
    is_expected,
    is_gap,
    is_missing,
    is_number,
    plain_number,
    quote,
    quote_all,
)
from xevmiss.io.text.packed import PackedTexts, starts_as_number
from xevmiss.io.text.table import Column, Mask, Table

Floats = NDArray[np.float64]

# For each decimal mark, how to respell a number so that float() reads it
_TO_PYTHON = {
    decimal: str.maketrans(decimal + "\N{MINUS SIGN}", ".-", thousands + SPACERS)
    for decimal, thousands in [(".", ","), (",", ".")]
}
_MAYBE_THOUSANDS = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")


def read_numbers(columns: Sequence[Column], table: Table) -> list[Floats]:
    """The values of each column.

    A column whose marks could all separate thousands, as in 1,234, is checked against the others.
    """
    found = [_NumberColumn(column) for column in columns]
    certain = {
        numbers.mark
        for numbers in found
        if not all(map(_MAYBE_THOUSANDS.fullmatch, numbers.texts_with_mark()))
    }
    for numbers in found:
        if numbers.mark not in (*certain, table.decimal) and any(numbers.texts_with_mark()):
            _check_ambiguous_mark(numbers, table.delimiter, contradicted=bool(certain))
    return [numbers.values() for numbers in found]


class _NumberColumn:
    """A column's texts that are not missing, and the one decimal mark that they use."""

    def __init__(self, column: Column) -> None:
        self.column = column
        texts = column.texts
        self.is_filled = starts_as_number(texts)
        for index in np.flatnonzero(~self.is_filled).tolist():
            self.is_filled[index] = not is_missing(texts[index])
        self.texts: Sequence[str]
        if isinstance(texts, PackedTexts):
            self.texts = PackedTexts(texts.characters[self.is_filled])
        else:
            self.texts = list(compress(texts, self.is_filled.tolist()))
        self.mark, self.floats = _parse_plain_numbers(self.texts)
        if self.floats is None:
            self.mark = _decimal_mark(column, self.texts)

    def texts_with_mark(self) -> Iterator[str]:
        has_mark = (text for text in self.texts if self.mark in text)
        return filter(NUMBER[self.mark].fullmatch, has_mark)

    def values(self) -> Floats:
        values = np.full(len(self.is_filled), np.nan)
        values[self.is_filled] = self._parse_singly() if self.floats is None else self.floats
        return values[self.column.codes]

    def _parse_singly(self) -> list[float]:
        is_valid = NUMBER[self.mark].fullmatch
        to_python = _TO_PYTHON[self.mark]
        for text in self.texts:
            if not is_valid(text):
                raise TableError(
                    f"{self.column.locate(text)}, which is not a number. {_remedy_for(text)}"
                )
        return [float(text.translate(to_python)) for text in self.texts]


def _parse_plain_numbers(texts: Sequence[str]) -> tuple[str, Floats | None]:
    """The decimal mark and the values, by a quick way that suits plain numbers.

    The values are None if a text holds anything but digits, signs, an exponent and that mark.
    """
    if isinstance(texts, PackedTexts):
        cells, rest = texts.array.tolist(), texts.characters.tobytes()
    else:
        cells, rest = texts, "".join(texts).encode()
    rest = rest.translate(None, b"0123456789+-eE\0")
    mark = "," if rest.startswith(b",") else "."
    if not rest.strip(mark.encode()):
        with suppress(ValueError):
            cells = cells if mark == "." else [text.replace(",", ".") for text in texts]
            return mark, np.fromiter(map(float, cells), np.float64, len(texts))
    return mark, None


def _decimal_mark(column: Column, texts: Sequence[str]) -> str:
    marked = {
        mark: [text for text in texts if mark in text and pattern.fullmatch(text)]
        for mark, pattern in NUMBER.items()
    }
    for mark, found in marked.items():
        if any("." in text and "," in text for text in found):  # 1,234.5 leaves no doubt
            return mark
    usual, rare = sorted(marked, key=lambda mark: -len(marked[mark]))
    if marked[rare]:
        raise TableError(
            f"{column.locate(marked[rare][0])}, where other lines have the likes of "
            f"{quote(marked[usual][0])}. Use one decimal mark, and no thousands separator."
        )
    return usual


def _check_ambiguous_mark(numbers: _NumberColumn, delimiter: str, *, contradicted: bool) -> None:
    """Stop or warn where a mark that always has three digits after it may separate thousands."""
    if numbers.mark == ("," if delimiter == ";" else ".") and not contradicted:
        return
    place = numbers.column.locate(next(numbers.texts_with_mark()))
    doubt = f"{place}, whose mark may separate decimals or thousands"
    remedy = "Save the numbers with four decimals and no thousands separator."
    # Values under 1,000 with no mark suggest thousands: three fixed decimals would mark them too.
    has_bare = any(re.fullmatch(r"\D?\d{1,3}", other) for other in numbers.texts)
    if contradicted or has_bare or numbers.mark == delimiter:
        raise TableError(f"{doubt}. {remedy}")
    warn([f"{doubt}; it was read as decimals. {remedy}"])


def _remedy_for(text: str) -> str:
    """What to do about a text that is no number. Never suggest a gap for a measured value."""
    if text.startswith((">", "≥")):
        return (
            "A gap in its place would hide an extreme. Write the best estimate or, in a table of "
            "block extremes, move the number to a column called block_lower."
        )
    if text.startswith(("<", "≤")) or text.lower() in ("t", "tr", "trace"):
        return "Write a number for it, such as 0 for a trace of rain."
    if any(map(str.isdigit, text)) and not text.startswith("#"):
        return "Leave only the number in that cell, or pick another column with variable=."
    return (
        f"If it means that nothing was measured, give missing_values={text[:60]!r}. "
        "Otherwise correct it, or pick another column with variable=."
    )


def holds_numbers(column: Column) -> bool:
    """Whether a column is meant as numbers, so that any other text in it is an error."""
    if any(is_number(text) or is_gap(text) for text in column.texts):
        return True
    filled = [text for text in column.texts if not is_missing(text)]
    return bool(filled) and all(map(_is_quantity, filled))


def _is_quantity(text: str) -> bool:
    """Whether a text is a number with its units, such as ``12 mm``."""
    parts = re.fullmatch(r"[-+]?[0-9][0-9.,]*(?![0-9.,])(.+)", text)
    return bool(parts and as_units(parts[1]))


# The gaps that the caller's options and the file's titles ask for


EXCLUDED = gap("on rows that where= leaves out", expected=True)
# A title can declare only the usual codes, since another number may be a count of missing values.
_CODE = (
    r"(?<![\w.-])(-9+(?:[.,][09]+)?|-1(?:[.,]0+)?|-[78]{3,}|-3276[78]|9{3,}(?:\.[09]+)?|99\.9+)"
    r"(?!\d|[.,]\d| ?%)"
)
_WORD = r"(?:missing|\bnull\b|no[ _-]?data|fill_?value|manquant|fehlwert|fehlend|ausente|faltante)"
_MEANS = r"(?:[=:]|(?:indicate|denote|mean|mark|represent)s|is|for)"
_DECLARATIONS = [
    re.compile(rf"{_WORD}[^\d\n]{{0,50}}?{_CODE}", re.IGNORECASE),
    re.compile(rf"{_CODE}['\"]? ?{_MEANS} ?(?:a )?['\"]?{_WORD}", re.IGNORECASE),
]


def add_declared_codes(table: Table, titles: Sequence[str]) -> None:
    """Add to the table the missing codes that the lines above it declare."""
    for line in titles:
        if not re.search(r"(?i)\b(number|count|total) of\b", line):
            for text in [text for pattern in _DECLARATIONS for text in pattern.findall(line)]:
                code = plain_number(text)
                table.missing_codes[code] = code_gap(code, expected=code <= -99)
                table.decimal = table.decimal or ("." if "." in text else None)


def add_caller_codes(table: Table, codes: Sequence[Code]) -> list[str]:
    """Add to the table the caller's missing codes that are numbers. Return the others."""
    texts = []
    for code in codes:
        number = plain_number(code) if isinstance(code, str) else code
        if not np.isnan(number):
            table.missing_codes[number] = code_gap(number, expected=True)
        elif isinstance(code, str):
            texts.append(code)
    return texts


def mask_texts(column: Column, texts: Sequence[str], *, expected: bool = False) -> Column:
    """Make gaps of the cells that hold one of these texts."""
    if not texts or set(texts).isdisjoint(column.texts):
        return column
    return column.map_texts(lambda t: code_gap(t, expected=expected) if t in texts else t)


def rows_where(table: Table, conditions: Mapping[str, Sequence[Code]]) -> Mask:
    """The rows that meet all the conditions of `where=`, compared as text or as numbers."""
    kept = np.ones(len(table.lines), bool)
    for name, values in conditions.items():
        columns = table.columns_named(name) or [table.find(name, "where")]
        numbers = [plain_number(value) if isinstance(value, str) else value for value in values]
        for column in columns:
            has_text = column.isin(*(value for value in values if isinstance(value, str)))
            kept &= has_text | np.isin(column.apply(plain_number, float), numbers)
        if not kept.any():
            raise TableError(
                f"where= keeps no row. Under {quote(column.name)} there are "
                f"{quote_all(column.texts, 12)}. Give values that occur, and occur together."
            )
    return kept


class GapTally:
    """How many values of each column were made gaps, and why."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.counts: dict[str, Counter[str]] = {}  # by gap text, then by column

    def mask_codes(self, column: Column, values: Floats) -> Floats:
        """Set a column's missing codes to NaN, in place, and count all of its gaps."""
        counts = np.bincount(column.codes)
        for code in np.unique(column.codes[np.isnan(values)]):
            if is_gap(column.texts[code]):
                self._add(column.texts[code], column, int(counts[code]))
        for number, reason in self.table.missing_codes.items():
            if count := np.count_nonzero(found := values == number):
                values[found] = np.nan
                self._add(reason, column, int(count))
        return values

    def _add(self, reason: str, column: Column, count: int) -> None:
        self.counts.setdefault(reason, Counter())[column.name] += count

    @property
    def is_expected(self) -> bool:
        return all(map(is_expected, self.counts))

    def sentence(self) -> str:
        if not self.counts:
            return ""
        totals = Counter({reason: counts.total() for reason, counts in self.counts.items()})
        reasons = [f"{count:,} {reason[1:]}" for reason, count in totals.most_common(8)]
        if rest := sum(count for _, count in totals.most_common()[8:]):
            reasons.append(f"{rest:,} for other reasons")
        names = dict.fromkeys(name for counts in self.counts.values() for name in counts)
        return f"Values of {quote_all(names, 4)} were made gaps: {'; '.join(reasons)}."
