"""From a GRIB variable's forecasts to one value for each valid time.

The fields are the rows of a table. Each has the `start` of its forecast, and the `begin` and `end`
of the stretch that it covers, in seconds.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from xevmiss.core.messages import warn

Read = Callable[[int], tuple[np.ndarray, float]]  # From an offset to values and their rounding
Course = Literal["rises", "falls", "level", "signed"]
DAY = 86_400
LAYER = ["level", "number"]
ENOUGH_RISES = 60  # After so many with no fall, the rest of the file need not be read.
LONGEST_MONTH = 31 / 28  # over the shortest


def on_valid_times(name: str, fields: pd.DataFrame, read: Read) -> pd.DataFrame:
    """The fields to use. Where `less` is not None, it is the offset of a total to subtract."""
    fields = fields.astype({"offset": object}).sort_values([*LAYER, "start", "end"], kind="stable")
    fields = _without_copies(name, fields, read).assign(less=None)
    spans = fields["end"] > fields["begin"]
    if spans.any():  # A forecast's step 0 covers no time.
        fields = fields[spans]
        if fields["step_type"].iloc[0] == "accum":
            fields = _by_step(name, fields, read)
        fields = _of_one_length(name, fields)
    if (repeats := fields[fields.duplicated([*LAYER, "end"])]).size:
        raise ValueError(
            f"Several forecasts of {name!r} are valid at {_date(repeats['end'].iloc[0])}, so they "
            "are not one record. Keep the steps that reach to the next start. To fit a hindcast, "
            "open it with xarray and give members=."
        )
    return fields


def _without_copies(name: str, fields: pd.DataFrame, read: Read) -> pd.DataFrame:
    """Downloads that overlap are often put together with `cat`."""
    keys = [*LAYER, "start", "begin", "end"]
    for _, copies in fields[fields.duplicated(keys, keep=False)].groupby(keys):
        first, *others = (read(offset)[0] for offset in copies["offset"])
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise ValueError(
                f"{name!r} has different fields for {_date(copies['end'].iloc[0])}, perhaps of "
                "two versions or runs. Keep one of them, with ecCodes' grib_copy."
            )
    return fields.drop_duplicates(keys)


def _by_step(name: str, fields: pd.DataFrame, read: Read) -> pd.DataFrame:
    """Running totals become the amount of each step. Labels are checked against the values."""
    running = [*LAYER, "start", "begin"]
    if fields.duplicated(running).any():
        if _course(fields, running, read) == "falls":
            note = "is labelled as totals from the start of each forecast, but it falls"
            warn([f"{name!r} {note}. Each value is taken as the amount of its own step."])
            return fields.assign(begin=_earlier(fields, running, "end", fields["begin"]))
    else:
        running = [*LAYER, "start"]
        if not _runs_from_midnight(name, fields, running, read):
            return fields
        fields = fields.assign(begin=fields["start"])
    return fields.assign(
        less=_earlier(fields, running, "offset", None),
        begin=_earlier(fields, running, "end", fields["begin"]),
    )


def _runs_from_midnight(name: str, fields: pd.DataFrame, running: list[str], read: Read) -> bool:
    """ERA5-Land's totals do, through forecasts of a day, and their steps need not say so."""
    is_daily = (fields["start"] % DAY == 0).all() and (
        fields["end"] - fields["start"]
    ).max() > DAY / 2
    course = (
        _course(fields, running, read) if is_daily and fields.duplicated(running).any() else None
    )
    if course == "rises":
        warn([f"{name!r} only ever rises through the day. It is taken as a total from midnight."])
    if course == "signed":
        warn(
            [
                f"{name!r} is taken as labelled, as the amount of each step. If it is ERA5-Land's, "
                "it is a total from midnight: download only 00:00, which holds each day's total."
            ]
        )
    return course == "rises"


def _earlier(fields: pd.DataFrame, running: list[str], key: str, otherwise: Any) -> np.ndarray:
    return np.where(fields.duplicated(running), np.roll(fields[key].to_numpy(), 1), otherwise)


def _course(fields: pd.DataFrame, running: list[str], read: Read) -> Course:
    """How the values go within forecasts. Totals of what may be negative can go either way."""
    rises = 0
    for _, forecast in fields.groupby(running):
        values, rounding = zip(*map(read, forecast["offset"]), strict=True)
        totals, slack = np.stack(values).reshape(len(values), -1), 2 * max(rounding)
        slack += 1e-6 * np.nanmax(np.abs(totals), initial=0)
        if np.any(totals < -slack):
            return "signed"
        gains = np.diff(totals, axis=0)
        if np.any(gains < -slack):
            return "falls"
        rises += int((gains > slack).any(axis=1).sum())
        if rises >= ENOUGH_RISES:
            break
    return "rises" if rises else "level"


def _of_one_length(name: str, fields: pd.DataFrame) -> pd.DataFrame:
    """The total of three hours is not comparable with that of one."""
    lengths = fields["end"] - fields["begin"]
    usual = lengths.mode().iloc[0]
    is_usual = lengths.between(usual / LONGEST_MONTH - 1, usual * LONGEST_MONTH + 1)
    if not is_usual.all():
        warn(
            [
                f"{(~is_usual).sum():,} of the {len(fields):,} fields of {name!r} cover another "
                f"length of time than the usual {usual / 3600:g} h, the first up to "
                f"{_date(fields['end'][~is_usual].min())}. They count as missing."
            ]
        )
    return fields[is_usual]


def _date(seconds: int) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"
