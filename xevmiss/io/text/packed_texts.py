"""Many short ASCII texts in one array, since a string for each costs more than parsing them."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]


class PackedTexts(Sequence[str]):
    def __init__(self, characters: Bytes) -> None:
        self.characters = characters  # a row for each text, padded with zeros to a multiple of 8
        self.array = characters.view(f"S{characters.shape[1]}")[:, 0]

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return list(map(bytes.decode, self.array[index].tolist()))
        return str(self.array[index].decode())

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), 2000):
            yield from self[start : start + 2000]


def characters_of(texts: Sequence[str], longest: int) -> Bytes | None:
    """The texts as rows of character codes, unless one is too long or is not ASCII."""
    if isinstance(texts, PackedTexts):
        return texts.characters
    if (length := max(map(len, texts))) > longest or not "".join(texts).isascii():
        return None
    return np.array(texts, f"S{length // 8 * 8 + 8}").view(np.uint8).reshape(len(texts), -1)


def initials(texts: Sequence[str]) -> NDArray[np.unsignedinteger]:
    """The codes of each text's first two characters; 0 where it has none."""
    if isinstance(texts, PackedTexts):
        return texts.characters[:, :2]
    return np.array(texts, "U2").view(np.uint32).reshape(-1, 2)


def starts_as_number(texts: Sequence[str]) -> NDArray[np.bool_]:
    """Whether each starts with a digit, or a minus and a digit."""
    first, second = initials(texts).T
    return np.asarray(np.where(first == ord("-"), second, first) - ord("0") < 10)
