"""Times that wander about a regular clock, put back on it.

A logger's clock is some seconds off, and a time in single precision some minutes. Left so, a
value falls into the step before its own.
"""

import numpy as np

from xevmiss.io.calendars import DAY, SECOND

MINUTE = 60 * SECOND
FEWEST_TIMES = 20
# The step is the mean of the spacings so near the median: widely, or else without extra readings.
SPREADS = (0.6, 0.1)
# As shares of the step: how far any time may be off, and the mean of a run of them. More than
# that is a change in the time of reading.
WIDEST_JITTER, WIDEST_SHIFT, RUN = 0.4, 0.1, 256
LONGEST_JITTER = 30 * MINUTE  # Within a day. Readings at 13:00 and 23:00 are at those hours.
# Among irregular times, those are moved that lie within this share of the step, and this long.
NEAR, LONGEST_NEAR = 0.05, 15 * MINUTE


def on_the_clock(ticks: np.ndarray) -> np.ndarray:
    """The ticks are sorted and distinct, and stay so."""
    spacing = np.diff(ticks)
    if not len(spacing) or (least := spacing.min()) in (0, spacing.max()):
        return ticks
    if least % SECOND == 0 and np.mean(spacing == least) > 0.5 and not np.any(spacing % least):
        return ticks
    steps = [_nominal_step(spacing, spread) for spread in SPREADS if len(ticks) >= FEWEST_TIMES]
    for step in filter(None, dict.fromkeys(steps)):
        if (snapped := _snapped(ticks, step)) is not ticks:
            return _in_whole_seconds(snapped)
    return _in_whole_seconds(ticks)


def _nominal_step(spacing: np.ndarray, spread: float) -> int:
    """A day at most, since longer steps go by the calendar."""
    median = np.quantile(spacing, 0.5, method="lower")
    mean = spacing[np.abs(spacing - median) < spread * median].mean()
    seconds = np.arange(1, 86_401)
    parts_of_day = seconds[86_400 % seconds == 0] * SECOND
    nearest = int(parts_of_day[np.abs(parts_of_day - mean).argmin()])
    if abs(nearest - mean) < 0.02 * mean or mean > 1.8 * DAY:
        return nearest
    return round(mean / MINUTE) * MINUTE


def _snapped(ticks: np.ndarray, step: int) -> np.ndarray:
    offsets = _offsets(ticks, _phase(ticks, step), step)
    snapped, distance = ticks - offsets, np.abs(offsets)
    shifts = [abs(run.mean()) for run in np.array_split(offsets, max(len(ticks) // RUN, 1))]
    is_jitter = distance.max() < WIDEST_JITTER * step and max(shifts) < WIDEST_SHIFT * step
    # Daily readings at any hour have their day, unless some day then has two.
    is_due = distance.max() < LONGEST_JITTER if step < DAY else not np.diff(ticks // DAY).all()
    if is_jitter and is_due and np.diff(snapped).all():
        return snapped
    is_near = distance <= min(NEAR * step, LONGEST_NEAR)
    if is_near.mean() < 0.5:
        return ticks
    meets = np.diff(np.where(is_near, snapped, ticks)) == 0
    return np.where(is_near & ~np.append(meets, False) & ~np.append(False, meets), snapped, ticks)


def _offsets(ticks: np.ndarray, phase: int, step: int) -> np.ndarray:
    return (ticks - phase + step // 2) % step - step // 2


def _phase(ticks: np.ndarray, step: int) -> int:
    """When in its step a time is meant to be: the roundest moment among the usual ones."""
    turn = np.angle(np.exp(2j * np.pi * (ticks % step) / step).mean()) / (2 * np.pi)
    rough = round(turn * step)
    offsets = _offsets(ticks, rough, step)
    early, middle, late = (rough + int(q) for q in np.quantile(offsets, [0.02, 0.5, 0.98]))
    is_shared = np.mean(offsets == middle - rough) > 0.9  # As 23:59 may be, and then it is meant.
    reach = max(min(middle - early, late - middle), min(NEAR * step, LONGEST_NEAR))
    for unit in () if is_shared else (step, 60 * MINUTE, 15 * MINUTE, MINUTE, SECOND):
        rounded = (middle + unit // 2) // unit * unit
        is_close = abs(rounded - middle) <= reach or unit == DAY
        if early - SECOND <= rounded <= late + SECOND and is_close:
            return rounded
    return middle


def _in_whole_seconds(ticks: np.ndarray) -> np.ndarray:
    """Times stored as floating-point days come back some microseconds off.

    A fraction of a second that all share, as in 23:59:59.999999, is meant.
    """
    fractions = ticks % SECOND
    if np.all(fractions == fractions[0]) or np.diff(ticks).min() < 30 * SECOND:
        return ticks
    return (ticks + SECOND // 2) // SECOND * SECOND
