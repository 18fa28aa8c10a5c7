"""Given blocks that are known only within bounds, or by several of their largest values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import inf, nan
from numpy.testing import assert_array_equal
from samples import assert_same_fit, caught, nothing_computed

from xevmiss import from_blocks
from xevmiss.core.flags import SUSPECT_FILL_VALUE

RANKED = -np.sort(-np.random.default_rng(0).gumbel(50, 8, (30, 200)))[:, :4]
YEARS = pd.Index(range(1991, 2021), name="year")


def by_year(values):
    return xr.DataArray(values, {"year": YEARS[: len(values)]})


@pytest.mark.parametrize("form", [list, by_year, lambda values: by_year(values).chunk(2)])
def test_a_bounded_block_is_observed_and_in_the_record(form):
    with nothing_computed(), caught() as messages:
        table = from_blocks(
            form([nan, nan, nan, 5, nan, nan, nan]),
            lower=form([nan, -inf, 7, 5, 6, 8, nan]),
            upper=form([nan, 9, inf, 5, 6, 9, nan]),
        )
    assert not messages
    assert_array_equal(table.block_extreme, [nan, nan, nan, 5, 6, nan, nan])
    assert_array_equal(table.block_lower, [nan, nan, 7, nan, nan, 8, nan])
    assert_array_equal(table.block_upper, [nan, 9, nan, nan, nan, 9, nan])
    assert_array_equal(table.in_record, [0, 1, 1, 1, 1, 1, 0])
    assert_array_equal(table.n_observed, table.in_record)


def test_one_bound_serves_every_block_with_no_extreme():
    with caught() as messages:
        table = from_blocks([nan, 400, nan], upper=300)
    assert not messages
    assert_array_equal(table.block_upper, [300, nan, 300])


def test_a_bound_beside_an_extreme_is_not_dropped_in_silence():
    with caught() as messages:
        from_blocks([1, 400, 2], lower=[nan, 350, nan])
    assert "lower is given for 1 blocks" in messages[0]


def test_a_dataset_may_hold_bounds_beside_its_counts():
    flow, upper = by_year([nan, 4.0, 5.0]), by_year([9, nan, nan])
    ones = xr.ones_like(flow, int)
    data = xr.Dataset({"q": flow, "block_upper": upper, "n_observed": ones, "n_possible": ones})
    xr.testing.assert_equal(data.evmiss.blocks(), from_blocks(flow, upper=upper))


@pytest.mark.parametrize(
    ("given", "options"),
    [
        (RANKED, {"rank_dim": 1}),
        (RANKED, {"rank_dim": "rank"}),
        (RANKED.T, {"rank_dim": 0}),
        (pd.DataFrame(RANKED, YEARS, list("abcd")), {"rank_dim": "rank"}),
        (xr.DataArray(RANKED.T, {"r": [1, 2, 3, 4], "year": YEARS}).chunk(3), {"rank_dim": "r"}),
    ],
)
def test_ranks_come_in_any_form(given, options):
    table = from_blocks(given, **options)
    assert_array_equal(table.block_peaks.transpose("block", "rank"), RANKED)
    assert_array_equal(table.block_extreme, RANKED[:, 0])
    assert_array_equal(
        table.evmiss.blocks(largest=2).block_peaks.transpose("block", "rank"), RANKED[:, :2]
    )


def test_a_code_among_given_maxima_can_be_named_as_the_caution_advises():
    coded, gappy = RANKED[:, 0].copy(), RANKED[:, 0].copy()
    coded[7], gappy[7] = -999, nan
    fit = from_blocks(coded).evmiss.fit(missing_values=-999)
    assert_same_fit(fit, from_blocks(gappy).evmiss.fit())
    assert not fit.cautions & SUSPECT_FILL_VALUE


def test_without_largest_a_ranked_table_fits_its_maxima():
    table, maxima = from_blocks(RANKED, rank_dim=1), from_blocks(RANKED[:, 0])
    assert_same_fit(table.evmiss.fit(), maxima.evmiss.fit())
    assert_same_fit(maxima.evmiss.fit(largest=1), maxima.evmiss.fit())
    with pytest.raises(ValueError, match="more than the 4 of each block"):
        table.evmiss.fit(largest=5)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ([[1, 2], [4, 3]], {"rank_dim": 1}, "run from the largest"),
        ([[2, 1], [3, 4]], {"rank_dim": 1, "extreme": "min"}, "run from the smallest"),
        ([[nan, 2], [4, 3]], {"rank_dim": 1}, "any NaN last"),
        ([1, 2], {"rank_dim": 0}, "a row of values"),
        ([nan, 2], {"lower": [5, nan], "upper": [4, nan]}, "lower is above upper"),
        ([nan, 2], {"lower": [5, nan, nan]}, "does not line up"),
    ],
)
def test_bad_bounds_and_ranks_name_their_cause(values, options, words, is_lazy):
    array = xr.DataArray(values).chunk(1) if is_lazy else values
    with pytest.raises(ValueError, match=words):
        from_blocks(array, **options).compute()
