"""The plots of a raw record: signatures and docstrings, which only forward."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.peak_options import PEAK_CHOICES, PeakOptions
from xevmiss.core.declaration import declared, option_names
from xevmiss.inference.questions import Periods
from xevmiss.report.plot import gap_plot, threshold_plots
from xevmiss.report.plot.canvas import Drawn, Inches, OnAxes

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
        return self._draw(gap_plot.gaps, variable, {"ax": ax, "figsize": figsize} | keywords)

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
        plot = partial(threshold_plots.mean_residual_life, {"confidence": confidence})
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
        return self._draw(partial(threshold_plots.threshold_stability, of_fits), variable, keywords)


class DataArrayPlots(RecordPlots):
    """Plots of a raw record, as ``da.evmiss.plot``. See :class:`DatasetPlots` for the keywords."""
