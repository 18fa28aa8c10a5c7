"""Load one cell's usable blocks, in units in which every cell looks alike."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.kernels import codes
from xevmiss.kernels.compilation import compiled, inlined, summing
from xevmiss.kernels.elementary import exp, log
from xevmiss.kernels.linear import factorise
from xevmiss.kernels.workspace import (
    COVARIATES,
    EXPOSURE,
    EXTREME,
    INTENSITY,
    LANES,
    LOG_EXPOSURE,
    TILE,
    WEIGHT,
    Cell,
    n_covariates,
    size_of,
)


class Samples(NamedTuple):
    """Block maxima on (cell, block), and covariates on (cell, covariate, block)."""

    extreme: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    covariates: np.ndarray


@compiled
def load(cell: Cell, blocks: np.ndarray, samples: Samples, index: int, min_blocks: int) -> int:
    """Gather and standardise the blocks of positive weight. Returns a status."""
    n = 0
    for i in range(samples.extreme.shape[1]):
        blocks[EXTREME, n] = samples.extreme[index, i]
        blocks[EXPOSURE, n] = samples.exposure[index, i]
        blocks[WEIGHT, n] = samples.weight[index, i]
        for c in range(n_covariates(cell)):
            blocks[COVARIATES + c, n] = samples.covariates[index, c, i]
        n += samples.weight[index, i] > 0.0
    cell.n, cell.padded = n, (n + LANES - 1) // LANES * LANES
    if n < max(min_blocks, size_of(cell)):
        return codes.TOO_FEW_BLOCKS
    for i in range(n, cell.padded):
        for row in range(len(blocks)):
            blocks[row, i] = blocks[row, 0]
        blocks[WEIGHT, i] = 0.0
    if not _standardise(cell, blocks):
        return codes.CONSTANT
    if n_covariates(cell) and not _standardise_covariates(cell, blocks):
        return codes.BAD_COVARIATE
    return codes.OK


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
    chosen, ordered = cell.mu, blocks[INTENSITY]
    stride = cell.n / count
    for i in range(TILE):
        chosen[i] = blocks[EXTREME, int(i * stride)] if i < count else math.inf
    for i in range(count):
        ordered[i] = -math.inf
    for i in range(count):
        rank = 0
        for j in range(TILE):
            rank += chosen[j] < chosen[i]
        ordered[rank] = chosen[i]
    for i in range(1, count):  # Tied values share a rank, and leave the next ones empty.
        ordered[i] = max(ordered[i], ordered[i - 1])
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
    gamma = math.gamma(1.0 - xi)
    sigma = (2.0 * b1 - b0) * xi / (gamma * (exp(xi * math.log(2.0)) - 1.0))
    if not 0.0 < sigma < 5.0:  # Ties or an outlier have upset the moments: use the quartiles.
        sigma, b0 = 0.6, 0.2
    cell.start[codes.MU] = b0 - sigma * ((gamma - 1.0) / xi + log(exposure))
    cell.start[codes.LOG_SIGMA] = log(sigma) - xi * log(exposure)
    cell.start[codes.XI] = xi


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
