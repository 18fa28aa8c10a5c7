"""The plots of a fit at chosen points: signatures and docstrings, which only forward."""

from typing import Any, Literal

import xarray as xr

from xevmiss.core.declaration import option_names
from xevmiss.core.messages import warn
from xevmiss.inference.questions import AS_FITTED, Fitted, IntervalMethod, IntervalQuestion, Periods
from xevmiss.model.formats import require_fit
from xevmiss.model.model_options import Climate
from xevmiss.report.plot import block_plot, diagnostic_plots, influence_plot, overlays, profile_plot
from xevmiss.report.plot.canvas import Drawn, Inches, OnAxes
from xevmiss.report.plot.overlays import Fits, Request


class PointPlots:
    _data: xr.Dataset | xr.DataArray

    def diagnostics(
        self,
        *,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        interval: IntervalMethod | Fitted = AS_FITTED,
        confidence: float | Fitted = AS_FITTED,
        n_bootstrap: int | Fitted = AS_FITTED,
        seed: int | Fitted = AS_FITTED,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The PP, QQ, return level and density plots of the adjusted extremes.

        The options are those of :meth:`return_level`. `xlim`, `yscale` and the like go to that
        panel alone.

        Returns
        -------
        numpy.ndarray
            The four Axes, or four for each point.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> [ax.get_title() for ax in fit.evmiss.plot.diagnostics(figsize=(8, 6))]
        ['PP plot', 'QQ plot', 'Return level plot', 'Density']
        """
        band = {"interval": interval, "confidence": confidence, "n_bootstrap": n_bootstrap}
        keywords |= {"ax": ax, "figsize": figsize}
        fit = require_fit(self._data)
        return diagnostic_plots.diagnostics(
            fit, return_periods, at, band | {"seed": seed}, keywords
        )

    def return_level(
        self,
        *,
        compare: Fits | None = None,
        label: str | None = None,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        interval: IntervalMethod | Fitted = AS_FITTED,
        confidence: float | Fitted = AS_FITTED,
        n_bootstrap: int | Fitted = AS_FITTED,
        seed: int | Fitted = AS_FITTED,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """Return levels with their band, and the record. The posterior adds the predictive level.

        Parameters
        ----------
        compare
            Other fits to overlay: one, a list, or ``{label: fit}``. Drawing again on the same `ax`
            overlays too, and ``hue="station"`` overlays every label of a dimension.
        label
            This fit's name in the legend. By default, its method and what else sets it apart.
        return_periods
            Levels to mark and to give in the legend. The curve reaches the longest.
        at
            The covariates to which the blocks are adjusted. By default, the fit's.
        interval, confidence, n_bootstrap, seed
            For the band. A fit with the posterior keeps it, L-moments get the bootstrap, and any
            other fit the profile.
        keywords
            The point and the look. `xlim` and `xticks` are return periods.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them. The period T is at ``x = -log10(-log(1 - 1/T))``.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> table = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60))
        >>> free, damped = table.evmiss.fit(), table.evmiss.fit(shape_prior="geophysical")
        >>> ax = free.evmiss.plot.return_level(compare=damped, xlim=(2, 1000))
        >>> [text.get_text() for text in ax.get_legend().get_texts()][:2]
        ['adjust', 'adjust, shape_prior geophysical']
        """
        band = {"interval": interval, "confidence": confidence, "n_bootstrap": n_bootstrap}
        request = Request(compare, label, return_periods, at, band | {"seed": seed})
        keywords |= {"ax": ax, "figsize": figsize}
        return overlays.return_level(require_fit(self._data), request, keywords)

    def density(
        self,
        *,
        compare: Fits | None = None,
        label: str | None = None,
        return_periods: Periods | None = None,
        at: Climate | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The density of a complete block's extreme. The options are as for :meth:`return_level`.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> fit.evmiss.plot.density(return_periods=100, color="black").get_ylabel()
        'fitted density'
        """
        for name in set(option_names(IntervalQuestion)) & set(keywords):
            del keywords[name]
            warn([f"{name}= has no effect on a density, which has no band."])
        request = Request(compare, label, return_periods, at, {"interval": None})
        keywords |= {"ax": ax, "figsize": figsize}
        return overlays.density(require_fit(self._data), request, keywords)

    def blocks(
        self,
        *,
        return_periods: Periods | None = None,
        n_marked: int | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """Each block's extreme, peaks or bounds, with the return level; and how complete it is.

        Parameters
        ----------
        return_periods
            Those of the levels, which move with any covariates. By default, the fit's longest.
        n_marked
            How many of the least complete blocks to mark. By default, those under half observed;
            failing any, up to three that are under 90% observed.

        Returns
        -------
        numpy.ndarray
            Two Axes, or two for each point. If `ax` is one Axes, it gets the first panel.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> extremes, counts = fit.evmiss.plot.blocks(return_periods=[10, 100])
        >>> extremes.get_ylabel()
        'block maximum'
        """
        keywords |= {"ax": ax, "figsize": figsize}
        return block_plot.blocks(require_fit(self._data), return_periods, n_marked, keywords)

    def profile(
        self,
        parameter: Literal["return_level", "mu", "sigma", "xi"] | str = "return_level",
        *,
        return_period: Periods | None = None,
        confidence: float | None = None,
        at: Climate | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The profile log-likelihood of a return level, a parameter or a slope, with its interval.

        By default, `return_period` is the fit's longest, and `confidence` is the fit's.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several points or periods.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> fit.evmiss.plot.profile("xi", confidence=0.9).get_xlabel()
        'xi'
        """
        fit, keywords = require_fit(self._data), keywords | {"ax": ax, "figsize": figsize}
        return profile_plot.profile(fit, parameter, return_period, confidence, at, keywords)

    def influence(
        self,
        *,
        return_periods: Periods | None = None,
        n_marked: int | None = None,
        ax: OnAxes = None,
        figsize: Inches = None,
        **keywords: Any,
    ) -> Drawn:
        """The influence curves of the parameters and of the levels, with the blocks on them.

        By default, the periods are the fit's. `n_marked` is as for :meth:`blocks`.

        Returns
        -------
        numpy.ndarray
            Two Axes, or two for each point. If `ax` is one Axes, it gets the first panel.

        Examples
        --------
        >>> import numpy as np, xevmiss
        >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
        >>> [ax.get_title() for ax in fit.evmiss.plot.influence(return_periods=[25, 100])]
        ['Parameters', 'Return levels']
        """
        fit, keywords = require_fit(self._data), keywords | {"ax": ax, "figsize": figsize}
        return influence_plot.influence(fit, return_periods, n_marked, keywords)
