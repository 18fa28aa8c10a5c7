"""The plots, as ``.evmiss.plot``. Each draws on `ax` or on a new figure, and returns its axes."""

from xevmiss.report.plot.accessor import DataArrayPlots, DatasetPlots

__all__ = ["DataArrayPlots", "DatasetPlots"]
