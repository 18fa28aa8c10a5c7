"""The options by which cells borrow from each other."""

from dataclasses import dataclass

from xevmiss.core.declaration import Options


@dataclass(frozen=True, kw_only=True, eq=False)
class PoolOptions(Options):
    """With none of them, each cell is fitted alone."""
