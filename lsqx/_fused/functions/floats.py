"""What the functions are made of: selections, exact products, and the bits of a float."""

from decimal import Decimal
from typing import Any

import numpy as np

from ..._record.graph import Expression

Value = Expression | float


def _apply(name: str, *values: Any) -> Expression:
    return next(value for value in values if isinstance(value, Expression)).graph.apply(name, *values)


def where(test: Expression, yes: Value, no: Value) -> Expression:
    return _apply("where", test, yes, no)


def fma(a: Value, b: Value, c: Value) -> Expression:
    """a·b + c, rounded once."""
    return _apply("fma", a, b, c)


def sqrt(x: Expression) -> Expression:
    return _apply("sqrt", x)


def equal(a: Expression, b: Value) -> Expression:
    return _apply("equal", a, b)


def is_whole(x: Expression) -> Expression:
    return equal(_apply("round", x), x)


def copysign(size: Value, sign: Expression) -> Expression:
    return _apply("copysign", size, sign)


def at_most(x: Expression, limit: Value) -> Expression:
    """NaN stays NaN."""
    return _apply("minimum", x, limit)


def at_least(x: Expression, limit: Value) -> Expression:
    return _apply("maximum", x, limit)


def unless(is_rare: Expression, usual: Expression, ufunc: np.ufunc, *operands: Expression) -> Expression:
    """`usual`, except where the operands are rare. Only then is the ufunc called."""
    return usual.graph.record("unless", is_rare, usual, ufunc, *operands, kind="real")


def limits(x: Expression) -> Any:
    graph: Any = x.graph
    return np.finfo(graph.real)


def by_precision(x: Expression, double: Any, single: Any) -> Any:
    return double if limits(x).bits == 64 else single


def in_parts(constant: Decimal, count: int, like: Expression) -> list[float]:
    """Floats that add up to the constant, each the nearest to what the earlier ones left."""
    parts, rest = [], constant.as_integer_ratio()
    for _ in range(count):
        parts.append(float(limits(like).dtype.type(rest[0] / rest[1])))
        top, bottom = parts[-1].as_integer_ratio()
        rest = (rest[0] * bottom - top * rest[1], rest[1] * bottom)
    return parts


def rounder(x: Expression) -> float:
    """Adding this rounds a number to a whole one, which then stands in the sum's lowest bits."""
    return 1.5 * 2.0 ** limits(x).nmant


def to_bits(x: Expression) -> Expression:
    return x.graph.record("reinterpret", x, kind="bits")


def from_bits(bits: Expression) -> Expression:
    return bits.graph.record("reinterpret", bits, kind="real")


def bits_of(number: float, like: Expression) -> int:
    dtype = limits(like).dtype
    return int(np.array(number, dtype).view(f"i{dtype.itemsize}"))


def shifted(bits: Expression, left: int) -> Expression:
    return _apply("shift_left" if left > 0 else "shift_right", bits, abs(left))


def masked(bits: Expression, mask: int) -> Expression:
    return _apply("bitwise_and", bits, mask)


def nextafter(x: Expression, toward: Expression) -> Expression:
    bits = to_bits(x)
    moved = from_bits(where((x < toward) ^ (x < 0), bits + 1, bits - 1))
    moved = where(equal(x, 0), from_bits(to_bits(copysign(0.0, toward)) + 1), moved)
    return where((x < toward) | (x > toward), moved, where(equal(x, toward), toward, x + toward))
