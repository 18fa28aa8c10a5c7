"""The methods of ``.evmiss.plot``."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import xarray as xr
from matplotlib.colors import Colormap, Normalize

from xevmiss.blocks.options import PEAK_CHOICES, BlockOptions, PeakOptions
from xevmiss.core.messages import warn
from xevmiss.core.options import declared, option_names
from xevmiss.inference.options import AS_FITTED, Fitted, IntervalMethod, IntervalQuestion, Periods
from xevmiss.model.options import Climate
from xevmiss.model.specification import require_fit
from xevmiss.report.plot import blocks, diagnostics, gaps, maps, return_levels
from xevmiss.report.plot.canvas import Drawn, Inches, OnAxes
from xevmiss.report.plot.maps import Extend
from xevmiss.report.plot.return_levels import Fits, Overlay, Shown
from xevmiss.report.plot.thresholds import mean_residual_life, threshold_stability

# MERGED: The plots of a fit at chosen points: signatures and docstrings, which only forward.


class PointPlots:
    _data: xr.Dataset | xr.DataArray

    def diagnostics(
        self,
        *,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        interval: IntervalMethod | Fitted = AS_FITTED,
        confidence: float | Fitted = AS_FITTED,
        n_bootstrap: int | Fitted = AS_FITTED,
        seed: int | Fitted = AS_FITTED,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The PP, QQ, return level and density plots of the adjusted extremes.

        The options are those of :meth:`return_level`. `xlim`, `yscale` and the like go to that
        panel alone.

        Returns
        -------
        numpy.ndarray
            The four Axes, or four for each point.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> [ax.get_title() for ax in fit.evmiss.plot.diagnostics(figsize=(8, 6))]
        ['PP plot', 'QQ plot', 'Return level plot', 'Density']
        """
        band = {"interval": interval, "confidence": confidence, "n_bootstrap": n_bootstrap}
        keywords |= {"ax": ax, "figsize": figsize}
        fit = require_fit(self._data)
        return diagnostics.diagnostics(fit, return_periods, at, band | {"seed": seed}, keywords)

    def return_level(
        self,
        *,
        compare: Fits | None = None,
        label: str | None = None,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        interval: IntervalMethod | Fitted = AS_FITTED,
        confidence: float | Fitted = AS_FITTED,
        n_bootstrap: int | Fitted = AS_FITTED,
        seed: int | Fitted = AS_FITTED,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """Return levels with their band, and the record. The posterior adds the predictive level.

        Parameters
        ----------
        compare
            Other fits to overlay: one, a list, or ``{label: fit}``. Drawing again on the same `ax`
            overlays too, and ``hue="station"`` overlays every label of a dimension.
        label
            This fit's name in the legend. By default, its method and what else sets it apart.
        return_periods
            Levels to mark and to give in the legend. The curve reaches the longest.
        at
            The covariates to which the blocks are adjusted. By default, the fit's.
        interval, confidence, n_bootstrap, seed
            For the band. A fit with the posterior keeps it, L-moments get the bootstrap, and any
            other fit the profile.
        keywords
            The point and the look. `xlim` and `xticks` are return periods.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them. The period T is at ``x = -log10(-log(1 - 1/T))``.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> table = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60))
        >>> free, damped = table.evmiss.fit(), table.evmiss.fit(shape_prior="geophysical")
        >>> ax = free.evmiss.plot.return_level(compare=damped, xlim=(2, 1000))
        >>> [text.get_text() for text in ax.get_legend().get_texts()][:2]
        ['adjust', 'adjust, shape_prior geophysical']
        """
        band = {"interval": interval, "confidence": confidence, "n_bootstrap": n_bootstrap}
        request = Overlay(compare, label, return_periods, at, band | {"seed": seed})
        keywords |= {"ax": ax, "figsize": figsize}
        return return_levels.return_level(require_fit(self._data), request, keywords)

    def density(
        self,
        *,
        compare: Fits | None = None,
        label: str | None = None,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The density of a complete block's extreme. The options are as for :meth:`return_level`.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> fit.evmiss.plot.density(return_periods=100, color="black").get_ylabel()
        'fitted density'
        """
        for name in set(option_names(IntervalQuestion)) & set(keywords):
            del keywords[name]
            warn([f"{name}= has no effect on a density, which has no band."])
        request = Overlay(compare, label, return_periods, at, {"interval": None})
        keywords |= {"ax": ax, "figsize": figsize}
        return return_levels.density(require_fit(self._data), request, keywords)

    def blocks(
        self,
        *,
        return_periods: Periods | None = None,
        n_marked: int | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """Each block's extreme, peaks or bounds, with the return level; and how complete it is.

        Parameters
        ----------
        return_periods
            Those of the levels, which move with any covariates. By default, the fit's longest.
        n_marked
            How many of the least complete blocks to mark. By default, those under half observed;
            failing any, up to three that are under 90% observed.

        Returns
        -------
        numpy.ndarray
            Two Axes, or two for each point. If `ax` is one Axes, it gets the first panel.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> extremes, counts = fit.evmiss.plot.blocks(return_periods=[10, 100])
        >>> extremes.get_ylabel()
        'block maximum'
        """
        keywords |= {"ax": ax, "figsize": figsize}
        return blocks.blocks(require_fit(self._data), return_periods, n_marked, keywords)

    def profile(
        self,
        parameter: Literal["return_level", "mu", "sigma", "xi"] | str = "return_level",
        *,
        return_period: Periods | None = None,
        confidence: float | None = None,
        at: Climate | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The profile log-likelihood of a return level, a parameter or a slope, with its interval.

        By default, `return_period` is the fit's longest, and `confidence` is the fit's.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points or periods.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> fit.evmiss.plot.profile("xi", confidence=0.9).get_xlabel()
        'xi'
        """
        fit, keywords = require_fit(self._data), keywords | {"ax": ax, "figsize": figsize}
        return diagnostics.profile(fit, parameter, return_period, confidence, at, keywords)

    def influence(
        self,
        *,
        return_periods: Periods | None = None,
        n_marked: int | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The influence curves of the parameters and of the levels, with the blocks on them.

        By default, the periods are the fit's. `n_marked` is as for :meth:`blocks`.

        Returns
        -------
        numpy.ndarray
            Two Axes, or two for each point. If `ax` is one Axes, it gets the first panel.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> [ax.get_title() for ax in fit.evmiss.plot.influence(return_periods=[25, 100])]
        ['Parameters', 'Return levels']
        """
        fit, keywords = require_fit(self._data), keywords | {"ax": ax, "figsize": figsize}
        return diagnostics.influence(fit, return_periods, n_marked, keywords)


# MERGED: The plots of a raw record: signatures and docstrings, which only forward.


Method = TypeVar("Method", bound=Callable[..., Any])


def with_block_options(*unused: str) -> Callable[[Method], Method]:
    """Show the options of `blocks()` in the signature of a method that takes them as keywords."""

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)
        *own, rest = signature.parameters.values()
        options = [
            inspect.Parameter(f.name, own[-1].KEYWORD_ONLY, default=f.default, annotation=f.type)
            for f in declared(BlockOptions)
            if f.name not in (*unused, *signature.parameters)
        ]
        vars(method)["__signature__"] = signature.replace(parameters=[*own, *options, rest])
        return method

    return decorate


class RecordPlots:
    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def _draw(
        self, plot: Callable[..., Drawn], variable: Hashable | None, keywords: dict[str, Any]
    ) -> Drawn:
        if isinstance(self._data, xr.DataArray):  # That of `to_dataarray()` is a coordinate.
            return plot(self._data, None, keywords | {"variable": variable})
        return plot(self._data, variable, keywords)

    @with_block_options(*option_names(PeakOptions))
    def gaps(
        self,
        variable: Hashable | None = None,
        *,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """A raw record's gaps and its largest events, by block and by day within the block.

        If the events have a season and the gaps are long, fit with ``method="events"``.

        Parameters
        ----------
        variable
            Needed if several variables of a Dataset have the time dimension.
        keywords
            The point, the look, and the options of
            :meth:`~xevmiss.accessor.DatasetAccessor.blocks`.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xevmiss
        >>> time = xr.date_range("1991-04-01", "2020-12-31")
        >>> rain = xr.DataArray(np.random.default_rng(0).gamma(0.5, 8, len(time)), {"time": time})
        >>> rain.loc["2003-05":"2003-08"] = np.nan
        >>> rain.evmiss.plot.gaps(block="YS-OCT").get_xlabel()
        'day of the block'
        """
        return self._draw(gaps.gaps, variable, {"ax": ax, "figsize": figsize} | keywords)

    @with_block_options(*PEAK_CHOICES)
    def mean_residual_life(
        self,
        variable: Hashable | None = None,
        *,
        thresholds: Sequence[float] | None = None,
        confidence: float = 0.95,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The mean excess of a raw record's peaks over each threshold.

        Above a threshold that is high enough, it is a straight line. Choose the lowest such.

        Parameters
        ----------
        thresholds
            By default, 24 that leave from about ten peaks a year to fifteen in all.
        keywords
            As for :meth:`gaps`, and `separation`. The peaks are those that `fit()` would take.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xevmiss
        >>> time = xr.date_range("1991-01-01", "2020-12-31")
        >>> rain = xr.DataArray(np.random.default_rng(0).gamma(0.5, 8, len(time)), {"time": time})
        >>> rain.evmiss.plot.mean_residual_life(thresholds=[15, 20, 25, 30]).get_xlabel()
        'threshold'
        """
        keywords |= {"thresholds": thresholds, "ax": ax, "figsize": figsize}
        plot = partial(mean_residual_life, {"confidence": confidence})
        return self._draw(plot, variable, keywords)

    @with_block_options(*PEAK_CHOICES)
    def threshold_stability(
        self,
        variable: Hashable | None = None,
        *,
        thresholds: Sequence[float] | None = None,
        return_periods: Periods = 100,
        method: Literal["adjust", "events", "naive", "discard"] = "adjust",
        confidence: float = 0.95,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The shape, the modified scale and the level that a fit gives at each threshold.

        Above a threshold that is high enough, they change by no more than their bands allow. The
        modified scale is that of the excesses less `xi` times the threshold. The options are as
        for :meth:`mean_residual_life` and for `fit()`.

        Returns
        -------
        numpy.ndarray
            Three Axes, or three for each point.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xevmiss
        >>> time = xr.date_range("1991-01-01", "2020-12-31")
        >>> rain = xr.DataArray(np.random.default_rng(0).gamma(0.5, 8, len(time)), {"time": time})
        >>> axes = rain.evmiss.plot.threshold_stability(thresholds=[15, 20, 25, 30])
        >>> [ax.get_ylabel() for ax in axes]
        ['shape, xi', 'modified scale', 'return level']
        """
        keywords |= {"thresholds": thresholds, "ax": ax, "figsize": figsize}
        of_fits = {"return_periods": return_periods, "method": method, "confidence": confidence}
        return self._draw(partial(threshold_stability, of_fits), variable, keywords)


class DataArrayPlots(RecordPlots):
    """Plots of a raw record, as ``da.evmiss.plot``. See :class:`DatasetPlots` for the keywords."""


# MERGED: All the plots of a Dataset: signatures and docstrings, which only forward.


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
        return return_levels.idf(require_fit(self._data), show, return_periods, at, band, keywords)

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
        return gaps.gap_risk(fit, risks, return_periods, at, band, keywords)
