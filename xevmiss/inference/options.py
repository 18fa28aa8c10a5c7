"""The options for return periods and intervals, which a fit and its methods share.

`LevelOptions` are those of a new fit. A *question* holds the options of a method that is called on
a fit, and takes from that fit whatever is not given. Both resolve to an `Interval`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import Attribute, is_ungauged, read_attribute, require_blocks
from xevmiss.core.messages import fraction, is_number, warn, whole_number
from xevmiss.core.options import (
    Option,
    Options,
    gather_by_name,
    gather_lists,
    option_names,
    parse_named_number,
    parse_numbers,
)
from xevmiss.model.options import Climate, Values, parse_name_and_file

IntervalMethod: TypeAlias = Literal["profile", "delta", "bootstrap", "posterior", None]
Periods: TypeAlias = float | Sequence[float] | np.ndarray
# A value of each covariate, which may vary over the cells or along dimensions of its own.
CovariateFields: TypeAlias = Mapping[str, xr.DataArray]
# The type of each result that is computed cell by cell, and its axes after those of the cells.
OutputTypes: TypeAlias = dict[str, tuple[type, tuple[str, ...]]]


class ServiceLife(NamedTuple):
    """The years that a design must last, with each covariate on the dimension "life_year"."""

    first: int
    last: int
    covariates: CovariateFields

    @property
    def n_years(self) -> int:
        return self.last - self.first + 1


class Fitted(Enum):
    """The default of an option that is taken from the fit."""

    AS_FITTED = "as fitted"

    def __repr__(self) -> str:
        return "<as fitted>"


AS_FITTED = Fitted.AS_FITTED
MOST_REFITS = 100_000
# The mean and standard deviation of xi for a posterior, if the fit has no prior on it. In
# simulation, a narrower one is worse calibrated, and a wider one has a greater quantile loss.
DEFAULT_SHAPE_PRIOR = (0.0, 0.35)


@dataclass(frozen=True)
class Interval:
    """How limits are to be found. With no method, only estimates and standard errors are."""

    method: IntervalMethod = "profile"
    confidence: float | tuple[float, ...] = 0.95  # One for all targets, or one for each
    n_bootstrap: int = 1000
    seed: int = 0

    @property
    def needs_blocks(self) -> bool:
        return self.method in ("profile", "bootstrap", "posterior")

    @property
    def attributes(self) -> dict[str, Attribute]:
        attributes: dict[str, Attribute] = {"interval": self.method, "confidence": self.confidence}
        if self.method == "bootstrap":
            attributes |= {"n_bootstrap": self.n_bootstrap, "seed": self.seed}
        return attributes


def as_periods(given: object) -> np.ndarray:
    """The return periods as floats, in the order given and without repeats."""
    periods = np.atleast_1d(np.asarray(given))
    if periods.ndim != 1 or not periods.size or periods.dtype.kind not in "iuf":
        raise ValueError(f"Return periods must be numbers, such as [10, 100], not {given!r}.")
    if not np.all((periods > 1) & np.isfinite(periods)):
        chance = " A chance of 0.01 a year is a period of 100." * bool((periods < 1).any())
        raise ValueError(
            "Return periods must be finite and above 1, such as [10, 100], not "
            f"{np.asarray(given).tolist()}.{chance}"
        )
    return np.array(list(dict.fromkeys(periods.tolist())), np.float64)


def as_refits(name: str, given: Any) -> int:
    if whole_number(name, given, least=2) > MOST_REFITS:
        raise ValueError(
            f"{name}={given:,} is over the limit of {MOST_REFITS:,}. Give 10,000 or fewer, which "
            "settle a limit to about a hundredth of the interval's width."
        )
    return int(given)


def has_posterior(fit: xr.Dataset) -> bool:
    """A fit by L-moments has no likelihood. What is interpolated from it has a prior."""
    return is_ungauged(fit) or read_attribute(fit, "estimator") != "lmoments"


def require_likelihood(fit: xr.Dataset, what: str) -> None:
    if not has_posterior(fit):
        raise ValueError(
            f"{what} needs a likelihood, and this fit is by L-moments. Refit without estimator=."
        )


def usual_interval(fit: xr.Dataset) -> IntervalMethod:
    if is_ungauged(fit):
        return "posterior"
    return "profile" if has_posterior(fit) else "bootstrap"


def warn_of_unused(given: Iterable[str], method: IntervalMethod) -> None:
    needs = {}  # For each option that this method ignores, a method that would use it
    if method != "bootstrap":
        needs["n_bootstrap"] = needs["seed"] = "bootstrap"
    if method is None:
        needs["confidence"] = "profile"
    warn(
        f"{name}= has no effect on interval={method!r}. Leave it out, or give interval={other!r}."
        for name, other in needs.items()
        if name in given
    )


PERIODS = Option(
    "The return periods, in years.",
    "YEARS,...",
    parse_numbers,
    lambda _, given: tuple(as_periods(given).tolist()),
    gather=gather_lists,
)
INTERVAL = Option(
    "How the lower and upper limits are found.",
    meanings={
        "profile": "by profile likelihood, which allows for the skew of a long period's level",
        "delta": "from the standard error: quick, but too short on the rare side of a level",
        "bootstrap": "by refitting simulated records",
        "posterior": "a Bayesian interval, which comes with predictive levels and periods",
        None: "no limits, only estimates and standard errors",
    },
)
CONFIDENCE = Option(
    "The confidence of the interval.", "FRACTION", float, partial(fraction, example=0.95)
)
N_BOOTSTRAP = Option("How many refits the bootstrap makes.", "N", int, as_refits)
SEED = Option(
    "The seed of the bootstrap's random numbers.", "N", int, partial(whole_number, least=0)
)
AT = Option(
    "Covariate values, or a year; by default, the fit's. A list adds a dimension.",
    "NAME=VALUE",
    parse_named_number,
    gather=gather_by_name,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class LevelOptions(Options):
    """The levels and intervals that a new fit holds."""

    return_periods: Annotated[Periods, PERIODS] = (10.0, 25.0, 50.0, 100.0)
    interval: Annotated[IntervalMethod, INTERVAL] = "profile"
    confidence: Annotated[float, CONFIDENCE] = 0.95
    n_bootstrap: Annotated[int, N_BOOTSTRAP] = 1000
    seed: Annotated[int, SEED] = 0

    @property
    def interval_settings(self) -> Interval:
        warn_of_unused(self.given(LevelOptions), self.interval)
        return Interval(self.interval, self.confidence, self.n_bootstrap, self.seed)


@dataclass(frozen=True, kw_only=True, eq=False)
class IntervalQuestion(Options):
    interval: Annotated[IntervalMethod | Literal[Fitted.AS_FITTED], INTERVAL] = AS_FITTED
    confidence: Annotated[float | Fitted, CONFIDENCE] = AS_FITTED
    n_bootstrap: Annotated[int | Fitted, N_BOOTSTRAP] = AS_FITTED
    seed: Annotated[int | Fitted, SEED] = AS_FITTED

    def interval_for(self, fit: xr.Dataset) -> Interval:
        """Options that are not given are the fit's. A fit with no intervals gets the usual kind."""
        stored = {name: read_attribute(fit, name) for name in option_names(IntervalQuestion)}
        stored["interval"] = stored["interval"] or usual_interval(fit)
        given = {n: v for n, v in self.given(IntervalQuestion).items() if v is not AS_FITTED}
        stored["n_bootstrap"] = min(stored["n_bootstrap"], MOST_REFITS)
        checked = LevelOptions(**stored | given)
        if checked.interval in ("profile", "bootstrap"):
            require_blocks(fit, f"interval={checked.interval!r}")
        if checked.interval not in ("bootstrap", None):
            require_likelihood(fit, f"interval={checked.interval!r}, unlike 'bootstrap',")
        warn_of_unused(given, checked.interval)
        return Interval(checked.interval, checked.confidence, checked.n_bootstrap, checked.seed)


@dataclass(frozen=True, kw_only=True, eq=False)
class ClimateQuestion(IntervalQuestion):
    at: Annotated[Climate | None, AT] = None


@dataclass(frozen=True, eq=False)
class LevelQuestion(ClimateQuestion):
    periods: Annotated[
        Periods | None,
        replace(PERIODS, help="One return period or several. By default, the fit's."),
    ] = None


@dataclass(frozen=True, eq=False)
class RarityQuestion(ClimateQuestion):
    value: Annotated[Values, Option("The event: a number, a list or a field.")]


@dataclass(frozen=True, eq=False)
class AttributionQuestion(RarityQuestion):
    reference: Annotated[
        Climate | None, replace(AT, help="The covariates of the climate to compare with.")
    ] = field(default=None, kw_only=True)


# Questions about a service life


def _check_years(name: str, given: Any) -> tuple[int, int]:
    pair = list(given) if isinstance(given, tuple | list | np.ndarray) and np.ndim(given) else []
    if len(pair) != 2 or not all(is_number(y) and abs(y) < 1e9 and y == int(y) for y in pair):
        raise ValueError(
            f"{name} must be the first and the last year of the service life, as in "
            f"{name}=(2030, 2079), not {given!r}."
        )
    if pair[0] > pair[1]:
        raise ValueError(f"{name}={given!r} ends before it begins. Give the first year first.")
    return int(pair[0]), int(pair[1])


def _check_risks(name: str, given: Any) -> float | tuple[float, ...]:
    if np.ndim(given) != 1 or not len(given):
        return fraction(name, given, example=0.1)
    return tuple(dict.fromkeys(fraction(name, risk, 0.1) for risk in np.asarray(given).tolist()))


def gather_numbers(name: str, lists: list[list[float]]) -> float | list[float]:
    """Join the numbers of a flag that is repeated. A single number is not a list."""
    numbers = list(dict.fromkeys(gather_lists(name, lists)))
    return numbers if len(numbers) > 1 else numbers[0]


YEARS = Option(
    "The first and the last year of the service life. Both count.",
    "FIRST,LAST",
    lambda text: tuple(parse_numbers(text.replace(":", ","))),  # --select has a colon.
    _check_years,
)
RISK = Option(
    "The chance that the level is passed at least once in those years: one, or a list.",
    "FRACTION,...",
    parse_numbers,
    _check_risks,
    gather=gather_numbers,
)
LIFE_COVARIATES = Option(
    "By name, a series that covers those years, or a number to hold the covariate at. By "
    "default, the series that the fit was given.",
    "NAME=FILE|VALUE",
    parse_name_and_file,
    gather=gather_by_name,
    flag_help="A file with a covariate's values in those years, or a number to hold it at. "
    "By default, the series that the fit was given.",
    alias="--covariate",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class LifeOptions(Options):
    years: Annotated[Sequence[int] | None, YEARS] = None
    covariates: Annotated[
        Mapping[str, xr.DataArray | pd.Series | float] | None,
        LIFE_COVARIATES,
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.years is None:
            raise ValueError(
                "Give the service life's first and last year, as in years=(2030, 2079)."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class LifeQuestion(IntervalQuestion, LifeOptions):
    """What is asked about a service life, and with which interval."""


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignQuestion(LifeQuestion):
    risk: Annotated[float | Sequence[float], RISK] = 0.1


@dataclass(frozen=True, eq=False)
class RiskQuestion(LifeQuestion):
    value: Annotated[Values, Option("The level: a number, a list or a field.")]
