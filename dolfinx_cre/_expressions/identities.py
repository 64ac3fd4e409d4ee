"""Proofs that expressions obey a linear relation everywhere, such as a tensor's symmetry.

The expressions are multiplied out into monomials of whatever varies inside cells. The factors are
constant on each cell, so it is enough to check the relation on them.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._runtime import batches
from .graph import ONE, ZERO, Evaluator, Node, common_degree, ordered, where
from .points import Region

# A monomial holds each of its varying nodes with its power.
Monomial = frozenset[tuple[Node, int]]
Expansion = dict[Monomial, Node]

# A product that would have more terms is left whole.
_MOST_TERMS = 2000
_ROUND_OFF = 1e-11


def _whole(node: Node) -> Expansion:
    return {frozenset([(node, 1)]): ONE}


def _add(first: Expansion, second: Expansion) -> Expansion:
    return {key: first.get(key, ZERO) + second.get(key, ZERO) for key in first | second}


def _multiply(first: Expansion, second: Expansion) -> Expansion:
    product: Expansion = {}
    for left, a in first.items():
        for right, b in second.items():
            key = frozenset((Counter(dict(left)) + Counter(dict(right))).items())
            product[key] = product.get(key, ZERO) + a * b
    return product


def _expand(roots: Sequence[Node]) -> list[Expansion]:
    known: dict[Node, Expansion] = {}
    for node in ordered(roots, lambda node: node.degree == 0):
        if node.degree == 0:
            known[node] = {} if node is ZERO else {frozenset(): node}
            continue
        parts = [known[operand] for operand in node.operands]
        if node.kind == "add":
            known[node] = _add(*parts)
        elif node.kind == "multiply" and len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
            known[node] = _multiply(*parts)
        elif node.kind == "divide" and node.operands[1].degree == 0:
            known[node] = {key: a / node.operands[1] for key, a in parts[0].items()}
        elif node.kind == "divide":
            known[node] = _multiply(parts[0], _whole(ONE / node.operands[1]))
        elif node.kind == "where" and node.operands[0].degree == 0:
            _, yes, no = parts
            known[node] = {
                key: where(node.operands[0], yes.get(key, ZERO), no.get(key, ZERO))
                for key in yes | no
            }
        elif node.kind == "where":
            inside, outside = (where(node.operands[0], *x) for x in ((ONE, ZERO), (ZERO, ONE)))
            known[node] = _add(
                _multiply(parts[1], _whole(inside)), _multiply(parts[2], _whole(outside))
            )
        else:
            known[node] = _whole(node)
    return [known[root] for root in roots]


def _degree(monomial: Monomial, affine: bool) -> float:
    degrees = [(common_degree([node], affine), power) for node, power in monomial]
    return sum(np.inf if degree is None else degree * power for degree, power in degrees)


def obeys(
    region: Region, entries: Sequence[Node], relations: np.ndarray, up_to_degree: int = -1
) -> np.ndarray:
    """Flag the members where `relations` times the vector of entries is provably zero throughout.

    With `up_to_degree`, it may be any polynomial of that degree instead.
    """
    expansions = _expand(entries)
    keys = {key: None for expansion in expansions for key in expansion}
    monomials = [key for key in keys if _degree(key, region.affine) > up_to_degree]
    proven = np.ones(region.count, dtype=bool)
    if not monomials:
        return proven
    factors = [expansion.get(key, ZERO) for key in monomials for expansion in expansions]
    evaluate = Evaluator(factors)
    if all(factor.kind == "number" for factor in factors):
        parts = [slice(0, min(region.count, 1))]
    else:
        parts = list(batches(region.count, 2**20 / len(factors), quiet=True))
    for batch in parts:
        values = evaluate(region.points(batch, region.shape.centre[None]))
        values = values.reshape(len(values), len(monomials), len(entries))
        noise = _ROUND_OFF * np.abs(values).max(axis=2, keepdims=True)
        with np.errstate(invalid="ignore"):
            holds = (np.abs(values @ relations.T) <= noise).all(axis=(1, 2))
        proven[batch if len(parts) > 1 else slice(None)] = holds
    return proven


def antisymmetric_part(size: int) -> np.ndarray:
    """Give the linear relations that make a flattened square matrix symmetric."""
    identity = np.eye(size * size).reshape(size, size, -1)
    return (identity - identity.swapaxes(0, 1))[np.tril_indices(size, -1)]
