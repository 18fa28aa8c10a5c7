"""The simulation study at full size, against the paper and the targets for `events`."""

import argparse

import numpy as np
import pandas as pd

from tests import oracles
from xevmiss import study
from xevmiss.flags import CAUTIONS
from xevmiss.study.processes import HOTTEST_DAY, SeasonalTemperature
from xevmiss.study.replicates import PERIOD, batches, fit_records
from xevmiss.study.scenarios import SCENARIOS, Outages, Scenario
from xevmiss.study.summary import outside_tolerance

PAPER = ["exponential", "gaussian", "student_t", "beta", "max_autoregressive"]
SEASONAL = ["summer_outages", "winter_outages"]
SUMMER = HOTTEST_DAY - 60, HOTTEST_DAY + 60
OUTAGE_DAYS, LONG = [(30, 30), (30, 90), (60, 60), (60, 90), (90, 90)], (60, 90)


def detection_rate(days, n):
    """The share of records with summer outages of this length in which the gap check fires."""
    scenario = Scenario(SeasonalTemperature(), Outages(*days, SUMMER))
    records = (gappy for _, gappy in batches("detection", scenario, n, seed=0))
    cautions = np.concatenate([fit_records(r, interval=None).cautions.values for r in records])
    return np.mean(cautions & CAUTIONS["gaps_suspect"].code > 0)


def confirmed_misses(results, name="student_t"):
    """The complete records whose interval misses, and those that a slow scipy profile confirms.

    The paper reports more coverage than we find for this scenario. If every miss is confirmed,
    then no correct profile interval covers more of these records.
    """
    fits = results.sel(scenario=name, approach="full")
    truth = fits.true_level.item()
    is_missed = ~((fits.return_level_lower <= truth) & (truth <= fits.return_level_upper)).values
    records = batches(name, SCENARIOS[name], fits.sizes["replicate"], results.attrs["seed"])
    maxima = np.concatenate([complete.max(axis=-1) for complete, _ in records])[is_missed]
    estimates = np.column_stack([fits.mu, fits.sigma, fits.xi])[is_missed]
    drops = [
        oracles.scipy_log_likelihood(x, *best) - oracles.level_profile(x, truth, PERIOD)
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
    rates = {days: detection_rate(days, replicates // 5) for days in OUTAGE_DAYS}
    for (shortest, longest), rate in rates.items():
        print(f"Summer outages of {shortest} to {longest} days: gap check fires in {rate:.1%}")
    is_met = agrees and (figures.value.abs() <= figures.limit).all() and rates[LONG] >= 0.9
    print("Targets met, with any differences above explained." if is_met else "Targets missed.")
    return bool(is_met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10_000)
    raise SystemExit(0 if main(parser.parse_args().replicates) else 1)
