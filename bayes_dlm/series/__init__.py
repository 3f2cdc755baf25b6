"""The one input layer: every entry point reads y, X and their time index here."""

from bayes_dlm.series.reading import Data, read_data
from bayes_dlm.series.regressors import read_regressors
from bayes_dlm.series.timeline import Timeline

__all__ = ["Data", "Timeline", "read_data", "read_regressors"]
