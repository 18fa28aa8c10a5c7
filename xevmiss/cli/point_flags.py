"""The flags that choose stations or points of a saved fit."""

import shlex
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import click
import xarray as xr

from xevmiss.inference.points import Labels, PointNeeded, coordinate_meant

Command = TypeVar("Command", bound=Callable[..., Any])
FLAGS = (
    click.option("--lat", multiple=True, type=float, help="The latitude of a point."),
    click.option("--lon", multiple=True, type=float, help="The longitude of a point."),
    click.option(
        "--point",
        "labels",
        multiple=True,
        metavar="NAME=VALUE",
        help="Another coordinate, such as station=162. Repeat a name, or --lat and --lon, for "
        "several points.",
    ),
)


def point_flags(command: Command) -> Command:
    """Give a command the arguments `lat`, `lon` and `labels`."""
    for flag in reversed(FLAGS):
        command = flag(command)
    return command


def point_given(
    fit: xr.Dataset, lat: Sequence[float], lon: Sequence[float], labels: Sequence[str]
) -> dict[str, Labels]:
    """The keywords that choose the points. Text becomes a number where its coordinate is one."""
    dims, given = list(fit["status"].dims), dict[str, list[Hashable]]()
    for label in labels:
        if "=" not in label:
            raise click.UsageError(f"--point takes NAME=VALUE, as in station=162, not {label!r}.")
    positions = [*(("lat", value) for value in lat), *(("lon", value) for value in lon)]
    for keyword, value in [*positions, *(label.split("=", 1) for label in labels)]:
        name = str(coordinate_meant(fit, str(keyword), dims))
        is_number = fit[name].dtype.kind in "iuf"
        given.setdefault(name, []).append(_number(str(value)) if is_number else value)
    return {name: values[0] if len(values) == 1 else values for name, values in given.items()}


def _number(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text  # The error about it then lists the choices.


@contextmanager
def asking_for_a_point() -> Iterator[None]:
    """If several cells are left where one is needed, give the flags that would choose one."""
    try:
        yield
    except PointNeeded as error:
        example = " ".join(f"--point {shlex.quote(f'{n}={v}')}" for n, v in error.example.items())
        raise click.UsageError(f"{error.cause} Choose one, as in {example}.") from error
