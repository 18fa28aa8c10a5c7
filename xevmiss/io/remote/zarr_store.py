"""A Zarr store at a URL, read a chunk at a time with many requests under way.

Zarr reads an absent chunk as the fill value, and a fit corrects for that as a gap. So a chunk
counts as absent only if the server says "not found", and still serves the store's own metadata.
"""

import asyncio
import math
import posixpath
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NoReturn

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import StorePath

from xevmiss.core.compat import ArrayKey, read_lazily
from xevmiss.core.messages import hide_secrets, warn
from xevmiss.io.files import DamagedFile
from xevmiss.io.remote.retries import (
    IN_FLIGHT,
    Failure,
    RequestFailed,
    map_concurrently,
    on_request_loop,
    wait_for,
    with_retries,
)
from xevmiss.io.remote.urls import RemoteFile, require_json, unless_absent
from xevmiss.io.stored_chunks import (
    Span,
    drop_indexed_axes,
    key_indices,
    place,
    sources,
    split_axis,
)
from xevmiss.io.zarr_fill import doubt_zeros, settle_fill_values

METADATA = ("zarr.json", ".zmetadata", ".zgroup", ".zarray", ".zattrs")
BYTES_IN_FLIGHT = (
    128 * 2**20
)  # For each task. Fewer chunks are asked for at once if they are large.
BLOSC_LENGTH = slice(12, 16)  # Where Blosc's header gives the compressed length

ByteSpan = tuple[int, int | None]


def open_groups(
    file: RemoteFile, options: Mapping[str, Any], codes: list[float]
) -> dict[str, xr.Dataset]:
    """The store's groups, undecoded and lazy. `codes` are the user's own for missing values."""
    store = RemoteStore(file)
    version: Any = 3 if file.zarr_marker == "zarr.json" else 2
    consolidated = False if file.zarr_marker == ".zgroup" else None
    root = zarr.open_group(store, mode="r", zarr_format=version, use_consolidated=consolidated)
    members = dict(root.members(max_depth=None))
    arrays = {path: each for path, each in members.items() if isinstance(each, zarr.Array)}
    if not arrays:
        raise DamagedFile(
            f"{file} lists no arrays. If its server does not list folders, the store needs "
            "consolidated metadata, which zarr.consolidate_metadata writes."
        )
    store.blosc_arrays = [path for path, array in arrays.items() if _ends_in_blosc(array)]
    _fetch_axes(store, arrays)
    is_consolidated = root.metadata.consolidated_metadata is not None
    raws = xr.open_groups(
        store,  # type: ignore[arg-type]
        engine="zarr",
        zarr_format=version,
        consolidated=is_consolidated,
        **options,
    )
    store.axes, store.remembered = set(), {}
    groups = {posixpath.join("/", name.lstrip(".")): raw for name, raw in raws.items()}
    return {name: _wrap_values(file, raw, name, arrays, codes) for name, raw in groups.items()}


def _fetch_axes(store: "RemoteStore", arrays: Mapping[str, zarr.Array]) -> None:
    """xarray reads the axes itself. This leaves their chunks in the store, known to be sound."""
    for path, array in arrays.items():
        dims = getattr(array.metadata, "dimension_names", None)
        if list(dims or array.attrs.get("_ARRAY_DIMENSIONS", ())) == [array.basename]:  # type: ignore[arg-type]
            store.axes.add(path)

    async def fetch(path: str) -> None:
        await _read_values(store, path, arrays[path].metadata, [np.arange(arrays[path].size)])

    wait_for(map_concurrently(fetch, store.axes))


def _wrap_values(
    file: RemoteFile,
    raw: xr.Dataset,
    group: str,
    arrays: Mapping[str, zarr.Array],
    codes: list[float],
) -> xr.Dataset:
    own = {name: arrays[posixpath.join(group, str(name)).lstrip("/")] for name in raw.variables}
    raw = settle_fill_values(raw, lambda name: own[name].metadata.to_dict())
    wrapped = raw.copy()
    for name, variable in raw.variables.items():
        if name not in raw.xindexes and variable.dtype.kind in "iuf":
            read = ChunkReader(file, own[name], variable, codes).read
            lazy = read_lazily(read, variable.shape, variable.dtype, takes_arrays=True)
            wrapped.variables[name].data = lazy
    return wrapped


class RemoteStore(Store):
    """What Zarr asks for keys. It remembers metadata, axes and the indexes of shards."""

    supports_writes = False
    supports_deletes = False
    supports_partial_writes = False
    supports_listing = True

    def __init__(self, file: RemoteFile, blosc_arrays: Iterable[str] = ()) -> None:
        super().__init__(read_only=True)
        self.file = file
        self.blosc_arrays = list(blosc_arrays)
        self.axes: set[str] = set()
        self.remembered: dict[tuple[str, ByteSpan | None], asyncio.Future[Any]] = {}
        self.confirmed: asyncio.Future[bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteStore, (self.file, self.blosc_arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.file == self.file

    def __repr__(self) -> str:
        return str(self.file)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        body = await on_request_loop(self._get(key, _as_span(byte_range)))
        return None if body is None else prototype.buffer.from_bytes(body)

    async def _get(self, key: str, span: ByteSpan) -> bytes | None:
        is_metadata = posixpath.basename(key) in METADATA
        is_shard_index = span != (0, None) and span[0] <= 0
        is_of_axis = any(key.startswith(f"{path}/") for path in self.axes)
        if not (is_metadata or is_shard_index or is_of_axis):
            return await self._get_chunk(key, span)
        if (key, span) not in self.remembered:
            get = self._get_metadata(key) if is_metadata else self._get_chunk(key, span)
            self.remembered[key, span] = asyncio.ensure_future(get)
        return await self.remembered[key, span]

    def forget(self, key: str) -> None:
        self.remembered = {asked: got for asked, got in self.remembered.items() if asked[0] != key}

    async def _get_metadata(self, key: str) -> bytes | None:
        return await unless_absent(self.file.read_key(key, key, check=require_json))

    async def _get_chunk(self, key: str, span: ByteSpan) -> bytes | None:
        is_blosc = any(key.startswith(f"{path}/") for path in self.blosc_arrays)
        check = _require_whole_blosc if is_blosc else len
        request = self.file.read_key(key, f"the chunk {key}", span, check)
        if span[0] > 0:  # The index of its shard has promised this chunk.
            return await request
        body = await unless_absent(request)
        if body is None:
            await self.require_store(key)
        return body

    async def require_store(self, key: str) -> None:
        """A store that has gone, or whose token has lapsed, may say "not found" to everything."""
        if self.confirmed is None or self.confirmed.done():  # Chunks in flight share one request.
            marker = str(self.file.zarr_marker)
            what = f"the chunk {key} is not there, and the store itself"
            self.confirmed = asyncio.ensure_future(self.file.read_key(marker, what, (0, 1)))
        await self.confirmed

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await on_request_loop(self._get(key, (0, None))) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name, is_folder in (await on_request_loop(self._list(prefix))).items():
            if is_folder:  # Zarr asks only in order to find arrays and groups.
                yield name

    async def _list(self, prefix: str) -> Mapping[str, bool]:
        if (prefix, None) not in self.remembered:
            listing = unless_absent(self.file.list_keys(prefix))
            self.remembered[prefix, None] = asyncio.ensure_future(listing)
        return await self.remembered[prefix, None] or {}

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError("A remote store is only read, and only by its keys.")

    list = list_prefix = set = set_partial_values = delete = _refuse


def _as_span(request: ByteRequest | None) -> ByteSpan:
    if request is None:
        return 0, None
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    return request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None


def _ends_in_blosc(array: zarr.Array) -> bool:
    last = array.compressors[-1:] if array.shards is None else ()
    return any("blosc" in type(codec).__name__.lower() for codec in last)


def _require_whole_blosc(body: bytes) -> None:
    """Blosc does not notice that a chunk is cut short, and would decode the memory beyond it."""
    if len(body) < max(int.from_bytes(body[BLOSC_LENGTH], "little"), BLOSC_LENGTH.stop):
        raise Failure(200, f"what came is not a whole chunk ({len(body):,} bytes)", is_passing=True)


class ChunkReader:
    """Reads an array's undecoded values, in any process."""

    def __init__(
        self, file: RemoteFile, array: zarr.Array, variable: xr.Variable, codes: list[float]
    ) -> None:
        self.file = file
        self.path = array.path
        self.metadata = array.metadata
        self.blosc_arrays = [array.path] if _ends_in_blosc(array) else []
        self.variable = variable
        self.codes = codes

    def identify(self) -> tuple[Any, ...]:
        """What a checkpoint knows the values by. It misses a chunk that was rewritten in place."""
        document = ".zarray" if self.metadata.zarr_format == 2 else "zarr.json"
        state = wait_for(unless_absent(self.file.describe(f"{self.path}/{document}")))
        metadata = repr(self.metadata.to_dict())
        return self.file.identity, self.path, metadata, state and state.version

    def read(self, key: ArrayKey) -> np.ndarray:
        store = RemoteStore(self.file, self.blosc_arrays)
        indices = key_indices(key, self.metadata.shape)
        values = wait_for(_read_values(store, self.path, self.metadata, indices))
        values = drop_indexed_axes(values, key)
        if doubt := doubt_zeros(self.variable, key, values, self.codes):
            warn([f"{posixpath.basename(self.path)!r} {doubt}"])
        return values


async def _read_values(
    store: RemoteStore, path: str, metadata: Any, indices: list[np.ndarray]
) -> np.ndarray:
    """Ask Zarr for one chunk at a time, so that one which cannot be decoded is fetched again."""
    array = zarr.AsyncArray(metadata, StorePath(store, path))
    values = np.empty([len(own) for own in indices], array.dtype)
    stored = array.shards or array.chunks

    async def decode(box: tuple[Span, ...], key: str) -> Any:
        try:
            return await array.getitem(sources(box))
        except (RequestFailed, MemoryError):
            raise
        except Exception as error:  # Each codec has errors of its own.
            store.forget(key)
            reason = f"what came cannot be decoded ({type(error).__name__})"
            raise Failure(200, reason, is_passing=True) from None

    async def read_box(box: tuple[Span, ...]) -> None:
        index = tuple(span.source.start // n for span, n in zip(box, stored, strict=True))
        key = f"{path}/{metadata.encode_chunk_key(index)}"
        what = f"{store.file}: the chunk {key}"
        place(values, box, await with_retries(lambda: decode(box, key), what, hide_secrets))

    n_bytes = math.prod(array.chunks) * array.dtype.itemsize
    most = min(max(BYTES_IN_FLIGHT // max(n_bytes, 1), 2), IN_FLIGHT)
    await map_concurrently(read_box, _boxes(indices, stored, array.chunks), most)
    return values


def _boxes(
    indices: list[np.ndarray], shard: tuple[int, ...], chunk: tuple[int, ...]
) -> Iterator[tuple[Span, ...]]:
    """What to ask for at a time: a shard that is wanted whole, or else one chunk.

    Zarr would ask for the chunks of part of a shard one after another.
    """
    axes = []
    for own, shard_size, chunk_size in zip(indices, shard, chunk, strict=True):
        chunks: dict[int, list[Span]] = {}
        for span in split_axis(own, chunk_size):
            chunks.setdefault(span.source.start // shard_size, []).append(span)
        axes.append(list(zip(split_axis(own, shard_size), chunks.values(), strict=True)))
    n_in_shard = math.prod(shard) // math.prod(chunk)
    for parts in product(*axes):
        if math.prod(len(spans) for _, spans in parts) == n_in_shard:
            yield tuple(whole for whole, _ in parts)
        else:
            yield from product(*(spans for _, spans in parts))
