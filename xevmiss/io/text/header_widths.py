"""Which cell each name belongs to, where a header is shorter than its rows."""

from collections.abc import Callable
from itertools import pairwise

from xevmiss.io.text.cell_texts import is_missing, is_number
from xevmiss.io.text.errors import option, quoted
from xevmiss.io.text.headers import hints_at_time


def is_spaced(separator: str) -> bool:
    return separator == " " or "space" in separator


def lacks_date_name(header: list[str], width: int, position: int, separator: str) -> bool:
    """Whether the header could start at the second column, as R writes it.

    With commas, a header that is one name short means decimal commas more often.
    """
    is_one_short = len(header) == width - 1 and all(header)
    return is_one_short and position == 0 and separator not in (",", "")


def names_for_cells(
    header: list[str],
    records: list[list[str]],
    position: int,
    separator: str,
    is_time_name: Callable[[str], bool],
) -> tuple[list[str], str | None]:
    """A name or a blank for each column, and what is in doubt."""
    names = [" ".join(name.split()) for name in header]
    if names[0] == "#" and len(names) > len(records[0]):
        return names[1:], None
    if names[0].startswith("#") and (is_time_name(names[0]) or names[0].startswith("# ")):
        names[0] = names[0].lstrip("# ")
    columns = list(zip(*records, strict=False))
    width = max(index + 1 for index, cells in enumerate(columns) if any(cells))
    if width <= len(names):
        return names, None
    if position == 1 and width == len(names) + 1 and is_time_name(names[0]) and separator != ",":
        return ["", *names], None  # R's row numbers
    date_name = names[position] if position < len(names) else ""
    if is_time_name(date_name) or hints_at_time(date_name):
        is_split = is_spaced(separator) or (
            separator == "," and _splits_numbers(columns, len(names))
        )
        return names + [""] * (0 if is_split else width - len(names)), None
    if not lacks_date_name(names, width, position, separator):
        return names, None
    if width > 2 and _holds_flags(columns[width - 1]) and not _holds_flags(columns[width - 2]):
        return names, (
            f"has {len(names)} names for {width} columns. If {quoted(names[0])} is that of the "
            f"dates, give {option('time_column', names[0])}. If not, add a name for them."
        )
    return ["", *names], None


def _splits_numbers(columns: list[tuple[str, ...]], named: int) -> bool:
    """Whether the extra cells could be the ends of numbers that hold commas."""
    if not any(map(is_number, columns[named])):
        return False
    has_points = any("." in text and is_number(text) for cells in columns[:named] for text in cells)
    could_be_thousands = any(
        all(len(text.partition(".")[0]) == 3 and text[0].isdigit() for text in after)
        and all(text.lstrip("-").isdigit() and len(text) <= 4 for text in before)
        for before, after in pairwise(columns)
    )
    return could_be_thousands or not has_points


def _holds_flags(cells: tuple[str, ...]) -> bool:
    filled = [text for text in cells if not is_missing(text)]
    return all(len(text) == 1 for text in filled) or not any(map(is_number, filled))
