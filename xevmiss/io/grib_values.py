"""The values of a GRIB file's fields, read as they are needed."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from xevmiss.io.files import damaged


class Fields:
    """Reads a file's fields by their offsets. It holds nothing open, so it can go to a cluster."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self.shown, self.path, self.shape = str(path), str(path.resolve()), shape

    def read(self, offset: int) -> tuple[np.ndarray, float]:
        """The values, and the most that packing may have changed them."""
        import cfgrib
        from cfgrib.dataset import get_values_in_order
        from cfgrib.xarray_plugin import ECCODES_LOCK

        try:
            with ECCODES_LOCK:
                message = cfgrib.FileStream(self.path, errors="raise")[offset]
                values = np.reshape(get_values_in_order(message, self.shape), self.shape)
                missing, rounding = message["missingValue"], message.get("packingError", 0.0)
        except Exception as error:
            raise damaged(self.shown, error) from error
        return np.where(values == missing, np.nan, values), rounding


class GribValues(BackendArray):
    """`offsets` has two layers: each field, and any earlier total that is taken from it."""

    def __init__(self, fields: Fields, offsets: np.ndarray) -> None:
        self.fields, self.offsets = fields, offsets
        self.shape, self.dtype = (*offsets.shape[1:], *fields.shape), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        split = self.offsets.ndim - 1
        offsets, part = self.offsets[:, *key[:split]], key[split:]
        shape = np.broadcast_to(0, self.fields.shape)[part].shape
        result = np.full((*offsets.shape[1:], *shape), np.nan, self.dtype)
        read = lru_cache(2)(self.fields.read)
        for place in np.ndindex(offsets.shape[1:]):
            offset, less = offsets[:, *place]
            if less is not None:
                (before, slack), (total, rounding) = read(less), read(offset)
                gain = total[part] - before[part]
                # Packing can make a total that has not changed seem to fall.
                result[place] = np.where((gain < 0) & (gain >= -slack - rounding), 0, gain)
            elif offset is not None:
                result[place] = read(offset)[0][part]
        return result
