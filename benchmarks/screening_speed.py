"""The time of `screen()` on a real network, over that of its fit by `events`, and how it grows."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

import xevmiss
from benchmarks.measure import report, timed
from benchmarks.wrong_values import load_cases


def repeated(record, n_times):
    """Copies of the network, side by side around the globe."""
    copies = [record.assign_coords(lon=record.lon + 30 * k) for k in range(n_times)]
    joined = xr.concat(copies, "station")
    return joined.assign_coords(station=np.arange(joined.sizes["station"]))


def main():
    verdicts = []
    with warnings.catch_warnings(action="ignore", category=xevmiss.EvmissWarning):
        cases = dict(load_cases())
    for name, case in cases.items():
        jobs = []
        for record in (case.raw, repeated(case.raw, 10)):
            jobs += [
                partial(record.evmiss.screen, extreme=case.extreme),
                partial(record.evmiss.fit, extreme=case.extreme, method="events"),
            ]
        screen, fit, large_screen, large_fit = timed(*jobs, rounds=3)
        work, detail = f"screen() of {name}, over its fit", f"{screen:.3f} s"
        verdicts += [
            report(work, screen / fit, at_most=5, detail=detail),
            report("  with ten times the stations", large_screen / large_fit, at_most=5),
            report("  the cost of ten times the stations", large_screen / screen, at_most=12),
        ]
    return all(verdicts)
