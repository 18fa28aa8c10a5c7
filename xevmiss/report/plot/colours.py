"""The colours of a map, and its colour bar.

A number gets a scale that suits it: centred, logarithmic, or safe from outliers. Statuses and
cautions are codes whose size means nothing, so they get a named colour each.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.collections import Collection
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from xevmiss.core.flags import CAUTIONS, NO_DATA, OK, STATUSES, CautionBits
from xevmiss.core.messages import warn
from xevmiss.report.plot import canvas

ColourBarEnds: TypeAlias = Literal["neither", "min", "max", "both"]

# These keywords mean what they do in xarray's own plots.
COLOUR_KEYWORDS = ("cmap", "norm", "vmin", "vmax", "center", "robust", "extend", "levels", "colors")
CENTRED_RESULTS = ("xi", "intensity_change")  # Every slope is centred on zero too.
LOGARITHMIC_RESULTS = (
    *("period", "reference_period", "ratio"),
    *("predictive_period", "predictive_reference_period", "predictive_ratio"),
)
BULK_PERCENTILES = (2, 98)  # The range that `robust=True` keeps
LEAST_BULK_SHARE = 0.25  # Outliers that leave the bulk less of the scale go beyond its ends.
RATIO_PERCENTILE = 90  # A few ratios near the fitted end of a tail are huge.
WIDE_RANGE = 100  # Levels whose bulk spans this factor, as those of rivers do, get a log scale.
MOST_MEANINGS = 7  # With more categories, the colour bar has room only for their names.
MEANING_LETTERS = 38  # The width of a line beside the colour bar


class ColourScale(NamedTuple):
    cmap: Colormap
    norm: Normalize
    extend: ColourBarEnds
    categories: Sequence[str] = ()  # The words for the values 0, 1 and so on


class Category(NamedTuple):
    name: str
    meaning: str
    cells: np.ndarray  # Whether each cell is in it


def is_slope(name: str) -> bool:
    return "_slope_" in name and not name.endswith("_se")


# Numbers


def colour_scale(name: str, values: np.ndarray, given: Mapping[str, Any]) -> ColourScale:
    """A scale that suits the result, changed by any of xarray's keywords that were given."""
    finite = values[np.isfinite(values)]
    base_name = name.removesuffix("_lower").removesuffix("_upper")
    options = _default_colours(base_name, finite, given) | dict(given)
    if isinstance(options.get("norm"), LogNorm):
        finite = finite[finite > 0]
    # xarray works out its colours only as it draws, so it draws a strip that is thrown away.
    strip = xr.DataArray(np.atleast_2d(finite if finite.size else [1.0]))
    image: Any = strip.plot.imshow(ax=Figure().add_subplot(), add_labels=False, **options)
    if "levels" in given:
        extend = image.colorbar.extend
    else:
        extend = given.get("extend", _ends_exceeded(values, image.norm))
    return ColourScale(image.cmap, image.norm, extend)


def _default_colours(name: str, finite: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for xarray that suit this result, and that do not clash with those given."""
    defaults: dict[str, Any] = {"center": False}
    if "norm" in given or not finite.size:
        return defaults
    low, high = np.percentile(finite, BULK_PERCENTILES)
    has_limits = "vmin" in given or "vmax" in given
    must_be_linear = "levels" in given or "center" in given
    has_data_units = "level" in name or name in ("mu", "sigma")
    is_wide = has_data_units and not has_limits and 0 < WIDE_RANGE * low < high
    suits_log = not must_be_linear and (is_wide or name in LOGARITHMIC_RESULTS)
    if suits_log and (finite > 0).any() and given.get("vmin", 1) > 0:
        defaults |= {"norm": LogNorm(), "robust": is_wide}
        if name.endswith("ratio") and not has_limits and not {"robust", "colors"} & set(given):
            # White is no change, and halving is as strong a colour as doubling.
            reach = np.exp(np.percentile(abs(np.log(finite[finite > 0])), RATIO_PERCENTILE))
            if reach > 1:
                defaults |= {"norm": LogNorm(1 / reach, reach), "cmap": "RdBu_r"}
    elif not has_limits:
        defaults["robust"] = bool(0 < high - low < LEAST_BULK_SHARE * np.ptp(finite))
    if name in CENTRED_RESULTS or is_slope(name):
        if "colors" not in given:
            defaults["cmap"] = "RdBu_r"
        if not has_limits:
            defaults["center"] = 0
    return defaults


def _ends_exceeded(values: np.ndarray, norm: Any) -> ColourBarEnds:
    is_below, is_above = (values < norm.vmin).any(), (values > norm.vmax).any()
    if is_below:
        return "both" if is_above else "min"
    return "max" if is_above else "neither"


# Categories


def find_categories(name: str, values: np.ndarray, status: np.ndarray) -> list[Category]:
    """The categories of flags, or of True and False, with the usual one first. Numbers have none.

    A cell may have several cautions. They are listed from the commonest to the rarest.
    """
    if values.dtype.kind == "b":
        has_data = status != NO_DATA
        return [Category("no", "", ~values & has_data), Category("yes", "", values & has_data)]
    if name == "status":
        return [
            Category(word, "" if flag.code == OK else flag.meaning, values == flag.code)
            for word, flag in STATUSES.items()
            if flag.code == OK or (values == flag.code).any()
        ]
    if name != "cautions":
        return []
    bits = np.nan_to_num(values).astype(CautionBits)
    found = [Category(n, f.meaning, bits & f.code != 0) for n, f in CAUTIONS.items()]
    found = sorted((each for each in found if each.cells.any()), key=lambda c: -c.cells.sum())
    return [Category("no caution", "", (values == 0) & (status == OK)), *found]


def number_categories(categories: Sequence[Category]) -> np.ndarray:
    """The position of each cell's category. Of several it is the last, so that rare ones show."""
    numbers = np.full(categories[0].cells.shape, np.nan)
    for k, category in enumerate(categories):
        numbers[category.cells] = k
    return numbers


def category_scale(categories: Sequence[Category], given: Mapping[str, Any]) -> ColourScale:
    """A pale colour for the usual category, and a strong one for each of the others."""
    unused = [name for name in given if name not in ("cmap", "colors")]
    warn(f"{name}= has no effect on a map of categories. Leave it out." for name in unused)
    count = len(categories)
    spare = matplotlib.colormaps["tab20b"](np.arange(20).reshape(5, 4).T.ravel())
    colours: Any = [canvas.PALE, *canvas.PALETTE, *spare]
    if "cmap" in given:
        colours = matplotlib.colormaps.get_cmap(given["cmap"])(np.linspace(0, 1, count))
    elif "colors" in given:
        colours = list(matplotlib.colors.to_rgba_array(given["colors"])) * count
    labels = []
    for name, meaning, cells in categories:
        lines = textwrap.wrap(meaning, MEANING_LETTERS) if count <= MOST_MEANINGS else []
        labels.append("\n".join([f"{name} ({cells.sum():,})", *lines]))
    cmap = ListedColormap(colours[:count])
    return ColourScale(cmap, Normalize(-0.5, count - 0.5), "neither", labels)


# The colour bar


def add_colour_bar(
    axes: np.ndarray, painted: Collection, scale: ColourScale, label: str, given: Mapping[str, Any]
) -> None:
    if not given.get("add_colorbar", True):
        if "cbar_ax" in given or "cbar_kwargs" in given:
            raise ValueError("cbar_ax and cbar_kwargs need a colour bar. Leave out add_colorbar.")
        return
    first = axes.flat[0]
    options: dict[str, Any] = {"extend": scale.extend}
    if "cbar_ax" in given:
        options["cax"] = given["cbar_ax"]
    else:
        options |= {"ax": first if axes.size == 1 else list(axes.flat), "shrink": 0.85}
    if scale.categories:
        options["ticks"] = range(len(scale.categories))
    options.update(given.get("cbar_kwargs", {}))
    label = options.pop("label", canvas.wrap_to_axes(label, first, vertical=True))
    bar = first.figure.colorbar(painted, **options)
    bar.set_label(label, parse_math=False)
    if scale.categories and "ticks" not in given.get("cbar_kwargs", {}):
        bar.set_ticklabels(scale.categories, fontsize="small")
        bar.minorticks_off()
