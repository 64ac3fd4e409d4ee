"""Yardsticks for an estimate: the overkill error, and the pointwise check of a stress."""
