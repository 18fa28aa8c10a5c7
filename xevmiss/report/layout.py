"""Small tables and the sentences under them, laid out as text or as HTML.

Every report is a list of `Section`s whose cells are already text. Names and units come from users'
files, so all text is made printable here, and is escaped before it goes into HTML.
"""

import html
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

LINE_WIDTH = 100
LONGEST_WORD = 20  # A page may break a longer word, such as a path, so that its table fits.
LONGEST_LABEL = 24  # A page keeps a shorter label whole, or a date would break at its hyphens.
Row = Sequence[str]


@dataclass(frozen=True)
class Section:
    """A table and the sentences under it.

    A table with a header holds numbers, which are set flush right. One without holds words.
    """

    header: Row = ()
    rows: Sequence[Row] = ()
    notes: Sequence[str] = ()
    n_labels: int = 1  # How many of the first columns name the row
    n_remarks: int = 0  # How many of the last columns hold words, which a page sets flush left


@dataclass(frozen=True, repr=False)
class Summary:
    """The report of a fit. It prints as text, and shows as HTML in a notebook."""

    title: str
    sections: Sequence[Section]

    def __repr__(self) -> str:
        return as_text(self)

    def __contains__(self, text: str) -> bool:
        return text in as_text(self)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self.title)}</h4>", *map(as_html, self.sections)]
        return "\n".join(["<div>", *parts, "</div>"])


# Numbers


def format_estimate(value: float, error: float) -> str:
    """The value, to the decimal place of its standard error's third digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return format_significant(value, 4)
    decimals = 2 - math.floor(math.log10(error))
    if decimals > 8 or abs(value) >= 1e9:
        digits = decimals + math.floor(math.log10(abs(value) or error))
        return f"{value:.{min(max(digits, 2), 6)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def format_significant(value: float, digits: int) -> str:
    """The value to so many significant digits, with no exponent if it is of everyday size."""
    if math.isnan(value):
        return "-"
    text = f"{value:z.{digits}g}"
    return f"{float(text):.0f}" if 10**digits <= abs(float(text)) < 1e9 else text


# As text


def as_text(summary: Summary, reword: Callable[[str], str] = str) -> str:
    """The summary for a terminal.

    The remedies in the notes spell options as Python does. The command passes `reword`, which
    turns them into its flags.
    """
    parts = ["\n".join(_text_lines(section, reword)) for section in summary.sections]
    return "\n\n".join(filter(None, [_printable(summary.title), *parts]))


def _text_lines(section: Section, reword: Callable[[str], str]) -> Iterator[str]:
    table = [section.header, *section.rows] if section.header else section.rows
    rows = [[_printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    n_left = section.n_labels if section.header else len(widths)
    for row in rows:
        cells = [
            cell.ljust(widths[k]) if k < n_left else cell.rjust(widths[k])
            for k, cell in enumerate(row)
        ]
        line = "  ".join(cells).rstrip()
        yield line if section.header else _wrap(line, indent=widths[0] + 2)
    for note in section.notes:
        yield _wrap(_printable(reword(note)), indent=2)


def _wrap(text: str, indent: int) -> str:
    return textwrap.fill(text, LINE_WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _printable(text: str) -> str:
    """Spell out control characters, so that a name in a user's file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


# As HTML


def as_html(section: Section) -> str:
    parts = []
    if section.rows:
        head = ""
        if section.header:
            head = f"<thead>{_html_row(section, section.header, 'th')}</thead>"
        body = "\n".join(_html_row(section, row, "td") for row in section.rows)
        parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
    parts += [f"<p>{escape(note)}</p>" for note in section.notes]
    return "\n".join(parts)


def escape(text: str) -> str:
    return html.escape(_printable(text))


def _html_row(section: Section, row: Row, tag: str) -> str:
    cells = []
    for k, cell in enumerate(row):
        is_label = k < section.n_labels
        # A notebook and our own page both set cells flush right, so only words need a style.
        is_words = is_label or not section.header or k >= len(row) - section.n_remarks
        attributes = ' style="text-align: left"' if is_words else ""
        if any(len(word) > LONGEST_WORD for word in cell.split()):
            attributes += ' class="long"'
        elif is_label and len(cell) <= LONGEST_LABEL:
            attributes += ' class="whole"'
        own_tag = "th" if is_label else tag
        cells.append(f"<{own_tag}{attributes}>{escape(cell)}</{own_tag}>")
    return f"<tr>{''.join(cells)}</tr>"
