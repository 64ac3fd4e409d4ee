"""Expressions as sums of a few *atoms*, which are hard to bound, times simple factors."""

from collections.abc import Sequence

from .graph import ONE, ZERO, Node, ordered, where


def split_into_atoms(roots: Sequence[Node], degree: float = 0) -> dict[Node, list[Node]]:
    """Give each atom's factor in each root, a polynomial of at most `degree` on each cell."""

    def is_factor(node: Node) -> bool:
        return node.degree is not None and node.degree <= degree

    split: dict[Node, dict[Node, Node]] = {}
    for node in ordered(roots, is_factor):
        operands = node.operands
        if is_factor(node):
            split[node] = {ONE: node}
        elif node.kind == "add":
            a, b = split[operands[0]], split[operands[1]]
            split[node] = {atom: a.get(atom, ZERO) + b.get(atom, ZERO) for atom in a | b}
        elif node.kind == "multiply" and any(map(is_factor, operands)):
            factor, rest = operands if is_factor(operands[0]) else operands[::-1]
            split[node] = {atom: old * factor for atom, old in split[rest].items()}
        elif node.kind == "divide" and operands[1].degree == 0:
            split[node] = {atom: old / operands[1] for atom, old in split[operands[0]].items()}
        elif node.kind == "where" and operands[0].degree == 0 and operands[2] is ZERO:
            split[node] = {
                atom if atom is ONE else where(operands[0], atom, ZERO): where(
                    operands[0], old, ZERO
                )
                for atom, old in split[operands[1]].items()
            }
        else:
            split[node] = {node: ONE}
    atoms = {atom: None for root in roots for atom in split[root]}
    return {atom: [split[root].get(atom, ZERO) for root in roots] for atom in atoms}


def is_smooth(roots: Sequence[Node]) -> bool:
    """Tell whether the expressions have no condition that can change inside a cell."""
    return not any(node.kind == "positive" and node.degree != 0 for node in ordered(roots))
