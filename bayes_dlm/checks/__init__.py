"""Checking a model against its data, against other models and against its priors. These return tables."""

from bayes_dlm.checks.autocorrelation import portmanteau, portmanteau_moments

__all__ = ["portmanteau", "portmanteau_moments"]
