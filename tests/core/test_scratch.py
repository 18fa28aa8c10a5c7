import os
import pickle

import dask
import numpy as np
import pytest

from xevmiss.core.scratch import PartsFile, write_parts, write_to_scratch

RNG = np.random.default_rng(0)
ARRAYS = [
    RNG.normal(size=(3, 4, 5)).transpose(1, 2, 0),
    np.ones((50, 60), np.int16).T[::2],
    np.zeros((4, 0, 3), np.uint8),
    np.array(np.nan, np.float32),
    np.ones(900, np.dtype([("a", float, (2,)), ("b", bool)], align=True)),
]


def test_arrays_come_back_as_they_lay_in_memory(tmp_path):
    file = write_parts(PartsFile(tmp_path / "file"), [*ARRAYS, {3: [np.int64(2), (1, "a")]}])
    for k, array in enumerate(ARRAYS):
        found = file.read(k)
        np.testing.assert_array_equal(found, array, strict=True)
        assert found.flags.writeable
        assert not array.size or list(np.argsort(found.strides)) == list(np.argsort(array.strides))
    assert file.read(-1) == {3: [2, (1, "a")]}


def test_a_cut_or_a_changed_byte_is_noticed(tmp_path):
    file = write_parts(PartsFile(tmp_path / "file"), [np.arange(3), "words"])
    whole = file.path.read_bytes()
    assert file.is_whole()
    for k in range(0, len(whole), 3):
        for damaged in (whole[:k], whole[:k] + bytes([whole[k] ^ 16]) + whole[k + 1 :]):
            file.path.write_bytes(damaged)
            assert not file.is_whole()


def test_a_failure_leaves_no_file(tmp_path):
    with pytest.raises(ZeroDivisionError):
        write_parts(PartsFile(tmp_path / "file"), (1 / k for k in (1, 0)))
    assert not os.listdir(tmp_path)


def test_a_file_gives_only_data(tmp_path):
    with pytest.raises(ValueError, match="getcwd"):
        write_parts(PartsFile(tmp_path / "file"), [os.getcwd]).read(0)


def test_a_private_file_travels_with_its_contents(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        sent = pickle.dumps(write_to_scratch(None, "words"))
        assert not os.listdir(tmp_path)
        assert pickle.loads(sent).read(0) == "words"
