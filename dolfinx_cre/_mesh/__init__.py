"""Cells, their neighbours and nodes, and the exchange between ranks.

Only this package knows about ghosts. Elsewhere, data is an array with one row per cell. A
*side* is a facet as one of its cells sees it, and is indexed by (cell, local facet).
"""
