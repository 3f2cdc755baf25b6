"""Faster ways to the general filter's answer, each for models of some shape."""
