"""Figures as images of bounded size. In an image, users' text can only be text."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from xevmiss.report.page.markup import Picture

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
