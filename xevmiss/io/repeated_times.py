"""Why a time axis may hold a time twice, and the remedy that keeps the record whole."""

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.calendars import loaded

MOST_COMPARED = 2**22  # values
RESHAPE = (
    "Reshape it to (station, time) first: give each row its station, then use .set_index and "
    ".unstack."
)


def require_distinct(array: xr.DataArray, name: str, dates: pd.Index) -> None:
    """`name` is the coordinate that holds the dates."""
    if dates.is_unique or not (repeats := np.flatnonzero(dates.duplicated() & dates.notna())).size:
        return
    (dim,), first = array[name].dims, str(dates[repeats[0]]).removesuffix(" 00:00:00")
    fault = f"{name!r} holds {first} twice ({len(repeats)} repeat{'s' * (len(repeats) > 1)} in all)"
    if _are_copies(array.variable.transpose(dim, ...), dates, repeats):
        advice = f"Remove them with .drop_duplicates({name!r})."
        if name != dim:
            advice = (
                f"Remove them with .swap_dims({dim}={name!r}).drop_duplicates({name!r}), unless "
                f"this is a ragged array, with several stations along {dim!r}. {RESHAPE}"
            )
        raise ValueError(f"{fault}, with the same values. {advice}")
    if np.dtype(array[name].encoding.get("dtype", "f8")) == np.float32:
        advice = (
            "The file holds its times in single precision, which cannot tell them apart. If it "
            "has every step, assign the right ones, from xr.date_range."
        )
    elif len(repeats) > len(dates) / 4:
        advice = (
            "If the dates have lost their time of day, or were misread, read them again in full. "
            f"Or is this a ragged array, with several stations along {dim!r}? {RESHAPE}"
        )
    elif _are_at_clock_changes(dates[repeats]):
        advice = (
            "They look like the hour that a local clock repeats in autumn. Give the times their "
            "zone, with pandas' tz_localize(zone, ambiguous='infer')."
        )
    else:
        advice = (
            "Correct any mistyped date. Where two sources overlap, select from each the part that "
            "you trust, and then join them."
        )
    raise ValueError(f"{fault}, with different values. {advice}")


def _are_copies(values: xr.Variable, dates: pd.Index, repeats: np.ndarray) -> bool:
    """As far as a sample shows: in a large record, not all can be read for a message."""
    n_rows = max(MOST_COMPARED * len(dates) // values.size, 2)
    repeats = repeats[:: max(len(repeats) // n_rows, 1)]
    codes = pd.factorize(dates, use_na_sentinel=False)[0]
    originals = np.unique(codes, return_index=True)[1][codes[repeats]]
    return bool(loaded(values[repeats]).equals(loaded(values[originals])))


def _are_at_clock_changes(dates: pd.Index) -> bool:
    if not isinstance(dates, pd.DatetimeIndex) or not dates.hour.any():
        return False
    is_night = dates.hour.isin([23, 0, 1, 2, 3])
    return bool(np.all(is_night & dates.month.isin([2, 3, 4, 9, 10, 11])))
