"""How often `gaps_suspect` is set, for each kind of outage, and where `adjust` is misled.

Its constants were chosen on E-OBS and the simulated temperatures. The other records were not used.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import xevmiss
from benchmarks import real_gaps
from benchmarks.measure import report
from benchmarks.simulated_gaps import OUTAGE_DAYS, SUMMER
from xevmiss.core.flags import GAPS_SUSPECT
from xevmiss.study.simulation import (
    SCENARIOS,
    YEAR,
    Outages,
    Scenario,
    SeasonalTemperature,
    fit_records,
    scattered,
)

N_YEARS, MISLED_ABOVE = 30, 0.1


def complete_years(record):
    """For each cell, its years that have no gap, on (year, day)."""
    record = record.convert_calendar("noleap").transpose(..., "time")
    record = record.isel(time=slice(record.sizes["time"] // YEAR * YEAR))
    cells = record.values.reshape(-1, record.sizes["time"] // YEAR, YEAR)
    return [years[np.isfinite(years).all(axis=1)] for years in cells]


def real_records(folder):
    """Each with whether it is of heat."""
    stations = xr.load_dataset(folder / "stations/ahccd_1950-2013.nc")
    model = xr.load_dataset(folder / "grids/CanESM2_1950-2100.nc")
    eca = xevmiss.read_table(folder / "stations/TX_STAID000162.txt")["TX"]
    return {
        "E-OBS heat": (real_gaps.complete_grid("tx"), True),
        "E-OBS rain": (real_gaps.complete_grid("rr"), False),
        "Canadian stations' heat": (stations.tasmax, True),
        "Canadian stations' cold days": (-stations.tasmax, False),
        "Canadian stations' rain": (stations.pr, False),
        "ECA&D station's heat": (eca.where(eca != -9999), True),
        "CanESM2 heat": (model.tasmax, True),
    }


def runs_of_years(cells, rng, n):
    chosen = [cells[k] for k in rng.integers(len(cells), size=n)]
    return np.stack([c[rng.integers(len(c) - N_YEARS + 1) :][:N_YEARS] for c in chosen])


def heavily_scattered(rng, shape):
    return rng.random(shape) < rng.uniform(0, 0.6, (*shape[:-1], 1))


def real_outages(patterns, rng, shape):
    return real_gaps.draw_patterns(patterns, rng, shape[:-1])[..., :YEAR]


def rates(gappy):
    """In per cent. A fit is misled if its xi is far from that of `events`."""
    adjust, events = (fit_records(gappy, method=m, interval=None) for m in ("adjust", "events"))
    is_cautioned = adjust.cautions.values & GAPS_SUSPECT > 0
    is_misled = abs(adjust.xi - events.xi).values > MISLED_ABOVE
    return {
        "cautioned": 100 * is_cautioned.mean(),
        "misled": 100 * is_misled.mean(),
        "cautioned if misled": 100 * is_cautioned[is_misled].mean() if is_misled.any() else np.nan,
    }


def main(data=None, replicates=1000) -> bool:
    folder, rng = real_gaps.use_data(data), np.random.default_rng(1)
    summers = {
        f"summer outages of {a} to {b} days": Scenario(SeasonalTemperature(), Outages(a, b, SUMMER))
        for a, b in OUTAGE_DAYS
    }
    rows = {
        ("simulated", name): rates(scenario.draw(rng, replicates)[1])
        for name, scenario in (SCENARIOS | summers).items()
    }
    kinds = {
        "real outages": partial(real_outages, real_gaps.read_patterns(folder)),
        "half-year outages": Outages(182, 183),
        "scattered": scattered,
        "scattered, up to 60%": heavily_scattered,
    }
    records = real_records(folder)
    for name, (record, _) in records.items():
        complete = runs_of_years(complete_years(record), rng, replicates)
        for kind, gaps in kinds.items():
            rows[name, kind] = rates(np.where(gaps(rng, complete.shape), np.nan, complete))
    table = pd.DataFrame(rows).T
    print(table.round(1).to_string(na_rep=""))
    heat = [(name, "real outages") for name, (_, is_heat) in records.items() if is_heat]
    at_random = [("simulated", name) for name, s in SCENARIOS.items() if s.gaps is scattered]
    at_random += [row for row in rows if row[1].startswith("scattered")]
    least, most = table["cautioned if misled"][heat].min(), table["cautioned"][at_random].max()
    return report("least % cautioned of misled heat records", least, at_least=90) & report(
        "most % cautioned of records with scattered gaps", most, at_most=3
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of real records; by default, XEVMISS_DATA_DIR")
    parser.add_argument("--replicates", type=int, default=1000)
    raise SystemExit(0 if main(**vars(parser.parse_args())) else 1)
