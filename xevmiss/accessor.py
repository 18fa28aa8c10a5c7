"""The `.evmiss` accessors. They hold no state, and only forward.

Their imports wait for the first call, so that `import xevmiss` does not load numba or matplotlib.
"""

from typing import TYPE_CHECKING, Any

import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.core.declaration import takes
from xevmiss.fit_options import DatasetBlockOptions, DatasetFitOptions, FitOptions
from xevmiss.inference.questions import (
    AS_FITTED,
    AttributionQuestion,
    Fitted,
    IntervalMethod,
    LevelQuestion,
    Periods,
    Question,
    RarityQuestion,
)
from xevmiss.model.model_options import Climate

if TYPE_CHECKING:
    from xevmiss.report.plot import DataArrayPlots, DatasetPlots
    from xevmiss.report.summary import Summary


@xr.register_dataarray_accessor("evmiss")
class DataArrayAccessor:
    """Extreme value analysis of one variable, as ``da.evmiss``."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @takes(BlockOptions)
    def blocks(self, options: BlockOptions) -> xr.Dataset:
        """The block table of the record. See :meth:`DatasetAccessor.blocks`.

        {options}
        """
        from xevmiss import pipeline

        return pipeline.blocks(self._array, None, options)

    @takes(FitOptions)
    def fit(self, options: FitOptions) -> xr.Dataset:
        """Fit a GEV distribution in every cell. See :meth:`DatasetAccessor.fit`.

        {options}
        """
        from xevmiss import pipeline

        return pipeline.fit(self._array, None, options)

    @property
    def plot(self) -> "DataArrayPlots":
        """Plots of the record. See :class:`xevmiss.plot.DataArrayPlots`."""
        from xevmiss.report.plot import DataArrayPlots

        return DataArrayPlots(self._array)


@xr.register_dataset_accessor("evmiss")
class DatasetAccessor:
    """Extreme value analysis of a record, a block table or a fit, as ``ds.evmiss``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def _fit(self) -> xr.Dataset:
        from xevmiss.model.formats import require_fit

        return require_fit(self._dataset)

    @takes(DatasetBlockOptions)
    def blocks(self, options: DatasetBlockOptions) -> xr.Dataset:
        """The block table: `block_extreme`, `n_observed`, `n_possible` and `in_record`.

        {options}
        """
        from xevmiss import pipeline

        return pipeline.blocks(self._dataset, options.variable, options)

    @takes(DatasetFitOptions)
    def fit(self, options: DatasetFitOptions) -> xr.Dataset:
        """Fit a GEV distribution in every cell of a record or a block table.

        {options}
        """
        from xevmiss import pipeline

        return pipeline.fit(self._dataset, options.variable, options)

    @takes(LevelQuestion)
    def return_level(self, options: LevelQuestion) -> xr.Dataset:
        """Return levels, with their standard errors and confidence intervals.

        {options}
        """
        from xevmiss.inference import levels

        return levels.return_level(self._fit(), options)

    @takes(Question)
    def confint(self, options: Question) -> xr.Dataset:
        """Confidence intervals of the parameters: `mu_lower`, `mu_upper` and so on.

        {options}
        """
        from xevmiss.inference import levels

        return levels.confint(self._fit(), options)

    @takes(RarityQuestion)
    def return_period(self, options: RarityQuestion) -> xr.Dataset:
        """How rare a value is: `period`, `period_lower` and `period_upper`.

        {options}
        """
        from xevmiss.inference import rarity

        return rarity.return_period(self._fit(), options)

    @takes(AttributionQuestion)
    def probability_ratio(self, options: AttributionQuestion) -> xr.Dataset:
        """How much likelier and more intense an event is at `at` than at `reference`.

        {options}
        """
        from xevmiss.inference import rarity

        return rarity.probability_ratio(self._fit(), options)

    def goodness_of_fit(
        self, *, false_discovery_rate: float = 0.05, n_bootstrap: int = 1000, seed: int = 0
    ) -> xr.Dataset:
        """The Anderson-Darling `statistic`, its bootstrap `p_value`, and `significant`.

        `significant` marks the cells where the GEV is rejected, with the false discovery rate held
        over the whole grid.
        """
        from xevmiss.inference import goodness

        return goodness.goodness_of_fit(self._fit(), false_discovery_rate, n_bootstrap, seed)

    def diagnostics(
        self,
        *,
        at: Climate | None = None,
        interval: IntervalMethod = "profile",
        confidence: float | Fitted = AS_FITTED,
        n_bootstrap: int | Fitted = AS_FITTED,
        seed: int | Fitted = AS_FITTED,
        **point: Any,
    ) -> xr.Dataset:
        """The numbers behind the PP, QQ, return level and density plots, at chosen points.

        Among them are each block's `probability` and `adjusted_extreme`. Only those points of a
        lazy fit are computed.

        Parameters
        ----------
        point
            The point: nearest for spatial coordinates (``lat=49.6, lon=6.1``), and exact for all
            others (``location="Amos"``). Lists pair up, and choose several points.
        at
            The covariates to which the blocks are adjusted. By default, the fit's.
        interval, confidence, n_bootstrap, seed
            For the band of the return levels: the profile, at the fit's confidence, by default.
        """
        from xevmiss.inference import diagnostics

        band = {"interval": interval, "confidence": confidence, "n_bootstrap": n_bootstrap}
        return diagnostics.diagnostics(self._fit(), at, band | {"seed": seed} | point)

    def influence(self, *, return_periods: Periods | None = None, **point: Any) -> xr.Dataset:
        """Influence curves of `mu`, `sigma`, `xi`, any slopes and `return_level`.

        They are on `normal_quantile`, where `observed_quantile` places each block. Where
        ``xi <= -0.5`` they do not exist: they are NaN, with a warning. Points are chosen as for
        :meth:`diagnostics`, and the return periods are the fit's by default.
        """
        from xevmiss.inference import influence

        return influence.influence(self._fit(), return_periods, point)

    @property
    def plot(self) -> "DatasetPlots":
        """Plots of a fit or a record. See :class:`xevmiss.plot.DatasetPlots`."""
        from xevmiss.report.plot import DatasetPlots

        return DatasetPlots(self._dataset)

    def summary(self) -> "Summary":
        """A readable report of the fit: text when printed, and HTML in a notebook."""
        from xevmiss.report.summary import summary

        return summary(self._fit())
