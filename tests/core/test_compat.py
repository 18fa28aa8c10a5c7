"""Each private name of another library still does what xevmiss needs of it.

If one of these fails after an upgrade, mend the name that the test is called after, in
`core/compat.py` or `core/numba_compat.py`.
"""

import pickle
import re

import dask
import dask.array
import numba
import numpy as np
import pytest
import xarray as xr
from numba.extending import intrinsic

from xevmiss.core import compat, elementary, jit, numba_compat

VALUES = np.arange(12.0).reshape(3, 4)


def unread_variable(takes_arrays=False):
    """A variable that has not been read, and the list of the keys that it is asked for."""
    keys = []

    def read(key):
        keys.append(key)
        return xr.Variable(("y", "x"), VALUES)[key].values

    data = compat.read_lazily(read, VALUES.shape, VALUES.dtype, takes_arrays=takes_arrays)
    return xr.Variable(("y", "x"), data), keys


def test_xarray_in_memory(tmp_path):
    xr.DataArray(VALUES).to_netcdf(tmp_path / "values.nc")
    with xr.open_dataarray(tmp_path / "values.nc") as array:
        assert not compat.is_in_memory(array.variable)
        assert not compat.is_in_memory(array.chunk().variable)
        assert compat.is_in_memory(array.load().variable)


def test_xarray_data():
    assert compat.wrapped_array(xr.Variable(("y", "x"), VALUES)) is VALUES
    variable, keys = unread_variable()
    compat.wrapped_array(variable)
    assert not keys


@pytest.mark.parametrize("takes_arrays", [False, True])
def test_xarray_core_indexing(takes_arrays):
    variable, keys = unread_variable(takes_arrays)
    part = variable[1, [0, 1, 3]]
    assert not keys
    assert part.values.tolist() == [4, 5, 7]
    ((row, columns),) = keys
    assert row == 1
    assert isinstance(columns, np.ndarray if takes_arrays else slice)


def test_xarray_core_indexing_can_go_to_a_cluster():
    data = compat.read_lazily(VALUES.__getitem__, VALUES.shape, VALUES.dtype, takes_arrays=False)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(xr.Variable(("y", "x"), data))), VALUES)


def test_xarray_lazy_elemwise_func():
    variable, keys = unread_variable()
    negated = xr.Variable(variable.dims, compat.map_lazily(np.negative, variable, VALUES.dtype))
    assert not keys
    np.testing.assert_array_equal(negated[2], -VALUES[2])
    assert [key[0] for key in keys] == [2]


def test_xarray_backend_arrays(tmp_path):
    xr.DataArray(VALUES, name="x").to_netcdf(tmp_path / "values.nc")
    with xr.open_dataarray(tmp_path / "values.nc") as opened:
        array = compat.wrapped_array(opened.variable)
        while not compat.is_backend_array(array):
            array = array.array
        assert compat.backend_source(array) == (str(tmp_path / "values.nc"), "None/x")
        assert "x" in compat.backend_manager(array).acquire().variables


def test_xarray_hdf5_lock_is_the_one_that_netcdf4_is_read_under():
    with compat.NETCDF_LOCK:
        assert compat.HDF5_LOCK.locked()
    assert not compat.HDF5_LOCK.locked()


def test_dask_optimize_blockwise():
    array = (dask.array.ones(4, chunks=2) + 1) * 3
    tasks = compat.fused_tasks(array)
    assert set(tasks) == set(compat.chunk_keys(array))
    assert np.concatenate(compat.run_tasks(tasks, compat.chunk_keys(array), {})).tolist() == [6] * 4


def test_dask_meta():
    sparse = pytest.importorskip("sparse")
    variable = xr.Variable(("y", "x"), sparse.COO.from_numpy(VALUES))
    assert compat.is_sparse(variable)
    assert compat.is_sparse(variable.chunk())
    assert not compat.is_sparse(xr.Variable(("y", "x"), VALUES).chunk())


def test_dask_cpu_count():
    assert compat.cpu_count() >= 1


def test_dask_get_scheduler():
    with dask.config.set(scheduler=None):
        assert compat.chosen_scheduler() is None
    with dask.config.set(scheduler="synchronous"):
        assert compat.chosen_scheduler() is dask.get


def test_dask_flatten_and_slices_from_chunks():
    array = dask.array.from_array(VALUES, chunks=(2, 3))
    chunks = dask.get(dict(array.dask), compat.chunk_keys(array))
    assert len(chunks) == 4
    for chunk, where in zip(chunks, compat.chunk_slices(array.chunks), strict=True):
        np.testing.assert_array_equal(chunk, VALUES[where])


def test_dask_get_dependencies_istask_and_get():
    source = dask.array.from_array(VALUES, chunks=-1)
    array = -source
    graph = dict(array.dask)
    (key,), (source_key,) = compat.chunk_keys(array), compat.chunk_keys(source)
    assert compat.task_dependencies(graph, key) == {source_key}
    assert compat.is_task(graph[key])
    assert not compat.is_task(VALUES)
    (found,) = compat.run_tasks({key: graph[key]}, [key], {source_key: 2 * VALUES})
    np.testing.assert_array_equal(found, -2 * VALUES)


def test_dask_task_spec():
    array = dask.array.from_array(VALUES, -1) + 7
    nodes = compat.task_nodes(compat.unfused_tasks(array), {"other": (abs, "same"), "same": 3})
    _, (_, _, _, (reference, number), _) = compat.task_contents(nodes[array.name, 0, 0])
    is_reference, key = compat.task_contents(reference)
    assert is_reference
    np.testing.assert_array_equal(compat.task_contents(nodes[key])[1][1], VALUES)
    assert number == 7 or compat.task_contents(number) == (False, ("data", 7))
    _, (_, _, function, (reference,), _) = compat.task_contents(nodes["other"])
    assert (function, compat.task_contents(reference)) == (abs, (True, "same"))


def test_dask_clone_key():
    key = ("read-0a1b", 0, 1)
    assert compat.copy_key(key, "a") == compat.copy_key(key, "a")
    assert len({key, compat.copy_key(key, "a"), compat.copy_key(key, "b")}) == 3


@pytest.fixture
def message():
    cfgrib = pytest.importorskip("cfgrib")
    return cfgrib.Message.from_sample_name("regular_ll_sfc_grib2")


def test_cfgrib_from_grib_date_time_and_from_grib_step(message):
    message["dataDate"] = 19700102
    message["dataTime"] = 600
    message["stepType"] = "accum"
    message["stepRange"] = "3-6"
    assert compat.grib_times(message) == (30 * 3600, 33 * 3600, 36 * 3600)


def test_cfgrib_get_values_in_order(message):
    shape = message["Nj"], message["Ni"]
    values = np.arange(float(np.prod(shape))).reshape(shape)
    message["values"] = values.ravel().tolist()
    np.testing.assert_array_equal(compat.grib_values(message, shape), values)
    message["alternativeRowScanning"] = 1
    np.testing.assert_array_equal(compat.grib_values(message, shape)[1], values[1, ::-1])


def test_cfgrib_eccodes_lock():
    pytest.importorskip("cfgrib")
    with compat.eccodes_lock():
        assert compat.eccodes_lock().locked()


def total_of_ones(n):
    return np.ones(n).sum()


def double(x):
    return 2 * x


def test_numba_targetoptions():
    assert numba_compat.compile_options(numba.njit(forceinline=True)(double))["forceinline"]
    assert numba_compat.compile_options(double) is None


def test_numba_reduce_and_rebuild():
    result = numba_compat.compile_function(numba.njit(double), (numba.float64,))
    assert numba_compat.from_bytes(numba_compat.to_bytes(result)).entry_point(2.0) == 4


@pytest.mark.parametrize(
    ("options", "prefix"),
    [(numba_compat.NO_C_WRAPPER, "cfunc."), (numba_compat.NO_PYTHON_WRAPPER, "_ZN7cpython")],
    ids=["no_cfunc_wrapper", "no_cpython_wrapper"],
)
def test_numba_wrappers(options, prefix):
    def code(**options):
        kernel = numba.njit("f8(f8)", **options)(double)
        return kernel.inspect_llvm(kernel.signatures[0])

    assert prefix in code()
    assert prefix not in code(**options)


def test_numba_nrt():
    assert numba.njit(**numba_compat.REFERENCE_COUNTS)(total_of_ones)(3) == 3
    with pytest.raises(numba.TypingError, match="empty"):  # No array can be made.
        numba.njit(**numba_compat.NO_REFERENCE_COUNTS)(total_of_ones)(3)


def test_numba_cgutils():
    @intrinsic
    def sum_below(context, stop):
        def generate(context, builder, signature, arguments):
            (end,) = arguments
            total = numba_compat.alloca_once_value(builder, end.type(0))
            with numba_compat.for_range_slice(builder, end.type(0), end, end.type(1)) as (k, _):
                builder.store(builder.add(builder.load(total), k), total)
            return builder.load(total)

        return stop(stop), generate

    assert numba.njit(lambda stop: sum_below(stop))(5) == 10
    assert numba_compat.voidptr_t.is_pointer


def compile_kernel(function):
    return numba.njit(**jit.ENTRY_OPTIONS)(function)


@pytest.fixture(params=["our compiler", "numba's own"])
def is_ours(request, monkeypatch):
    if request.param == "numba's own":
        monkeypatch.setattr(numba_compat, "is_tested_version", lambda: False)
    return numba_compat.is_tested_version()


def test_numba_libraries(is_ours):
    """An inner function gets no machine code of its own, whoever calls it."""
    inner = jit.compiled(double)
    middle = jit.compiled(lambda x: max(inner(x), 1.0))
    assert compile_kernel(lambda x: middle(x) + inner(x))(2.0) == 8
    assert numba.njit(lambda x: middle(x) + inner(x))(0.25) == 1.5
    (result,) = inner.overloads.values()
    assert bool(result.library.get_pointer_to_function(result.fndesc.mangled_name)) != is_ours


def test_numba_code_of_others_is_not_given_a_kernels_own_copy_of_a_function():
    @jit.compiled
    def smooth(unused, values):  # It is too long to be inlined.
        for _ in range(3):
            for i in range(1, len(values)):
                values[i] = elementary.log(elementary.exp(values[i]) + elementary.exp(values[0]))
        return values[-1]

    def twice(values):
        return smooth(len(values), values) + smooth(len(values), values)

    assert compile_kernel(twice)(np.ones(5)) == pytest.approx(numba.njit(twice)(np.ones(5)))


def test_numba_still_prunes_reference_counts():
    def total(table):
        found = 0.0
        for i in range(len(table)):
            row = table[i]
            found += row[0]
        return found

    kernel = compile_kernel(total)
    assert kernel(np.ones((3, 2))) == 3
    (code,) = kernel.inspect_llvm().values()
    assert not re.search("call void @.?NRT_incref", code)


def test_numba_lowering_of_elements():
    def swap(table, i, j):
        table[i, j], table[j, -1] = table[j, -1], table[i, j] + 0.5
        return table[i][np.uint8(1)]

    kernel = compile_kernel(swap)
    whole = np.arange(24).reshape(4, 6)
    for table in (whole.astype("f4"), whole.astype("i1"), whole.astype("f8")[:, ::2]):
        for i, j in ((0, 1), (-1, 2), (2, -3)):
            expected = table.copy()
            assert kernel(table, i, j) == swap(expected, i, j)
            np.testing.assert_array_equal(table, expected)


def test_numba_dead_branches(is_ours):
    is_long = jit.layout_test(lambda record: len(record.values) > 2)
    inner = jit.compiled(double)
    kernel = compile_kernel(lambda record: inner(record.values[2]) if is_long(record) else -1.0)
    assert kernel(np.ones(1, [("values", "f8", 2)])[0]) == -1
    assert bool(inner.signatures) != is_ours
    assert kernel(np.ones(1, [("values", "f8", 3)])[0]) == 2


@pytest.mark.slow
def test_dask_count_cluster_tasks():
    from distributed import Client, wait

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, set_as_default=False, **local) as client:
        ones = dask.array.ones(6, chunks=2, name="ones-1")
        held = client.persist(ones + 1, optimize_graph=False)
        with client.as_current():
            wait(held)
        counts = client.run_on_scheduler(compat.count_cluster_tasks, client.id)
    assert counts == {"ones-1": (3, 3), held.name: (3, 3)}
