"""The checks of single values: spikes, days far from the neighbours', and totals of several days.

A record value is not suspect for being large, since records are broken. It is suspect if it is both
rare for its series and alone. Both are measured on the cell's own peaks, so they adapt to a desert
or a coast, and to a dense network or a sparse one:

- *Rarity* is minus the log of how many such peaks the record should hold, by an exponential tail.
  An amount is taken on a log scale. Real tails are mostly lighter, so this errs towards belief.
- *Isolation* is how far a peak stands above its witnesses. It is 0 for the cell's median peak, and
  1 for the peak that one in ten exceed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xevmiss.screening.survey import Profile, Survey, Suspect, count_known, quantiles
from xevmiss.screening.witnesses import Peaks, Setting, find_peaks

FEWEST_MONTHS = 24
# An amount's log is taken after adding this share of its median peak, so that 0 has one.
OFFSET = {1.0: 0.15, -1.0: 0.05}
# Values that tie, or a smooth grid, would otherwise give a scale of 0.
LEAST_LOG_SCALE, LEAST_SHARE_OF_RANGE = 0.1, 0.01
LEAST_LOG_SPREAD = 0.45
LEAST_SPREAD = 0.4  # As a share of the tail's scale

FEWEST_WITNESSED = 8  # With fewer peaks that have witnesses, nothing is known of what is usual.

# Among neighbours, a peak is suspect if loneliness + weight * rarity passes a limit. The loneliness
# of an amount is bounded, since no neighbour is drier than dry, so its limit is lower.
WEIGHT, FAR = 0.5, 2.5
WEIGHT_OF_AMOUNTS, FAR_OF_AMOUNTS = 0.7, 2.0
SUPPORTED = 2.0  # It never is if its isolation is under this, or if any neighbour equals it.
# With no neighbours, rarity and the loneliness in time, up to a limit, must add up to SPIKE.
SPIKE, MOST_IN_TIME = 4.0, 4.0
ABSURD = 10.0  # With this rarity, no witness can vouch for a peak.
LEAST_RARITY_OF_A_TOTAL = -3.5  # About the 30 largest peaks
EXPLAINED = 0.5  # The share of a total that the neighbours had in the days before
AFTER_A_GAP = 4.5  # Minus the log of how many such peaks should follow a gap


class Standing(NamedTuple):
    """How each peak stands above some witnesses, on (cell, rank). NaN where it has none."""

    isolation: np.ndarray
    # The same, had the peak been no higher than usual. Otherwise a large amount among dry
    # witnesses would count twice, as rare and as isolated.
    loneliness: np.ndarray


def find_outliers(survey: Survey, cells: np.ndarray, setting: Setting) -> Iterator[Suspect]:
    profile = Profile(*(figure[cells] for figure in survey.profile))
    peaks = find_peaks(survey, cells, setting)
    rarity, in_space, in_time = measure_peaks(peaks, profile, setting.sign)
    is_matched = (peaks.nearby >= peaks.value[..., None]).any(axis=-1)
    is_supported = is_matched | (in_space.isolation < SUPPORTED)
    weight = np.where(profile.is_amount, WEIGHT_OF_AMOUNTS, WEIGHT)[:, None]
    # A low flow or a calm is local, so the neighbours can vouch for one, but not accuse it.
    limit = np.where(profile.is_amount, FAR_OF_AMOUNTS if setting.sign > 0 else np.inf, FAR)[
        :, None
    ]
    is_far = ~is_supported & (in_space.loneliness + weight * rarity > limit)
    alone_in_time = np.clip(np.nan_to_num(in_time.loneliness), 0, MOST_IN_TIME)
    is_spike = (~is_supported & (rarity + alone_in_time > SPIKE)) | (rarity > ABSURD)

    usual_nearby = quantiles(peaks.nearby, 0.5)
    may_be_total = (peaks.n_idle + peaks.n_absent > 0) & (rarity > LEAST_RARITY_OF_A_TOTAL)
    may_be_total &= ~(usual_nearby > EXPLAINED * peaks.value)
    missed = quantiles(peaks.missed, 0.25)
    has_enough = (peaks.witness[..., 2] >= 0) | (peaks.n_absent > 0)  # One shower proves little.
    is_explained = may_be_total & has_enough & (missed > EXPLAINED * peaks.value)
    follows_gap = may_be_total & (peaks.n_absent >= 2)
    for k, rank in np.argwhere(is_far | is_spike | is_explained | follows_gap):
        at, cell, row = (k, rank), cells[k], peaks.row[k, rank]
        value, first = survey.values[cell, row], row
        if is_explained[at]:
            check, first = "accumulated", row - peaks.n_idle[at]
            first += np.argmax(~np.isnan(survey.values[cell, first : row + 1]))
            reason = (
                f"It follows steps that are dry or missing, in which the neighbours had about "
                f"{survey.quantity(missed[at])}. It may be the total of them all."
            )
        elif is_far[at]:
            check, reason = "neighbours", _neighbours_reason(survey, setting, peaks, at)
        elif is_spike[at]:
            check, reason = "spike", _spike_reason(survey, setting.sign, peaks, at, rarity[k])
        elif rarity[at] - np.log(_share_after_gaps(survey, setting, cell)) > AFTER_A_GAP:
            check = "accumulated"
            reason = (
                f"It is among the largest values, and follows a gap of {peaks.n_absent[at]} steps, "
                "as few others do. It may be the total of them all."
            )
        else:
            continue
        yield Suspect(cell, first, row, value, check, reason)


def measure_peaks(
    peaks: Peaks, profile: Profile, sign: float
) -> tuple[np.ndarray, Standing, Standing]:
    """Each peak's rarity, and its standing among its neighbours and between its own steps."""
    offset = OFFSET[sign] * abs(quantiles(peaks.value, 0.5))
    offset = np.where(offset > 0, offset, OFFSET[sign] * profile.high)[:, None, None]
    is_log = (profile.is_amount & (offset[:, 0, 0] > 0))[:, None, None]

    def rescale(values: np.ndarray) -> np.ndarray:
        """On (cell, witness, rank)."""
        logs = np.log(np.where(is_log, np.maximum(sign * values, 0) + offset, 1))
        return np.where(is_log, sign * logs, values)

    sizes = rescale(peaks.value[:, None])
    excess = sizes - np.fmin.reduce(sizes, axis=-1, keepdims=True)
    least = np.where(
        is_log, LEAST_LOG_SCALE, LEAST_SHARE_OF_RANGE * (profile.high - profile.low)[:, None, None]
    )
    scale = np.fmax(_exponential_scale(excess), least)
    scale = np.where(scale > 0, scale, np.nan)
    rarity = excess / scale - np.log(_count(sizes))
    least_spread = np.maximum(LEAST_SPREAD * scale, LEAST_LOG_SPREAD * is_log)
    capped = np.where(is_log, np.minimum(sizes, quantiles(sizes, 0.75)[..., None]), sizes)

    def stand(witnesses: np.ndarray, chosen: np.ndarray) -> Standing:
        """`chosen` says which row of witnesses serves each peak."""
        gaps = sizes - rescale(witnesses)
        excess = gaps - quantiles(gaps, 0.5)[..., None]
        upper = _exponential_scale(np.where(excess >= 0, excess, np.nan))
        spread = np.maximum(np.log(5) * upper, least_spread)
        spread[_count(gaps) < FEWEST_WITNESSED] = np.nan
        both = excess / spread, (excess - sizes + capped) / spread
        return Standing(*(np.take_along_axis(x, chosen[:, None], axis=1)[:, 0] for x in both))

    # A peak with only two neighbours is compared with what the nearest two usually reach.
    nearby = _join_neighbours(peaks.nearby, profile.is_smooth).transpose(0, 2, 1)
    last = np.maximum(np.count_nonzero(peaks.witness >= 0, axis=-1) - 1, 0)
    return rarity[:, 0], stand(nearby, last), stand(peaks.beside[:, None], np.zeros_like(last))


def _join_neighbours(nearby: np.ndarray, is_smooth: np.ndarray) -> np.ndarray:
    """One witness from the nearest neighbour, one from the nearest two, and so on.

    A shower may reach only one neighbour, so the highest counts. For a smooth quantity the mean is
    surer, once the lowest neighbour, which could be wrong itself, is raised to the next.
    """
    raised = np.maximum(nearby, np.fmax.reduce(np.sort(nearby)[..., :2], axis=-1, keepdims=True))
    means = np.cumsum(raised, axis=-1) / np.arange(1, nearby.shape[-1] + 1)
    return np.where(is_smooth[:, None, None], means, np.fmax.accumulate(nearby, axis=-1))


def _count(values: np.ndarray) -> np.ndarray:
    return count_known(values)[..., None]


def _exponential_scale(excess: np.ndarray) -> np.ndarray:
    """The mean excess, with the largest fifth censored, since any wrong values are among those."""
    kept = np.minimum(excess, quantiles(excess, 0.8)[..., None])
    return np.nansum(kept, axis=-1, keepdims=True) / (0.8 * np.maximum(_count(excess), 1))


def _share_after_gaps(survey: Survey, setting: Setting, cell: int) -> float:
    """The share of wet steps that follow a gap. Some observers leave dry days blank."""
    series = survey.values[cell]
    is_wet = series[1:] > setting.climates.floor[cell]
    follows_gap = np.isnan(series[:-1]) | (np.diff(setting.clock.step) > 1)
    return float((np.count_nonzero(is_wet & follows_gap) + 1) / (np.count_nonzero(is_wet) + 1))


def _neighbours_reason(survey: Survey, setting: Setting, peaks: Peaks, at: tuple[int, int]) -> str:
    row, others = peaks.row[at], peaks.witness[at][peaks.witness[at] >= 0]
    around = survey.values[others, setting.clock.earliest[row] : setting.clock.stop[row]]
    nearest = survey.quantity(setting.sign * np.nanmax(setting.sign * around))
    who = f"the {len(others)} nearest neighbours" if len(others) > 1 else "the one neighbour"
    word = "highest" if setting.sign > 0 else "lowest"
    return (
        f"The {word} value at {who} within a day is {nearest}. This series' extremes are usually "
        "much closer to theirs."
    )


def _spike_reason(
    survey: Survey, sign: float, peaks: Peaks, at: tuple[int, int], rarity: np.ndarray
) -> str:
    believed = peaks.value[at[0], np.argmax(rarity < min(rarity[at[1]], SPIKE / 2))]
    reach = survey.quantity(sign * believed)
    reason = f"It is far beyond the series' other extremes, which reach {reach}."
    if np.isfinite(peaks.beside[at]):
        reason += f" The steps beside it reach {survey.quantity(sign * peaks.beside[at])}."
    return reason
