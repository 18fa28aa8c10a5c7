"""The plots of a raw record: signatures and docstrings, which only forward."""

import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.core.declaration import declared
from xevmiss.report.plot import gap_plot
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

    def _draw(self, plot: Callable[..., Drawn], variable: Any, keywords: dict[str, Any]) -> Drawn:
        if isinstance(self._data, xr.DataArray):  # That of `to_dataarray()` is a coordinate.
            return plot(self._data, None, keywords | {"variable": variable})
        return plot(self._data, variable, keywords)

    @with_block_options()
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


class DataArrayPlots(RecordPlots):
    """Plots of a raw record, as ``da.evmiss.plot``. See :class:`DatasetPlots` for the keywords."""
