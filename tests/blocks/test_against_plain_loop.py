"""The block table against a slow loop over dates, which shares no code with the package."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import xevmiss  # noqa: F401

CALENDARS = ["numpy", "standard", "julian", "noleap", "all_leap", "360_day"]
HOURS = {"8h": 8, "12h": 12, "D": 24}
# The months in a block, the month in which one may begin, and how often that comes round.
OFFSETS = {
    "YS": (12, 1, 12),
    "YS-OCT": (12, 10, 12),
    "2YS": (24, 1, 12),
    "3YS-APR": (36, 4, 12),
    "QS-DEC": (3, 12, 3),
    "MS": (1, 1, 1),
    "6MS": (6, 1, 1),
}
CODE = -999.0


@dataclass
class Case:
    calendar: str
    step: str
    dates: list  # Every step, from well before the record to well after it
    rows: dict  # For each step on the axis, its place in `dates` and each cell's value
    options: dict


def every_step(calendar, step, years, minutes):
    calendar = "proleptic_gregorian" if calendar == "numpy" else calendar
    if step == "MS":
        return [cftime.datetime(y, m, 15, calendar=calendar) for y in years for m in range(1, 13)]
    dates = [cftime.datetime(years[0], 1, 1, calendar=calendar) + timedelta(minutes=minutes)]
    while dates[-1].year <= years[-1]:
        dates.append(dates[-1] + timedelta(hours=HOURS[step]))
    return dates[:-1]


def month_run(rng, shortest, longest):
    first = rng.integers(12)
    return [int((first + k) % 12 + 1) for k in range(rng.integers(shortest, longest + 1))]


def random_options(rng, step, per_year):
    options = {
        "extreme": str(rng.choice(["max", "min"])),
        "edges": str(rng.choice(["drop", "drop", "keep"])),
        "missing_values": CODE,
    }
    kind = rng.choice(["offset", "offset", "season", "number"])
    if kind == "season":
        options["season"] = month_run(rng, 1, 12)
    elif kind == "number":
        options["block"] = int(rng.integers(per_year // 6, per_year))
    else:
        options["block"] = str(rng.choice(list(OFFSETS)))
    if rng.random() < 0.4:
        options["window"] = int(rng.integers(2, 3 if step == "MS" else 8))
        options["statistic"] = str(rng.choice(["sum", "mean"]))
    return options


def random_case(calendar, step, is_seasonal, rng):
    first_year = int(rng.choice([1896, 1965, 1997]))
    n_years = int(rng.integers(2, 7))
    dates = every_step(
        calendar, step, range(first_year - 6, first_year + n_years + 6), int(rng.choice([0, 390]))
    )
    per_year = len(dates) // (n_years + 12)
    start = 6 * per_year + int(rng.integers(per_year))
    places = np.arange(start, start + (n_years - 1) * per_year + int(rng.integers(per_year)) + 3)
    if is_seasonal:
        months = month_run(rng, 3, 11)
        places = np.array([k for k in places if dates[k].month in months], int)
    is_present = rng.random(len(places)) >= rng.choice([0, 0.03])
    for _ in range(rng.integers(3)):
        is_present[rng.integers(len(places) + 1) :][: rng.integers(2 * per_year)] = False
    places = places[is_present]
    values = rng.integers(-500, 500, (len(places), 6)) / 4  # Their sums are exact.
    for cell in values.T[1:]:
        cell[rng.random(len(cell)) < 0.03] = rng.choice([np.nan, np.inf, -np.inf, CODE])
        cell[: rng.integers(per_year * 2)] = np.nan
        cell[len(cell) - rng.integers(per_year) :] = np.nan
        cell[rng.integers(len(cell) + 1) :][: rng.integers(per_year)] = np.nan
    rows = dict(zip(places.tolist(), values.tolist(), strict=True))
    return Case(calendar, step, dates, rows, random_options(rng, step, per_year))


def day_of(date, step):
    return date.month, 1 if step == "MS" else date.day


def season_of(case):
    """The days of the year that are out of season, and the day on which the season begins."""
    calendar = case.dates[0].calendar
    year = every_step(calendar, "MS" if case.step == "MS" else "D", [2000], 0)
    days = [day_of(date, case.step) for date in year]
    held = {day_of(case.dates[k], case.step) for k in case.rows}
    first = next(k for k, day in enumerate(days) if day in held)
    breaks, run = [], []
    for date in year[first:] + year[: first + 1]:
        if day_of(date, case.step) not in held:
            run.append(date)
            continue
        length = sum(d.daysinmonth if case.step == "MS" else 1 for d in run)
        if length >= 28:
            breaks.append((length, day_of(date, case.step), [day_of(d, case.step) for d in run]))
        run = []
    if not breaks:
        return set(), (1, 1)
    longest = max(breaks)
    assume([length for length, _, _ in breaks].count(longest[0]) == 1)
    if len({season_year(case.dates[k], longest[1]) for k in case.rows}) < 3:
        return set(), (1, 1)
    return {day for _, _, run in breaks for day in run}, longest[1]


def season_year(date, first_day):
    return date.year - ((date.month, date.day) < first_day)


def block_keys(case, in_season, first_day):
    """The block of each step that has one."""
    dates, block, first = case.dates, case.options.get("block"), min(case.rows)
    if isinstance(block, int):
        before = in_season.index(first)
        return {k: (n - before) // block for n, k in enumerate(in_season)}
    if block is None:
        months = case.options["season"]
        wanted = [k for k in in_season if dates[k].month in months]
        return {k: season_year(dates[k], (months[0], 1)) for k in wanted}
    length, anchor, cycle = OFFSETS[block]
    if block in ("YS", "2YS"):
        origin = season_year(dates[first], first_day)
        return {k: (season_year(dates[k], first_day) - origin) * 12 // length for k in in_season}
    origin = dates[first].year * 12 + dates[first].month
    while (origin - anchor) % cycle:
        origin -= 1
    return {k: (dates[k].year * 12 + dates[k].month - origin) // length for k in in_season}


def plain_table(case):
    """For each block: its year, n_possible, and each cell's extreme, n_observed and in_record."""
    out_of_season, first_day = season_of(case)
    options, window = case.options, case.options.get("window", 1)
    in_season = [k for k, d in enumerate(case.dates) if day_of(d, case.step) not in out_of_season]
    could_hold, blocks = set(in_season), defaultdict(list)
    for k, key in block_keys(case, in_season, first_day).items():
        if all(k - back in could_hold for back in range(window)):
            blocks[key].append(k)
    cells = [
        {k: row[c] for k, row in case.rows.items() if math.isfinite(row[c]) and row[c] != CODE}
        for c in range(6)
    ]

    def lies_inside(steps, record):
        first, last = min(record, default=0), max(record, default=-1)
        inside = sum(first <= k <= last for k in steps)
        return inside > 0 if options["edges"] == "keep" else 10 * inside >= 9 * len(steps)

    def summary(steps, cell):
        windows = [[cell.get(k - back) for back in range(window)] for k in steps]
        divisor = window if options.get("statistic") == "mean" else 1
        found = [sum(values) / divisor for values in windows if None not in values]
        extreme = (min if options["extreme"] == "min" else max)(found, default=math.nan)
        return extreme, len(found), lies_inside(steps, cell)

    return [
        (case.dates[steps[-1]].year, len(steps), [summary(steps, cell) for cell in cells])
        for _, steps in sorted(blocks.items())
        if lies_inside(steps, case.rows)
    ]


def as_record(case, rng):
    time = [case.dates[k] for k in case.rows]
    if case.calendar == "numpy":
        time = np.array([date.isoformat() for date in time], "datetime64[s]")
    values = np.array(list(case.rows.values())).reshape(-1, 2, 3)
    record = xr.DataArray(values, {"time": time}, ("time", "member", "site"))
    record = record.transpose(*rng.permutation(record.dims).tolist())
    record = record.copy(data=np.array(record.values, order="C"))
    n = len(time)
    record = record.isel(
        time=[slice(None), slice(None, None, -1), rng.permutation(n)][rng.integers(3)]
    )
    if rng.random() < 0.6:
        cuts = np.unique([0, n, *rng.integers(n, size=rng.integers(8)), *range(min(n, 4))])
        record = record.chunk(time=tuple(np.diff(cuts).tolist()), site=int(rng.integers(2, 4)))
    return record


@pytest.mark.slow
@settings(max_examples=100)
@given(
    calendar=st.sampled_from(CALENDARS),
    step=st.sampled_from(["D", "D", "8h", "12h", "MS"]),
    is_seasonal=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_the_table_is_that_of_a_plain_loop(calendar, step, is_seasonal, seed):
    rng = np.random.default_rng([seed, CALENDARS.index(calendar), len(step)])
    case = random_case(calendar, step, is_seasonal, rng)
    spacing = Counter(b - a for a, b in pairwise(case.rows))
    assume(len(case.rows) > 10 and 2 * spacing[1] > len(case.rows))
    expected = plain_table(case)
    assume(expected)

    table = as_record(case, rng).evmiss.blocks(**case.options).compute(scheduler="synchronous")

    years, n_possible, by_cell = zip(*expected, strict=True)
    assert table.attrs["step"] == step
    assert table.year.values.tolist() == list(years)
    assert table.n_possible.values.tolist() == list(n_possible)
    for k, name in enumerate(["block_extreme", "n_observed", "in_record"]):
        found = table[name].transpose("block", "member", "site").values.reshape(-1, 6)
        np.testing.assert_array_equal(found, np.array(by_cell)[..., k], err_msg=name)
