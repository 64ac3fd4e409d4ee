"""Bounds as text. Digits are cut outwards, so that what is shown is still a bound."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

# The user's own decimal context must not change what is shown. This one holds any sum of doubles.
_EXACT = Context(prec=700, traps=[])
_MOST_DIGITS = 12


def _decimal(value: float) -> Decimal:
    """Give the shortest decimal that is read back as this double, so that 0.1 stays 0.1."""
    return Decimal(repr(float(value)))


def _cut(value: Decimal, last_place: int, rounding: str) -> Decimal:
    return value.quantize(Decimal((0, (1,), last_place)), rounding, _EXACT)


def _text(value: Decimal) -> str:
    if not value:
        return "0"
    return format(value, "f" if -5 < value.adjusted() < 6 else "e")


def _significant(value: Decimal, digits: int, rounding: str) -> str:
    if not value.is_finite():
        return str(float(value))
    return _text(_cut(value, value.adjusted() - digits + 1, rounding))


def at_most(value: float, digits: int = 4) -> str:
    """Format an upper bound, rounded up."""
    return _significant(_decimal(value), digits, ROUND_CEILING)


def at_least(value: float, digits: int = 4) -> str:
    """Format a lower bound, rounded down."""
    return _significant(_decimal(value), digits, ROUND_FLOOR)


def percentage(share: float, is_upper: bool = True) -> str:
    """Format an upper or a lower bound of a share as a percentage, rounded outwards."""
    rounding = ROUND_CEILING if is_upper else ROUND_FLOOR
    return _significant(_decimal(share).scaleb(2, _EXACT), 3, rounding) + "%"


def _last_place(lower: float, upper: float) -> int:
    """Find the power of ten that shows three digits of the width, and four or more of the ends."""
    size = _decimal(max(abs(lower), abs(upper))).adjusted()
    width = _EXACT.subtract(_decimal(upper), _decimal(lower))
    place = min(width.adjusted() - 2, size - 3) if width else -math.inf
    return int(max(place, size - _MOST_DIGITS + 1))


def ends(lower: float, upper: float) -> tuple[str, str]:
    """Format the ends of an interval, rounded outwards."""
    if math.isinf(lower) or math.isinf(upper):
        return at_least(lower), at_most(upper)
    place = _last_place(lower, upper)
    return (
        _text(_cut(_decimal(lower), place, ROUND_FLOOR)),
        _text(_cut(_decimal(upper), place, ROUND_CEILING)),
    )


def plus_minus(value: float, lower: float, upper: float) -> str:
    """Format a value with a margin that reaches both ends from the value as it is shown."""
    if math.isinf(lower) or math.isinf(upper):
        return f"{value:.4g} ± inf"
    place = _last_place(lower, upper)
    shown = _cut(_decimal(value), place, ROUND_HALF_EVEN)
    margin = max(_EXACT.subtract(_decimal(upper), shown), _EXACT.subtract(shown, _decimal(lower)))
    return f"{_text(shown)} ± {_text(_cut(margin, place, ROUND_CEILING))}"
