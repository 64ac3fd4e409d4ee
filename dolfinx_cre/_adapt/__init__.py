"""Adaptive refinement: from a result's indicators to a better mesh."""
