"""A page as HTML. All text is escaped here, and the browser is told to load nothing else."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from xevmiss.report.layout import Section, as_html, escaped

# MERGED: A page as HTML. All text is escaped here, and the browser is told to load nothing else.


POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
WIDE_ROW = 65  # characters
SHORT_TABLE = 16  # rows, which are printed on one page
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.55em; line-height: 1.25; }
h2 { font-size: 1.25em; margin-top: 1.8em; border-bottom: 2px solid #0072B2; }
h3 { font-size: 1.05em; margin-top: 1.4em; }
nav a { color: #005a8c; margin-right: 1em; white-space: nowrap; }
.table { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.6em; text-align: right; vertical-align: top; overflow-wrap: break-word;
         border-bottom: 1px solid #ddd; }
thead th { border-bottom: 1px solid #222; vertical-align: bottom; }
.wide { font-size: 0.85em; }
tbody th { font-weight: 500; }
figure { margin: 1em 0; }
img { max-width: 100%; height: auto; }
figcaption { font-size: 0.9em; color: #555; }
pre { background: #f4f4f4; padding: 0.7em; white-space: pre-wrap; }
.alert { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.5em 0.8em; }
@page { margin: 16mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  nav { display: none; }
  .table { overflow-x: visible; }
  th, td { padding: 0.15em 0.4em; }
  img { max-height: 102mm; object-fit: contain; object-position: left; }
  h2, h3 { break-after: avoid; }
  figure, tr, pre, .short { break-inside: avoid; }
}
"""


class Picture(NamedTuple):
    content: bytes
    format: str
    width: int  # on the page, in pixels
    caption: str


class Marked(NamedTuple):
    """Lines of text in an element of their own."""

    tag: str
    text: str
    style: str = ""


Part: TypeAlias = Section | Picture | Marked | str


def heading(text: str) -> Marked:
    return Marked("h3", text)


def alert(text: str) -> Marked:
    return Marked("p", text, "alert")


def document(title: str, head: Iterable[Part], chapters: Mapping[str, Sequence[Part]]) -> str:
    links = [f'<a href="#part-{k}">{escaped(name)}</a>' for k, name in enumerate(chapters, 1)]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escaped(title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>",
        f"<h1>{escaped(title)}</h1>\n<nav>{' '.join(links)}</nav>",
        *map(_html, head),
    ]
    for k, (name, parts) in enumerate(chapters.items(), 1):
        lines += [f'<h2 id="part-{k}">{escaped(name)}</h2>', *map(_html, parts)]
    return "\n".join([*lines, "</body>\n</html>\n"])


def _html(part: Part) -> str:
    if isinstance(part, Section):
        is_wide = sum(map(len, part.rows[0] if part.header and part.rows else ())) > WIDE_ROW
        kinds = "table" + " short" * (len(part.rows) <= SHORT_TABLE) + " wide" * is_wide
        return f'<div class="{kinds}">{as_html(part)}</div>'
    if isinstance(part, Picture):
        source = f"data:image/{part.format};base64,{base64.b64encode(part.content).decode()}"
        caption = escaped(part.caption)
        image = f'<img src="{source}" width="{part.width}" alt="{caption}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    tag, text, style = Marked("p", part) if isinstance(part, str) else part
    lines = map(escaped, text.split("\n") if tag == "pre" else [text])
    return f"<{tag}{style and f' class={style}'}>" + "\n".join(lines) + f"</{tag}>"


# MERGED: Figures as images of bounded size. In an image, users' text can only be text.


DOTS_PER_INCH = 140
PIXELS_PER_INCH = 96  # of a browser
MOST_BYTES = 250_000


def picture(
    caption: str, plot: Callable[..., Any], *values: object, **keywords: object
) -> Picture | str:
    """What `plot` draws, or else its reason why this fit has no such plot."""
    earlier = set(plt.get_fignums())
    try:
        with plt.ioff(), warnings.catch_warnings():
            # The page names the place in its own text too, in the browser's fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            return _encoded(np.ravel(plot(*values, **keywords))[0].figure, caption)
    except ValueError as error:
        return f"Not drawn: {error}"
    finally:
        for number in set(plt.get_fignums()) - earlier:
            plt.close(number)


def _encoded(figure: Figure, caption: str) -> Picture:
    """With a palette, a plot takes a third of the room. A speckled map may need JPEG."""
    from PIL import Image

    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=DOTS_PER_INCH, facecolor="white")
    image = Image.open(drawn).convert("RGB")
    palette = image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    choices = [(palette, "png", 100), *((image, "jpeg", quality) for quality in (85, 60, 30))]
    for source, kind, quality in choices:
        content = io.BytesIO()
        source.save(content, kind, quality=quality)
        if content.tell() <= MOST_BYTES:
            break
    return Picture(
        content.getvalue(), kind, image.width * PIXELS_PER_INCH // DOTS_PER_INCH, caption
    )
