"""What the text of one cell is: a number, a word for a missing value, or a gap made here."""

import math
import re

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "no data", "nodata"}
MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
# A gap holds its reason, after a code point that Unicode keeps for a program's own use.
_EXPECTED, _UNEXPECTED = _GAP_MARKS = "\ufdd0", "\ufdd1"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{SPACERS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?ai:inf|infinity))")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark


def gap(reason: str, *, expected: bool = False) -> str:
    """The text in place of a value that is not to be used. The reason follows a count.

    A gap is expected if the caller asked for it or the file declares it; others are warned of.
    """
    return (_EXPECTED if expected else _UNEXPECTED) + reason


def code_gap(code: float | str, *, expected: bool = False) -> str:
    shown = repr(code) if isinstance(code, str) else f"{code:.10g}"
    return gap(f"with the missing code {shown}", expected=expected)


def is_gap(text: str) -> bool:
    return text.startswith(_GAP_MARKS)


def is_expected(gap_text: str) -> bool:
    return gap_text.startswith(_EXPECTED)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING or text.startswith(_GAP_MARKS)


def is_number(text: str) -> bool:
    return bool(NUMBER["."].fullmatch(text) or NUMBER[","].fullmatch(text))


def plain_number(text: str) -> float:
    """The value of a flag or a code, which has no thousands separator; NaN for other text."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty, or only a rule such as ``-----``."""
    return not re.search(r"[^\s=+|#_-]", "".join(cells))


def count_digits(text: str) -> int:
    return sum(map(str.isdigit, text))
