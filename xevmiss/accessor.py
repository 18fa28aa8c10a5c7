"""The `.evmiss` accessors. They hold no state, and only forward.

Their imports wait for the first call, so that `import xevmiss` does not load numba or matplotlib.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xevmiss.plot import DataArrayPlots, DatasetPlots
    from xevmiss.results.summary import Summary


@xr.register_dataarray_accessor("evmiss")
class DataArrayAccessor:
    """Extreme value analysis of one variable, as ``da.evmiss``."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def blocks(self, **options: Any) -> xr.Dataset:
        """The block table of the record. See :meth:`DatasetAccessor.blocks`."""
        from xevmiss.fitting import calls

        return calls.blocks(self._array, None, options)

    def fit(self, **options: Any) -> xr.Dataset:
        """Fit a GEV distribution in every cell. See :meth:`DatasetAccessor.fit`."""
        from xevmiss.fitting import calls

        return calls.fit(self._array, None, options)

    @property
    def plot(self) -> "DataArrayPlots":
        """Plots of the record. See :class:`xevmiss.plot.DataArrayPlots`."""
        from xevmiss.plot import DataArrayPlots

        return DataArrayPlots(self._array)


@xr.register_dataset_accessor("evmiss")
class DatasetAccessor:
    """Extreme value analysis of a record, a block table or a fit, as ``ds.evmiss``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def _fit(self) -> xr.Dataset:
        from xevmiss.results.saved import require_fit

        return require_fit(self._dataset)

    def blocks(self, variable: Hashable | None = None, **options: Any) -> xr.Dataset:
        """The block table: `block_extreme`, `n_observed`, `n_possible` and `in_record`.

        Parameters
        ----------
        variable
            Needed if several variables have the time dimension.
        dim
            The time dimension. By default, the one that holds dates.
        block
            A pandas offset (``"YS"`` by default, ``"YS-OCT"``, ``"MS"``), a number of steps, or a
            DataArray of labels.
        season
            One block a year, of consecutive months: ``"DJF"`` or ``[11, 12, 1, 2, 3]``.
        extreme
            ``"max"`` (the default) or ``"min"``.
        step
            The step that is counted, such as ``"D"``. By default, the commonest spacing.
        window, statistic
            Take extremes of a running ``"sum"`` or ``"mean"`` over this many steps.
        missing_values
            A code, or several, that mean missing.
        edges
            ``"drop"`` (the default) leaves out a part block at either end of a cell's record.
            ``"keep"`` counts the rest of it as missing.
        """
        from xevmiss.fitting import calls

        return calls.blocks(self._dataset, variable, options)

    def fit(self, variable: Hashable | None = None, **options: Any) -> xr.Dataset:
        """Fit a GEV distribution in every cell of a record or a block table.

        The result is a plain Dataset, lazy if the input is. A record also takes the options of
        :meth:`blocks`.

        Parameters
        ----------
        method
            ``"adjust"`` (the default), ``"events"``, ``"naive"``, ``"discard"``, ``"weight1"`` or
            ``"weight2"``.
        max_missing
            Leave out blocks with a larger missing fraction. 0.1 for ``"discard"``, else no limit.
        min_blocks
            With fewer usable blocks (10 by default), a cell has no fit.
        return_periods
            ``(10, 25, 50, 100)`` by default.
        interval, confidence
            ``"profile"`` (the default), ``"delta"``, ``"bootstrap"`` or None; 0.95 by default.
        n_bootstrap, seed
            For the bootstrap: 1000 and 0 by default.
        shape_prior
            ``"geophysical"``, or the ``(mean, sd)`` of a normal prior on `xi`.
        covariates
            ``"year"``, the name of a variable, ``{name: DataArray}``, or a list of these.
        trend
            With covariates: ``"location"`` (the default), ``"location_scale"`` or
            ``"proportional"``.
        at
            The covariates at which `mu`, `sigma` and the levels are reported, such as
            ``{"year": 2000}``. By default, those of the last block.
        """
        from xevmiss.fitting import calls

        return calls.fit(self._dataset, variable, options)

    def return_level(self, periods: Any = None, *, at: Any = None, **options: Any) -> xr.Dataset:
        """Return levels, with their standard errors and limits.

        Parameters
        ----------
        periods
            One return period or several. By default, the fit's.
        at
            Covariate values. A list adds a dimension: ``{"year": [1950, 2020]}``.
        interval, confidence, n_bootstrap, seed
            By default, the fit's; ``"profile"`` if it has no intervals.
        """
        from xevmiss.results import levels

        return levels.return_level(self._fit(), periods, at, options)

    def confint(self, *, at: Any = None, **options: Any) -> xr.Dataset:
        """`mu_lower`, `mu_upper` and so on. The options are those of :meth:`return_level`."""
        from xevmiss.results import levels

        return levels.confint(self._fit(), at, options)

    def return_period(self, value: Any, *, at: Any = None, **options: Any) -> xr.Dataset:
        """How rare a value is: `period`, `period_lower` and `period_upper`.

        `value` is a number, a list or a field. The options are those of :meth:`return_level`.
        """
        from xevmiss.results import rarity

        return rarity.return_period(self._fit(), value, at, options)

    def probability_ratio(
        self, value: Any, *, at: Any = None, reference: Any = None, **options: Any
    ) -> xr.Dataset:
        """How much likelier and more intense an event is at `at` than at `reference`.

        `ratio` compares the yearly chances of reaching `value`. `intensity_change` is `value`, less
        the value that is as rare in the reference climate. Each has `_lower` and `_upper`. The
        options are those of :meth:`return_level`.
        """
        from xevmiss.results import rarity

        return rarity.probability_ratio(self._fit(), value, at, reference, options)

    def goodness_of_fit(
        self, *, false_discovery_rate: float = 0.05, n_bootstrap: int = 1000, seed: int = 0
    ) -> xr.Dataset:
        """The Anderson-Darling `statistic`, its bootstrap `p_value`, and `significant`.

        `significant` marks the cells where the GEV is rejected, with the false discovery rate held
        over the whole grid.
        """
        from xevmiss.results import goodness

        return goodness.goodness_of_fit(self._fit(), false_discovery_rate, n_bootstrap, seed)

    def diagnostics(self, *, at: Any = None, **keywords: Any) -> xr.Dataset:
        """The numbers behind the PP, QQ, return level and density plots, at chosen points.

        Among them are each block's `probability` and `adjusted_extreme`. Only those points of a
        lazy fit are computed.

        Parameters
        ----------
        keywords
            The point: nearest for spatial coordinates (``lat=49.6, lon=6.1``), and exact for all
            others (``location="Amos"``). Lists pair up, and choose several points.
        at
            The covariates to which the blocks are adjusted. By default, the fit's.
        interval, confidence, n_bootstrap, seed
            For the band of the return levels: the profile, at the fit's confidence, by default.
        """
        from xevmiss.results import diagnostics

        return diagnostics.diagnostics(self._fit(), at, keywords)

    def influence(self, *, return_periods: Any = None, **point: Any) -> xr.Dataset:
        """Influence curves of `mu`, `sigma`, `xi`, any slopes and `return_level`.

        They are on `normal_quantile`, where `observed_quantile` places each block. Where
        ``xi <= -0.5`` they do not exist: they are NaN, with a warning. Points are chosen as for
        :meth:`diagnostics`, and the return periods are the fit's by default.
        """
        from xevmiss.results import influence

        return influence.influence(self._fit(), return_periods, point)

    @property
    def plot(self) -> "DatasetPlots":
        """Plots of a fit or a record. See :class:`xevmiss.plot.DatasetPlots`."""
        from xevmiss.plot import DatasetPlots

        return DatasetPlots(self._dataset)

    def summary(self) -> "Summary":
        """A readable report of the fit: text when printed, and HTML in a notebook."""
        from xevmiss.results.summary import summary

        return summary(self._fit())
