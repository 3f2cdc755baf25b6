"""Whittaker's smoother, as users hold it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arguments import positive, probability
from bayes_dlm._support.messages import warn
from bayes_dlm.api.presentation import Shown, labelled, plots
from bayes_dlm.classical.whittaker import Graduation, graduate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Whittaker(Shown):
    """A smooth trend, and perhaps a seasonal, from `whittaker` or `hodrick_prescott`.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> smooth = dlm.whittaker(nile, ratio=0.01)
    >>> np.allclose(smooth.trend + smooth.residual, nile)
    True

    Attributes
    ----------
    trend, std_error : xarray.DataArray
        The trend and its standard error at every step, gaps included.
    seasonal, seasonal_std_error : xarray.DataArray or None
        The seasonal and its standard error; None if no period was given.
    residual : xarray.DataArray
        What is left of y; for Hodrick and Prescott, the cycle.
    ratio, seasonal_ratio : float
        The variance ratios, as given or as estimated; infinite if the observation variance is estimated at zero.
        Without a period, ``seasonal_ratio`` is None.
    obs_variance : float
        Its maximum likelihood estimate, on which the standard errors rest.
    """

    def __init__(self, found: Graduation, ratios: tuple[float | None, float | None]) -> None:
        problem, smooth, scale, (self.obs_variance, *noises) = found
        firsts = [piece.states[0] for piece in problem.layout.pieces]
        means = [labelled(problem.view, smooth.mean[:, i], "time") for i in firsts]
        errors = [labelled(problem.view, np.sqrt(scale * smooth.cov[:, i, i]), "time") for i in firsts]
        self.trend = means[0]
        self.std_error = errors[0]
        self.seasonal = means[1] if len(means) > 1 else None
        self.seasonal_std_error = errors[1] if len(errors) > 1 else None
        self.residual = labelled(problem.view, problem.y - smooth.mean[:, firsts].sum(axis=1), "time")
        estimated = [noise / self.obs_variance if self.obs_variance else np.inf for noise in noises]
        self.ratio, self.seasonal_ratio = (
            e if given is None else given for given, e in zip(ratios, [*estimated, None], strict=False)
        )
        self._data = problem.data
        if np.inf in (self.ratio, self.seasonal_ratio):
            warn("The observation variance is estimated at zero, so the fit degenerates to the data. Give a ratio.")

    def plot(self, prob: float = 0.9, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the data and the trend.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        trend = self.trend.to_series()
        reach = special.ndtri((1 + probability("prob", prob)) / 2) * self.std_error.to_numpy()
        frame = pd.DataFrame({"mean": trend, "lower": trend - reach, "upper": trend + reach})
        return plots().band(frame, self._data.to_series(), "trend", prob, ax)

    def _show(self) -> tuple[str, None, str]:
        return (
            f"Whittaker trend {self._data.timeline}: ratio {self.ratio:.4g}, observation variance "
            f"{self.obs_variance:.4g}",
            None,
            "",
        )


def whittaker(
    y: Any,
    order: int = 2,
    ratio: float | None = None,
    *,
    period: int | None = None,
    seasonal_ratio: float | None = None,
) -> Whittaker:
    """Find the trend x that minimises Σ (y - x)² + Σ (Δ^order x)² / ratio.

    Parameters
    ----------
    y : array_like
        The series, at regular steps: a pandas Series, list, array, DataArray or one-column frame. NaN marks a
        missing value. Its index (dates, periods or numbers) labels the results.
    order : int, default 2
        The order of the differences. Polynomials of lower degree pass unchanged.
    ratio : float, optional
        The variance of those differences over that of the observations; smaller is smoother. By default it is
        estimated by maximum likelihood.
    period : int, optional
        Adds a seasonal of this many steps, whose sum over each period is penalised. By default there is none.
    seasonal_ratio : float, optional
        The ratio for that penalty; 0 gives a fixed pattern. By default it is estimated.

    Returns
    -------
    Whittaker
        The ``trend``, its ``std_error``, the ``residual`` and any ``seasonal``, each over time.

    Warns
    -----
    DLMWarning
        If the observation variance is estimated at zero, so that the fit is the data.

    References
    ----------
    Whittaker (1923).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> round(dlm.whittaker(nile, order=1).ratio, 3)
    0.097
    """
    return Whittaker(graduate(y, order, ratio, period, seasonal_ratio), (ratio, seasonal_ratio))


def hodrick_prescott(y: Any, smoothing: float = 1600.0) -> Whittaker:
    """Apply the Hodrick–Prescott filter, which is ``whittaker(y, 2, 1 / smoothing)``.

    Parameters
    ----------
    y : array_like
        The series, at regular steps: a pandas Series, list, array, DataArray or one-column frame. NaN marks a
        missing value. Its index (dates, periods or numbers) labels the results.
    smoothing : float, default 1600
        Their λ, a positive number; larger is smoother. The default is the custom for quarterly data.

    Returns
    -------
    Whittaker
        The ``trend`` and its ``std_error``, with the cycle in ``residual``, each over time.

    References
    ----------
    Hodrick and Prescott (1997).

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_dlm as dlm
    >>> gnp = np.log(dlm.datasets.load("us_gnp"))
    >>> cycle = dlm.hodrick_prescott(gnp, smoothing=100).residual
    >>> int(cycle.idxmin("time"))
    1933
    """
    return whittaker(y, 2, 1 / positive("smoothing", smoothing))
