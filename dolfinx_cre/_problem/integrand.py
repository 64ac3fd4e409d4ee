"""The derivatives of an integrand with respect to u, grad u, v and grad v.

They are carried through the expression in forward mode, so the spelling does not matter. Any
operation that is not linear in u and in v is refused, as is any that is not understood.
"""

import math
from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from .._errors import UnsupportedError
from .._expressions.graph import ONE, ZERO, Node, apply, as_node, is_square, where
from .terminals import Terminals

VALUE = -1
# How a test or trial function enters: (component, axis of the derivative or VALUE), or not at all.
Slot = tuple[int, int] | None
# The factor of each (test slot, trial slot).
Terms = dict[tuple[Slot, Slot], Node]
_PLAIN: tuple[Slot, Slot] = (None, None)
_HALF = as_node(0.5)


class NonLinearError(UnsupportedError):
    """A form is not linear in the test or the trial function."""

    def __init__(self, term: str) -> None:
        super().__init__(term)
        self.term = term

    def __str__(self) -> str:
        return (
            f"The problem is non-linear in the term {self.term}. Only linear elasticity and "
            "diffusion are covered; pass the forms of a linear problem."
        )


def add_terms(first: Terms, second: Terms) -> Terms:
    """Add two sets of terms, and drop those that cancel."""
    summed = {key: first.get(key, ZERO) + second.get(key, ZERO) for key in first | second}
    return {key: node for key, node in summed.items() if node is not ZERO}


def map_terms(terms: Terms, function: Callable[[Node], Node]) -> Terms:
    """Apply a linear function to the factor of every term."""
    mapped = {key: function(node) for key, node in terms.items()}
    return {key: node for key, node in mapped.items() if node is not ZERO}


def _plain(node: Node) -> Terms:
    return {} if node is ZERO else {_PLAIN: node}


def _greater(left: Node, right: Node) -> Node:
    def is_distance(node: Node) -> bool:
        return node.kind == "power" and node.operands[1] is _HALF and is_square(node.operands[0])

    # A round region is cut out of the cells far faster if it is given by a polynomial.
    if is_distance(left) and right.kind == "number" and right.payload > 0:
        left, right = left.operands[0], right * right
    elif is_distance(right) and left.kind == "number" and left.payload > 0:
        left, right = left * left, right.operands[0]
    return apply("positive", left - right)


# Each comparison of a with b is built from the nodes of a > b and of b > a.
_COMPARISONS: dict[type, Callable[[Node, Node], Node]] = {
    classes.GT: lambda above, below: above,
    classes.LT: lambda above, below: below,
    classes.GE: lambda above, below: ONE - below,
    classes.LE: lambda above, below: ONE - above,
    classes.NE: lambda above, below: above + below,
    classes.EQ: lambda above, below: ONE - (above + below),
}
_FUNCTIONS: dict[type, Callable[..., Node]] = {
    classes.NotCondition: lambda a: ONE - a,
    classes.AndCondition: lambda a, b: a * b,
    classes.OrCondition: lambda a, b: ONE - (ONE - a) * (ONE - b),
    classes.Abs: lambda a: where(_greater(a, ZERO), a, -a),
    classes.MaxValue: lambda a, b: where(_greater(a, b), a, b),
    classes.MinValue: lambda a, b: where(_greater(a, b), b, a),
    classes.Sqrt: lambda a: a**0.5,
    classes.Tan: lambda a: apply("sin", a) / apply("cos", a),
    classes.Acos: lambda a: as_node(math.pi / 2) - apply("asin", a),
    classes.Atan2: lambda y, x: apply("atan2", y, x),
}


def _sketch(expression: Any) -> str:
    """Name an operation, without the indices that lowering has left in its operands."""
    if isinstance(expression, classes.MathFunction):
        return f"{expression._name}(…)"
    signs = {classes.Product: "… × …", classes.Division: "… / …", classes.Power: "(…) ** …"}
    return signs.get(type(expression), f"{type(expression).__name__}(…)")


def lower(integrand: Any) -> Any:
    """Put an integrand into index notation, with derivatives on terminals only."""
    return apply_derivatives(apply_algebra_lowering(integrand))


class Differentiator:
    """Splits lowered integrands into their terms.

    Args:
        terminals: the source of values.
        unknown: a Function that stands for the trial function, as in a residual.
        on_sides: whether the integrands are for facets.
        far_side: on an interior facet, the restriction ("+" or "-") that means the neighbour.
    """

    def __init__(
        self,
        terminals: Terminals,
        unknown: Any,
        on_sides: bool = False,
        far_side: str | None = None,
    ) -> None:
        self._on_sides = on_sides
        self._terminals, self._unknown, self._far_side = terminals, unknown, far_side
        self._known: dict[tuple, tuple[Any, Terms]] = {}

    def terms(self, expression: Any, component: tuple = (), indices: dict | None = None) -> Terms:
        """Give the terms of one component of an expression, with values for its free indices."""
        indices = indices or {}
        free = () if isinstance(expression, classes.Condition) else expression.ufl_free_indices
        key = (id(expression), component, *(indices[index] for index in free))
        if key not in self._known:
            # The expression is stored so that its id stays taken.
            self._known[key] = expression, self._expand(expression, component, indices)
        return self._known[key][1]

    def _value(self, whole: Any, operand: Any, component: tuple, indices: dict) -> Node:
        terms = self.terms(operand, component, indices)
        if terms.keys() - {_PLAIN}:
            raise NonLinearError(_sketch(whole))
        return terms.get(_PLAIN, ZERO)

    def _expand(self, expression: Any, component: tuple, indices: dict) -> Terms:
        operands = expression.ufl_operands

        def part(k: int, at: tuple = component, given: dict = indices) -> Terms:
            return self.terms(operands[k], at, given)

        def value(k: int, at: tuple = component) -> Node:
            return self._value(expression, operands[k], at, indices)

        match expression:
            case classes.Indexed():
                fixed = classes.FixedIndex
                at = (int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1])
                return part(0, tuple(at))
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
                return part(0, (), indices | bound)
            case classes.ListTensor():
                return part(component[0], component[1:])
            case classes.IndexSum():
                summed: Terms = {}
                for k in range(expression.dimension()):
                    bound = {expression.index().count(): k}
                    summed = add_terms(summed, part(0, component, indices | bound))
                return summed
            case classes.Sum():
                return add_terms(part(0), part(1))
            case classes.Product():
                return self._multiply(expression, part(0), part(1))
            case classes.Division():
                divisor = value(1, ())
                return map_terms(part(0), lambda node: node / divisor)
            case classes.Power():
                return part(0) if value(1) is ONE else _plain(value(0) ** value(1))
            case classes.Conditional():
                condition, yes, no = value(0, ()), part(1), part(2)
                return {k: where(condition, yes.get(k, ZERO), no.get(k, ZERO)) for k in yes | no}
            case classes.Variable() | classes.Conj() | classes.Real():
                return part(0)
            case classes.Restricted():
                is_far = expression.side() == self._far_side
                return map_terms(part(0), self._terminals.across) if is_far else part(0)
            case classes.Zero() | classes.Imag():
                return {}
            case classes.ComplexValue():
                raise UnsupportedError(
                    f"The forms hold the complex number {expression}. Only real problems are "
                    "covered."
                )
            case classes.ScalarValue():
                return _plain(as_node(float(expression)))
            case classes.Identity() | classes.PermutationSymbol():
                return _plain(as_node(float(expression[component])))
            case classes.Grad() | classes.Terminal():
                return self._terminal(expression, component)
        if type(expression) in _COMPARISONS:
            a, b = value(0), value(1)
            # Both may be equal on a whole facet, as in x >= 1, where round-off must not decide.
            tie = self._terminals.round_off(a, b) if self._on_sides else 0.0
            return _plain(
                _COMPARISONS[type(expression)](_greater(a, b + tie), _greater(b, a + tie))
            )
        if type(expression) in _FUNCTIONS:
            return _plain(_FUNCTIONS[type(expression)](*map(value, range(len(operands)))))
        if isinstance(expression, classes.MathFunction):
            return _plain(apply(expression._name, value(0)))
        if isinstance(expression, classes.BesselFunction) and float(operands[0]).is_integer():
            return _plain(apply(expression._name, value(0), value(1)))
        raise UnsupportedError(
            f"The operator {type(expression).__name__} is not covered. "
            "Write the term without it, or interpolate its data into a Function."
        )

    def _multiply(self, expression: Any, left: Terms, right: Terms) -> Terms:
        product: Terms = {}
        for (test, trial), node in left.items():
            for (other_test, other_trial), other in right.items():
                if (test and other_test) or (trial and other_trial):
                    raise NonLinearError(_sketch(expression))
                key = test or other_test, trial or other_trial
                product[key] = product.get(key, ZERO) + node * other
        return {key: node for key, node in product.items() if node is not ZERO}

    def _terminal(self, expression: Any, component: tuple) -> Terms:
        terminal = expression
        while isinstance(terminal, classes.Grad):
            terminal = terminal.ufl_operands[0]
        rank = len(terminal.ufl_shape)
        component, directions = component[:rank], component[rank:]
        is_argument = isinstance(terminal, ufl.Argument)
        if not is_argument and terminal is not self._unknown:
            return _plain(self._terminals.node(terminal, component, directions))
        if len(directions) > 1:
            raise UnsupportedError(
                "A term has second derivatives of the test or trial "
                "function. Plates and stabilised methods are not covered; remove the term."
            )
        slot = (component[0] if component else 0, directions[0] if directions else VALUE)
        return {(slot, None) if is_argument and terminal.number() == 0 else (None, slot): ONE}


def has_test_gradient(integrand: object) -> bool:
    """Tell whether an integrand differentiates a test or trial function."""
    gradients = ufl.algorithms.analysis.extract_type(lower(integrand), ufl.classes.Grad)
    return any(ufl.algorithms.extract_arguments(gradient) for gradient in gradients)
