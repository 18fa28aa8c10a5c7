"""The plots, as ``.evmiss.plot``. Each draws on `ax` or on a new figure, and returns its axes.

A plot is one function, in the file of its subject, with the signature and the docstring that the
user sees. The classes here make methods of those functions. A plot finds all of its numbers before
it opens a figure, so that an error leaves no empty figure behind.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, NoReturn, ParamSpec

from xevmiss.core.cf import require_blocks
from xevmiss.core.coordinates import Data
from xevmiss.core.messages import quote_names
from xevmiss.core.options import show_keywords
from xevmiss.model.specification import require_fit
from xevmiss.report.plot.attribution import plot_climates, plot_synthesis
from xevmiss.report.plot.blocks import plot_blocks
from xevmiss.report.plot.canvas import FIGURE_PARAMETERS, DrawnAxes
from xevmiss.report.plot.diagnostics import plot_diagnostics, plot_influence, plot_profile
from xevmiss.report.plot.gaps import plot_gap_risk, plot_gaps
from xevmiss.report.plot.maps import plot_map
from xevmiss.report.plot.return_levels import plot_density, plot_idf, plot_return_level
from xevmiss.report.plot.risk import plot_risk
from xevmiss.report.plot.suspects import plot_suspect
from xevmiss.report.plot.thresholds import plot_mean_residual_life, plot_threshold_stability
from xevmiss.report.plot.ungauged import plot_leave_one_out

__all__ = ["DataArrayPlots", "DatasetPlots"]

Arguments = ParamSpec("Arguments")


def _as_method(
    plot: Callable[Concatenate[Any, Arguments], DrawnAxes],
    *,
    needs_fit: bool = True,
    needs_blocks: bool = False,
) -> Callable[Concatenate["RecordPlots", Arguments], DrawnAxes]:
    """Make the method `name` from the function `plot_name`, which gets the accessor's data."""

    @wraps(plot)
    def method(
        self: "RecordPlots", /, *values: Arguments.args, **keywords: Arguments.kwargs
    ) -> DrawnAxes:
        if needs_blocks:
            require_blocks(self._data, f"plot.{method.__name__}()")
        return plot(require_fit(self._data) if needs_fit else self._data, *values, **keywords)

    method.__name__ = method.__qualname__ = plot.__name__.removeprefix("plot_")
    signature = inspect.signature(plot)
    _, *options = signature.parameters.values()
    owner = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    method.__signature__ = signature.replace(parameters=[owner, *options])  # type: ignore[attr-defined]
    show_keywords(method, FIGURE_PARAMETERS)
    return method


class RecordPlots:
    """The plots of a raw record, which a Dataset and a DataArray share."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def __call__(self, *values: object, **keywords: object) -> NoReturn:
        """xarray's own `.plot` can be called, so people try this one."""
        names = quote_names(name for name in dir(self) if not name.startswith("_"))
        raise TypeError(f"Name the plot, as in .evmiss.plot.gaps(). Choose from {names}.")

    gaps = _as_method(plot_gaps, needs_fit=False)
    suspect = _as_method(plot_suspect, needs_fit=False)
    mean_residual_life = _as_method(plot_mean_residual_life, needs_fit=False)
    threshold_stability = _as_method(plot_threshold_stability, needs_fit=False)


class DataArrayPlots(RecordPlots):
    """Plots of a raw record, as ``da.evmiss.plot``. See :class:`DatasetPlots` for the keywords."""


class DatasetPlots(RecordPlots):
    """Plots of a fit, an attribution study or a raw record, as ``ds.evmiss.plot``.

    `ax` holds one Axes for each panel. Every plot takes these keywords too, and refuses any other:

    - The point, as for :meth:`~xevmiss.accessor.DatasetAccessor.diagnostics`: ``lat=49.6, lon=6.1``
      or ``station=["Amos", "Caen"]``. Each point gets a row of panels. ``row="station"`` or
      ``col="station"`` takes every label of a dimension.
    - The appearance, as in xarray's plots: `figsize`, `size`, `aspect`, `col_wrap`, `subplot_kws`,
      `sharex`, `sharey`, `xlim`, `xticks`, `xscale`, `xincrease`, the same for y, `add_legend` and
      `add_labels`; and `title`.
    - matplotlib's properties of the main line, mesh or dots, such as `color` and `alpha`.

    A keyword that names a coordinate of the cells always chooses a point.
    """

    diagnostics = _as_method(plot_diagnostics, needs_blocks=True)
    return_level = _as_method(plot_return_level)
    density = _as_method(plot_density)
    blocks = _as_method(plot_blocks, needs_blocks=True)
    profile = _as_method(plot_profile, needs_blocks=True)
    influence = _as_method(plot_influence, needs_blocks=True)
    map = _as_method(plot_map)
    idf = _as_method(plot_idf)
    gap_risk = _as_method(plot_gap_risk, needs_blocks=True)
    risk = _as_method(plot_risk)
    leave_one_out = _as_method(plot_leave_one_out)
    climates = _as_method(plot_climates, needs_fit=False)
    synthesis = _as_method(plot_synthesis, needs_fit=False)
