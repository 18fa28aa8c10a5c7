"""All the options of `blocks()` and `fit()`, gathered from the stages, and those of a backtest."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import xarray as xr

from xevmiss.blocks.options import MISSING_VALUES, TIME_DIMENSION, BlockOptions, Extreme
from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import number_above, whole_number
from xevmiss.core.options import Option, Options, gather_lists, parse_names, parse_numbers
from xevmiss.inference.options import (
    AS_FITTED,
    CONFIDENCE,
    PERIODS,
    SEED,
    Fitted,
    LevelOptions,
    Periods,
)
from xevmiss.io.record import TimeAxis
from xevmiss.model.options import ONE_MAXIMUM_NEEDED, ModelOptions

VARIABLE = Option("The variable of a Dataset, if several lie along time.", store=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(LevelOptions, ModelOptions, BlockOptions):
    """The options of all stages, with the checks that span them. A fit saves them as attributes."""

    common: ClassVar = (
        *("variable", "return_periods", "extreme", "block", "season", "missing_values"),
        *("preset", "method", "covariates", "pool", "interval"),
    )
    groups: ClassVar = {"Blocks": BlockOptions, "Model": ModelOptions, "Levels": LevelOptions}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.floor is not None and self.has_peaks:
            raise ValueError(
                "floor= is for one extreme a block: several events at the floor cannot be told "
                "apart. Leave out floor=, or fit the block extremes."
            )
        if self.low_outliers and (self.has_peaks or self.extreme == "min"):
            raise ValueError(ONE_MAXIMUM_NEEDED)
        if self.estimator == "lmoments":
            self._require_moments_suffice()
            if "interval" not in self.given():
                object.__setattr__(self, "interval", "bootstrap")  # The class is frozen.

    @property
    def time_axis(self) -> TimeAxis:
        return replace(super().time_axis, members=tuple(self.members or ()))

    def _require_moments_suffice(self) -> None:
        """Refuse the options that need a likelihood, which L-moments do not have."""
        names = (
            "preset",
            "covariates",
            "low_outliers",
            "shape_prior",
            "floor",
            "pool",
            "threshold",
            "peaks_per_year",
            "largest",
        )
        needs = [f"{name}=" for name in names if getattr(self, name) is not None]
        if self.method.startswith("weight"):
            needs.append(f"method={self.method!r}")
        if self.given().get("interval") not in (None, "bootstrap"):
            needs.append(f"interval={self.interval!r}")
        if self.shape is not None and self.shape >= 1:
            needs.append(f"shape={self.shape:g}")
        if needs:
            raise ValueError(
                f"{needs[0]} needs a likelihood, and estimator='lmoments' has none. Leave out one "
                "of them."
            )


@dataclass(frozen=True, eq=False)
class DatasetBlockOptions(BlockOptions):
    """On a Dataset, `blocks()` also takes the name of the variable."""

    variable: Annotated[Hashable | None, VARIABLE] = None


@dataclass(frozen=True, eq=False)
class DatasetFitOptions(FitOptions):
    """On a Dataset, `fit()` also takes the name of the variable."""

    variable: Annotated[Hashable | None, VARIABLE] = None


def _check_held_out(name: str, given: Any) -> tuple[int, ...]:
    years = {whole_number(name, n, least=1) for n in np.ravel(given).tolist() or [given]}
    return tuple(sorted(years, reverse=True))


@dataclass(frozen=True, kw_only=True, eq=False)
class BacktestOptions(Options):
    """How a backtest cuts a record, and what it scores."""

    return_period: Annotated[
        float,
        Option(
            "The return period of the level that is scored.",
            "YEARS",
            float,
            partial(number_above, least=1),
        ),
    ] = 100.0
    held_out: Annotated[
        int | Sequence[int] | None,
        Option(
            "For each trial, how many of the last years are scored and not fitted. By default 20, "
            "15 and 10, or fewer of a record of under 40 years.",
            "YEARS,...",
            parse_numbers,
            _check_held_out,
            gather=gather_lists,
        ),
    ] = None
    fit_years: Annotated[
        int,
        Option("The most years that a trial fits.", "N", int, partial(whole_number, least=10)),
    ] = 50
    confidence: Annotated[float, CONFIDENCE] = 0.95
    seed: Annotated[int, replace(SEED, help="For resampling the years.")] = 0


def _check_using(name: str, given: Any) -> tuple[str, ...]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, str) for each in names):
        raise TypeError(
            f"{name}= takes names, as in {name}=['elevation']. Make each a coordinate of the fit "
            "and of the places, with .assign_coords."
        )
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class InterpolationOptions(Options):
    """Where a fit is interpolated to, and the levels that it then holds."""

    places: Annotated[
        Any,
        Option(
            "One site, a list or a grid, with coordinates of the stations' kind: a dictionary, a "
            "DataFrame, a Dataset, a DataArray or a file. It also holds `using`, and any `regions`."
        ),
    ]
    using: Annotated[
        str | Sequence[str] | None,
        Option(
            "What else the stations and the places both have, such as elevation or area.",
            "NAME,...",
            parse_names,
            _check_using,
            gather=gather_lists,
        ),
    ] = None
    _: KW_ONLY
    return_periods: Annotated[
        Periods | None, replace(PERIODS, help="The return periods. By default, the fit's.")
    ] = None
    interval: Annotated[
        Literal["posterior", "delta", None, Fitted.AS_FITTED],
        Option("By default the posterior, unless the fit has no interval. None is much quicker."),
    ] = AS_FITTED
    confidence: Annotated[float | Fitted, CONFIDENCE] = AS_FITTED

    def levels_for(self, fit: xr.Dataset) -> LevelOptions:
        periods = self.return_periods or read_attribute(fit, "return_periods")
        chosen: dict[str, Any] = {"return_periods": periods}
        usual = read_attribute(fit, "interval") and "posterior"
        chosen["interval"] = usual if self.interval is AS_FITTED else self.interval
        if self.confidence is not AS_FITTED:
            chosen["confidence"] = self.confidence
        elif chosen["interval"]:
            chosen["confidence"] = read_attribute(fit, "confidence")
        return LevelOptions(**chosen)


@dataclass(frozen=True, kw_only=True, eq=False)
class ScreenOptions(Options):
    extreme: Annotated[
        Extreme,
        Option(
            "Where to look for wrong values.",
            meanings={"max": "among the highest", "min": "among the lowest"},
        ),
    ] = "max"
    dim: Annotated[Hashable | None, TIME_DIMENSION] = None
    missing_values: Annotated[float | Sequence[float] | None, MISSING_VALUES] = None


@dataclass(frozen=True, eq=False)
class DatasetScreenOptions(ScreenOptions):
    """On a Dataset, `screen()` also takes the name of the variable."""

    variable: Annotated[Hashable | None, VARIABLE] = None
