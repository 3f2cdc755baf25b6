"""Several series in one model: their observations stacked for the one kernel, or the matrix-normal filter."""
