"""Expression graphs and their evaluation."""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.special

from .points import Leaf, Points

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,  # the exponent is constant on each cell
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
    "positive": lambda x: np.where(x > 0, 1.0, np.where(x <= 0, 0.0, np.nan)),
    "exp": np.exp,
    "ln": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": scipy.special.erf,
    "cyl_bessel_j": scipy.special.jv,
    "cyl_bessel_y": scipy.special.yv,
    "cyl_bessel_i": scipy.special.iv,
    "cyl_bessel_k": scipy.special.kv,
}


class Node:
    """A number, a leaf or an operation. Equal expressions are the same object.

    Attributes:
        degree: as a polynomial in the reference coordinates of each cell; None if it is not one.
        affine_degree: its degree on the affine cells alone.
    """

    __slots__ = ("__weakref__", "affine_degree", "degree", "kind", "operands", "payload")

    def __init__(self, kind: str, operands: tuple["Node", ...], payload: Any) -> None:
        self.kind, self.operands, self.payload = kind, operands, payload
        self.degree: int | None = 0
        self.affine_degree: int | None = 0
        if kind == "leaf":
            self.degree, self.affine_degree = payload.degree, payload.affine_degree
        elif operands:
            self.degree = _degree(kind, [operand.degree for operand in operands])
            self.affine_degree = _degree(kind, [operand.affine_degree for operand in operands])

    def __add__(self, other: "Node | float") -> "Node":
        other = as_node(other)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        if _is_negative_of(self, other) or _is_negative_of(other, self):
            return ZERO
        return apply("add", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        other = as_node(other)
        if self is ONE or other is ONE:
            return other if self is ONE else self
        if other.kind == "number" and self.kind != "number":
            return other * self
        if self is ZERO and not (other.kind == "number" and not np.isfinite(other.payload)):
            return ZERO
        if self.kind == "number" and other.kind == "multiply":
            if other.operands[0].kind == "number":
                return (self * other.operands[0]) * other.operands[1]
        return apply("multiply", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        other = as_node(other)
        if other.kind == "number":
            return self * apply("divide", ONE, other)
        return ZERO if self is ZERO else apply("divide", self, other)

    def __pow__(self, other: "Node | float") -> "Node":
        other = as_node(other)
        if other.degree != 0:
            return apply("exp", other * apply("ln", self))
        if other.kind == "number" and self.kind != "number" and other.payload in range(-64, 65):
            half, odd = divmod(abs(int(other.payload)), 2)
            root = self**half if half else ONE
            product = root * root * (self if odd else ONE)
            return product if other.payload >= 0 else ONE / product
        return apply("power", self, other)

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -as_node(other)


def _is_negative_of(first: Node, second: Node) -> bool:
    if first.kind != "multiply" or first.operands[0].kind != "number":
        return False
    factor, rest = first.operands
    if second.kind == "multiply" and second.operands[1] is rest:
        return second.operands[0].kind == "number" and second.operands[0].payload == -factor.payload
    return rest is second and factor.payload == -1


_known: "weakref.WeakValueDictionary[tuple, Node]" = weakref.WeakValueDictionary()


def _intern(kind: str, operands: tuple[Node, ...], payload: Any) -> Node:
    key = (kind, operands, payload)
    node = _known.get(key)
    if node is None:
        node = _known[key] = Node(kind, operands, payload)
    return node


def as_node(value: Node | Leaf | float) -> Node:
    """Give the node of a number or a leaf."""
    if isinstance(value, Node):
        return value
    if isinstance(value, Leaf):
        return _intern("leaf", (), value)
    return _intern("number", (), float(value))


ZERO, ONE = as_node(0.0), as_node(1.0)


def _degree(kind: str, of_operands: list[int | None]) -> int | None:
    degrees = [degree for degree in of_operands if degree is not None]
    if len(degrees) < len(of_operands):
        return None
    if kind == "multiply":
        return sum(degrees)
    if kind == "add" or (kind, degrees[0]) == ("where", 0) or (kind, degrees[-1]) == ("divide", 0):
        return max(degrees)
    return None if any(degrees) else 0


def apply(kind: str, *operands: Node) -> Node:
    """Apply one of `OPERATIONS`, and work it out at once if the operands are numbers."""
    if all(operand.kind == "number" for operand in operands):
        with np.errstate(all="ignore"):
            return as_node(OPERATIONS[kind](*(operand.payload for operand in operands)))
    return _intern(kind, operands, None)


def where(condition: Node, yes: Node, no: Node) -> Node:
    """Take `yes` where the condition is not zero, else `no`. An unused NaN does no harm."""
    if condition.kind == "number":
        return yes if condition.payload else no
    return yes if yes is no else apply("where", condition, yes, no)


def is_square(node: Node) -> bool:
    """Tell whether a node is a sum of squares with positive factors, which no range would show."""
    if node.kind == "number":
        return node.payload >= 0
    if node.kind == "multiply" and node.operands[0] is node.operands[1]:
        return True
    return node.kind in ("add", "multiply") and all(map(is_square, node.operands))


def total_of(nodes: Iterable[Node]) -> Node:
    """Add up some nodes."""
    return sum(nodes, ZERO)


def common_degree(nodes: Iterable[Node], affine: bool = False) -> int | None:
    """Give the least degree that holds all the nodes, or None if one is not a polynomial."""
    return _degree("add", [0, *(x.affine_degree if affine else x.degree for x in nodes)])


def ordered(
    roots: Sequence[Node], is_opaque: Callable[[Node], bool] = lambda _: False
) -> list[Node]:
    """List all nodes under the roots, operands first, without entering the opaque ones."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, expanded = stack.pop()
        if node in done:
            continue
        if expanded or is_opaque(node):
            done[node] = None
        else:
            stack.append((node, True))
            stack.extend((operand, False) for operand in node.operands)
    return list(done)


class Evaluator:
    """Evaluates the same nodes at many sets of points, keeping only the values still needed."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._roots = list(roots)
        self._steps = ordered(roots)
        last_use = {operand: node for node in self._steps for operand in node.operands}
        self._spent: dict[Node, list[Node]] = {}
        for operand in last_use.keys() - set(roots):
            self._spent.setdefault(last_use[operand], []).append(operand)

    def __call__(self, points: Points) -> np.ndarray:
        """Give the roots' values at the points: (n, q, roots)."""
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._steps:
                if node.kind == "number":
                    values[node] = node.payload
                elif node.kind == "leaf":
                    values[node] = node.payload.at(points.on(node.payload.mesh))
                else:
                    values[node] = OPERATIONS[node.kind](*(values[x] for x in node.operands))
                    for operand in self._spent.get(node, ()):
                        del values[operand]
        result = np.empty((len(self._roots), *points.shape))
        for row, root in zip(result, self._roots, strict=True):
            row[...] = values[root]
        return result.transpose(1, 2, 0)
