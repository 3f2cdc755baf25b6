"""The inner loops of the samplers, and of a mixture's quantiles."""
