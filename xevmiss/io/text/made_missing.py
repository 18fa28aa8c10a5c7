"""The gaps that the caller's options and the file's titles ask for, and an account of all."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from xevmiss.io.text.cell_texts import code_gap, gap, is_expected, is_gap, plain_number
from xevmiss.io.text.errors import TableError, listed, option, quoted
from xevmiss.io.text.numbers import Floats
from xevmiss.io.text.table import Column, Mask, Table
from xevmiss.io.text.table_options import Code

EXCLUDED = gap("on rows that where= leaves out", expected=True)
# Only the usual codes, since a title may as well count the missing values.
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


def declare_codes(table: Table, titles: Sequence[str]) -> None:
    """Take up the missing codes that the lines above the table declare."""
    for line in titles:
        if not re.search(r"(?i)\b(number|count|total) of\b", line):
            for text in [text for pattern in _DECLARATIONS for text in pattern.findall(line)]:
                code = plain_number(text)
                table.missing_codes[code] = code_gap(code, expected=code <= -99)
                table.decimal = table.decimal or ("." if "." in text else None)


def use_codes(table: Table, codes: Sequence[Code]) -> list[str]:
    """Take up the caller's codes that are numbers, and return those that are text."""
    texts = []
    for code in codes:
        number = plain_number(code) if isinstance(code, str) else code
        if not np.isnan(number):
            table.missing_codes[number] = code_gap(number, expected=True)
        elif isinstance(code, str):
            texts.append(code)
    return texts


def without_texts(column: Column, texts: Sequence[str], *, expected: bool = False) -> Column:
    if not texts or set(texts).isdisjoint(column.texts):
        return column
    return column.rewritten(lambda t: code_gap(t, expected=expected) if t in texts else t)


def rows_where(table: Table, conditions: Mapping[str, Sequence[Code]]) -> Mask:
    kept = np.ones(len(table.lines), bool)
    for name, values in conditions.items():
        columns = table.matching(name) or [table.find(name, "where")]
        numbers = [plain_number(value) if isinstance(value, str) else value for value in values]
        for column in columns:
            has_text = column.among(*(value for value in values if isinstance(value, str)))
            kept &= has_text | np.isin(column.each(plain_number, float), numbers)
        if not kept.any():
            raise TableError(
                f"{option('where')} keeps no row. Under {quoted(column.name)} there are "
                f"{listed(column.texts, 12)}. Give values that occur, and occur together."
            )
    return kept


class Account:
    """How many values of each column were made gaps, and why."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.counts: dict[str, Counter[str]] = {}  # by gap, then by column

    def masked(self, column: Column, values: Floats) -> Floats:
        """A column's values without the missing codes, once its gaps are counted."""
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

    def line(self) -> str:
        if not self.counts:
            return ""
        totals = Counter({reason: counts.total() for reason, counts in self.counts.items()})
        reasons = [f"{count:,} {reason[1:]}" for reason, count in totals.most_common(8)]
        if rest := sum(count for _, count in totals.most_common()[8:]):
            reasons.append(f"{rest:,} for other reasons")
        names = dict.fromkeys(name for counts in self.counts.values() for name in counts)
        return f"Values of {listed(names, 4)} were made gaps: {'; '.join(reasons)}."
