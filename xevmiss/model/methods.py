"""The names of the methods, which options.py declares."""

from xevmiss.model.options import METHODS

__all__ = ["METHODS"]
