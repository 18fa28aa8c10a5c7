"""The calls that start from a record or a block table: `screen`, `blocks`, `fit` and `backtest`.

Both accessors have them. `fit` is also a function, since an editor cannot see an accessor. As in
accessor.py, each call imports the module that does its work only when it is called.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xevmiss.core.options import option_names, shows_options, takes_options
from xevmiss.options import (
    BacktestOptions,
    DatasetBlockOptions,
    DatasetFitOptions,
    DatasetScreenOptions,
)

if TYPE_CHECKING:
    from xevmiss.report.layout import Summary


class RecordAccessor:
    """The calls on a record or a block table, which a Dataset and a DataArray share."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    def _overview(self) -> "Summary":
        from xevmiss.report.overview import overview

        return overview(self._data, getattr(self, "summary", None))

    @takes_options(DatasetScreenOptions)
    def screen(self, options: DatasetScreenOptions) -> pd.DataFrame:
        """The values of a raw record that may be wrong, and that could change an extreme.

        Nothing is removed. Look through the rows, with :meth:`~xevmiss.plot.DatasetPlots.suspect`,
        and give those that you agree with to `exclude=`. A lazy record is read now, once.

        {options}

        Returns
        -------
        pandas.DataFrame
            A row for each suspect value or stretch: the cell's labels, `start` and `end` (both
            included), `value`, `check` and `reason`. The checks are `code`, `stuck`, `dead`,
            `units`, `spike`, `neighbours` and `accumulated`.

        Examples
        --------
        >>> dead = record.where(record.time.dt.year != 1995, 0)
        >>> suspects = dead.evmiss.screen()
        >>> suspects["check"].tolist()
        ['stuck']
        >>> int(dead.evmiss.fit(exclude=suspects).n_blocks)
        39
        """
        from xevmiss.screening.suspects import screen

        return screen(self._data, _variable_of(self._data, options.variable), options)

    @takes_options(DatasetBlockOptions)
    def blocks(self, options: DatasetBlockOptions) -> xr.Dataset:
        """The block table: `block_extreme`, `n_observed`, `n_possible` and `in_record`.

        {options}

        Returns
        -------
        xarray.Dataset
            The block table, lazy if the record is. It can be saved, and fitted later.

        Examples
        --------
        >>> record.evmiss.blocks(block="YS-OCT").sizes["block"]
        39
        """
        from xevmiss import pipeline

        return pipeline.blocks(self._data, _variable_of(self._data, options.variable), options)

    @takes_options(DatasetFitOptions)
    def fit(self, options: DatasetFitOptions) -> xr.Dataset:
        """Fit a GEV distribution in every cell of a record or a block table.

        {options}

        Returns
        -------
        xarray.Dataset
            The estimates, `return_level` with its interval, `status` and `cautions`, beside the
            block table. It is lazy if the input is.

        Examples
        --------
        >>> record.evmiss.fit(peaks_per_year=4).return_level.values.round().tolist()
        [63.0, 68.0, 72.0, 75.0]
        """
        from xevmiss import pipeline

        return pipeline.fit(self._data, _variable_of(self._data, options.variable), options)

    @shows_options(BacktestOptions)
    def backtest(
        self,
        rules: Mapping[str, Mapping[str, Any]] | None = None,
        return_period: float = BacktestOptions.return_period,
        **shared: Any,
    ) -> pd.DataFrame:
        """Fit each set of options on the earlier years, and score its level on the later ones.

        It warns if the record is too short to tell the rules apart.

        Parameters
        ----------
        rules
            By name, keywords of :meth:`fit`. By default, the default fit and ``preset="design"``.
            A rule's predictive level is scored if it has one.
        {options}
        shared
            Keywords of :meth:`fit` that hold for every rule, such as `variable` and `season`.

        Returns
        -------
        pandas.DataFrame
            A row for each rule. `exceeded` is how many times too often the level was passed, and
            `loss` is its quantile loss over the plain fit's; each has `_lower` and `_upper`.
            `share_best` is the share of resamples in which the rule has the least loss.
            ``attrs["summary"]`` says in words which rules can be told apart.

        Examples
        --------
        >>> record.evmiss.backtest({"gumbel": {"shape": 0}}, return_period=2).index.tolist()
        ['gumbel']
        """
        from xevmiss.backtest import backtest

        own = {name: shared.pop(name) for name in option_names(BacktestOptions) if name in shared}
        options = BacktestOptions(return_period=return_period, **own)
        return backtest(self._data, rules, options, shared)


@takes_options(DatasetFitOptions)
def fit(data: xr.Dataset | xr.DataArray, /, options: DatasetFitOptions) -> xr.Dataset:
    """Fit a GEV distribution in every cell of a record or a block table.

    ``xevmiss.fit(data, ...)`` is ``data.evmiss.fit(...)``, in a form that an editor can complete.

    {options}

    Returns
    -------
    xarray.Dataset
        The estimates, `return_level` with its interval, `status` and `cautions`, beside the block
        table. It is lazy if the input is.

    Examples
    --------
    >>> int(xevmiss.fit(record, season="JJA").n_blocks)
    40
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"fit() takes a Dataset or a DataArray, not a {type(data).__name__}. Open a file with "
            "xevmiss.open_record, give block maxima to xevmiss.from_blocks, or convert a pandas "
            "record with .to_xarray()."
        )
    from xevmiss import pipeline

    return pipeline.fit(data, _variable_of(data, options.variable), options)


def _variable_of(data: xr.Dataset | xr.DataArray, name: Hashable | None) -> Hashable | None:
    if isinstance(data, xr.Dataset):
        return name
    if name is not None and name != data.name:
        raise TypeError(
            f"variable={name!r} chooses from a Dataset, and this is a DataArray. Leave it out, and "
            "give any other option by its name."
        )
    return None
