"""The public home of the classes behind `.evmiss.plot`."""

from xevmiss.report.plot import DataArrayPlots, DatasetPlots

__all__ = ["DataArrayPlots", "DatasetPlots"]
