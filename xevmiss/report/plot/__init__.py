"""The plots, as ``.evmiss.plot``. Each draws on `ax` or on a new figure, and returns its axes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xevmiss.model.formats import require_fit
from xevmiss.report.plot import block_plot as blocks
from xevmiss.report.plot import diagnostic_plots as diagnostics
from xevmiss.report.plot import gap_plot as gaps
from xevmiss.report.plot import influence_plot as influence
from xevmiss.report.plot import maps, overlays
from xevmiss.report.plot import profile_plot as profile

__all__ = ["DataArrayPlots", "DatasetPlots"]


class DataArrayPlots:
    """Plots of a raw record, as ``da.evmiss.plot``."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def gaps(self, *, ax: Any = None, **keywords: Any) -> Axes | np.ndarray:
        """The gaps and the largest events. See :meth:`DatasetPlots.gaps`."""
        return gaps.gaps(self._array, None, ax, keywords)


class DatasetPlots:
    """Plots of a fit or a raw record, as ``ds.evmiss.plot``.

    Points are chosen by keyword, as for :meth:`~xevmiss.accessor.DatasetAccessor.diagnostics`, and
    each gets a row of panels. `ax` holds one Axes for each panel. A plot of one panel returns its
    Axes, and any other an array of them.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def diagnostics(self, *, at: Any = None, ax: Any = None, **keywords: Any) -> Axes | np.ndarray:
        """The PP, QQ, return level and density plots of the adjusted extremes.

        The keywords are those of :meth:`~xevmiss.accessor.DatasetAccessor.diagnostics`.
        """
        return diagnostics.diagnostics(require_fit(self._dataset), at, ax, keywords)

    def return_level(
        self,
        *,
        compare: Any = None,
        label: str | None = None,
        at: Any = None,
        ax: Any = None,
        **keywords: Any,
    ) -> Axes | np.ndarray:
        """Return levels with their band, and the adjusted extremes.

        Parameters
        ----------
        compare
            Other fits to overlay: one, a list, or ``{label: fit}``. Drawing again on the same `ax`
            overlays too.
        label
            This fit's name in the legend. By default, its method and what else sets it apart.
        keywords
            Those of :meth:`~xevmiss.accessor.DatasetAccessor.diagnostics`.
        """
        return overlays.return_level(require_fit(self._dataset), compare, label, at, ax, keywords)

    def density(
        self,
        *,
        compare: Any = None,
        label: str | None = None,
        at: Any = None,
        ax: Any = None,
        **point: Any,
    ) -> Axes | np.ndarray:
        """The density of a complete block. The options are those of :meth:`return_level`."""
        return overlays.density(require_fit(self._dataset), compare, label, at, ax, point)

    def blocks(
        self,
        *,
        return_periods: Any = None,
        n_marked: int | None = None,
        ax: Any = None,
        **point: Any,
    ) -> Axes | np.ndarray:
        """Each block's extreme and count, with the return level. One Axes gets only the extremes.

        Parameters
        ----------
        return_periods
            Those of the levels, which move with any covariates. By default, the fit's longest.
        n_marked
            How many of the worst-observed blocks to mark. By default, those under half observed;
            failing any, up to three that are under 90% observed.
        """
        return blocks.blocks(require_fit(self._dataset), return_periods, n_marked, ax, point)

    def profile(
        self,
        parameter: str = "return_level",
        *,
        return_period: float | None = None,
        confidence: float | None = None,
        at: Any = None,
        ax: Any = None,
        **point: Any,
    ) -> Axes | np.ndarray:
        """The profile log-likelihood of a return level or a parameter, with its interval.

        By default, `return_period` is the fit's longest, and `confidence` is the fit's.
        """
        fit = require_fit(self._dataset)
        return profile.profile(fit, parameter, return_period, confidence, at, ax, point)

    def influence(
        self,
        *,
        return_periods: Any = None,
        n_marked: int | None = None,
        ax: Any = None,
        **point: Any,
    ) -> Axes | np.ndarray:
        """The influence curves of the parameters and of the levels, with the blocks on them.

        One Axes gets only the parameters. `n_marked` is as for :meth:`blocks`.
        """
        return influence.influence(require_fit(self._dataset), return_periods, n_marked, ax, point)

    def map(
        self,
        result: Hashable | xr.DataArray | xr.Dataset = "return_level",
        *,
        stipple: Any = None,
        ax: Axes | None = None,
        **keywords: Any,
    ) -> Axes:
        """A result on a grid or a station network, with failed and cautioned cells marked.

        Parameters
        ----------
        result
            The name of a variable of the fit, any DataArray on its cells, or the Dataset that
            `return_level`, `return_period`, `probability_ratio` or `goodness_of_fit` gave.
        stipple
            The Dataset that `goodness_of_fit` gave, or a boolean DataArray.
        ax
            Plain or from cartopy.
        keywords
            `cmap`, `norm`, `vmin`, `vmax` and `transform` go to matplotlib. The rest choose along
            other dimensions, as in ``return_period=50`` (by default, the longest).
        """
        return maps.map_of(require_fit(self._dataset), result, stipple, ax, keywords)

    def gaps(
        self, variable: Hashable | None = None, *, ax: Any = None, **keywords: Any
    ) -> Axes | np.ndarray:
        """For a raw record: its gaps and its largest events, by block and by day within the block.

        The keywords are the point, and the options of
        :meth:`~xevmiss.accessor.DatasetAccessor.blocks`.
        """
        return gaps.gaps(self._dataset, variable, ax, keywords)
