"""`checkpoint=`: a folder that keeps what each group of a record's pieces was reduced to.

A file's name is a hash of all that its contents depend on: the pieces' values (`io/identity.py`),
their steps and blocks, what was searched for, and our own code. So nothing is ever out of date. A
changed file or option only asks for a name that is not there. Nothing in a piece's name depends on
later pieces, which is why the same files serve a record that has grown.
"""

import hashlib
import os
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from xevmiss._version import __version__
from xevmiss.blocks.series import Piece, Recipe
from xevmiss.core.scratch import PartsFile

SUFFIX = ".piece"


@dataclass(frozen=True)
class Entry:
    """The file for one group of pieces, which may not have been written yet."""

    file: PartsFile
    leftovers: list[Path]  # What killed jobs had written of it

    def remove_leftovers(self) -> None:
        for path in self.leftovers:
            path.unlink(missing_ok=True)


class Checkpoint:
    """The folder, as it stood when a call began."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            names = os.listdir(folder)
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise ValueError(
                f"checkpoint={str(folder)!r} cannot be used as a folder: {cause}. Choose another."
            ) from error
        self._names = set(names)
        self._leftovers = defaultdict(list)
        for name in names:
            if name.endswith(".tmp"):
                self._leftovers[name.partition(SUFFIX)[0]].append(folder / name)

    def holds(self, name: str) -> bool:
        """Whether the file is there, and is whole."""
        return name + SUFFIX in self._names and self.entry(name).file.is_whole()

    def entry(self, name: str) -> Entry:
        return Entry(PartsFile(self.folder / (name + SUFFIX)), self._leftovers.get(name, []))


def describe_piece(piece: Piece, recipe: Recipe) -> tuple[Any, ...]:
    """What a search sees of a piece besides its values, with the recipe cut down to that piece."""
    own = replace(
        recipe,
        n_needed=recipe.needed_at(piece.steps),
        needed_from=piece.steps,
        stand_ins=np.flatnonzero(~recipe.is_real(piece.rows)),
    )
    return piece, own


@cache
def identify_code() -> str:
    """The release, and the source of the stages that make a piece, in case that is edited."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(__version__.encode())
    for stage in ("core", "io", "blocks"):
        for path in sorted((package / stage).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
