"""Scalar expressions on a mesh: their values, rigorous enclosures and integrals.

`dolfinx.fem.Expression` evaluates at one fixed set of reference points. A bound that holds for
any load needs more: points that adapt to the load cell by cell, both sides of a facet, and a
proof that nothing hides between the points. So the coefficients of the user's forms are kept as
small graphs, which need no compiling.
"""
