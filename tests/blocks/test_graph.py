"""How often a record is read, and what its tasks are called."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from samples import assert_same_fit, network, series, with_outages


def counting_reads(record, reads):
    def read(block_info):
        reads.append(slice(*block_info[None]["array-location"][0]))
        return record.values[reads[-1]]

    chunks = record.chunk(time=4000).chunks
    return record.copy(data=dask.array.map_blocks(read, chunks=chunks, meta=np.empty(0)))


@pytest.mark.parametrize(
    ("options", "with_gaps", "complete"),
    [
        ({}, 1, 1),
        ({"method": "events"}, 2, 1),
        ({"method": "weight2"}, 2, 1),
        ({"threshold": 33}, 1, 1),
        ({"largest": 3}, 1, 1),
        ({"peaks_per_year": 3}, 2, 2),
        ({"threshold": 33, "method": "events"}, 2, 1),
        ({"peaks_per_year": 3, "method": "events"}, 2, 2),
        ({"peaks_per_year": 3, "method": "events", "window": 2, "statistic": "sum"}, 2, 2),
    ],
)
def test_the_number_of_passes(options, with_gaps, complete):
    for record, n_passes in ((with_outages(series()), with_gaps), (series(), complete)):
        reads = []
        fit = counting_reads(record, reads).evmiss.fit(interval=None, **options)
        assert not reads
        fit = fit.compute(scheduler="synchronous")
        assert len(reads) == 3 * n_passes
        assert_same_fit(fit, record.evmiss.fit(interval=None, **options))


@pytest.mark.parametrize(
    "derive",
    [
        lambda record: record.chunk(time=1700),
        lambda record: record + 0 * record.mean(),
        lambda record: record.where(record > -1000),
    ],
)
def test_a_second_pass_repeats_each_task_once(derive):
    """Fewer reads would mean that chunks waited in memory, and more that work was wasted."""
    reads, record = [], with_outages(series())
    options = {"method": "events", "interval": None}
    fit = derive(counting_reads(record, reads)).evmiss.fit(**options)
    assert_same_fit(fit.compute(scheduler="synchronous"), record.evmiss.fit(**options))
    first_pass, second_pass = ({rows.start for rows in part} for part in (reads[:3], reads[3:]))
    assert len(reads) == 6
    assert first_pass == second_pass


@pytest.mark.parametrize("source", ["file", "joined", "rechunked", "computed", "masked"])
def test_a_second_pass_reads_any_graph(source, tmp_path):
    record = with_outages(network(2))
    record.to_netcdf(tmp_path / "record.nc")
    with xr.open_dataarray(tmp_path / "record.nc", chunks={"time": 3000}) as opened:
        lazy = {
            "file": opened,
            "joined": xr.concat([opened[:, :4000], record[:, 4000:].chunk()], "time"),
            "rechunked": opened.chunk(time=1700, station=1),
            "computed": (2 * record.chunk(time=3000)) / 2,
            "masked": opened.copy(data=dask.array.ma.masked_invalid(opened.data)),
        }[source]
        options = {"method": "events", "interval": None}
        assert_same_fit(lazy.evmiss.fit(**options), record.evmiss.fit(**options))


CALLS = [
    {},
    {"method": "events"},
    {"extreme": "min"},
    {"season": "JJA"},
    {"edges": "keep"},
    {"missing_values": 20},
    {"window": 3, "statistic": "sum", "method": "events"},
    {"window": 3, "statistic": "mean", "method": "events"},
    {"largest": 2},
    {"largest": 2, "separation": 0},
    {"peaks_per_year": 2},
    {"peaks_per_year": 2.1},
    {"threshold": 30},
    {"threshold": xr.DataArray([30, 31], dims="station")},
    {"threshold": xr.DataArray([30, 32], dims="station").chunk()},
]


@pytest.mark.slow
def test_the_same_call_has_the_same_keys_and_another_call_has_its_own():
    def fit(options, **record):
        return network(2, **record).chunk(time=4000).evmiss.fit(interval=None, **options)

    fits = [fit(options) for options in CALLS]
    for first, options in zip(fits, CALLS, strict=True):
        assert set(first.__dask_graph__()) == set(fit(options).__dask_graph__())
    fits.append(fit({}, start="1981-03-01", end="2011-02-28"))
    assert len({each.block_extreme.data.name for each in fits}) == len(fits)


def test_a_second_pass_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    record, options = with_outages(network(2)), {"method": "events", "peaks_per_year": 3}
    record.to_netcdf(tmp_path / "record.nc")
    wanted = record.evmiss.fit(interval=None, **options)
    with (
        distributed.Client(processes=False, n_workers=1, dashboard_address=None),
        xr.open_dataarray(tmp_path / "record.nc", chunks={"time": 4000}) as opened,
    ):
        for lazy in (opened, opened.persist(), opened.persist() + 0):
            assert_same_fit(lazy.evmiss.fit(interval=None, **options), wanted)
