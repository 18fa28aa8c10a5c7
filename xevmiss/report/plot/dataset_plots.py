"""All the plots of a Dataset: signatures and docstrings, which only forward."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr
from matplotlib.colors import Colormap, Normalize

from xevmiss.inference.questions import AS_FITTED, Fitted, IntervalMethod, Periods
from xevmiss.model.formats import require_fit
from xevmiss.model.model_options import Climate
from xevmiss.report.plot import gap_risk_plot, idf_plot, maps
from xevmiss.report.plot.canvas import Drawn, Inches, OnAxes
from xevmiss.report.plot.colour_scale import Extend
from xevmiss.report.plot.idf_plot import Shown
from xevmiss.report.plot.point_plots import PointPlots
from xevmiss.report.plot.record_plots import RecordPlots


class DatasetPlots(PointPlots, RecordPlots):
    """Plots of a fit or a raw record, as ``ds.evmiss.plot``.

    `ax` holds one Axes for each panel. Every plot takes these keywords too, and refuses any other:

    - The point, as for :meth:`~xevmiss.accessor.DatasetAccessor.diagnostics`: ``lat=49.6, lon=6.1``
      or ``station=["Amos", "Caen"]``. Each point gets a row of panels. ``row="station"`` or
      ``col="station"`` takes every label of a dimension.
    - xarray's: `figsize`, `size`, `aspect`, `col_wrap`, `subplot_kws`, `sharex`, `sharey`, `xlim`,
      `xticks`, `xscale`, `xincrease`, the same for y, `add_legend` and `add_labels`; and `title`.
    - matplotlib's properties of the main line, mesh or dots, such as `color` and `alpha`.

    A keyword that names a coordinate of the cells always chooses a point.
    """

    def map(
        self,
        result: Hashable | xr.DataArray | xr.Dataset = "return_level",
        *,
        return_period: Periods | None = None,
        at: Climate | None = None,
        stipple: xr.Dataset | xr.DataArray | None = None,
        marks: bool | None = None,
        row: Hashable | None = None,
        col: Hashable | None = None,
        cmap: str | Colormap | None = None,
        norm: Normalize | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        center: float | bool | None = None,
        robust: bool | None = None,
        levels: int | Sequence[float] | None = None,
        extend: Extend | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """A result on a grid or a station network, with failed and cautioned cells marked.

        Parameters
        ----------
        result
            The name of a variable of the fit, any DataArray on its cells, or the Dataset that
            `return_level`, `return_period`, `probability_ratio` or a test gave.
        return_period, at
            Any period, and any covariates, for a level. By default, the fit's longest and its own.
        stipple
            The Dataset that `goodness_of_fit` or `trend_test` gave, or a boolean DataArray.
        marks
            False leaves out the marks of failures and cautions.
        row, col
            A dimension to spread over panels that share their colours, such as "return_period".
        cmap, norm, vmin, vmax, center, robust, levels, extend
            As in xarray. By default, `xi`, slopes and changes are centred on 0; periods, ratios and
            levels that span a hundredfold are on a log scale; and outliers that would squeeze the
            rest go beyond the ends of the colour bar.
        ax
            Plain or from cartopy.
        keywords
            A label along any other dimension, as in ``model="a"``; the look; and xarray's `colors`,
            `add_colorbar`, `cbar_ax`, `cbar_kwargs`, `transform`, `x` and `y`.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, with `row` or `col`.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xevmiss
        >>> values = np.random.default_rng(0).gumbel(30, 5, (60, 2, 3))
        >>> coords = {"year": np.arange(1961, 2021), "lat": [49.0, 50.0], "lon": [5.0, 6.0, 7.0]}
        >>> fit = xevmiss.from_blocks(xr.DataArray(values, coords), dim="year").evmiss.fit()
        >>> axes = fit.evmiss.plot.map(return_period=[20, 200], col="return_period", levels=7)
        >>> [ax.get_title() for ax in axes]
        ['20-year level', '200-year level']
        """
        keywords |= {"cmap": cmap, "norm": norm, "vmin": vmin, "vmax": vmax, "center": center}
        keywords |= {"robust": robust, "levels": levels, "extend": extend, "marks": marks}
        keywords |= {"return_period": return_period, "row": row, "col": col}
        keywords |= {"ax": ax, "figsize": figsize}
        return maps.map_of(require_fit(self._data), result, stipple, at, keywords)

    def idf(
        self,
        show: Shown = "intensity",
        *,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        interval: IntervalMethod | Fitted = AS_FITTED,
        confidence: float | Fitted = AS_FITTED,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """Intensity-duration-frequency curves on log scales, from a fit to a list of windows.

        Parameters
        ----------
        show
            The total over its duration, or the total itself.
        return_periods
            A curve for each; by default, the fit's. The longest gets its band.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points. Durations are in hours.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xevmiss
        >>> time = xr.date_range("1991-01-01", "2020-12-31")
        >>> depths = np.random.default_rng(0).gamma(0.5, 8, len(time))
        >>> rain = xr.DataArray(depths, {"time": time}, attrs={"units": "mm"})
        >>> fit = rain.evmiss.fit(window=["1D", "2D", "5D"], statistic="sum")
        >>> fit.evmiss.plot.idf(return_periods=[2, 10, 100]).get_ylabel()
        'intensity [mm/h]'
        """
        band = {"interval": interval, "confidence": confidence}
        keywords |= {"ax": ax, "figsize": figsize}
        return idf_plot.idf(require_fit(self._data), show, return_periods, at, band, keywords)

    def gap_risk(
        self,
        risks: Sequence[float] | None = None,
        *,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        interval: IntervalMethod | Fitted = AS_FITTED,
        confidence: float | Fitted = AS_FITTED,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The return level against `gap_risk`: how much it matters if the gauge fails in storms.

        The blocks are fitted again at each value, with the rest of the fit's own model.

        Parameters
        ----------
        risks
            The values of `gap_risk`. By default, from a quarter to 16.
        return_periods
            A line for each; by default, the fit's longest. The longest gets its band.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> maxima = np.random.default_rng(0).gumbel(30, 5, 60)
        >>> fit = xevmiss.from_blocks(maxima, np.tile([365, 300, 200], 20), 365).evmiss.fit()
        >>> levels = fit.evmiss.plot.gap_risk([1, 2, 4]).lines[0].get_ydata()
        >>> bool(levels[0] < levels[1] < levels[2])
        True
        """
        fit, band = require_fit(self._data), {"interval": interval, "confidence": confidence}
        keywords |= {"ax": ax, "figsize": figsize}
        return gap_risk_plot.gap_risk(fit, risks, return_periods, at, band, keywords)
