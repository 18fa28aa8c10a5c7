"""The `.evmiss` accessors. The calls on a record, which they share, are in record_calls.py.

Each method documents one public call, and hands it to the module that does the work. It imports
that module only when it is called, so that `import xevmiss` loads neither numba nor matplotlib.
"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xevmiss.core.options import checks_keywords, shows_options, takes_options
from xevmiss.inference.options import (
    AttributionQuestion,
    ClimateQuestion,
    DesignQuestion,
    IntervalQuestion,
    LevelQuestion,
    Periods,
    RarityQuestion,
    RiskQuestion,
)
from xevmiss.inference.points import Labels
from xevmiss.model.options import Climate
from xevmiss.options import InterpolationOptions
from xevmiss.record_calls import RecordAccessor

if TYPE_CHECKING:
    from xevmiss.report.layout import Summary
    from xevmiss.report.plot import DataArrayPlots, DatasetPlots


@xr.register_dataarray_accessor("evmiss")
class DataArrayAccessor(RecordAccessor):
    """Extreme value analysis of one variable, as ``da.evmiss``."""

    _data: xr.DataArray

    @property
    def plot(self) -> "DataArrayPlots":
        """Plots of the record. See :class:`xevmiss.plot.DataArrayPlots`."""
        from xevmiss.report.plot import DataArrayPlots

        return DataArrayPlots(self._data)

    if not TYPE_CHECKING:  # Or else a type checker would accept any name.

        def __getattr__(self, name: str) -> Any:
            advice = ""
            if not name.startswith("_") and hasattr(DatasetAccessor, name):
                advice = f" It is for a whole fit, as in record.evmiss.fit().evmiss.{name}(...)."
            raise AttributeError(
                f"A DataArray's .evmiss has no {name!r}.{advice}", name=name, obj=self
            )


@xr.register_dataset_accessor("evmiss")
class DatasetAccessor(RecordAccessor):
    """Extreme value analysis of a record, a block table or a fit, as ``ds.evmiss``.

    The examples of the methods continue from this one.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xarray as xr, xevmiss
    >>> time = pd.date_range("1981", "2020-12-31")
    >>> rain = np.random.default_rng(0).exponential(8, time.size)
    >>> record = xr.Dataset({"rain": ("time", rain, {"units": "mm"})}, {"time": time})
    >>> record["rain"][400:500] = np.nan
    >>> fit, trend = record.evmiss.fit(), record.evmiss.fit(covariates="year")
    """

    _data: xr.Dataset

    def _require_fit(self) -> xr.Dataset:
        from xevmiss.model.specification import require_fit

        return require_fit(self._data)

    @takes_options(InterpolationOptions)
    def interpolate(self, options: InterpolationOptions) -> xr.Dataset:
        """A fit at places with no gauge, from this fit of a network.

        {options}

        Returns
        -------
        xarray.Dataset
            A fit that answers all that needs no blocks. Its intervals include the error of the
            interpolation. It is lazy if `places` is.

        Examples
        --------
        >>> network = xevmiss.tutorial.open_dataset("simulated_rain").isel(lat=slice(4))
        >>> place = {"lat": float(network.lat[:2].mean()), "lon": float(network.lon.mean())}
        >>> site = network.evmiss.fit().evmiss.interpolate(place)
        >>> site.predictive_level.dims
        ('return_period',)
        """
        from xevmiss.interpolate import interpolate

        return interpolate(self._require_fit(), options)

    def leave_one_out(self) -> pd.DataFrame:
        """How good an interpolated fit is: each station's level, as the others predict it.

        Returns
        -------
        pandas.DataFrame
            A row for each station: its own `return_level`, the `predicted_level`, and their
            difference as `error`. `standardised_error` is that over its standard error.

        Examples
        --------
        >>> "predicted_level" in site.evmiss.leave_one_out()
        True
        """
        from xevmiss.report.ungauged import leave_one_out

        return leave_one_out(self._require_fit())

    @takes_options(LevelQuestion)
    def return_level(self, options: LevelQuestion) -> xr.Dataset:
        """Return levels, with their standard errors and confidence intervals.

        {options}

        Returns
        -------
        xarray.Dataset
            `return_level`, with `_se`, `_lower` and `_upper`; with the posterior,
            `predictive_level` too.

        Examples
        --------
        >>> round(fit.evmiss.return_level(200).return_level.item())
        74
        """
        from xevmiss.inference import return_levels

        return return_levels.return_level(self._require_fit(), options)

    @takes_options(ClimateQuestion)
    def confint(self, options: ClimateQuestion) -> xr.Dataset:
        """Confidence intervals of the parameters: `mu_lower`, `mu_upper` and so on.

        {options}

        Returns
        -------
        xarray.Dataset
            Two limits for each parameter.

        Examples
        --------
        >>> round(fit.evmiss.confint().xi_upper.item(), 2)
        0.12
        """
        from xevmiss.inference import return_levels

        return return_levels.confint(self._require_fit(), options)

    @takes_options(RarityQuestion)
    def return_period(self, options: RarityQuestion) -> xr.Dataset:
        """How rare a value is: `period`, `period_lower` and `period_upper`.

        {options}

        Returns
        -------
        xarray.Dataset
            Those variables; with the posterior, `predictive_period` too.

        Examples
        --------
        >>> round(fit.evmiss.return_period(70).period.item())
        51
        """
        from xevmiss.inference import rarity

        return rarity.return_period(self._require_fit(), options)

    @takes_options(AttributionQuestion)
    def probability_ratio(self, options: AttributionQuestion) -> xr.Dataset:
        """How much likelier and more intense an event is at `at` than at `reference`.

        {options}

        Returns
        -------
        xarray.Dataset
            `ratio` compares the yearly chances of reaching `value`, whose return periods are
            `period` and `reference_period`. `intensity_change` is `value`, less the value that is
            as rare in the reference climate. The posterior adds `predictive_ratio`, and the two
            predictive periods. Those are finite even if the best fit calls the value impossible.

        Examples
        --------
        >>> round(trend.evmiss.probability_ratio(60, reference={"year": 1981}).ratio.item(), 1)
        0.5
        """
        from xevmiss.inference import rarity

        return rarity.probability_ratio(self._require_fit(), options)

    @takes_options(DesignQuestion)
    def design_level(self, options: DesignQuestion) -> xr.Dataset:
        """The level that is passed at least once in a service life with the chance `risk`.

        {options}

        Returns
        -------
        xarray.Dataset
            `design_level`, with `_se`, `_lower` and `_upper`, and `predictive_level`, which allows
            for the uncertainty of the fit. That needs the posterior, so it is left out if the call
            names another interval. The result is lazy if the fit is.

        Examples
        --------
        >>> round(fit.evmiss.design_level(years=(2030, 2079), risk=0.1).design_level.item())
        77
        """
        from xevmiss.inference import design_levels

        return design_levels.design_level(self._require_fit(), options)

    @takes_options(RiskQuestion)
    def risk(self, options: RiskQuestion) -> xr.Dataset:
        """The chance that a value is passed at least once in a service life.

        {options}

        Returns
        -------
        xarray.Dataset
            `risk`, with `_lower` and `_upper`, and `predictive_risk`, as for :meth:`design_level`.

        Examples
        --------
        >>> round(fit.evmiss.risk(70, years=(2030, 2079)).risk.item(), 1)
        0.6
        """
        from xevmiss.inference import design_levels

        return design_levels.risk(self._require_fit(), options)

    @checks_keywords
    def goodness_of_fit(
        self, *, false_discovery_rate: float = 0.05, n_bootstrap: int = 1000, seed: int = 0
    ) -> xr.Dataset:
        """The Anderson-Darling `statistic`, its bootstrap `p_value`, and `significant`.

        `significant` marks the cells where the GEV is rejected, with the false discovery rate held
        over the whole grid.

        Returns
        -------
        xarray.Dataset
            Those variables, on the fit's cells.

        Examples
        --------
        >>> fit.evmiss.goodness_of_fit().significant.item()
        False
        """
        from xevmiss.inference import significance

        return significance.goodness_of_fit(
            self._require_fit(), false_discovery_rate, n_bootstrap, seed
        )

    @checks_keywords
    def trend_test(self, *, false_discovery_rate: float = 0.05) -> xr.Dataset:
        """The likelihood ratio test of no trend, with the false discovery rate held over the grid.

        Returns
        -------
        xarray.Dataset
            `p_value` and `significant`, on the fit's cells.

        Examples
        --------
        >>> trend.evmiss.trend_test().significant.item()
        False
        """
        from xevmiss.inference import significance

        return significance.trend_test(self._require_fit(), false_discovery_rate)

    def posterior(self, *, n_draws: int = 1000, seed: int = 0, **point: Labels) -> xr.Dataset:
        """Draws from the posterior. Points are chosen as for :meth:`diagnostics`.

        Returns
        -------
        xarray.Dataset
            The parameters on `chain` and `draw`, which ArviZ can read.

        Examples
        --------
        >>> fit.evmiss.posterior(n_draws=500).sizes["draw"]
        500
        """
        from xevmiss.inference import posterior

        return posterior.posterior(self._require_fit(), n_draws, seed, point)

    @shows_options(IntervalQuestion)
    def diagnostics(self, *, at: Climate | None = None, **point: Labels) -> xr.Dataset:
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
            For the band of the return levels. By default it is the posterior if the fit's interval
            is, the bootstrap for a fit by L-moments, and otherwise the profile.

        Returns
        -------
        xarray.Dataset
            The numbers, in memory.

        Examples
        --------
        >>> fit.evmiss.diagnostics().probability.size
        40
        """
        from xevmiss.inference import diagnostics

        return diagnostics.diagnostics(self._require_fit(), at, point)

    def influence(self, *, return_periods: Periods | None = None, **point: Labels) -> xr.Dataset:
        """Influence curves of `mu`, `sigma`, `xi`, any slopes and `return_level`.

        They are on `normal_quantile`, where `observed_quantile` places each block. Where
        ``xi <= -0.5`` they do not exist: they are NaN, with a warning. Points are chosen as for
        :meth:`diagnostics`, and the return periods are the fit's by default.

        Returns
        -------
        xarray.Dataset
            The curves, in memory.

        Examples
        --------
        >>> fit.evmiss.influence(return_periods=100).return_level.dims
        ('return_period', 'normal_quantile')
        """
        from xevmiss.inference import influence

        return influence.influence(self._require_fit(), return_periods, point)

    @property
    def plot(self) -> "DatasetPlots":
        """Plots of a fit or a record. See :class:`xevmiss.plot.DatasetPlots`."""
        from xevmiss.report.plot import DatasetPlots

        return DatasetPlots(self._data)

    def summary(self) -> "Summary":
        """A readable report of the fit: text when printed, and HTML in a notebook.

        For a return period, a probability ratio, a design level or a risk, it is a sentence, or the
        range over many cells. For a study from :func:`xevmiss.attribute`, it is sentences and a
        table.

        Returns
        -------
        Summary
            An object to print or to display.

        Examples
        --------
        >>> "No cautions" in fit.evmiss.summary()
        True
        """
        from xevmiss.attribution.sentences import is_study
        from xevmiss.inference.design_levels import is_about_life
        from xevmiss.inference.rarity import is_rarity
        from xevmiss.report.answers import summarise_answer
        from xevmiss.report.attribution import summarise_study
        from xevmiss.report.summary import summarise

        if is_study(self._data):
            return summarise_study(self._data)
        if is_about_life(self._data) or is_rarity(self._data):
            return summarise_answer(self._data)
        return summarise(self._require_fit())

    def exclusions(self) -> pd.DataFrame:
        """The rows of `exclude=` that this fit or block table was made without.

        Returns
        -------
        pandas.DataFrame
            The rows, with their dates as text. `n_values` is how many steps each one covered, or
            in a block table how many blocks. It can be given to `exclude=` again.

        Examples
        --------
        >>> flooded = pd.DataFrame({"start": ["1999-03-01"], "end": ["1999-03-31"]})
        >>> record.evmiss.fit(exclude=flooded).evmiss.exclusions()["n_values"].tolist()
        [31]
        """
        from xevmiss.core.cf import require_readable
        from xevmiss.io.exclusions import saved_exclusions

        require_readable(self._data)
        return saved_exclusions(self._data)

    def to_dataframe(self) -> pd.DataFrame:
        """The fit with one row for each cell, as in the command's CSV output.

        An attribution study has a row for each cell and source.

        Returns
        -------
        pandas.DataFrame
            Statuses and cautions are given by name.

        Examples
        --------
        >>> fit.evmiss.to_dataframe()["status"].tolist()
        ['ok']
        """
        from xevmiss.attribution.sentences import is_study
        from xevmiss.report import attribution, tables

        if is_study(self._data):
            return attribution.study_table(self._data)
        return tables.to_dataframe(self._require_fit())

    def to_excel(self, path: str | os.PathLike[str]) -> Path:
        """Write the workbook: the estimates, levels, a chart, the extremes and the cautions.

        Returns
        -------
        pathlib.Path
            The file that was written. Its name must end in ``.xlsx``.

        Examples
        --------
        >>> fit.evmiss.to_excel("rain.xlsx").name
        'rain.xlsx'
        """
        from xevmiss.report import workbook

        return workbook.to_excel(self._require_fit(), path)

    @takes_options(LevelQuestion)
    def level_table(self, options: LevelQuestion) -> pd.DataFrame:
        """Return levels to hand over, as ``xevmiss levels`` gives them.

        {options}

        Returns
        -------
        pandas.DataFrame
            A row for each cell and return period, with units, confidence, method and years.

        Examples
        --------
        >>> len(fit.evmiss.level_table([50, 200]))
        2
        """
        from xevmiss.report import tables

        return tables.level_table(self._require_fit(), options)

    def caution_table(self, caution: str | None = None) -> pd.DataFrame:
        """Every caution of the fit and where it is, as ``xevmiss cautions`` gives them.

        Parameters
        ----------
        caution
            The name of one caution. The rows of ``"far_outside"`` can be given as ``exclude=``,
            which then makes gaps of those whole blocks.

        Returns
        -------
        pandas.DataFrame
            The cell's labels, the block's `year`, `start` and `end`, its `value`, the `caution` and
            the `reason`. The doubted extremes come first, from the worst. A caution about a whole
            cell has one row, with no block and no value.

        Examples
        --------
        >>> len(fit.evmiss.caution_table("far_outside"))
        0
        """
        from xevmiss.report.cautions import caution_table

        return caution_table(self._require_fit(), caution)

    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, **point: Labels
    ) -> Path:
        """Write one self-contained HTML page, which opens with the answer and can be printed.

        Parameters
        ----------
        path
            The file, ending in ``.html``. An earlier one is replaced.
        title
            The page's own title. By default, it says what was fitted.
        point
            The places to show in detail, chosen as for :meth:`diagnostics`.

        Returns
        -------
        pathlib.Path
            The file that was written.

        Examples
        --------
        >>> fit.evmiss.report("rain.html", title="Rain at the mill").name
        'rain.html'
        """
        from xevmiss.attribution.sentences import is_study
        from xevmiss.report import attribution, html

        if is_study(self._data):
            return attribution.write_study_report(self._data, path, point, title)
        return html.write_report(self._require_fit(), path, point, title)
