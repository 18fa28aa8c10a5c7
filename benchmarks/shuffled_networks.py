"""The 100-year level on real networks of annual extremes, with the years shuffled.

Each trial fits the same randomly chosen years at every station, and scores the other years. The
records are in the folder `networks` of XEVMISS_DATA_DIR.
"""

import warnings

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gamma

import xevmiss
from benchmarks import networks
from benchmarks.measure import report
from xevmiss.core.places import unit_vectors

PERIOD = 100
N_TRIALS = 40
LARGEST_MISS = 20  # In standard deviations of the station
MIN_YEARS = 10
INDEX_STATIONS = 60
NETWORKS = ("Swiss rain", "Dutch gusts", "US heat", "US cold", "US floods")


def load(name):
    """Maxima on (year, station). The index flood needs minima as positive maxima."""
    values = networks.load(name)
    return 200 - values if networks.NETWORKS[name][2] == "min" else values


def fitted(variable="return_level", **options):
    """The rule that takes this variable of a fit with these options."""

    def rule(maxima):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xevmiss.EvmissWarning)
            table = xevmiss.from_blocks(maxima, dim="year")
            fit = table.evmiss.fit(**{"return_periods": PERIOD, "interval": None} | options)
        return fit[variable].sel(return_period=PERIOD).values

    return rule


def index_flood(maxima):
    """Hosking and Wallis's regional L-moments, over each station's nearest stations."""
    n = maxima.count("year").values
    has_record = n >= MIN_YEARS
    mean, l_cv, l_skew = np.transpose([_l_moments(v) for v in maxima.values.T[has_record]])
    if "lat" in maxima.coords:
        places = unit_vectors(maxima["lat"].values, maxima["lon"].values)[has_record]
    else:
        places = np.column_stack([maxima["x"], maxima["y"]])[has_record]
    _, near = KDTree(places).query(places, min(INDEX_STATIONS, len(places)))
    l_cv, l_skew = (np.average(t[near], 1, n[has_record][near]) for t in (l_cv, l_skew))
    c = 2 / (3 + l_skew) - np.log(2) / np.log(3)
    k = 7.8590 * c + 2.9554 * c**2  # Hosking's shape, which is -xi
    reduced = (-np.log1p(-1 / PERIOD)) ** k
    levels = np.full(len(n), np.nan)
    levels[has_record] = mean * (1 + l_cv * (1 - reduced / gamma(1 + k)) / (1 - 2**-k))
    return levels


def _l_moments(values):
    x = np.sort(values[np.isfinite(values)])
    n, i = len(x), np.arange(len(x))
    b0, b1, b2 = x.mean(), np.mean(x * i / (n - 1)), np.mean(x * i * (i - 1) / (n - 1) / (n - 2))
    return b0, (2 * b1 - b0) / b0, (6 * b2 - 6 * b1 + b0) / (2 * b1 - b0)


def scores(maxima, rules, n_trials=N_TRIALS):
    """For each rule: how many times too often it is exceeded, and its loss over the plain fit's.

    A rule takes maxima on (year, station), and gives each station's level. All are scored on the
    same stations: those to which every rule, and the plain fit, gives a level in that trial.
    """
    rules = {"plain": fitted(), **rules}
    rng = np.random.default_rng(0)
    n_years, spread = maxima.sizes["year"], maxima.std("year").values
    totals, n_scored = np.zeros((len(rules), 2)), 0
    for _ in range(n_trials):
        is_fitted = rng.permutation(n_years) < (30 if n_years >= 55 else 22)
        levels = np.array([rule(maxima.isel(year=is_fitted)) for rule in rules.values()])
        miss = (maxima.values[~is_fitted] - levels[:, None]) / spread
        miss = miss[:, np.isfinite(miss).all(axis=0)].clip(-LARGEST_MISS, LARGEST_MISS)
        loss = miss * ((miss > 0) - 1 / PERIOD)
        totals += np.column_stack([(miss > 0).sum(axis=1), loss.sum(axis=1)])
        n_scored += miss.shape[1]
    totals /= n_scored / PERIOD, totals[0, 1]
    return dict(zip(rules, map(tuple, totals), strict=True))


def table(rules, n_trials=N_TRIALS):
    """Print the scores on every network, and return them by network and then by rule."""
    rules = {"index flood": index_flood, **rules}
    print("Times too often that the level is exceeded, and loss over the plain fit's")
    print(f"{'':14}" + "".join(f"{name:>16}" for name in ["plain", *rules]))
    results = {}
    for name in NETWORKS:
        results[name] = scores(load(name), rules, n_trials)
        row = (f"{times:9.2f}{loss:7.3f}" for times, loss in results[name].values())
        print(f"{name:14}" + "".join(row), flush=True)
    return results


def main():
    both = fitted("predictive_level", pool="neighbours", interval="posterior")
    results = table({"pooled": fitted(pool="neighbours"), "both": both})
    excess = {
        rule: {name: found[rule][1] - found["index flood"][1] for name, found in results.items()}
        for rule in ("pooled", "both")
    }
    means = {rule: np.mean(list(values.values())) for rule, values in excess.items()}
    detail = ", ".join(f"{rule} {mean:+.3f}" for rule, mean in means.items())
    best = min(means.values())
    verdicts = [report("mean loss, less the index flood's", best, at_most=0, detail=detail)]
    for name, found in results.items():
        work = f"{name}: pooled loss, less the index flood's"
        verdicts.append(report(work, excess["pooled"][name], at_most=0.04))
        if name != "Dutch gusts":  # Too few storms for a count to mean much
            work = f"{name}: times too often, pooled and predictive"
            verdicts.append(report(work, found["both"][0], at_least=0.6, at_most=1.6))
    return all(verdicts)
