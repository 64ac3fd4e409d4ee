"""Adaptive refinement: from a result's indicators to a better mesh."""

from dolfinx_cre._adapt.loop import adapt
from dolfinx_cre._adapt.marking import mark

__all__ = ["adapt", "mark"]
