"""Join the estimates of several sources into one, as Otto et al. (2024) do.

A *row* is an estimate with its lower and upper limit, along an array's last axis. The axis before
it runs over the sources, and any others over cells. A source that takes no part is NaN. Intervals
are seldom symmetric, so each side keeps its own half-width h.

The interval of the result is an average of the sources' intervals, widened by their disagreement.
It does not shrink as sources are added, since they share their weather or their faults.
"""

from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from xevmiss.core.messages import fraction, require_choice, warn

Scale: TypeAlias = Literal["linear", "log", "percent"]
Estimates: TypeAlias = (
    Iterable[Sequence[float]] | Mapping[str, Sequence[float]] | np.ndarray | pd.DataFrame
)

JOINED_ROWS = ("observations", "models", "synthesis")
COLUMNS = ("estimate", "lower", "upper")
ENDS = ("", "_lower", "_upper")  # Of their names in a study
# The bits that mark a source: which of its numbers a rule replaced, or that no rule could.
MARKS = {"estimate": 1, "lower": 2, "upper": 4, "unusable": 8}
REPLACED = MARKS["estimate"] | MARKS["lower"] | MARKS["upper"]
HALF_WIDTHS_TO_INFINITY = 3
LEAST_VARIANCE = 1e-200  # An interval of no width then gets all the weight, and not NaN.
N_BISECTIONS = 50


def synthesis(
    observations: Estimates,
    models: Estimates,
    scale: Scale = "linear",
    *,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Join estimates from observations and from models. This is the last step of `attribute`.

    Parameters
    ----------
    observations, models
        An ``(estimate, lower, upper)`` for each source: a list, a dict by name, or a DataFrame with
        those columns. Either may be empty.
    scale
        "log" for probability ratios, "percent" for changes in per cent, and "linear" for changes
        in the data's units.
    confidence
        That of the given limits, and so of the result's.

    Returns
    -------
    pandas.DataFrame
        The rows `observations`, `models` and `synthesis`, with `estimate`, `lower` and `upper`. If
        a rule had to replace an infinite number or a ratio of zero, there is a warning, and
        ``attrs["replaced"]`` lists each such number.

    Examples
    --------
    >>> table = xevmiss.synthesis([(8, 2, 50)], [(4, 2, 9), (6, 3, 14)], scale="log")
    >>> table.loc["synthesis"].round(1).tolist()
    [5.3, 2.3, 15.8]
    """
    require_choice("scale", scale, get_args(Scale))
    score = normal_score(fraction("confidence", confidence, 0.95))
    observed = _check_estimates("observations", observations, scale)
    named = observed | _check_estimates("models", models, scale)
    if not named:
        raise ValueError("There is nothing to join. Give at least one (estimate, lower, upper).")
    rows = np.array(list(named.values()))
    _check_order(list(named), rows)
    joined, marks = join_sources(rows, len(observed), scale, score)
    used = from_scale(replace_infinite(to_scale(rows, scale))[0], scale)
    notes = []
    for name, row, new, mark in zip(named, rows, used, marks, strict=False):
        if mark & MARKS["unusable"]:
            notes.append(f"{name} is left out, as no rule makes {tuple(row.tolist())} finite.")
        for k, column in enumerate(COLUMNS):
            if mark & MARKS[column]:
                notes.append(f"In {name}, {new[k]:.4g} stands in for {row[k]:g} ({column}).")
    warn(notes)
    table = pd.DataFrame(joined, pd.Index(JOINED_ROWS, name="source"), list(COLUMNS))
    table.attrs = {"scale": scale, "confidence": confidence, "replaced": notes}
    return table


def _check_estimates(option: str, given: Estimates, scale: Scale) -> dict[str, np.ndarray]:
    """Each source's row, under the name that messages call it."""
    if isinstance(given, pd.DataFrame):
        ordered = given[list(COLUMNS)] if set(COLUMNS) <= set(given.columns) else given
        pairs = list(zip(given.index, ordered.to_numpy(), strict=True))
        given = dict(pairs) if given.index.is_unique else ordered.to_numpy()
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"{option} must be a list of (estimate, lower, upper), not {given!r}.")
    rows = {}
    for key, numbers in given.items() if isinstance(given, Mapping) else enumerate(given):
        name = f"{option}[{key!r}]"
        try:
            row = np.array(numbers, np.float64)
        except (TypeError, ValueError):
            row = np.empty(0)
        if row.shape != (len(COLUMNS),) or np.isnan(row).any():
            raise ValueError(
                f"{name} must be three numbers, (estimate, lower, upper), not {numbers!r}. Give a "
                "list of those, with inf for a limit that has no end."
            )
        if np.isnan(to_scale(row, scale)).any():
            least = "a ratio below 0" if scale == "log" else "a change below -100%"
            raise ValueError(
                f"{name} holds {row.min():g}, and there is no such thing as {least}. For changes "
                "in the data's units, give scale='linear'."
            )
        rows[name] = row
    return rows


def _check_order(names: list[str], rows: np.ndarray) -> None:
    """A bootstrap's interval may miss its estimate, but if all do then the columns are swapped."""
    estimate, lower, upper = rows.T
    is_outside = (estimate < lower) | (estimate > upper)
    if (lower > upper).any() or is_outside.all():
        k = int(np.argmax(lower > upper))
        raise ValueError(
            f"{names[k]} is {tuple(rows[k].tolist())}, which is out of order. Give (estimate, "
            "lower, upper)."
        )
    warn(f"The estimate of {names[k]} lies outside its limits." for k in np.flatnonzero(is_outside))


def normal_score(confidence: float) -> float:
    """How many standard deviations a half-width is. It is rounded, as the protocol's 1.96 is."""
    return round(NormalDist().inv_cdf((1 + confidence) / 2), 3)


def to_scale(values: np.ndarray, scale: Scale) -> np.ndarray:
    if scale == "linear":
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(values) if scale == "log" else np.log1p(values / 100)


def from_scale(values: np.ndarray, scale: Scale) -> np.ndarray:
    if scale == "linear":
        return values
    with np.errstate(over="ignore"):
        return np.exp(values) if scale == "log" else 100 * np.expm1(values)


def join_sources(
    rows: np.ndarray, n_observed: int, scale: Scale, score: float
) -> tuple[np.ndarray, np.ndarray]:
    """The three joined rows, and the marks of the sources followed by those of the three.

    The first `n_observed` sources are observations. A joined row has the marks of its sources.
    """
    rows, marks = replace_infinite(to_scale(rows, scale))
    observations = join_observations(rows[..., :n_observed, :], score)
    models = join_models(rows[..., n_observed:, :], score)
    both = np.stack([observations, models], axis=-2)
    joined = np.stack([observations, models, _weighted_row(both, _variances(both, score))], axis=-2)
    groups = marks[..., :n_observed], marks[..., n_observed:], marks
    inherited = np.stack([np.bitwise_or.reduce(g & REPLACED, axis=-1) for g in groups], axis=-1)
    return from_scale(joined, scale), np.concatenate([marks, inherited], axis=-1)


@np.errstate(invalid="ignore")
def replace_infinite(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finite rows, and their marks. A row that stays infinite or lacks a limit becomes NaN.

    An infinite upper limit becomes the estimate plus three lower half-widths, and an infinite
    estimate the largest finite upper limit of any source. The lower side is the mirror of that.
    """
    estimate, lower, upper = np.moveaxis(rows, -1, 0)
    highest = _largest_limit(estimate, lower, upper)
    lowest = -_largest_limit(-estimate, -upper, -lower)
    estimate = np.select([estimate == np.inf, estimate == -np.inf], [highest, lowest], estimate)
    new = [estimate, -_close_upper(-estimate, -upper, -lower), _close_upper(estimate, lower, upper)]
    replaced = np.stack(new, axis=-1)
    is_usable = np.isfinite(replaced).all(axis=-1)
    marks = np.isinf(rows) @ np.array([MARKS[column] for column in COLUMNS])
    marks = np.where(is_usable, marks, MARKS["unusable"] * ~np.isnan(rows).all(axis=-1))
    return np.where(is_usable[..., None], replaced, np.nan), marks.astype(np.int8)


def _close_upper(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.where(upper == np.inf, estimate + HALF_WIDTHS_TO_INFINITY * (estimate - lower), upper)


def _largest_limit(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """What stands in for each source's infinite estimate. It must lie above that one's lower limit.

    If no source gave such an upper limit, one that was made by the rule serves.
    """
    given, made = (
        np.max(limits, axis=-1, keepdims=True, where=np.isfinite(limits), initial=-np.inf)
        for limits in (upper, _close_upper(estimate, lower, upper))
    )
    return np.select([given > lower, made > lower], [given, made], np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def join_observations(rows: np.ndarray, score: float) -> np.ndarray:
    """The mean of the rows, with the spread of the estimates added to each h in quadrature."""
    is_used = ~np.isnan(rows[..., :1])
    count = is_used.sum(axis=-2)
    mean = np.sum(rows, axis=-2, where=is_used) / count
    squares = np.sum((rows[..., :1] - mean[..., None, :1]) ** 2, axis=-2, where=is_used)
    variance = squares / np.maximum(count - 1, 1)
    return _as_row(mean[..., :1], _half_widths(mean) ** 2 + score**2 * variance)


def join_models(rows: np.ndarray, score: float) -> np.ndarray:
    """The weighted mean. The spread between models, tau, is added to each model's variance.

    Tau is 0 if the models differ no more than their own intervals allow, that is if chi-squared is
    at most n - 1. Otherwise it solves chi-squared = n - 1, and is found by bisection.
    """
    estimates = rows[..., 0]
    degrees = np.sum(~np.isnan(estimates), axis=-1, keepdims=True) - 1
    low = np.zeros(degrees.shape)
    is_spread = (degrees > 0) & (_chi_squared(rows, low, score) > degrees)
    # `high` starts at twice the range of the estimates or more, where chi-squared is under n / 4.
    distances = np.abs(estimates - _weighted_row(rows, _variances(rows, score))[..., :1])
    high = np.where(is_spread, 4 * np.fmax.reduce(distances, -1, keepdims=True, initial=0), 0)
    for _ in range(N_BISECTIONS):
        tau = (low + high) / 2
        is_too_small = _chi_squared(rows, tau, score) > degrees
        low, high = np.where(is_too_small, tau, low), np.where(is_too_small, high, tau)
    row = _weighted_row(rows, _variances(rows, score) + tau**2)
    return _as_row(row[..., :1], _half_widths(row) ** 2 + (score * tau) ** 2)


def _chi_squared(rows: np.ndarray, tau: np.ndarray, score: float) -> np.ndarray:
    """Each model's distance from the mean is measured by its h on the side of the mean."""
    mean = _weighted_row(rows, _variances(rows, score) + tau**2)[..., :1]
    estimate, lower, upper = np.moveaxis(rows, -1, 0)
    half_width = np.where(estimate > mean, estimate - lower, upper - estimate)
    variance = np.maximum((half_width / score) ** 2 + tau**2, LEAST_VARIANCE)
    return np.nansum((estimate - mean) ** 2 / variance, axis=-1, keepdims=True)


def _variances(rows: np.ndarray, score: float) -> np.ndarray:
    return np.maximum(((rows[..., 2] - rows[..., 1]) / (2 * score)) ** 2, LEAST_VARIANCE)


@np.errstate(invalid="ignore")
def _weighted_row(rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The mean of the estimates and of each h squared, weighted by one over the variances."""
    weights = 1 / variances[..., None]
    total = np.nansum(weights, axis=-2)
    estimate = np.nansum(weights * rows[..., :1], axis=-2) / total
    return _as_row(estimate, np.nansum(weights * _half_widths(rows) ** 2, axis=-2) / total)


def _half_widths(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows[..., 1:] - rows[..., :1])


def _as_row(estimate: np.ndarray, squared_half_widths: np.ndarray) -> np.ndarray:
    limits = estimate + np.array([-1, 1]) * np.sqrt(squared_half_widths)
    return np.concatenate([estimate, limits], axis=-1)
