"""Where each value lies in the empirical distribution, if some are known only by their bounds."""

import numpy as np

MOST_ITERATIONS = 2000


def plotting_positions(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's share of the distribution, and its position: rank / (n + 1) with no bounds.

    Both are NaN where the value is. There, bounds that are not NaN count as a censored value.
    """
    is_exact = ~np.isnan(values)
    is_censored = ~is_exact & ~np.isnan(upper)
    lower, upper = lower[is_censored], upper[is_censored]
    # One with both bounds is ranked at their middle, or a single value inside would take its share.
    has_both = np.isfinite(lower) & np.isfinite(upper)
    known = np.append(values[is_exact], (lower[has_both] + upper[has_both]) / 2)
    lower, upper = lower[~has_both], upper[~has_both]
    is_empty = (upper < known.min(initial=np.inf)) | (lower > known.max(initial=-np.inf))
    support = np.append(known, np.where(np.isinf(lower), upper, lower)[is_empty])
    order = np.argsort(support, kind="stable")
    ranges = np.searchsorted(support[order], lower), np.searchsorted(support[order], upper, "right")
    mass = _self_consistent(order < len(known), *ranges)
    n = len(known) + len(lower)
    found = np.array([mass, ((np.cumsum(mass) - mass / 2) * n + 0.5) / (n + 1)])
    out = np.full((2, len(values)), np.nan)
    out[:, is_exact] = found[:, np.argsort(order)[: is_exact.sum()]]
    return out[0], out[1]


def _self_consistent(is_known: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Turnbull's estimate: each censored value is shared among the points in its range."""
    size, n = len(is_known), is_known.sum() + len(first)
    mass = np.full(size, 1 / max(size, 1))
    for _ in range(MOST_ITERATIONS if len(first) else 0):
        total = np.append(0, np.cumsum(mass))
        share = 1 / (total[stop] - total[first])
        steps = np.bincount(first, share, size + 1) - np.bincount(stop, share, size + 1)
        last, mass = mass, (is_known + mass * np.cumsum(steps)[:-1]) / n
        if np.abs(mass - last).max() < 1e-9:
            break
    return mass
