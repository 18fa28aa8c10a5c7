"""The hand-written vector loops, against NumPy, at every length and alignment."""

import numpy as np
import pytest
import xarray as xr

from xevmiss.blocks.high_values import ScanOutput, scan
from xevmiss.blocks.segments import STRIP, segment_ranges
from xevmiss.core.jit import read_only


def awkward(shape, dtype):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape).astype(dtype)
    odd = np.array([np.nan, np.inf, -np.inf, np.finfo(dtype).max, np.finfo(dtype).min], dtype)
    share = rng.choice([0, 0.05, 1], (shape[0], 1))
    return np.where(rng.random(shape) < share, rng.choice(odd, shape), values)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_segments_of_every_length_along_time(dtype):
    bounds = np.cumsum(np.arange(42))
    values = awkward((30, bounds[-1]), dtype)
    values[0] = np.nan
    found = segment_ranges(values[..., None], bounds)
    finite = np.where(np.isfinite(values), values, np.nan)
    expected = (
        np.fmax.reduceat(finite, bounds[:-1], axis=1),
        np.fmin.reduceat(finite, bounds[:-1], axis=1),
        np.add.reduceat(np.isfinite(values), bounds[:-1], axis=1),
    )
    for own, plain in zip(found, expected, strict=True):
        np.testing.assert_array_equal(own[..., 0], plain)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_inner", [1, 3, 2100])
def test_every_length_of_segment(n_inner, dtype):
    rng = np.random.default_rng(0)
    bounds = np.cumsum([0, 1, 2, 7, 8, 9, 17, 63, 64, 65, 127, 128, 129, 365])
    values = rng.normal(size=(2, bounds[-1], n_inner)).astype(dtype)
    odd = [np.nan, np.inf, -np.inf, np.finfo(dtype).max, np.finfo(dtype).min]
    values = np.where(rng.random(values.shape) < 0.3, rng.choice(odd, values.shape), values)
    values = values.astype(dtype)
    values[0] = np.where(np.abs(values[0]) > 10, np.nan, values[0])
    observed = np.where(np.isfinite(values), values, np.nan)
    found = segment_ranges(values, bounds)
    np.testing.assert_array_equal(found.highest, np.fmax.reduceat(observed, bounds[:-1], axis=1))
    np.testing.assert_array_equal(found.lowest, np.fmin.reduceat(observed, bounds[:-1], axis=1))
    counts = np.add.reduceat(np.isfinite(values), bounds[:-1], axis=1, dtype=int)
    np.testing.assert_array_equal(found.count, counts)


@pytest.mark.parametrize("is_time_first", [True, False])
@pytest.mark.parametrize("width", [1, 7, 63, 64, 65, 200])
def test_scan_of_lines_that_fill_no_whole_word(is_time_first, width):
    lines = awkward((19, width), np.float32)
    by_cell = lines.T if is_time_first else lines
    floor = np.linspace(-1, 1, len(by_cell), dtype=np.float32)
    packed = np.packbits(np.isfinite(by_cell), axis=0, bitorder="little")
    packed = packed.T if is_time_first else packed
    bits = np.zeros(packed.shape, np.uint8)
    found = ScanOutput(*(np.empty(lines.size, kind) for kind in (np.int32, np.int32, np.float32)))
    n = scan(read_only(lines, "f4"), is_time_first, -1.0, read_only(floor, "f4"), bits, found)
    np.testing.assert_array_equal(bits, packed)
    cells, rows = np.nonzero(np.isfinite(by_cell) & (-by_cell >= floor[:, None]))
    listed = sorted(zip(*(field[:n] for field in found), strict=True))
    assert listed == list(zip(cells, rows, -by_cell[cells, rows], strict=True))


@pytest.mark.parametrize("window", [1, 3])
def test_a_grid_wider_than_a_strip(window):
    values = awkward((24, STRIP + 5), np.float64)
    values[np.abs(values) > 1e300] = np.nan
    options = {"window": window, "statistic": "sum"} if window > 1 else {}
    record = xr.DataArray(values, dims=("time", "cell"))
    table = record.evmiss.blocks(dim="time", block=24, **options)
    sums = np.lib.stride_tricks.sliding_window_view(values, window, axis=0).sum(axis=-1)
    np.testing.assert_array_equal(table.n_observed.squeeze(), np.isfinite(sums).sum(axis=0))
    np.testing.assert_allclose(table.block_extreme.squeeze(), np.fmax.reduce(sums), atol=1e-12)
