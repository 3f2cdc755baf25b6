"""Plots of tables and arrays. Importing this package imports matplotlib."""

from bayes_dlm.plots.distributions import intervals, prior_and_posterior, rank_histograms
from bayes_dlm.plots.effects import impact, placebos, relevance
from bayes_dlm.plots.residuals import (
    auxiliary,
    calibration,
    cusum,
    leave_future_out,
    monitor,
    outliers,
    residual_panels,
)
from bayes_dlm.plots.series import band, forecast, lines, panels, replicates, stacked
from bayes_dlm.plots.tables import backtest, criteria, heat, profile, ranking

__all__ = [
    "auxiliary",
    "backtest",
    "band",
    "calibration",
    "criteria",
    "cusum",
    "forecast",
    "heat",
    "impact",
    "intervals",
    "leave_future_out",
    "lines",
    "monitor",
    "outliers",
    "panels",
    "placebos",
    "prior_and_posterior",
    "profile",
    "rank_histograms",
    "ranking",
    "relevance",
    "replicates",
    "residual_panels",
    "stacked",
]
