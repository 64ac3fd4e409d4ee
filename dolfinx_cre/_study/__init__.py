"""Studying the estimators: the overkill error, comparison tables and pictures."""

from dolfinx_cre._study.plotting import plot
from dolfinx_cre._study.reference import reference_error
from dolfinx_cre._study.table import compare

__all__ = ["compare", "plot", "reference_error"]
