"""Polynomials that approximate smooth functions. They are worked out when first needed, so no table can be wrong."""

import decimal
import functools
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

from ..._record.graph import Expression
from .floats import by_precision, fma

EXACT = decimal.Context(prec=60)  # a divided difference of order 25 cancels some 20 digits
PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494")
LN2 = EXACT.ln(2)
_SERIES_TERMS = 40  # on the short intervals here, the last is below 1e-30


class Approximation(NamedTuple):
    """`function` on an interval, by the least degrees that reach the rounding of float64 and of float32."""

    function: Callable[[Decimal], Decimal]
    low: float
    high: float
    degrees: tuple[int, int]

    def __call__(self, x: Expression) -> Expression:
        *lower, highest = _coefficients(self, by_precision(x, *self.degrees))
        total: Any = highest
        for coefficient in reversed(lower):
            total = fma(total, x, coefficient)
        return total


def series(coefficient: Callable[[int], Decimal]) -> Callable[[Decimal], Decimal]:
    """The function whose Taylor coefficient of order k is `coefficient(k)`."""
    return lambda x: functools.reduce(lambda t, k: t * x + coefficient(k), reversed(range(_SERIES_TERMS)), Decimal(0))


@functools.cache
def _coefficients(approximation: Approximation, degree: int) -> list[float]:
    """Newton's interpolation at Chebyshev's points, which is within a small factor of the best polynomial."""
    function, low, high, _ = approximation
    angles = [math.pi * (k + 0.5) / (degree + 1) for k in range(degree + 1)]
    with decimal.localcontext(EXACT):
        points = [Decimal((high + low) / 2 + (high - low) / 2 * math.cos(angle)) for angle in angles]
        table = [function(point) for point in points]
        for order in range(1, degree + 1):
            table[order:] = [
                (table[k] - table[k - 1]) / (points[k] - points[k - order]) for k in range(order, degree + 1)
            ]
        powers: list[Decimal] = []
        for point, difference in zip(reversed(points), reversed(table)):
            powers = [lower - point * same for lower, same in zip([difference, *powers], [*powers, Decimal(0)])]
    return [float(power) for power in powers]
