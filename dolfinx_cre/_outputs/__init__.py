"""Intervals for quantities of interest."""
