"""Exactly equilibrated stresses, which are polynomial on the pieces of a split cell."""
