"""Lay real outages on complete E-OBS grids, and compare each method with the complete fit."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xevmiss
from xevmiss.core.flags import CAUTIONS

METHODS = ("naive", "adjust", "discard", "events")
REPEATS, PERIOD = 25, 100
LARGEST_BIAS = 0.02


def use_data(folder=None):
    """The folder of real records, which the example records are then read from too."""
    folder = folder or os.environ.get("XEVMISS_DATA_DIR")
    if not (folder and any(Path(folder).expanduser().rglob("gap_patterns.csv"))):
        raise SystemExit("Name the folder with gap_patterns.csv in --data or XEVMISS_DATA_DIR.")
    os.environ["XEVMISS_DATA_DIR"] = str(folder)
    return Path(folder).expanduser()


def read_patterns(folder):
    """On (pattern, day of the year from 0), whether a real station-year lacks that day."""
    runs = pd.read_csv(next(folder.rglob("gap_patterns.csv")))
    is_missing = np.zeros((runs["pattern"].max() + 1, 366), bool)
    for run in runs.itertuples():
        is_missing[run.pattern, run.first_day - 1 : run.last_day] = True
    return is_missing


def draw_patterns(patterns, rng, shape):
    """On (*shape, day): an even chance of a complete year, and of one of the patterns."""
    return patterns[rng.integers(len(patterns), size=shape)] & (rng.random((*shape, 1)) < 0.5)


def complete_grid(name):
    grid = xevmiss.tutorial.open_dataset(f"eobs_{name}")[name].sel(time=slice("1950", "2015"))
    return xr.DataArray(grid.values.reshape(len(grid), -1).T, {"time": grid.time}, ("cell", "time"))


def with_gaps(record, patterns, seed=0):
    year, day = record.time.dt.year.values - 1950, record.time.dt.dayofyear.values - 1
    shape = (REPEATS, record.sizes["cell"], year.max() + 1)
    is_missing = draw_patterns(patterns, np.random.default_rng(seed), shape)[:, :, year, day]
    return record.where(xr.DataArray(~is_missing, dims=("repeat", "cell", "time")))


def fit(record, method):
    with warnings.catch_warnings(action="ignore", category=xevmiss.EvmissWarning):
        found = record.evmiss.fit(method=method, return_periods=PERIOD, interval=None)
    return found.squeeze("return_period")


def errors(found, full):
    xi_error = found.xi - full.xi
    level_error = abs(found.return_level - full.return_level) / full.sigma
    return {
        "bias of xi": xi_error.mean().item(),
        "rmse of xi": (xi_error**2).mean().item() ** 0.5,
        "level error": level_error.mean().item(),
        "failed": (found.status != 0).sum().item(),
    }


def compare(name, patterns):
    """The errors of each method, and the fit by `adjust`."""
    record = complete_grid(name)
    gappy, full = with_gaps(record, patterns), fit(record, "adjust")
    fits = {method: fit(gappy, method) for method in METHODS}
    table = pd.DataFrame([errors(found, full) for found in fits.values()], METHODS)
    return table, fits["adjust"]


def events_wins(table):
    is_best = (table[["rmse of xi", "level error"]].idxmin() == "events").all()
    return bool(is_best and abs(table.loc["events", "bias of xi"]) <= LARGEST_BIAS)


def main(data=None) -> bool:
    """Print the table, and return whether `events` is unbiased and the most accurate."""
    patterns, is_met = read_patterns(use_data(data)), True
    for name in ("tx", "rr"):
        table, adjusted = compare(name, patterns)
        suspect = (adjusted.cautions & CAUTIONS["gaps_suspect"].code > 0).mean()
        print(
            f"{name}: {adjusted.status.size} fits, {adjusted.missing_fraction.mean():.1%} missing, "
            f"gaps_suspect in {suspect:.1%}\n{table.round(3)}\n"
        )
        is_met &= events_wins(table)
    print("Targets met." if is_met else "Targets missed.")
    return is_met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of real records; by default, XEVMISS_DATA_DIR")
    raise SystemExit(0 if main(parser.parse_args().data) else 1)
