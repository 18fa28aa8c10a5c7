"""Load one cell's usable blocks, in units in which every cell looks alike."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import statuses
from xevmiss.core.compilation import compiled, inlined, summing
from xevmiss.core.elementary import exp, log, polynomial
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.linear import factorise
from xevmiss.model.kernels.workspace import (
    COVARIATES,
    EXPOSURE,
    EXTREME,
    INTENSITY,
    LANES,
    LOG_EXPOSURE,
    TILE,
    WEIGHT,
    Cell,
    copy_vector,
    n_covariates,
    size_of,
)

# For a start, log gamma(1 - xi) / xi is Euler's constant plus a few terms zeta(k) xi^(k - 1) / k.
LOG_GAMMA_SERIES = (0.1696, 0.2074, 0.2706, 0.4007, 0.8225, 0.5772)


class Samples(NamedTuple):
    """Block maxima on (cell, block), and covariates on (cell, covariate, block)."""

    extreme: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    covariates: np.ndarray


@compiled
def load(cell: Cell, blocks: np.ndarray, samples: Samples, index: int, min_blocks: int) -> int:
    """Gather and standardise the blocks of positive weight. Returns a status."""
    n = _gather(cell, blocks, samples, index)
    cell.n, cell.padded = n, (n + LANES - 1) // LANES * LANES
    if n < max(min_blocks, size_of(cell)):
        return statuses.TOO_FEW_BLOCKS
    for i in range(n, cell.padded):
        for row in range(len(blocks)):
            blocks[row, i] = blocks[row, 0]
        blocks[WEIGHT, i] = 0.0
    if not _standardise(cell, blocks):
        return statuses.CONSTANT
    if n_covariates(cell) and not _standardise_covariates(cell, blocks):
        return statuses.BAD_COVARIATE
    return statuses.OK


@inlined
def _gather(cell: Cell, blocks: np.ndarray, samples: Samples, index: int) -> int:
    weight, n = samples.weight[index], 0
    for i in range(len(weight)):
        n += weight[i] > 0.0
    _copy_used(samples.extreme[index], weight, n, blocks[EXTREME])
    _copy_used(samples.exposure[index], weight, n, blocks[EXPOSURE])
    _copy_used(weight, weight, n, blocks[WEIGHT])
    for c in range(n_covariates(cell)):
        _copy_used(samples.covariates[index, c], weight, n, blocks[COVARIATES + c])
    return n


@inlined
def _copy_used(row: np.ndarray, weight: np.ndarray, n_used: int, out: np.ndarray) -> None:
    if n_used == len(row):
        copy_vector(row, out, n_used)
        return
    n = np.uint64(0)
    for i in range(len(row)):
        out[n] = row[i]
        n += np.uint64(weight[i] > 0.0)


@summing
def _standardise(cell: Cell, blocks: np.ndarray) -> bool:
    """Centre on the median and scale by the quartiles, which no outlier can upset."""
    ordered, count = _order_a_tile(cell, blocks)
    cell.centre = ordered[count // 2]
    cell.spread = ordered[3 * count // 4] - ordered[count // 4]
    if cell.spread == 0.0:
        for i in range(cell.n):
            cell.spread = max(cell.spread, abs(blocks[EXTREME, i] - cell.centre))
    if not cell.spread > 1e-15 * abs(cell.centre):
        return False
    centre, over_spread = cell.centre, 1.0 / cell.spread
    total_weight = total_exposure = 0.0
    for i in range(cell.padded):
        blocks[EXTREME, i] = (blocks[EXTREME, i] - centre) * over_spread
        blocks[LOG_EXPOSURE, i] = log(blocks[EXPOSURE, i])
        total_weight += blocks[WEIGHT, i]
        total_exposure += blocks[WEIGHT, i] * blocks[EXPOSURE, i]
    cell.total_weight = total_weight
    _start_from_l_moments(cell, ordered, count, total_exposure / total_weight)
    return True


@inlined
def _order_a_tile(cell: Cell, blocks: np.ndarray) -> tuple[np.ndarray, int]:
    """Sort a tile's worth of evenly spaced blocks by counting ranks, which has no branches."""
    count = min(cell.n, TILE)
    chosen, key, rank, ordered = cell.mu, cell.key, cell.rank, blocks[INTENSITY]
    for i in range(count):
        chosen[i] = blocks[EXTREME, i]
    for i in range(TILE if cell.n > TILE else 0):
        chosen[i] = blocks[EXTREME, i * cell.n // TILE]
    a, b, c = chosen[0], chosen[count // 2], chosen[count - 1]
    typical = max(min(a, b), min(max(a, b), c))
    for i in range(TILE):  # Single precision, about a typical value, is enough to find a start.
        key[i], rank[i] = chosen[i] - typical, 0
    for i in range(count, TILE):
        key[i] = math.inf
    for j in range(0, count, 4):
        p, q, r, s = key[j], key[j + 1], key[j + 2], key[j + 3]
        for i in range(TILE):
            rank[i] += (p < key[i]) + (q < key[i]) + (r < key[i]) + (s < key[i])
    for i in range(count):
        ordered[i] = math.nan
    for i in range(count):
        ordered[rank[i]] = chosen[i]
    for i in range(1, count):  # Tied values share a rank, and leave the next ones empty.
        if math.isnan(ordered[i]):
            ordered[i] = ordered[i - 1]
    return ordered, count


@summing
def _start_from_l_moments(cell: Cell, ordered: np.ndarray, n: int, exposure: float) -> None:
    """Hosking, Wallis and Wood's (1985) estimates, moved from G^r to G."""
    b0 = b1 = b2 = 0.0
    for i in range(n):
        x = ordered[i] - cell.centre
        b0, b1, b2 = b0 + x, b1 + x * i, b2 + x * i * (i - 1.0)
    scale = 1.0 / (n * cell.spread)
    b0, b1, b2 = b0 * scale, b1 * scale / (n - 1), b2 * scale / ((n - 1) * (n - 2))
    c = (2.0 * b1 - b0) / (3.0 * b2 - b0) - math.log(2.0) / math.log(3.0)
    xi = min(max(-7.859 * c - 2.9554 * c * c, -0.45), 0.45)
    xi = xi if abs(xi) > 1e-3 else 1e-3
    gamma = exp(xi * polynomial(xi, LOG_GAMMA_SERIES))
    sigma = (2.0 * b1 - b0) * xi / (gamma * (exp(xi * math.log(2.0)) - 1.0))
    if not 0.0 < sigma < 5.0:  # Ties or an outlier have upset the moments: use the quartiles.
        sigma, b0 = 0.6, 0.2
    cell.start[codes.MU] = b0 - sigma * (gamma - 1.0) / xi
    cell.start[codes.LOG_SIGMA], cell.start[codes.XI] = log(sigma), xi
    make_up_for(cell.start, log(exposure))


@inlined
def make_up_for(theta: np.ndarray, log_exposure: float) -> None:
    """Move the parameters so that G^r is, near enough, what G was."""
    theta[codes.MU] -= exp(theta[codes.LOG_SIGMA]) * log_exposure
    theta[codes.LOG_SIGMA] -= theta[codes.XI] * log_exposure


@compiled
def _standardise_covariates(cell: Cell, blocks: np.ndarray) -> bool:
    """False if a covariate is absent, constant or a combination of the others."""
    for c in range(n_covariates(cell)):
        row = blocks[COVARIATES + c]
        centre = squares = 0.0
        for i in range(cell.n):
            centre += row[i] / cell.n
        for i in range(cell.n):
            squares += (row[i] - centre) ** 2
        spread = math.sqrt(squares / cell.n)
        if not spread > 1e-12 * abs(centre):
            return False
        cell.covariate_centre[c], cell.covariate_spread[c] = centre, spread
        for i in range(cell.padded):
            row[i] = (row[i] - centre) / spread
        for other in range(c + 1):
            total = 0.0
            for i in range(cell.n):
                total += row[i] * blocks[COVARIATES + other, i]
            cell.factor[c, other] = total / cell.n
        cell.factor[c, c] -= codes.COLLINEAR
    return factorise(cell.factor, n_covariates(cell))
