"""The simulation study at full size, against the paper and the targets for `events`."""

import argparse

import numpy as np
import pandas as pd

from tests import oracles
from xevmiss import study
from xevmiss.core.flags import CAUTIONS
from xevmiss.study.scores import outside_tolerance
from xevmiss.study.simulation import (
    HOTTEST_DAY,
    PERIOD,
    SCENARIOS,
    Outages,
    Scenario,
    SeasonalTemperature,
    batches,
    fit_records,
)

PAPER = ["exponential", "gaussian", "student_t", "beta", "max_autoregressive"]
SEASONAL = ["summer_outages", "winter_outages"]
SUMMER = HOTTEST_DAY - 60, HOTTEST_DAY + 60
OUTAGE_DAYS, LONG = [(30, 30), (30, 90), (60, 60), (60, 90), (90, 90)], (60, 90)


def summer_outages(days, n):
    """With summer outages of this length: how often the gap check fires, and how `events` does."""
    scenario = Scenario(SeasonalTemperature(), Outages(*days, SUMMER))
    truth, parts = scenario.process.maximum_quantile(1 - 1 / PERIOD), []
    for complete, gappy in batches("summer", scenario, n, seed=0):
        full, events = fit_records(complete), fit_records(gappy, method="events")
        cautions = fit_records(gappy, interval=None).cautions
        columns = {
            "gap check fires": cautions & CAUTIONS["gaps_suspect"].code > 0,
            "events' bias of mu, over sigma": (events.mu - full.mu) / full.sigma,
            "events' coverage": covers(events, truth),
            "full coverage": covers(full, truth),
        }
        parts.append(pd.DataFrame({name: c.values.ravel() for name, c in columns.items()}))
    return pd.concat(parts).mean()


def covers(fits, truth):
    return (fits.return_level_lower <= truth) & (truth <= fits.return_level_upper)


def confirmed_misses(results, name="student_t"):
    """The complete records whose interval misses, and those that a slow scipy profile confirms.

    The paper reports more coverage than we find for this scenario. If every miss is confirmed,
    then no correct profile interval covers more of these records.
    """
    fits = results.sel(scenario=name, approach="full")
    truth = fits.true_level.item()
    is_missed = ~covers(fits, truth).values
    records = batches(name, SCENARIOS[name], fits.sizes["replicate"], results.attrs["seed"])
    maxima = np.concatenate([complete.max(axis=-1) for complete, _ in records])[is_missed]
    estimates = np.column_stack([fits.mu, fits.sigma, fits.xi])[is_missed]
    drops = [
        oracles.scipy_log_likelihood(x, *best)
        - oracles.level_profile(x, truth, PERIOD, np.ones(len(x)))
        for x, best in zip(maxima, estimates, strict=True)
    ]
    return len(drops), int(np.sum(np.array(drops) > oracles.CUT))


def limited_figures(results, value):
    """Each figure's name and value, and the most that its size may be."""
    for name in ("mu", "sigma", "xi"):
        events, adjust = (value["exponential", m, name, "rmse"] for m in ("events", "adjust"))
        yield (
            f"exponential: events' rmse of {name} over adjust's, less 1",
            events / adjust - 1,
            0.05,
        )
    name = "max_autoregressive"
    yield f"{name}: events' bias of mu", value[name, "events", "mu", "bias"], 0.015
    for name in SEASONAL:
        sigma = results.sigma.sel(scenario=name, approach="full").mean().item()
        yield (
            f"{name}: events' bias of mu, over sigma",
            value[name, "events", "mu", "bias"] / sigma,
            0.05,
        )
        events, full = (value[name, m, "return_level", "coverage"] for m in ("events", "full"))
        yield f"{name}: events' coverage, less the full record's", events - full, 0.02
    for name in PAPER:
        yield f"{name}: gap check fires", value[name, "adjust", "fits", "gaps_suspect"], 0.02


def main(replicates=10_000) -> bool:
    """Print the figures, and return whether the targets are met."""
    results = study.run(PAPER + SEASONAL, replicates=replicates, progress=True)
    summary = study.summarise(results)
    outside = outside_tolerance(summary)
    print(f"{len(outside)} of {summary.tolerance.count()} entries differ from the paper's.")
    if len(outside):
        print(outside.round(4).to_string())
    n_missed, n_confirmed = confirmed_misses(results)
    print(f"student_t, full: {n_missed} intervals miss, and scipy confirms {n_confirmed}.")
    unexplained = outside.query("scenario != 'student_t' or statistic != 'coverage'")
    agrees = unexplained.empty and n_missed == n_confirmed
    figures = pd.DataFrame(limited_figures(results, summary.value), columns=["", "value", "limit"])
    print(f"\n{figures.set_index('').round(4).to_string()}\n")
    by_length = pd.DataFrame({days: summer_outages(days, replicates // 2) for days in OUTAGE_DAYS})
    print(f"Summer outages, by their least and most days\n{by_length.T.round(3).to_string()}\n")
    is_detected = by_length[LONG]["gap check fires"] >= 0.9
    is_met = agrees and (figures.value.abs() <= figures.limit).all() and is_detected
    print("Targets met, with any differences above explained." if is_met else "Targets missed.")
    return bool(is_met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10_000)
    raise SystemExit(0 if main(parser.parse_args().replicates) else 1)
