"""The sampler for Student-t noise, which draws the parameters and the mixing variables in turn."""
