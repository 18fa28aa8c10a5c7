"""Turn the parts of a page into one self-contained HTML file.

Names and units come from users' files, so all text is escaped here, and the browser is told to load
nothing from elsewhere. Figures are embedded as bitmaps and not as SVG: a bitmap's size can be
bounded, and the text in it can only be text.
"""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from xevmiss.core.progress import Stage
from xevmiss.io.save import check_output, replacing
from xevmiss.report.layout import LONGEST_LABEL, Section, as_html, escape

DOTS_PER_INCH = 140
BROWSER_PIXELS_PER_INCH = 96
MOST_IMAGE_BYTES = 250_000
HALF_INCHES = (4.6, 3.5)  # Figures no wider than this stand side by side.
SUFFIXES = (".html", ".htm")
# A table with a row of more characters than these gets smaller type, so that it fits on paper.
TYPE_SIZES = {"widest": 115, "wide": 90}
SHORT_TABLE = 16  # A table with no more rows than this is printed on one page.
SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 54rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; line-height: 1.2; }
h2 { font-size: 1.25em; margin-top: 1.6em; border-bottom: 2px solid #0072B2; }
h3 { font-size: 1.05em; margin-top: 1.3em; }
nav a { color: #005a8c; margin-right: 1em; white-space: nowrap; }
.table { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.6em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.6em; text-align: right; vertical-align: top; overflow-wrap: break-word;
         border-bottom: 1px solid #ddd; }
.long { overflow-wrap: anywhere; }
tbody .whole { white-space: nowrap; }
thead th { border-bottom: 1px solid #222; vertical-align: bottom; }
tbody th { font-weight: 500; }
.wide table, .tall table { font-size: 0.87em; }
.widest table { font-size: 0.75em; }
table + p, table + p ~ p, figcaption { font-size: 0.9em; color: #555; margin: 0.3em 0; }
figure { margin: 1em 0; }
.half { display: inline-block; width: 47%; margin: 0.5em 2% 0.5em 0; vertical-align: top; }
.item { margin: 0.2em 0 0.2em 2em; display: list-item; }
img { max-width: 100%; height: auto; }
pre { background: #f4f4f4; padding: 0.7em; white-space: pre-wrap; }
.answer, .alert { border-left: 4px solid #0072B2; background: #eaf3f9; padding: 0.6em 0.8em;
                  print-color-adjust: exact; }
.answer { font-size: 1.12em; }
.alert { border-color: #D55E00; background: #fdf3ec; }
@page { margin: 16mm;
        @bottom-right { content: counter(page) " of " counter(pages); font: 8pt sans-serif; } }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  nav { display: none; }
  .table { overflow-x: visible; }
  th, td { padding: 0.15em 0.55em; }
  img { max-height: 82mm; object-fit: contain; object-position: left; }
  h2, h3, h2 + p:has(+ figure), p:has(+ .table > table, + pre) { break-after: avoid; }
  figure, tr, pre, p, .short { break-inside: avoid; }
}
"""


class PageImage(NamedTuple):
    content: bytes
    format: str
    width: int  # On the page, in pixels
    caption: str
    is_half: bool


class TextElement(NamedTuple):
    tag: str
    text: str
    css_class: str = ""


PagePart: TypeAlias = Section | PageImage | TextElement | str  # A string is a paragraph.


def heading(text: str) -> TextElement:
    return TextElement("h3", text)


def alert(text: str) -> TextElement:
    return TextElement("p", text, "alert")


def answer(text: str) -> TextElement:
    """The sentences that a page opens with."""
    return TextElement("p", text, "answer")


def check_page(path: str | os.PathLike[str], title: object) -> Path:
    """Check the user's arguments, before the long work of a page."""
    if title is not None and not (isinstance(title, str) and title.strip()):
        raise ValueError(f"title must be some text, not {title!r}.")
    target = Path(path).expanduser()
    check_output(target, SUFFIXES, overwrite=True)
    return target


def write_page(
    target: Path, title: str, head: Iterable[PagePart], chapters: Mapping[str, Iterable[PagePart]]
) -> Path:
    """Write the page, in place of any earlier one. A chapter with no parts is left out."""
    with Stage(total=len(chapters)) as progress:
        listed = {name: list(parts) for name, parts in progress.count(chapters.items())}
    page = render_page(title, head, {name: parts for name, parts in listed.items() if parts})
    with replacing(target) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return target


def render_page(
    title: str, head: Iterable[PagePart], chapters: Mapping[str, Sequence[PagePart]]
) -> str:
    links = [f'<a href="#part-{k}">{escape(name)}</a>' for k, name in enumerate(chapters, 1)]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{SECURITY_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        *map(_render_part, head),
        f"<nav>{' '.join(links)}</nav>",
    ]
    for k, (name, parts) in enumerate(chapters.items(), 1):
        lines += [f'<h2 id="part-{k}">{escape(name)}</h2>', *map(_render_part, parts)]
    return "\n".join([*lines, "</body>\n</html>\n"])


def _render_part(part: PagePart) -> str:
    if isinstance(part, str):
        return f"<p>{escape(part)}</p>"
    if isinstance(part, Section):
        classes = ["table", "short" if len(part.rows) <= SHORT_TABLE else "tall"]
        if part.header and part.rows:
            width = _least_width(part)
            classes += [name for name, least in TYPE_SIZES.items() if width > least][:1]
        return f'<div class="{" ".join(classes)}">{as_html(part)}</div>'
    if isinstance(part, PageImage):
        source = f"data:image/{part.format};base64,{base64.b64encode(part.content).decode()}"
        caption = escape(part.caption)
        image = f'<img src="{source}" width="{part.width}" alt="{caption}">'
        kind = ' class="half"' if part.is_half else ""
        return f"<figure{kind}>{image}<figcaption>{caption}</figcaption></figure>"
    # `escape` would spell out a line break, and code needs its own.
    lines = part.text.split("\n") if part.tag == "pre" else [part.text]
    text = "\n".join(map(escape, lines))
    attribute = f' class="{part.css_class}"' if part.css_class else ""
    return f"<{part.tag}{attribute}>{text}</{part.tag}>"


def _least_width(table: Section) -> int:
    """In characters, if only the titles and the longest cells are broken."""
    return sum(
        2 + max(*map(len, title.split()), *(min(len(cell), LONGEST_LABEL) for cell in cells), 0)
        for title, *cells in zip(table.header, *table.rows, strict=True)
    )


def draw_image(
    caption: str, plot: Callable[..., Any], *values: object, **keywords: object
) -> PageImage | str:
    """What `plot` draws, or else a sentence that says why this fit has no such plot."""
    users_figures = set(plt.get_fignums())
    try:
        with plt.ioff(), warnings.catch_warnings():
            # matplotlib's font may lack the letters of a name. The page's own text has it too.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            axes = plot(*values, **keywords)
            return _compress_figure(np.ravel(axes)[0].figure, caption)
    except ValueError as error:
        return f"Not drawn: {error}"
    finally:
        for number in set(plt.get_fignums()) - users_figures:
            plt.close(number)


def _compress_figure(figure: Figure, caption: str) -> PageImage:
    """A PNG with a palette, which is a third of the size. A speckled map may need JPEG."""
    from PIL import Image, ImageOps

    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=DOTS_PER_INCH, facecolor="white")
    image = Image.open(drawn).convert("RGB")
    # A map keeps its aspect, and so leaves much of its figure blank.
    image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 4, "white")
    palette = image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    attempts = [(palette, "png", 100), *((image, "jpeg", quality) for quality in (85, 60, 30))]
    for source, kind, quality in attempts:
        content = io.BytesIO()
        source.save(content, kind, quality=quality)
        if content.tell() <= MOST_IMAGE_BYTES:
            break
    width = image.width * BROWSER_PIXELS_PER_INCH // DOTS_PER_INCH
    return PageImage(
        content.getvalue(), kind, width, caption, figure.get_figwidth() <= HALF_INCHES[0]
    )
