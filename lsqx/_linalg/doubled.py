"""Sums and products in twice the working precision, as unevaluated pairs high + low."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, namespace
from .stacks import apply_transposed, dot, limits, norms, power_of_two, times, transpose


class Doubled(NamedTuple):
    high: Array
    low: Array

    def plus(self, other: "Doubled") -> "Doubled":
        high, error = exact_sum(self.high, other.high)
        return exact_sum(high, error + (self.low + other.low))

    def minus(self, other: "Doubled") -> "Doubled":
        return self.plus(Doubled(-other.high, -other.low))

    def rounded(self) -> Array:
        return self.high + self.low


def doubled(array: Array) -> Doubled:
    return Doubled(array, namespace(array).zeros_like(array))


def exact_sum(a: Array, b: Array) -> Doubled:
    """Knuth's two-sum."""
    total = a + b
    part = total - a
    return Doubled(total, (a - (total - part)) + (b - part))


Slices = tuple[Array, Array, Array]


def slices(values: Array, lengths: Callable[[Array], Array] = norms) -> Slices:
    """Three parts that add up to `values`.

    In the first two, each column is a short vector of integers times a power of two. By Cauchy–Schwarz, no partial
    sum in a product of two such columns needs rounding, in any order and with or without fused multiply-add.
    """
    xp = namespace(values)
    steps = 2.0 ** ((limits(values).nmant - 1) // 2 - 1)
    parts = []
    for _ in range(2):
        grid = power_of_two(lengths(values)) / steps
        parts.append(xp.round(values / grid) * grid)
        values = values - parts[-1]
    return parts[0], parts[1], values


def sliced_product(multiply: Callable[[Array, Array], Array], a: Slices, b: Slices) -> Doubled:
    """A bilinear product whose error is near eps² times the lengths of the columns."""
    rest = b[1] + b[2]
    tail = multiply(a[0], b[2]) + multiply(a[1], rest) + multiply(a[2], b[0] + rest)
    return exact_sum(multiply(a[0], b[1]), multiply(a[1], b[0])).plus(exact_sum(multiply(a[0], b[0]), tail))


def column_products(a: Array, b: Array) -> Array:
    return times(transpose(a), b)


def exact_inner(matrix: Array, vector: Array) -> Doubled:
    """The products of `vector` (k, B) with each column of `matrix` (k, n, B)."""
    return sliced_product(apply_transposed, slices(matrix), slices(vector))


def exact_apply(matrix: Array, vector: Array, scale: Array) -> Doubled:
    """matrix times vector. `scale` holds powers of two near the columns' lengths, to balance the terms."""
    return exact_inner(transpose(matrix / scale), vector * scale)


def exact_dot(a: Array, b: Doubled, scale: Array) -> Doubled:
    """`scale` holds powers of two that balance the terms: `a * scale` and `b / scale` have like units."""
    return sliced_product(dot, slices(a * scale), slices(b.high / scale)).plus(doubled(dot(a, b.low)))
