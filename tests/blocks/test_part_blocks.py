"""The caution for a record extreme in a part block that is left out."""

import numpy as np
import pytest
from samples import caught, network, series

from xevmiss.core.flags import EXTREME_LEFT_OUT


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("chunks", [None, 1000])
def test_only_a_cell_whose_record_is_left_out_is_cautioned(sign, chunks):
    record = network(6, start="1981-10-01", end="2010-06-30").clip(max=40)
    record[0, -5] = record[1, 5] = 41  # At either end of the axis
    record[2, -5] = record[2, 5000] = 41  # No more than a tie
    record[3, :4000], record[3, 4000] = np.nan, 41  # In December, as the cell's own record begins
    record[4, :-100] = np.nan  # With no whole year
    record = sign * (record.chunk(time=chunks) if chunks else record)
    table = record.evmiss.blocks(extreme="max" if sign > 0 else "min")
    assert (table.cautions == EXTREME_LEFT_OUT).values.tolist() == [1, 1, 0, 1, 0, 0]
    assert table.attrs["part_blocks"] == "1981, 2010"


def test_a_flood_in_the_last_part_year_is_warned_of_until_it_is_kept():
    flow = series(end="2010-06-30")
    flow[-20] = 60
    with pytest.warns(UserWarning, match="extreme_left_out.*edges='keep'"):
        dropped = flow.evmiss.fit(interval=None)
    with caught() as messages:
        kept = flow.evmiss.fit(interval=None, edges="keep")
    assert (messages, kept.attrs["part_blocks"], kept.block_extreme.max()) == ([], "none", 60)
    assert (kept.return_level > dropped.return_level)[-1]


def test_a_value_out_of_season_is_not_left_out():
    record = series()
    record.loc["2010-12-20"] = 90
    assert record.evmiss.blocks(season="JJA").cautions == 0
    assert record.evmiss.blocks(season="DJF").cautions == EXTREME_LEFT_OUT
