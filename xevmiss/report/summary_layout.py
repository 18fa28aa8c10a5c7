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
        parts = [part for section in self.sections for part in _html_parts(section)]
        return "\n".join(["<div>", f"<h4>{html.escape(self.title)}</h4>", *parts, "</div>"])


def as_text(summary: Summary, reword: Callable[[str], str] = str) -> str:
    """`reword` is applied to the notes, whose remedies name options as Python spells them."""
    parts = ["\n".join(_text_lines(section, reword)) for section in summary.sections]
    return "\n\n".join(filter(None, [_printable(summary.title), *parts]))


def number(value: float, error: float) -> str:
    """The value, to the decimal place of its standard error's third digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return "-" if math.isnan(value) else f"{value:.4g}"
    decimals = 2 - math.floor(math.log10(error))
    if decimals > 8 or abs(value) >= 1e9:
        digits = decimals + math.floor(math.log10(abs(value) or error))
        return f"{value:.{min(max(digits, 2), 6)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def _printable(text: str) -> str:
    """Names come from users' files, and must not be able to steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _text_lines(section: Section, reword: Callable[[str], str]) -> Iterator[str]:
    table = [section.header, *section.rows] if section.header else section.rows
    rows = [[_printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = str.rjust if section.header else str.ljust
    for first, *rest in rows:
        yield "  ".join([first.ljust(widths[0]), *map(pad, rest, widths[1:])]).rstrip()
    for note in section.notes:
        text = _printable(reword(note))
        yield textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _html_parts(section: Section) -> Iterator[str]:
    align = "right" if section.header else "left"
    if section.rows:
        yield "<table>"
        if section.header:
            yield f"<thead>{_html_row(section.header, 'th', align)}</thead>"
        yield f"<tbody>{''.join(_html_row(row, 'td', align) for row in section.rows)}</tbody>"
        yield "</table>"
    for note in section.notes:
        yield f"<p>{html.escape(note)}</p>"


def _html_row(row: Row, tag: str, align: str) -> str:
    first, *rest = map(html.escape, row)
    cells = "".join(f'<{tag} style="text-align: {align}">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="text-align: left">{first}</th>{cells}</tr>'
