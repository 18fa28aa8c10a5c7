"""Extreme value analysis of records with gaps, for xarray."""

from xevmiss._version import __version__

__all__ = ["__version__"]
