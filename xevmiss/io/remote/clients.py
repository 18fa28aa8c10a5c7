"""One attempt at each kind of request: over HTTP, or through any other file system of fsspec.

HTTP has a client of its own, because fsspec's hides what tells a good answer from a bad one. It
reports a failed look at a file as "not found", and returns whatever comes with a status under 400.
"""

import asyncio
import html
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

from xevmiss.io.remote.retries import IN_FLIGHT, NOT_FOUND, Failure

SILENCE_SECONDS = 30  # A server that sends nothing for this long has failed.
N_FIRST_BYTES = 64
FIRST_WINDOW, WINDOW_IF_CLOSED = 6, 8
WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|title|h1|\?xml)", re.I)
LINK = re.compile(r"""<a\s[^>]*?href=["']([^"'?#]+)""", re.I)
CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")
# What file systems call the version of a file
VERSION_KEYS = ("generation", "ETag", "etag", "LastModified", "last_modified", "mtime", "created")

# For each store: the options for anonymous access, and those that give or choose credentials.
S3_ACCESS = (
    {"anon": True},
    {"anon", "key", "username", "token", "profile", "session", "requester_pays"},
)
GCS_ACCESS = ({"token": "anon"}, {"token", "requester_pays"})
ACCESS: dict[str, tuple[Mapping[str, Any], set[str]]] = {
    "s3": S3_ACCESS,
    "s3a": S3_ACCESS,
    "gs": GCS_ACCESS,
    "gcs": GCS_ACCESS,
}


class FileState(NamedTuple):
    size: int | None
    version: str  # Whatever the server changes when the file changes. It may be empty.
    first_bytes: bytes
    serves_ranges: bool


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def options_to_try(url: str, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Unless the user chose credentials, a bucket is tried with none, and then with the usual ones.

    In that order, a public store needs no options, and starts no search for credentials.
    """
    from fsspec.config import conf

    scheme = url.partition("://")[0]
    if scheme not in ACCESS:
        return [dict(given)]
    anonymous, credentials = ACCESS[scheme]
    chosen = dict(given)
    for alias in (name for name, access in ACCESS.items() if access is ACCESS[scheme]):
        chosen = conf.get(alias, {}) | chosen
    if credentials & set(chosen) or "aws_access_key_id" in (chosen.get("client_kwargs") or {}):
        return [dict(given)]
    return [{**given, **anonymous}, dict(given)]


def connect(url: str, options: Mapping[str, Any]) -> "HttpClient | FsspecClient":
    import fsspec

    if is_http(url):
        return HttpClient(fsspec.filesystem("http", **options), url)
    settings: dict[str, Any] = {}
    if (access := ACCESS.get(url.partition("://")[0])) is not None:
        settings["use_listings_cache"] = False  # A file may have come or changed since.
    if access is not S3_ACCESS:
        return FsspecClient(*fsspec.url_to_fs(url, **settings | dict(options)))
    # Left alone, s3fs asks each chunk's size first, keeps ten connections, and has its own retries.
    config = {"max_pool_connections": IN_FLIGHT, "retries": {"total_max_attempts": 1}}
    settings |= {"max_concurrency": 1, **options}
    settings["config_kwargs"] = config | options.get("config_kwargs", {})
    system, path = fsspec.url_to_fs(url, **settings)
    system.retries = 1
    return FsspecClient(system, path)


def require_data(body: bytes) -> bytes:
    """A proxy or a login page may answer in the server's place, and report success."""
    if WEB_PAGE.match(body):
        raise Failure(200, "a web page came in place of the data", is_passing=True)
    return body


def _require_length(body: bytes, start: int, stop: int | None) -> bytes:
    """A negative `start` counts from the end. With no `stop`, the range runs to the end."""
    wanted = stop - start if stop is not None else -start if start < 0 else len(body)
    if len(body) != wanted:
        raise Failure(200, f"{len(body):,} bytes came in place of {wanted:,}", is_passing=True)
    return require_data(body) if start == 0 else body


class FsspecClient:
    def __init__(self, system: Any, path: str) -> None:
        self.system = system
        self.path = path  # What the file system calls the URL

    def join(self, path: str, name: str) -> str:
        return f"{path.rstrip('/')}/{name}" if path else name

    async def get(self, path: str, start: int, stop: int | None) -> bytes:
        limits = {} if (start, stop) == (0, None) else {"start": start, "end": stop}
        return _require_length(await self._call("cat_file", path, **limits), start, stop)

    async def describe(self, path: str) -> FileState:
        details = await self._call("info", path)
        if details["type"] == "directory":
            raise Failure(NOT_FOUND)
        size = details["size"]
        version = " ".join(str(details[key]) for key in VERSION_KEYS if details.get(key))
        start = await self.get(path, 0, min(size, N_FIRST_BYTES)) if size else b""
        return FileState(size, version, start, serves_ranges=size is not None)

    async def download(self, path: str, target: Path) -> None:
        await self._call("get_file", path, str(target))

    async def list(self, path: str) -> dict[str, bool]:
        """The names in a folder, and whether each is a folder."""
        entries = await self._call("ls", path, detail=True)
        return {
            entry["name"].rstrip("/").rpartition("/")[2]: entry["type"] == "directory"
            for entry in entries
            if entry["name"].strip("/") != path.strip("/")
        }

    async def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        if self.system.async_impl:  # fsspec documents these names, despite their underscore.
            return await getattr(self.system, f"_{method}")(*arguments, **keywords)
        return await asyncio.to_thread(getattr(self.system, method), *arguments, **keywords)


class HttpClient:
    """It uses fsspec's session, so that the options mean what they do there."""

    def __init__(self, system: Any, url: str) -> None:
        self.system = system
        # The query goes with every request, as one signature may cover a whole store.
        self.path, _, self.query = url.partition("#")[0].partition("?")

    def join(self, path: str, name: str) -> str:
        return f"{path.rstrip('/')}/{quote(name)}"

    async def get(self, path: str, start: int, stop: int | None) -> bytes:
        async with self._request(path, start, stop) as response:
            body = await response.read()
            if response.status == 200:  # The server sent it all, whatever was asked for.
                body = require_data(body)[start:stop]
            elif start >= 0 and _content_range(response)[0] != start:
                raise Failure(206, "another part of the file came", is_passing=True)
        return _require_length(body, start, stop)

    async def describe(self, path: str) -> FileState:
        async with self._request(path, 0, N_FIRST_BYTES) as response:
            if response.url.path.endswith("/") and not self.query:  # It is a folder's index.
                raise Failure(NOT_FOUND)
            try:
                start = await response.content.readexactly(N_FIRST_BYTES)
            except asyncio.IncompleteReadError as short:
                start = short.partial
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified", "")
            if response.status == 206:
                return FileState(_content_range(response)[2], version, require_data(start), True)
            size = None if "Content-Encoding" in headers else response.content_length
            return FileState(size, version, require_data(start), False)

    async def download(self, path: str, target: Path) -> None:
        async with self._request(path) as response:
            with target.open("wb") as file:
                async for part in response.content.iter_any():
                    file.write(part)

    async def list(self, path: str) -> dict[str, bool]:
        """The names that a folder's index links to, and whether each is a folder."""
        async with self._request(f"{path.rstrip('/')}/") as response:
            page = await response.text(errors="replace")
            folder = urlsplit(str(response.url))._replace(query="").geturl()
        links = (urljoin(folder, html.unescape(link)) for link in LINK.findall(page))
        names = [link.removeprefix(folder) for link in links if link.startswith(folder)]
        return {
            unquote(name.rstrip("/")): name.endswith("/")
            for name in names
            if name and "/" not in name.rstrip("/")
        }

    @asynccontextmanager
    async def _request(
        self, path: str, start: int = 0, stop: int | None = None
    ) -> AsyncIterator[Any]:
        import aiohttp
        import yarl

        options = dict(self.system.kwargs)
        headers = dict(options.pop("headers", None) or {})
        if (start, stop) != (0, None):
            span = start if start < 0 else f"{start}-{'' if stop is None else stop - 1}"
            headers |= {"Range": f"bytes={span}", "Accept-Encoding": "identity"}
        if "timeout" not in self.system.client_kwargs:
            limits = aiohttp.ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
            options.setdefault("timeout", limits)
        url = self.system.encode_url(path)
        if self.query:  # A signature holds only for the query exactly as it was given.
            url = yarl.URL(f"{url}?{self.query.replace(' ', '%20')}", encoded=True)
        session = await self.system.set_session()
        window = _window_of(asyncio.get_running_loop(), url.host, url.port)
        async with window, session.get(url, headers=headers, **options) as response:
            window.widen(response)
            _require_success(response, url.name, is_range="Range" in headers)
            yield response


class Window(asyncio.Semaphore):
    """How many requests one server has under way. It widens as the server answers.

    A small server drops the connections that come in a burst, and each of those then waits for a
    second or more. So a server that needs a new connection for every request gets only a few.
    """

    def __init__(self) -> None:
        super().__init__(FIRST_WINDOW)
        self.width = float(FIRST_WINDOW)

    def widen(self, response: Any) -> None:
        is_closed = response.version < (1, 1) or response.headers.get("Connection") == "close"
        if self.locked() and self.width < (WINDOW_IF_CLOSED if is_closed else IN_FLIGHT):
            self.width += 0.5
            if self.width.is_integer():
                self.release()


@cache
def _window_of(loop: asyncio.AbstractEventLoop, host: str, port: int) -> Window:
    return Window()


def _require_success(response: Any, name: str, *, is_range: bool) -> None:
    status = response.status
    if status == 200 or (status == 206 and is_range):
        return
    if status == NOT_FOUND and response.history and response.url.name != name:
        # What is missing is some other page, such as one for logging in.
        raise Failure(response.history[0].status, "the page that it leads to was not found")
    wait = response.headers.get("Retry-After", "")
    reason = "the data did not come" if status < 300 else ""
    raise Failure(status, reason, is_passing=status < 300, wait=int(wait) if wait.isdigit() else 0)


def _content_range(response: Any) -> tuple[int, ...]:
    """The first and last bytes of a partial answer, and the size of the whole."""
    if not (stated := CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))):
        raise Failure(206, "it did not say which part of the file came", is_passing=True)
    return tuple(map(int, stated.groups()))
