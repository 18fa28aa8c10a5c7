"""Send requests, many at a time, and try again those that fail for a passing reason.

Two rules hold for every request. Only "not found" means that something is absent: any other failure
ends in `RequestFailed`. And a library's own error is never shown or chained, since it may hold a
key or a signed URL. It is reduced to a `Failure`, which keeps the status and little else.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from functools import cache
from http import HTTPStatus
from typing import Any, TypeVar

Result = TypeVar("Result")
Item = TypeVar("Item")

IN_FLIGHT = 32  # The most requests that one process has under way
ATTEMPTS = 7
FIRST_WAIT_SECONDS = 0.25  # Each wait is about twice the last, so they sum to 16 s at most.
PATIENCE_SECONDS = 120  # No new attempt starts this long after the first.

NOT_FOUND = 404
REFUSALS = (401, 403)
PASSING_STATUSES = (408, 425, 429)  # Besides all from 500 up
PHRASES = {status.value: status.phrase for status in HTTPStatus}
# The errors of a broken connection. They are known by name, as their libraries may be absent.
BROKEN_CONNECTIONS = {
    *("ConnectionError", "TimeoutError", "EOFError", "ClientConnectionError", "ClientPayloadError"),
    *("HTTPClientError", "IncompleteRead", "IncompleteReadError", "ResponseParserError"),
    *("ChecksumError", "HttpProcessingError"),
}
UNTRUSTED_SERVERS = {"SSLCertVerificationError", "ClientConnectorCertificateError"}
# The statuses for which a library raises a plain error.
STATUS_OF_ERROR = {"FileNotFoundError": 404, "PermissionError": 403, "NoCredentialsError": 401}


class RequestFailed(OSError):
    """A request failed for good. The message names what was asked for, and holds no secret."""

    status: int | None = None


class Failure(Exception):
    """Why one attempt failed."""

    def __init__(
        self, status: int | None, reason: str = "", *, is_passing: bool = False, wait: float = 0
    ) -> None:
        self.status = status
        self.reason = reason
        self.is_passing = is_passing or (status or 0) >= 500 or status in PASSING_STATUSES
        self.wait = wait  # The seconds that the server asks for before the next attempt

    def __str__(self) -> str:
        if self.status is None:
            return self.reason
        status = f"status {self.status} ({PHRASES.get(self.status, 'unknown')})"
        return f"{status}, but {self.reason}" if self.reason else status

    @property
    def remedy(self) -> str:
        if self.status in REFUSALS:
            return (
                "Give a key or a token in storage_options=, or renew it. A bucket that you may not "
                "list also refuses what it does not have."
            )
        if self.is_passing:
            return "Check the network and the store, and run again. A checkpoint= keeps work done."
        return "Check the URL and any storage_options=."


def as_failure(error: BaseException, hide: Callable[[str], str]) -> Failure:
    """What a library's error says. `hide` takes the secrets out of its text, if that is needed."""
    if isinstance(error, Failure):
        return error
    # The cause comes first: fsspec raises FileNotFoundError from some other errors.
    causes = [error]
    while causes[0].__cause__ is not None and causes[0].__cause__ not in causes:
        causes.insert(0, causes[0].__cause__)
    kinds = {kind.__name__ for cause in causes for kind in type(cause).__mro__}
    if kinds & UNTRUSTED_SERVERS:
        return Failure(None, "the server's certificate is not trusted")
    status = next(filter(None, map(_stated_status, causes)), None)
    # aiohttp gives the status 400 to an answer that it cannot parse.
    if status and "HttpProcessingError" not in kinds:
        return Failure(status)
    if kinds & BROKEN_CONNECTIONS:
        reason = f"the connection failed, timed out or was cut short ({type(error).__name__})"
        return Failure(None, reason, is_passing=True)
    if str(error).startswith("Forbidden"):  # gcsfs gives no more than this word.
        return Failure(403)
    for kind, implied in STATUS_OF_ERROR.items():
        if kind in kinds:
            return Failure(implied)
    return Failure(None, f"{type(error).__name__}: {hide(str(error)).rstrip('.')}")


def _stated_status(error: BaseException) -> int | None:
    """The status in an error of aiohttp, gcsfs or botocore."""
    response = getattr(error, "response", None)
    details = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    stated = error.status if hasattr(error, "status") else getattr(error, "code", None)
    stated = details.get("HTTPStatusCode", stated)
    return stated if isinstance(stated, int) and 300 <= stated < 600 else None


async def with_retries(
    attempt: Callable[[], Awaitable[Result]], what: str, hide: Callable[[str], str]
) -> Result:
    """The result of the first attempt that succeeds. `what` begins the message if none does."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    for count in range(1, ATTEMPTS + 1):
        try:
            return await attempt()
        except (RequestFailed, MemoryError):
            raise
        except Exception as error:
            failure = as_failure(error, hide)
        # Waits differ at random, so that the requests that failed together do not return together.
        wait = max(FIRST_WAIT_SECONDS * 2 ** (count - 1) * random.uniform(0.5, 1), failure.wait)
        if not failure.is_passing or count == ATTEMPTS or time.monotonic() + wait > deadline:
            break
        await asyncio.sleep(wait)
    # This is outside the `except`, so that the library's error is not chained to it.
    after = f" after {count} attempts" if count > 1 else ""
    failed = RequestFailed(f"{what} could not be read{after}: {failure}. {failure.remedy}")
    failed.status = failure.status
    raise failed


# All requests run on fsspec's event loop, which has a thread of its own.


def request_slot() -> asyncio.Semaphore:
    """Hold this while a request is under way."""
    return _slots(asyncio.get_running_loop())


@cache
def _slots(loop: asyncio.AbstractEventLoop) -> asyncio.Semaphore:
    return asyncio.Semaphore(IN_FLIGHT)


def wait_for(work: Coroutine[Any, Any, Result]) -> Result:
    """Run requests from ordinary code."""
    from fsspec.asyn import get_loop

    future = asyncio.run_coroutine_threadsafe(work, get_loop())
    try:
        return future.result()
    finally:
        future.cancel()  # After Ctrl-C


async def on_request_loop(work: Coroutine[Any, Any, Result]) -> Result:
    """Run requests from any event loop, such as Zarr's."""
    from fsspec.asyn import get_loop

    if asyncio.get_running_loop() is get_loop():
        return await work
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, get_loop()))


async def map_concurrently(
    function: Callable[[Item], Awaitable[Result]], items: Iterable[Item], most: int = IN_FLIGHT
) -> list[Result]:
    """The function's result for each item, with up to `most` under way. An error stops them all."""
    waiting = enumerate(items)
    results: dict[int, Result] = {}

    async def work() -> None:
        for k, item in waiting:
            results[k] = await function(item)

    workers = [asyncio.ensure_future(work()) for _ in range(most)]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()
    return [results[k] for k in range(len(results))]
