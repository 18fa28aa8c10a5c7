"""Wrong values in raw US station records: how often a fit that they mislead is cautioned.

NOAA's automatic checks label the wrong values. A fit is *misled* if they move its 100-year level,
by `events`, by over a standard error of the level without them. The checks were tuned on Oklahoma.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import xevmiss
from benchmarks.measure import report
from benchmarks.real_gaps import use_data
from xevmiss.core.flags import GAPS_SUSPECT, TREND_SUSPECT

PERIOD = 100
QUANTITIES = {"rain": ("prcp", "max"), "heat": ("tmax", "max"), "cold": ("tmin", "min")}
STATES = {"34": "Oklahoma", "36": "Pennsylvania"}  # By the digits after "USC00" in a station's id


class Case(NamedTuple):
    """One quantity at all the stations."""

    raw: xr.DataArray
    clean: xr.DataArray  # Without the flagged values
    extreme: str
    level: xr.DataArray  # Of the clean record, by `events`
    error: xr.DataArray

    def shift(self, record, **options):
        """How far a record's level lies from the clean one, in standard errors."""
        level = fit_by_events(record, self.extreme, **options).return_level
        return abs(level - self.level) / self.error


def fit_by_events(record, extreme, **options):
    fit = record.evmiss.fit(
        extreme=extreme, method="events", return_periods=PERIOD, interval=None, **options
    )
    return fit.sel(return_period=PERIOD)


def load_cases():
    data = xr.load_dataset(next(use_data().rglob("ushcn_raw_*.nc")))
    for name, (variable, extreme) in QUANTITIES.items():
        clean = data[variable].where(data[f"{variable}_flagged"] == 0)
        fit = fit_by_events(clean, extreme)
        yield name, Case(data[variable], clean, extreme, fit.return_level, fit.return_level_se)


def is_cautioned(record, extreme, method="adjust", but=0):
    """Whether the fit has any caution but the trend's, and but these."""
    cautions = record.evmiss.fit(extreme=extreme, method=method).cautions
    return cautions & ~(TREND_SUSPECT | but) != 0


def outcomes(case):
    """A row for each station whose clean record has a level."""
    table = pd.DataFrame(
        {
            "state": [STATES.get(name[5:7], name[5:7]) for name in case.raw.station.values],
            "misled": ~(case.shift(case.raw) <= 1),  # Losing the fit altogether counts too.
            "raw cautioned": is_cautioned(case.raw, case.extreme),
            "clean cautioned": is_cautioned(case.clean, case.extreme),
            "raw, gaps aside": is_cautioned(case.raw, case.extreme, but=GAPS_SUSPECT),
            "clean, gaps aside": is_cautioned(case.clean, case.extreme, but=GAPS_SUSPECT),
            "clean by events": is_cautioned(case.clean, case.extreme, "events"),
        }
    )
    return table[np.isfinite(case.error.values)]


def report_share(work, is_so, state, **target):
    """Report a percentage over all the states, with each one's count."""
    counts = is_so.groupby(state).agg(["sum", "size"])
    detail = "; ".join(f"{name} {k} of {n}" for name, (k, n) in counts.iterrows())
    return report(work, 100 * is_so.mean(), detail=detail, **target)


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        fits = pd.concat({name: outcomes(case) for name, case in load_cases()})
    misled, state = fits[fits["misled"]], fits["state"]
    verdicts = [
        report_share("% of misled fits cautioned", misled["raw cautioned"], state, at_least=50),
        report_share("  by a caution other than gaps_suspect", misled["raw, gaps aside"], state),
        report_share("% of clean fits cautioned", fits["clean cautioned"], state, at_most=3),
        report_share("  by a caution other than gaps_suspect", fits["clean, gaps aside"], state),
        report_share("  if fitted by events", fits["clean by events"], state, at_most=3),
    ]
    return all(verdicts)
