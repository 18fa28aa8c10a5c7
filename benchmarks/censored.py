"""A prototype of likelihoods with censored blocks, for `events_variants`. Plain numpy."""

import itertools
from typing import NamedTuple

import numpy as np

STEP = 1e-4


class Terms(NamedTuple):
    """On (cell, block): each block's value and exposure, and the kind of term that it gives."""

    value: np.ndarray
    exposure: np.ndarray
    is_exact: np.ndarray  # The density of G^r
    is_above: np.ndarray  # 1 - G: the complete block's maximum was at least this
    is_below: np.ndarray  # G^r: the observed maximum was at most this


def log_likelihood(theta, terms):
    mu, log_sigma, xi = theta.T[..., None]
    with np.errstate(all="ignore"):
        y = np.log1p(np.maximum(xi * (terms.value - mu) / np.exp(log_sigma), -1)) / xi
        intensity = np.exp(-y)
        parts = [
            -log_sigma - (1 + xi) * y - terms.exposure * intensity,
            np.log(-np.expm1(-intensity)),
            -terms.exposure * intensity,
        ]
        total = np.select([terms.is_exact, terms.is_above, terms.is_below], parts).sum(axis=1)
    return np.where(np.isfinite(total) & (xi[:, 0] > -1), total, -1e30)


def _newton_step(theta, terms):
    """By finite differences, with the curvatures made positive."""
    unit = STEP * np.eye(3)
    centre = log_likelihood(theta, terms)
    up, down = (np.array([log_likelihood(theta + s * u, terms) for u in unit]) for s in (1, -1))
    hessian = np.empty((len(theta), 3, 3))
    hessian[:, range(3), range(3)] = (up + down - 2 * centre).T
    for j, k in itertools.combinations(range(3), 2):
        corner = log_likelihood(theta + unit[j] + unit[k], terms)
        hessian[:, j, k] = hessian[:, k, j] = corner - up[j] - up[k] + centre
    curvatures, axes = np.linalg.eigh(hessian / STEP**2)
    along = np.einsum("cjk,jc->ck", axes, (up - down) / (2 * STEP)) / (abs(curvatures) + 1e-6)
    step = np.einsum("cjk,ck->cj", axes, along)
    return step / np.maximum(2 * abs(step).max(axis=1, keepdims=True), 1), centre


def maximise(terms, mu, sigma):
    """mu, sigma and xi in each cell, from a near-Gumbel start. NaN where there is no maximum."""
    terms = terms._replace(value=(terms.value - mu[:, None]) / sigma[:, None])
    theta, active = np.tile([0.0, 0.0, 0.003], (len(mu), 1)), np.arange(len(mu))
    for _ in range(60):
        own = Terms(*(field[active] for field in terms))
        step, height = _newton_step(theta[active], own)
        is_moving = abs(step).max(axis=1) > 1e-5
        for _ in range(20):
            is_worse = is_moving & (log_likelihood(theta[active] + step, own) < height)
            if not is_worse.any():
                break
            step[is_worse] /= 2
        theta[active] += step
        active = active[is_moving]
    theta[active] = np.nan
    theta[(theta[:, 2] < -0.98) | (log_likelihood(theta, terms) == -1e30)] = np.nan
    return mu + sigma * theta[:, 0], sigma * np.exp(theta[:, 1]), theta[:, 2]
