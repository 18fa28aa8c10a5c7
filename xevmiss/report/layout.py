"""A report made of small tables, laid out as text or as HTML."""

import html
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

WIDTH = 100
Row = Sequence[str]


@dataclass(frozen=True)
class Section:
    """A table and the sentences under it. A table with a header has numbers, set flush right."""

    header: Row = ()
    rows: Sequence[Row] = ()
    notes: Sequence[str] = ()
    n_labels: int = 1  # The first columns, which name the row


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
        parts = [f"<h4>{escaped(self.title)}</h4>", *map(as_html, self.sections)]
        return "\n".join(["<div>", *parts, "</div>"])


def as_text(summary: Summary, reword: Callable[[str], str] = str) -> str:
    """`reword` is applied to the notes, whose remedies name options as Python spells them."""
    parts = ["\n".join(_text_lines(section, reword)) for section in summary.sections]
    return "\n\n".join(filter(None, [_printable(summary.title), *parts]))


def number(value: float, error: float) -> str:
    """The value, to the decimal place of its standard error's third digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return rounded(value, 4)
    decimals = 2 - math.floor(math.log10(error))
    if decimals > 8 or abs(value) >= 1e9:
        digits = decimals + math.floor(math.log10(abs(value) or error))
        return f"{value:.{min(max(digits, 2), 6)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def rounded(value: float, digits: int) -> str:
    """To so many significant digits, with no exponent for a number of everyday size."""
    if math.isnan(value):
        return "-"
    text = f"{value:z.{digits}g}"
    return f"{float(text):.0f}" if 10**digits <= abs(float(text)) < 1e9 else text


def escaped(text: str) -> str:
    return html.escape(_printable(text))


def _printable(text: str) -> str:
    """Names come from users' files, and must not be able to steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _text_lines(section: Section, reword: Callable[[str], str]) -> Iterator[str]:
    table = [section.header, *section.rows] if section.header else section.rows
    rows = [[_printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    n_left = section.n_labels if section.header else len(widths)
    for row in rows:
        pads = [str.ljust if k < n_left else str.rjust for k in range(len(row))]
        line = "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
        yield line if section.header else _wrapped(line, widths[0] + 2)
    for note in section.notes:
        yield _wrapped(_printable(reword(note)), 2)


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def as_html(section: Section) -> str:
    parts = []
    if section.rows:
        head = (
            f"<thead>{_html_row(section, section.header, 'th')}</thead>" if section.header else ""
        )
        rows = "\n".join(_html_row(section, row, "td") for row in section.rows)
        parts.append(f"<table>{head}<tbody>{rows}</tbody></table>")
    return "\n".join([*parts, *(f"<p>{escaped(note)}</p>" for note in section.notes)])


def _html_row(section: Section, row: Row, tag: str) -> str:
    """A notebook sets cells flush right, as the page does."""
    left, n = ' style="text-align: left"', section.n_labels
    labels = "".join(f"<th{left}>{escaped(cell)}</th>" for cell in row[:n])
    style = "" if section.header else left
    return f"<tr>{labels}{''.join(f'<{tag}{style}>{escaped(c)}</{tag}>' for c in row[n:])}</tr>"
