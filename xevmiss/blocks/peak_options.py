"""The options that take more than one extreme from a block."""

from dataclasses import dataclass

from xevmiss.core.declaration import Options


@dataclass(frozen=True, kw_only=True, eq=False)
class PeakOptions(Options):
    """With none of them, a block gives its one extreme."""
