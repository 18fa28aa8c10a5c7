"""The plots, as ``.evmiss.plot``. Each draws on `ax` or on a new figure, and returns its axes."""

from xevmiss.report.plot.dataset_plots import DatasetPlots
from xevmiss.report.plot.record_plots import DataArrayPlots

__all__ = ["DataArrayPlots", "DatasetPlots"]
