"""The posterior: its integration, its calibration, hard samples and the real networks."""

import argparse
import os
import warnings
from functools import partial

import numpy as np
import xarray as xr
from scipy import special, stats

import xevmiss
from benchmarks import shuffled_networks as networks
from benchmarks.hard_samples import fit_all, hard_sample
from benchmarks.measure import report
from tests import dense_posterior, oracles
from xevmiss.core.flags import NO_MAXIMUM, OK, POOR_INTEGRATION

PERIOD = 100
SHAPES = (-0.2, -0.1, 0.0, 0.1, 0.2)
# For each number of blocks, how many times too often the predictive level may be exceeded.
TIMES = {50: (0.7, 1.3), 20: (0.3, 1.45)}
PRIORS = [(0.0, sd) for sd in (0.2, 0.3, 0.35, 0.4, 0.5, 10.0)] + [(-0.05, 0.35), (0.05, 0.35)]


def simulated(n_records, n_blocks, xi, seed):
    """Standard maxima, with up to 40% of each block missing."""
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.6, 1, (n_records, n_blocks))
    return oracles.simulate(rng, exposure.shape, 0.0, 1.0, xi, exposure), exposure


def fitted(maxima, exposure, interval="posterior", **options):
    table = xevmiss.from_blocks(
        *(xr.DataArray(a, dims=("record", "block")) for a in (maxima, exposure)), 1
    )
    return table.evmiss.fit(interval=interval, return_periods=PERIOD, **options).squeeze(
        "return_period"
    )


def integration(n_records=8):
    errors = []
    for n_blocks in (15, 20, 50, 100):
        maxima, exposure = simulated(
            n_records, n_blocks, np.linspace(-0.4, 0.4, n_records)[:, None], 2
        )
        fit = fitted(maxima, exposure, shape_prior=(0, 0.3))
        for k, (x, r) in enumerate(zip(maxima, exposure, strict=True)):
            likelihood = partial(dense_posterior.of_maxima, x, r)
            grid = dense_posterior.Grid(likelihood, dense_posterior.box_around(x), 110)
            errors.append(dense_posterior.errors(fit.isel(record=k), grid.answers(PERIOD)))
    targets = {"lower limit": 2, "upper limit": 5, "predictive level": 2}
    return [
        report(
            f"against a dense grid, % of the width: {name}",
            worst,
            at_most=target,
            detail=f"worst of {len(errors)}",
        )
        for (name, target), worst in zip(targets.items(), 100 * np.max(errors, axis=0), strict=True)
    ]


def skill(n_records, n_blocks, xi, seed, **options):
    """Times too often, the coverage in %, and the quantile loss over the plain fit's."""
    maxima, exposure = simulated(n_records, n_blocks, xi, seed)
    fit = fitted(maxima, exposure, **options)
    truth = special.boxcox(-1 / np.log1p(-1 / PERIOD), xi)
    is_covered = (fit.return_level_lower <= truth) & (truth <= fit.return_level_upper)
    times = PERIOD * stats.genextreme.sf(fit.predictive_level, -xi).mean()
    plain = fitted(maxima, exposure, interval=None).return_level.dropna("record").values
    loss = expected_loss(fit.predictive_level.values, xi) / expected_loss(plain, xi)
    return times, 100 * is_covered.mean().item(), loss


def expected_loss(levels, xi):
    """As on the real networks, but over the true distribution."""
    variates, step = np.linspace(-3, 14, 400, retstep=True)
    miss = (special.boxcox(np.exp(variates), xi) - levels[:, None]) / stats.genextreme.std(-xi)
    miss = miss.clip(-networks.LARGEST_MISS, networks.LARGEST_MISS)
    return np.mean(miss * ((miss > 0) - 1 / PERIOD) @ stats.gumbel_r.pdf(variates) * step)


def calibration(n_records=10_000):
    verdicts = []
    for n_blocks, (least, most) in TIMES.items():
        for xi in SHAPES:
            times, coverage, _ = skill(n_records, n_blocks, xi, seed=1)
            case = f"{n_blocks} blocks, xi = {xi:+.1f}"
            verdicts.append(report(f"{case}: times too often", times, at_least=least, at_most=most))
            verdicts.append(report(f"{case}: coverage, %", coverage, at_least=92.5))
    return verdicts


def compare_priors(n_records=1500):
    """On other records than those that judge the default."""
    print("Times too often, coverage and loss, for 50 and 20 blocks, and xi = -0.2, 0, 0.2")
    for prior in PRIORS:
        rows = [skill(n_records, n, xi, 0, shape_prior=prior) for n in TIMES for xi in SHAPES[::2]]
        print(
            f"{prior!s:13}", *("{:5.2f} {:4.1f} {:4.2f} |".format(*row) for row in rows), flush=True
        )


def hard_samples(n_samples=5000):
    fit = fit_all([hard_sample(seed) for seed in range(n_samples)])
    found = fit.evmiss.return_level(PERIOD, interval="posterior").squeeze("return_period")
    is_finite = np.isfinite(
        found.return_level_upper - found.return_level_lower + found.predictive_level
    )
    is_poor = found.cautions & POOR_INTEGRATION > 0
    is_silent = fit.status.isin([OK, NO_MAXIMUM]) & ~is_finite & ~is_poor
    counts = {"finite": is_finite, "poor": is_poor, "no maximum": fit.status == NO_MAXIMUM}
    detail = f"of {n_samples:,}: " + ", ".join(f"{n} {v.sum().item():,}" for n, v in counts.items())
    return [
        report(
            "hard samples with no answer, status or caution",
            is_silent.sum().item(),
            at_most=0,
            detail=detail,
        )
    ]


def real_networks():
    if "XEVMISS_DATA_DIR" not in os.environ:
        print("The real networks need XEVMISS_DATA_DIR.")
        return []
    rule, verdicts = networks.fitted("predictive_level", interval="posterior"), []
    for name, found in networks.table({"predictive": rule}).items():
        if name != "Dutch gusts":  # Too few storms for a count to mean much
            times, loss = found["predictive"]
            verdicts.append(report(f"{name}: times too often", times, at_least=0.55, at_most=1.5))
            verdicts.append(report(f"{name}: loss over the plain fit's", loss, at_most=1))
    return verdicts


PARTS = {f.__name__: f for f in (integration, calibration, hard_samples, real_networks)}


def main(parts=PARTS):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        verdicts = [verdict for name in parts for verdict in PARTS[name]()]
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=[*PARTS, "priors"])
    part = parser.parse_args().part
    if part == "priors":
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        compare_priors()
    else:
        raise SystemExit(0 if main([part] if part else PARTS) else 1)
