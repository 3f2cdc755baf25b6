"""From a problem to its posterior. Only op, distribution, graph, priors and sampling import PyMC."""
