"""The warning that xevmiss gives, and the checks and wording that its errors share."""

import difflib
import inspect
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from xevmiss.core.guesses import guess_option

# The parts of a URL that may hold a password, a token or a signature. A `Path` leaves one slash.
URL_SECRETS = (
    re.compile(r"(\b\w\w+:/+)(?:[^/\s:]+:(?!\d+/)[^\s?]*|[^/\s?]*)@"),
    re.compile(r"(\bhttps?:/[^\s?#]*)[?#]\S*?(?=['\"]?[.,:]?(?:\s|$))", re.IGNORECASE),
    re.compile(r"(\b\w\w+:/[^\s?]*)\?[\w-]+=\S*?(?=['\"]?[.,:]?(?:\s|$))"),
)
MOST_OPTIONS_LISTED = 20  # A longer list would bury the suggestion.


class EvmissWarning(UserWarning):
    """A result was found, but there is reason to doubt it."""


_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """A list that gets the notes which are warned of within this, even if a filter hides them."""
    notes: list[str] = []
    token = _collectors.set((*_collectors.get(), notes))
    try:
        yield notes
    finally:
        _collectors.reset(token)


def warn(notes: Iterable[str] = (), *, of_cautions: Iterable[str] = ()) -> None:
    """Give one warning with all the notes, if there are any, at the user's own line.

    The notes `of_cautions` are not collected, since the result holds those cautions themselves.
    """
    notes = list(notes)
    for collected in _collectors.get():
        collected.extend(notes)
    message = " ".join([*notes, *of_cautions])
    if not message:
        return
    if is_on_worker():  # A worker's warnings go only to its log, so send this to the client.
        sys.modules["distributed"].warn(message, EvmissWarning)
        return
    package = f"{Path(__file__).parents[1]}{os.sep}"
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, EvmissWarning, stacklevel=level)


def is_on_worker() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, AttributeError, ValueError):
        return False


def quote_names(names: Iterable[object]) -> str:
    """The names in quotes, with commas between them."""
    shown = [repr(name) for name in names]
    if len(shown) > 60:  # A table may have thousands of columns.
        return f"{', '.join(shown[:12])} and {len(shown) - 12:,} more"
    return ", ".join(shown) or "none"


def suggest_choices(given: object, valid: Iterable[object]) -> str:
    """A sentence that lists the valid choices, after the nearest one if any is near."""
    valid = list(valid)
    if not valid:
        return "There is none to choose from."
    near = difflib.get_close_matches(str(given), [v for v in valid if isinstance(v, str)], n=1)
    return (f"Did you mean {near[0]!r}? " if near else "") + f"Choose from {quote_names(valid)}."


def hide_secrets(text: str) -> str:
    """The text with each URL's user, password and query taken out."""
    for secret in URL_SECRETS:
        text = secret.sub(r"\1", text)
    return text


# Checks of an option's value. Those that return it give it in its usual type.


def is_number(given: object) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, bool)


def require_choice(option: str, given: object, valid: Iterable[object]) -> None:
    if not (given is None or isinstance(given, str)) or given not in valid:
        raise ValueError(f"{option}={given!r} is not known. {suggest_choices(given, valid)}")


def whole_number(option: str, given: Any, least: int) -> int:
    if not (is_number(given) and least <= given < 2**63 and given == int(given)):
        raise ValueError(f"{option} must be a whole number, {least} or more, not {given!r}.")
    return int(given)


def number_above(option: str, given: Any, least: float = -math.inf) -> float:
    if not (is_number(given) and least < given < math.inf):
        above = f" above {least:g}" if least > -math.inf else ", in the data's units"
        raise ValueError(f"{option} must be a plain number{above}, not {given!r}.")
    return float(given)


def fraction(option: str, given: Any, example: float, *, allows_ends: bool = False) -> float:
    if not (is_number(given) and (0 <= given <= 1 if allows_ends else 0 < given < 1)):
        raise ValueError(
            f"{option} must be a fraction between 0 and 1, such as {example}, not {given!r}."
        )
    return float(given)


def require_known_options(given: Iterable[str], valid: Iterable[str], call: str) -> None:
    valid = list(valid)
    for name in given:
        if name not in valid:
            advice = guess_option(name, valid) or _suggest_option(name, valid, call)
            raise TypeError(f"{call} has no option {name!r}. {advice}")


def _suggest_option(name: str, valid: list[str], call: str) -> str:
    suggestion = suggest_choices(name, valid)
    if len(valid) <= MOST_OPTIONS_LISTED:
        return suggestion
    method = call.split()[-1].removesuffix("()")
    return f"{suggestion.partition('Choose from')[0]}See help(record.evmiss.{method})."
