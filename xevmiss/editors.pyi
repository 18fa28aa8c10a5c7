# Written by .ci/editor_stub.py from the declared options. Do not edit it.

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.accessor import DatasetAccessor

class Fit(xr.Dataset):
    """A plain Dataset. Only editors know this class, which tells them of its accessor."""

    @property
    def evmiss(self) -> DatasetAccessor: ...

def fit(
    data: xr.DataArray | xr.Dataset,
    /,
    variable: Hashable | None = None,
    *,
    return_periods: Sequence[float] | float | np.ndarray = (10.0, 25.0, 50.0, 100.0),
    extreme: Literal["max", "min"] = "max",
    block: int | str | timedelta | xr.DataArray = "YS",
    season: Sequence[int] | int | str | None = None,
    missing_values: Sequence[float] | float | None = None,
    preset: Literal["design"] | None = None,
    method: Literal["adjust", "naive", "discard", "weight1", "weight2", "events"] = "adjust",
    covariates: Mapping[str, pd.Series | str | xr.DataArray]
    | Sequence[Mapping[str, pd.Series | str | xr.DataArray] | str]
    | str
    | None = None,
    pool: Literal["neighbours", "neighbors", "windows", None] = None,
    interval: Literal["profile", "delta", "bootstrap", "posterior", None] = "profile",
    threshold: float | xr.DataArray | None = None,
    peaks_per_year: float | None = None,
    largest: int | None = None,
    separation: int | str | timedelta | None = None,
    dim: Hashable | None = None,
    step: str | timedelta | None = None,
    window: Sequence[int | np.timedelta64 | str | timedelta]
    | int
    | np.timedelta64
    | str
    | timedelta = 1,
    statistic: Literal["sum", "mean"] | None = None,
    min_periods: int | None = None,
    exclude: PathLike[str] | pd.DataFrame | str | None = None,
    edges: Literal["drop", "keep"] = "drop",
    checkpoint: PathLike[str] | str | None = None,
    regions: str | xr.DataArray | None = None,
    max_missing: float | None = None,
    min_blocks: int = 10,
    gap_risk: float = 1.0,
    members: Sequence[str] | str | None = None,
    floor: float | None = None,
    low_outliers: Literal["censor", None] = None,
    estimator: Literal["likelihood", "lmoments"] = "likelihood",
    shape: float | None = None,
    shape_prior: Literal["geophysical"] | tuple[float, float] | None = None,
    trend: Literal["location", "location_scale", "proportional"] | None = None,
    slope_prior: Literal["adaptive"]
    | Mapping[str, Literal["adaptive"] | tuple[float, float]]
    | tuple[float, float]
    | None = None,
    at: Mapping[str, Sequence[float] | float | xr.DataArray]
    | Sequence[float]
    | float
    | xr.DataArray
    | None = None,
    confidence: float = 0.95,
    n_bootstrap: int = 1000,
    seed: int = 0,
) -> Fit:
    """Fit a GEV distribution in every cell of a record or a block table.

    ``xevmiss.fit(data, ...)`` is ``data.evmiss.fit(...)``, in a form that an editor can complete.

    Common options
    --------------
    variable
        The variable of a Dataset, if several lie along time.
    return_periods
        The return periods, in years. Default: (10.0, 25.0, 50.0, 100.0).
    extreme
        Which end of the record is fitted. Default: 'max'.

        - 'max': the highest values.
        - 'min': the lowest, as for cold or low flows.

    block
        The stretch of time that gives one extreme: YS for calendar years, YS-OCT for years
        from October, another pandas offset (2YS, MS), a number of steps, or a variable of
        labels. Default: 'YS'.
    season
        One block a year, of consecutive months: DJF, or 11,12,1,2,3.
    missing_values
        Codes that mean missing, such as -9999.
    preset
        A ready set of options. Any option that is given wins.

        - 'design': those that do best for the years to come: the method events, pooling
          where there are enough places, the posterior, and an adaptive prior on slopes.

    method
        How gaps are allowed for. Default: 'adjust'.

        - 'adjust': each block counts for the share of it that was observed.
        - 'naive': gaps are ignored.
        - 'discard': blocks with long gaps are left out.
        - 'weight1': blocks are weighted by the share observed.
        - 'weight2': blocks are weighted by the chance that their gaps hid no greater
          extreme.
        - 'events': each block counts for the share of extreme events that it could have
          seen.

    covariates
        Let the distribution change with these: 'year' for a trend in time, the name of a
        variable, {name: DataArray}, or a list of those.
    pool
        Share information between cells, which are otherwise fitted alone.

        - 'neighbours': each station or grid cell borrows from those near it.
        - 'windows': the durations at one place share one shape.
        - None: no pooling, even with a preset.

    interval
        How the lower and upper limits are found. Default: 'profile'.

        - 'profile': by profile likelihood, which allows for the skew of a long period's
          level.
        - 'delta': from the standard error: quick, but too short on the rare side of a
          level.
        - 'bootstrap': by refitting simulated records.
        - 'posterior': a Bayesian interval, which comes with predictive levels and periods.
        - None: no limits, only estimates and standard errors.

    Blocks
    ------
    threshold
        Fit the peaks over this value, or under it for minima: a number or a field.
    peaks_per_year
        Fit the peaks over the threshold that gives so many in a fully observed year.
    largest
        Fit the so many most extreme events of each block.
    separation
        Exceedances no further apart than this are one event: a length of time, or a number
        of steps. 2D by default. With 0, each is its own.
    dim
        The time dimension. By default, the one that holds dates.
    step
        The step that is counted, such as D. By default, the commonest spacing. With a
        statistic, each step gives the sum or mean of its values.
    window
        Take extremes of a running statistic over so many steps, or over a duration such as
        6h. A list of them adds the dimension window. Default: 1.
    statistic
        What is taken of the values in each window, or in each step.

        - 'sum': their total, as for 5-day rain.
        - 'mean': as for a 7-day low flow.

    min_periods
        The fewest values with which a window, or a step's statistic, counts. By default,
        all of them.
    exclude
        Make gaps of these rows: the table of screen(), or your own with the cell's labels,
        start and end, or a CSV or Excel file of either.
    edges
        What to do with a block in which the record starts or ends. Default: 'drop'.

        - 'drop': leave it out.
        - 'keep': use it, and count the rest as missing.

    checkpoint
        Keep in this folder what each piece of the record reduces to. A job that was
        stopped, or that has one more file, then reads only the rest.

    Model
    -----
    regions
        Labels, such as land and sea: a DataArray, or the name of a variable. A cell borrows
        only from those with its own label.
    max_missing
        Leave out blocks with a larger missing fraction. 0.1 for discard, else no limit.
    min_blocks
        With fewer usable blocks, a cell has no fit. Default: 10.
    gap_risk
        How many times likelier an extreme was in a missing step than in an observed one.
        Default: 1.0.
    members
        Dimensions whose slices are further samples of one climate, such as ensemble
        members.
    floor
        A value that the record cannot go below, such as 0 for a river.
    low_outliers
        What to do with a maximum near zero, as in a dry year of a river.

        - 'censor': count it only as lying below a threshold.
        - None: fit it as it is.

    estimator
        How the parameters are estimated. Default: 'likelihood'.

        - 'likelihood': maximum likelihood.
        - 'lmoments': L-moments, as a cross-check, with bootstrap intervals.

    shape
        Fix the shape, xi. 0 is the Gumbel distribution.
    shape_prior
        A prior on the shape, which steadies a short record: geophysical, which keeps it
        between -0.5 and 0.5, or the mean and standard deviation of a normal prior.
    trend
        What follows the covariates. By default, the location.

        - 'location': the distribution shifts, as suits temperature.
        - 'location_scale': it shifts, and its spread has a slope of its own.
        - 'proportional': all levels grow by one percentage, as suits rain and floods.

    slope_prior
        The (mean, sd) of a normal prior on the slope, in its units; or 'adaptive', which
        draws a slope towards zero as far as it is in doubt; or a dict of those by
        covariate.
    at
        The covariates at which the fit is reported. By default, the last block's.

    Levels
    ------
    confidence
        The confidence of the interval. Default: 0.95.
    n_bootstrap
        How many refits the bootstrap makes. Default: 1000.
    seed
        The seed of the bootstrap's random numbers. Default: 0.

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
