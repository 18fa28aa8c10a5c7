"""A map's colours: a scale that suits the result, changed by xarray's own keywords."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure

Extend: TypeAlias = Literal["neither", "min", "max", "both"]
KEYWORDS = ("cmap", "norm", "vmin", "vmax", "center", "robust", "extend", "levels", "colors")
SIGNED = ("xi", "intensity_change")  # and every slope
LOGARITHMIC = ("period", "predictive_period", "reference_period", "ratio")
BULK = (2, 98)  # The percentiles that robust=True keeps
SQUEEZED = 0.25  # Outliers that leave the bulk less of the scale than this go beyond its ends.
WIDE_RANGE = 100  # Levels whose bulk spans such a factor, as rivers' do, get a log scale.


class Scale(NamedTuple):
    cmap: Colormap
    norm: Normalize
    extend: Extend

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Give infinities, and zeros on a log scale, the end colours: a blank looks missing."""
        is_low = values <= (0 if isinstance(self.norm, LogNorm) else -np.inf)
        ends: list[Any] = [self.norm.vmin, self.norm.vmax]
        return np.ma.masked_invalid(np.select([is_low, values == np.inf], ends, values))


def scale_of(name: str, values: np.ndarray, given: Mapping[str, Any]) -> Scale:
    finite = values[np.isfinite(values)]
    options = _with_defaults(name.removesuffix("_lower").removesuffix("_upper"), finite, given)
    if isinstance(options.get("norm"), LogNorm):
        finite = finite[finite > 0]
    # xarray works out its colours only as it draws, so it draws a strip that is thrown away.
    strip = xr.DataArray(np.tile(finite if finite.size else [1.0], (1, 1)))
    image: Any = strip.plot.imshow(ax=Figure().add_subplot(), add_labels=False, **options)
    norm = image.norm
    beyond = int((values < norm.vmin).any()) + 2 * int((values > norm.vmax).any())
    extend = given.get("extend", ("neither", "min", "max", "both")[beyond])
    return Scale(image.cmap, norm, image.colorbar.extend if "levels" in given else extend)


def _with_defaults(name: str, finite: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
    usual: dict[str, Any] = {"center": False}
    if "norm" in given or not finite.size:
        return usual | dict(given)
    low, high = np.percentile(finite, BULK)
    is_free = not given.keys() & {"vmin", "vmax", "levels", "center"}
    is_wide = "level" in name or name in ("mu", "sigma")
    is_wide = is_wide and is_free and 0 < WIDE_RANGE * low < high
    is_logarithmic = name in LOGARITHMIC and not given.keys() & {"levels", "center"}
    if (is_wide or is_logarithmic) and (finite > 0).any() and given.get("vmin", 1) > 0:
        usual |= {"norm": LogNorm(), "robust": is_wide}
    elif name not in ("status", "cautions") and not given.keys() & {"vmin", "vmax"}:
        usual["robust"] = bool(0 < high - low < SQUEEZED * np.ptp(finite))
    if name in SIGNED or ("_slope_" in name and not name.endswith("_se")):
        usual |= {} if "colors" in given else {"cmap": "RdBu_r"}
        usual |= {} if given.keys() & {"vmin", "vmax"} else {"center": 0}
    return usual | dict(given)
