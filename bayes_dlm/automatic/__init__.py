"""Choosing a few models for a series, for `auto` to fit and combine; docs/auto.md gives the rules."""
