"""A file or a Zarr store at a URL, and finding those that a URL or a glob stands for."""

import asyncio
import hashlib
import json
import re
import threading
import uuid
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

from xevmiss.core.messages import hide_secrets
from xevmiss.io.remote.clients import (
    N_FIRST_BYTES,
    FileState,
    FsspecClient,
    HttpClient,
    connect,
    is_http,
    options_to_try,
    require_data,
)
from xevmiss.io.remote.retries import (
    NOT_FOUND,
    REFUSALS,
    Failure,
    RequestFailed,
    map_concurrently,
    request_slot,
    wait_for,
    with_retries,
)

Result = TypeVar("Result")
Client = HttpClient | FsspecClient

URL = re.compile(r"([a-z]\w+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)
WILDCARD = re.compile(r"[*[]|\?(?![\w-]+=)")
# The parts of a query that change each time that the same file's URL is signed
SIGNATURE = re.compile(
    r"x-(amz|goog)-.*|.*token|signature|expires|policy|key-pair-id|\w*access(key)?id|"
    r"sig|s[eiprstv]|s[pr][rt]|sk\w+",
    re.IGNORECASE,
)
SHORTEST_SECRET = 4
ZARR_MARKERS = ("zarr.json", ".zmetadata", ".zgroup")
CONNECTING = threading.Lock()


def is_url(name: object) -> bool:
    return isinstance(name, str) and bool(URL.match(name))


class Server:
    """A URL as the user gave it, with its options. Only this object holds secrets."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._url = url
        self._options = dict(options)
        self._client: Client | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Server, (self._url, self._options)  # Each process makes its own connections.

    def name_of(self, path: str | None = None) -> str:
        """The URL of a path on this server, or else the given URL, fit to be shown."""
        url = self._url.partition("?")[0] if is_http(self._url) else self._url
        if path is not None and self._client is not None:
            before, given, after = url.rpartition(self._client.path)
            url = f"{before}{path}{after}" if given else url
        return hide_secrets(url.replace(" ", "%20"))

    @property
    def digest(self) -> str:
        """This tells apart files whose names are alike, and outlasts a new key or signature."""
        query = parse_qsl(self._url.partition("?")[2], keep_blank_values=True)
        nested = {**self._options, **(self._options.get("client_kwargs") or {})}
        chosen = [str(nested.get(key)) for key in ("endpoint_url", "host", "account_name", "fo")]
        kept = sorted(pair for pair in query if not SIGNATURE.fullmatch(pair[0]))
        return hashlib.sha256(repr((kept, chosen)).encode()).hexdigest()[:16]

    def hide(self, text: str) -> str:
        """The text with no part of the options or of the URL's secrets in it."""
        query = self._url.partition("?")[2]
        user = self._url.partition("://")[2].rpartition("@")[0]
        parts = [*re.split("[&=]", query), *user.split(":"), *_texts_in(self._options)]
        secrets = {form for part in parts for form in (part, unquote(part), repr(part)[1:-1])}
        text = hide_secrets(text)
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) >= SHORTEST_SECRET:
                text = text.replace(secret, "...")
        return text

    async def request(self, what: str, attempt: Callable[[Client], Awaitable[Result]]) -> Result:
        async def take_turn() -> Result:
            client = self._client or await asyncio.to_thread(self._connect)
            async with request_slot():
                return await attempt(client)

        return await with_retries(take_turn, what, self.hide)

    def _connect(self) -> Client:
        with CONNECTING:
            self._client = self._client or connect(self._url, self._options)
        return self._client


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(item)
    elif not isinstance(value, bool):
        yield str(value)


@dataclass(frozen=True)
class RemoteFile:
    """It stands where a local file's `Path` would. As text, it is its URL with no secrets."""

    server: Server = field(compare=False)
    path: str = field(compare=False, repr=False)  # What the server's client calls it
    url: str
    state: FileState | None = None  # A Zarr store has none.
    zarr_marker: str | None = None  # The file that showed this to be a Zarr store
    # What was cached from one opening is not used for the next, since the file may have changed.
    opening: uuid.UUID = field(default_factory=uuid.uuid4)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, member: Path) -> "RemoteFile":
        """What to call a file that this one holds."""
        return replace(self, url=f"{self.url}/{member.as_posix()}")

    @property
    def name(self) -> str:
        return PurePosixPath(unquote(self.path.partition("?")[0])).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def identity(self) -> tuple[str, ...]:
        """The same from run to run, unless the server says that the file has changed."""
        version = "" if self.state is None else f"{self.state.size} {self.state.version}"
        return self.url, self.server.digest, version

    async def read(self, start: int, stop: int) -> bytes:
        what = f"{self}: bytes {start:,} to {stop:,}"
        return await self.server.request(what, lambda client: client.get(self.path, start, stop))

    async def read_key(
        self,
        key: str,
        what: str,
        span: tuple[int, int | None] = (0, None),
        check: Callable[[bytes], object] = len,
    ) -> bytes:
        """One object of a Zarr store. `check` raises an error if it did not come whole."""

        async def attempt(client: Client) -> bytes:
            body = await client.get(client.join(self.path, key), *span)
            check(body)
            return body

        return await self.server.request(f"{self}: {what}", attempt)

    async def describe(self, key: str = "") -> FileState:
        """The state of the file now, or that of one object of a Zarr store."""
        return await self.server.request(
            f"{self}: {key}" if key else self.url,
            lambda client: client.describe(client.join(self.path, key) if key else self.path),
        )

    async def list_keys(self, folder: str) -> dict[str, bool]:
        return await self.server.request(
            f"{self}: the list of what it holds",
            lambda client: client.list(client.join(self.path, folder)),
        )

    async def require_unchanged(self) -> None:
        """Parts of two versions of a file could be read without any error, as wrong numbers."""

        async def attempt(client: Client) -> None:
            if await client.describe(self.path) != self.state:
                raise Failure(None, "it has changed since it was opened", is_passing=True)

        await self.server.request(self.url, attempt)

    async def download(self, target: Path) -> None:
        async def attempt(client: Client) -> None:
            await client.download(self.path, target)
            with target.open("rb") as file:
                require_data(file.read(N_FIRST_BYTES))
            size, wanted = target.stat().st_size, self.state and self.state.size
            if wanted not in (None, size):
                raise Failure(200, f"{size:,} bytes came in place of {wanted:,}", is_passing=True)

        await self.server.request(self.url, attempt)


def require_json(body: bytes) -> None:
    try:
        json.loads(body)
    except ValueError:
        raise Failure(200, "what came is not whole JSON", is_passing=True) from None


# From a URL or a glob to files


def find_remote_files(urls: Sequence[str], options: Mapping[str, Any]) -> list[list[RemoteFile]]:
    """The files and stores that each URL stands for."""
    if not urls:
        return []
    return wait_for(map_concurrently(lambda url: _find_with_access(url, options), urls))


async def _find_with_access(url: str, options: Mapping[str, Any]) -> list[RemoteFile]:
    *first, last = options_to_try(url, options)
    for anonymous in first:
        try:
            return await _find(Server(url, anonymous))
        except RequestFailed as error:
            if error.status not in REFUSALS:
                raise
    return await _find(Server(url, last))


async def _find(server: Server) -> list[RemoteFile]:
    client = await server.request(server.name_of(), _identity)
    # A host's name is never a glob, though it may have brackets.
    n_fixed = 3 if isinstance(client, HttpClient) else 0
    names = client.path.split("/")
    n_plain = next((k for k, n in enumerate(names) if k >= n_fixed and WILDCARD.search(n)), None)
    paths = [client.path]
    if n_plain is not None:
        pattern = [unquote(name) if n_fixed else name for name in names[n_plain:] if name]
        paths = sorted(set(await _glob(server, client, "/".join(names[:n_plain]), pattern)))
    files = [RemoteFile(server, path, server.name_of(path)) for path in paths]
    found = await map_concurrently(_examine, files)
    if paths and all(found):
        return [file for file in found if file]
    if n_plain is None:
        raise ValueError(
            f"{server.name_of()}: no such file or Zarr store (status 404). Check the URL. If it is "
            "a folder, name its files, as in /*.nc."
        )
    if paths:
        raise ValueError(
            f"{files[found.index(None)]} matches the pattern, but is neither a file nor a Zarr "
            "store (status 404). Give a narrower pattern."
        )
    raise ValueError(
        f"{server.name_of()}: no file matches. Check the pattern. If the server does not list its "
        "folders, give each file's URL."
    )


async def _identity(client: Client) -> Client:
    return client


async def _glob(server: Server, client: Client, folder: str, pattern: list[str]) -> list[str]:
    """fsspec's own glob passes over a folder that it fails to list, whose years would be gaps."""
    first, *rest = pattern
    what = f"{server.name_of(folder)}: the list of its files"
    entries = await unless_absent(server.request(what, lambda _: client.list(folder))) or {}
    entries = {name: is_folder for name, is_folder in entries.items() if not name.startswith(".")}
    matches = [name for name in entries if fnmatchcase(name, first)]
    if not rest:
        return [client.join(folder, name) for name in matches]
    below = pattern if first == "**" else rest
    searches = [(client.join(folder, name), below) for name in matches if entries[name]]
    if first == "**":
        searches.append((folder, rest))
    found = await map_concurrently(lambda search: _glob(server, client, *search), searches)
    return [path for paths in found for path in paths]


async def _examine(file: RemoteFile) -> RemoteFile | None:
    """The file or the store at a path, or None if there is neither."""
    is_named_as_file = file.suffix and "zarr" not in file.suffix.lower()
    refusal = None
    for examine in (_as_file, _as_store) if is_named_as_file else (_as_store, _as_file):
        try:
            return await examine(file)
        except RequestFailed as error:
            if error.status not in (*REFUSALS, NOT_FOUND):
                raise
            refusal = refusal or (error if error.status in REFUSALS else None)
    if refusal:
        raise refusal
    return None


async def _as_file(file: RemoteFile) -> RemoteFile:
    return replace(file, state=await file.describe())


async def _as_store(file: RemoteFile) -> RemoteFile:
    """A bucket that cannot be listed refuses what it lacks, so any one marker will do."""
    errors = []
    for marker in ZARR_MARKERS:
        try:
            await file.read_key(marker, marker, check=require_json)
            return replace(file, zarr_marker=marker)
        except RequestFailed as error:
            if error.status not in (*REFUSALS, NOT_FOUND):
                raise
            errors.append(error)
    raise min(errors, key=lambda error: error.status == NOT_FOUND)


async def unless_absent(request: Awaitable[Result]) -> Result | None:
    """A request's result, or None if the server says that there is no such thing."""
    try:
        return await request
    except RequestFailed as error:
        if error.status != NOT_FOUND:
            raise
    return None
