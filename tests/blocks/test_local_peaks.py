"""The vectorised ranking of peaks and saddles, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xevmiss.blocks import local_peaks
from xevmiss.blocks.local_peaks import SeriesRows, rank_local_peaks

N_BLOCKS = 3


def plain_ranks(values, rows, separation, n_ranks):
    """One cell's peaks and saddles, on (block, rank)."""
    is_used = np.isfinite(values) & (rows.block >= 0)
    values, (step, block, is_due) = values[is_used], (field[is_used] for field in rows)
    ahead = step - step[:, None]
    is_higher = (values > values[:, None]) | ((values == values[:, None]) & (ahead < 0))
    before, after = (
        np.where(is_higher & (side * ahead > 0), abs(ahead), np.inf).min(axis=1, initial=np.inf)
        for side in (-1, 1)
    )
    is_peak = np.minimum(before, after) > separation
    is_saddle = (np.maximum(before, after) <= separation) & (before + after > separation)
    ranked = np.full((2, N_BLOCKS, n_ranks), np.nan)
    for kind, number in np.ndindex(2, N_BLOCKS):
        is_wanted = (is_peak, is_saddle)[kind] & is_due & (block == number)
        highest = np.sort(values[is_wanted])[::-1][:n_ranks]
        ranked[kind, number, : len(highest)] = highest
    return ranked


def awkward_series(rng, n_cells, n_rows, dtype):
    """Rough or smooth, perhaps with ties, gaps, absent steps, and rows that are in no block."""
    values = rng.normal(size=(n_cells, n_rows))
    if rng.random() < 0.5:
        values = values.cumsum(axis=1) / 3
    values = values.round(rng.choice([0, 1, 9])).astype(dtype)
    is_gap = rng.random(values.shape) < rng.choice([0, 0.1, 0.9])
    values[is_gap] = rng.choice([np.nan, np.inf, -np.inf], is_gap.sum())
    step = np.cumsum(rng.choice([1, 2, 5, 1000], n_rows, p=[0.94, 0.03, 0.02, 0.01]))
    block = rng.integers(-1, N_BLOCKS, 6)[np.sort(rng.integers(0, 6, n_rows))]
    is_due = (block >= 0) & (rng.random(n_rows) < rng.choice([1, 1, 0.7]))
    return values, SeriesRows(step, block, is_due)


@pytest.mark.parametrize("dtype", [pytest.param("f4", marks=pytest.mark.slow), "f8"])
@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    shape=st.sampled_from([(1, 1), (1, 400), (5, 300), (64, 30), (67, 50)]),
    separation=st.sampled_from([0, 1, 2, 3, 4, 7, 16, 45]),
    n_ranks=st.sampled_from([1, 4, 20]),
    sign=st.sampled_from([1.0, -1.0]),
    order=st.sampled_from("CF"),
)
def test_ranks_are_those_of_the_definitions(dtype, seed, shape, separation, n_ranks, sign, order):
    rng = np.random.default_rng(seed)
    values, rows = awkward_series(rng, *shape, dtype)
    found = np.full((2, N_BLOCKS, len(values), n_ranks), np.nan, dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(local_peaks, "TILE_STEPS", int(rng.choice([8, 1000])))
        patch.setattr(local_peaks, "MOST_BUFFER_VALUES", int(rng.choice([200, 10**6])))
        rank_local_peaks(np.asarray(values, order=order), rows, sign, separation, *found)
    wanted = np.stack([plain_ranks(sign * own, rows, separation, n_ranks) for own in values], 2)
    for peaks, saddles in (found, wanted):  # Saddles below the last peak may be missed.
        saddles[saddles <= peaks[..., -1:]] = np.nan
    assert_array_equal(found, wanted)
