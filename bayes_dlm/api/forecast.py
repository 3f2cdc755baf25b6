"""The distribution of the next observations of one series."""

from bayes_dlm.api.forecast_base import BaseForecast


class Forecast(BaseForecast):
    """The distribution of the next observations, from the ``forecast`` of a `Fit`, `Filtered` or `Combination`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> forecast = model.filter(nile).forecast(3, seed=1)
    >>> forecast.mean.values.round().tolist()
    [798.0, 798.0, 798.0]
    >>> forecast.draws.shape
    (1000, 3)

    Attributes
    ----------
    mean, var : xarray.DataArray
        The mean and variance of a new observation, over time. A Student-t forecast with 2 degrees of freedom or
        fewer has infinite variance. Under a transform they are in the units of y. Where Student-t tails or a
        negative power would then make them infinite, they are those of the forecast clipped at its 0.1% and 99.9%
        quantiles; `median` needs no such rule. The same holds if a mean under logs would rest on a few draws, and
        for the variance alone at any step where only it would. An exact DGLM with a free sigma clips its rate in that
        way.
    signal_var : xarray.DataArray
        The variance without the observation noise, over time. It is NaN for a `sum`.
    """

    def sum(self, *, every: int | None = None) -> "Forecast":
        """Forecast totals over the steps, such as a year's sales from a forecast of its months.

        Parameters
        ----------
        every : int, optional
            The number of steps in each total, such as 12 for the years of a monthly forecast. By default there is one
            total, of all the steps.

        Returns
        -------
        Forecast
            A step for each total, labelled by the last that it covers. Its mean is exact. Its variance and intervals
            come from the `draws`, so they allow for the correlation between the steps.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).forecast(10, seed=1).sum(every=5).mean.to_series().round().to_dict()
        {1975: 3992.0, 1980: 3992.0}
        """
        return self._over_time(every)
