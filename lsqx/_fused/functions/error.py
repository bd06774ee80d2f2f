"""The error function and its kin. For a ≥ 0, erfc(a) = exp(−a²) · erfcx(a), and erfcx is smooth in (a − 4)/(a + 4)."""

import math
from decimal import Decimal

from ..._record.graph import Expression
from .exponential import exp
from .floats import at_most, copysign, fma, where
from .polynomials import PI, Approximation, series

_MIDDLE, _END = 4, 28  # erfc has underflowed at the end
_ERF_END = 6  # where erf has reached 1
_SERIES_END = 0.9  # beyond it, 1 − erfc loses nothing
_FRACTION_FROM, _TERMS = 2, 300  # from there on the continued fraction has 30 digits, and up to there the series


def _scaled_tail(t: Decimal) -> Decimal:
    """(a + 4) · erfcx(a)."""
    a, nested = _MIDDLE * (1 + t) / (1 - t), Decimal(0)
    for k in range(_TERMS, 0, -1):
        nested = k / (2 * (a + nested)) if a > _FRACTION_FROM else 1 + 2 * a * a * nested / (2 * k + 1)
    erfcx = 1 / (PI.sqrt() * (a + nested)) if a > _FRACTION_FROM else (a * a).exp() - 2 * a * nested / PI.sqrt()
    return (a + _MIDDLE) * erfcx


def _mapped(a: float) -> float:
    return (a - _MIDDLE) / (a + _MIDDLE)


_TAIL = Approximation(_scaled_tail, -1, _mapped(_END), (22, 10))
_SHORT_TAIL = Approximation(_scaled_tail, _mapped(_SERIES_END), _mapped(_ERF_END), (15, 6))
_NEAR_ZERO = Approximation(
    series(lambda k: 2 * (-1) ** k / (PI.sqrt() * math.factorial(k) * (2 * k + 1))), 0, _SERIES_END**2, (11, 5)
)


def _erfcx(a: Expression, approximation: Approximation) -> Expression:
    inverse = 1 / (a + _MIDDLE)
    return approximation(fma(2 * a, inverse, -1)) * inverse


def _upper_tail(x: Expression, share: float) -> Expression:
    """erfc(|x| · √share). The exponent is formed from x itself, in two floats, since exp magnifies its rounding."""
    size = at_most(abs(x), _END / math.sqrt(share))
    square = size * size
    return _erfcx(size * math.sqrt(share), _TAIL) * exp(-share * square, -share * fma(size, size, -square))


def erf(x: Expression) -> Expression:
    """Beside 1 the tail needs fewer digits, and its exponential can be the derivative's."""
    far = fma(-exp(-(x * x)), _erfcx(at_most(abs(x), _ERF_END), _SHORT_TAIL), 1)
    return where(abs(x) < _SERIES_END, x * _NEAR_ZERO(x * x), copysign(far, x))


def erfc(x: Expression) -> Expression:
    tail = _upper_tail(x, 1)
    return where(x < 0, 2 - tail, tail)


def ndtr(x: Expression) -> Expression:
    tail = 0.5 * _upper_tail(x, 0.5)
    return where(x < 0, tail, 1 - tail)
