"""A posterior on a dense grid, which shares no code with the package."""

import numpy as np
from scipy import optimize, special


def intensity(x, mu, sigma, xi):
    """-log G, with 0 and infinity beyond the ends."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.maximum(1 + xi * (x - mu) / sigma, 0) ** (-1 / xi)


def log_rate(x, mu, sigma, xi):
    """The logarithm of minus the derivative of the intensity."""
    support = 1 + xi * (x - mu) / sigma
    return np.where(support > 0, -np.log(sigma) - (1 + 1 / xi) * np.log(abs(support)), -np.inf)


def of_maxima(maxima, exposure, mu, sigma, xi):
    pairs = zip(maxima, np.broadcast_to(exposure, len(maxima)), strict=True)
    return sum(log_rate(x, mu, sigma, xi) - r * intensity(x, mu, sigma, xi) for x, r in pairs)


class Grid:
    """Of mu, sigma, xi and any slopes. It closes in from a box of mu, log sigma, xi and slopes."""

    def __init__(self, log_likelihood, box, n=48, shape_prior=(0.0, 0.3)):
        box = np.array(box, float)
        for size in (24, 24, n):
            steps = (box[:, 1] - box[:, 0]) / size
            axes = [
                low + (np.arange(size) + 0.5001) * h
                for low, h in zip(box[:, 0], steps, strict=True)
            ]
            mu, log_sigma, xi, *slopes = np.meshgrid(*axes, indexing="ij", sparse=True)
            log_density = log_likelihood(mu, np.exp(log_sigma), xi, *slopes)
            if shape_prior:
                log_density = log_density - 0.5 * ((xi - shape_prior[0]) / shape_prior[1]) ** 2
            is_kept = log_density > log_density.max() - 15
            kept = np.array(
                [
                    np.broadcast_to(a, log_density.shape)[is_kept]
                    for a in (mu, log_sigma, xi, *slopes)
                ]
            )
            box[:, 0] = np.maximum(box[:, 0], kept.min(axis=1) - steps)
            box[:, 1] = np.minimum(box[:, 1], kept.max(axis=1) + steps)
        self.weight = special.softmax(log_density[is_kept])
        self.mu, self.sigma, self.xi, self.slopes = kept[0], np.exp(kept[1]), kept[2], kept[3:]

    def limits(self, values):
        distinct, which = np.unique(values, return_inverse=True)
        weight = np.bincount(which, self.weight)
        return np.interp([0.025, 0.975], np.cumsum(weight) - weight / 2, distinct)

    def chances(self, value, shift=0.0, per_year=1):
        return -np.expm1(-per_year * intensity(value, self.mu + shift, self.sigma, self.xi))

    def answers(self, period, shift=0.0, per_year=1):
        """The lower and upper limits of the level, and the predictive level."""
        growth = special.boxcox(-per_year / np.log1p(-1 / period), self.xi)
        levels = self.mu + shift + self.sigma * growth
        predictive = optimize.brentq(
            lambda z: self.weight @ self.chances(z, shift, per_year) - 1 / period,
            levels.min(),
            levels.max(),
        )
        return np.append(self.limits(levels), predictive)


def box_around(maxima):
    centre, spread = np.median(maxima), np.subtract(*np.quantile(maxima, [0.75, 0.25]))
    return [
        (centre - 3 * spread, centre + 3 * spread),
        np.log(spread) + np.array([-3, 2.5]),
        (-1, 1.6),
    ]


def errors(fit, wanted):
    """Those of a fit's one level, over the width of the interval."""
    names = ("return_level_lower", "return_level_upper", "predictive_level")
    return abs(np.array([fit[name].item() for name in names]) - wanted) / (wanted[1] - wanted[0])
