"""How often `exclude=screen()` mends a misled fit, and how often it moves a sound one.

The records and the labels are those of `wrong_values`, whole and in three parts, each of which is
screened by itself. The limits of the checks were tuned on Oklahoma.
"""

import warnings

import numpy as np
import pandas as pd

import xevmiss
from benchmarks.wrong_values import STATES, Case, fit_by_events, load_cases, report_share

PERIODS = [("1921", "2015"), ("1921", "1950"), ("1951", "1980"), ("1981", "2015")]
SPARSE = 10  # The stations are dealt into so many networks, of about six each.


def in_period(case, period):
    raw, clean = (record.sel(time=slice(*period)) for record in (case.raw, case.clean))
    fit = fit_by_events(clean, case.extreme)
    return Case(raw, clean, case.extreme, fit.return_level, fit.return_level_se)


def screen_network(record, extreme):
    return record.evmiss.screen(extreme=extreme)


def screen_sparse(record, extreme):
    parts = (record.isel(station=slice(k, None, SPARSE)) for k in range(SPARSE))
    return pd.concat([screen_network(part, extreme) for part in parts], ignore_index=True)


def screen_alone(record, extreme):
    return screen_network(record.drop_vars(["lat", "lon"]), extreme)


def outcomes(case, screen):
    """A row for each station whose clean record has a level."""
    raw, clean = (case.shift(r, exclude=screen(r, case.extreme)) for r in (case.raw, case.clean))
    table = pd.DataFrame(
        {
            "state": [STATES.get(name[5:7], name[5:7]) for name in case.raw.station.values],
            "misled": ~(case.shift(case.raw) <= 1),
            "mended": raw <= 1,
            "moved": ~(clean <= 0.5),
        }
    )
    return table[np.isfinite(case.error.values)]


def main():
    verdicts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        cases = {(name, p): in_period(case, p) for name, case in load_cases() for p in PERIODS}
        for words, screen, least, most in [
            ("the network", screen_network, 85, 3),
            ("sparse networks", screen_sparse, None, None),
            ("each station alone", screen_alone, None, None),
        ]:
            fits = pd.concat({key: outcomes(case, screen) for key, case in cases.items()})
            mended, state = fits.loc[fits["misled"], "mended"], fits["state"]
            verdicts += [
                report_share(f"% of misled fits mended, in {words}", mended, state, at_least=least),
                report_share("  % of clean fits moved", fits["moved"], state, at_most=most),
            ]
    return all(verdicts)
