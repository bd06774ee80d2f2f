"""exp(x) = 2**k · exp(r), with k whole and |r| ≤ ln 2 / 2."""

import math
from decimal import Decimal

from ..._record.graph import Expression
from .floats import at_least, at_most, fma, from_bits, in_parts, limits, rounder, shifted, to_bits, where
from .polynomials import LN2, Approximation, series

_REACH = 0.3467  # of r
_EXP = Approximation(series(lambda k: 1 / Decimal(math.factorial(k))), -_REACH, _REACH, (11, 6))
_EXPM1_TAIL = Approximation(series(lambda k: 1 / Decimal(math.factorial(k + 2))), -_REACH, _REACH, (10, 5))


def _reduced(x: Expression, offset: int) -> tuple[Expression, Expression]:
    """An integer whose low bits are k + offset, and r."""
    high, low = in_parts(LN2, 2, x)
    rounded = fma(x, 1 / math.log(2), rounder(x) + offset)
    k = rounded - (rounder(x) + offset)
    return to_bits(rounded), fma(k, -low, fma(k, -high, x))


def overflow_limit(x: Expression) -> float:
    """A little beyond the largest argument whose exponential is finite."""
    return math.log(limits(x).max) + 0.1


def exp(x: Expression, correction: Expression | None = None) -> Expression:
    """The `correction` is added to x, and is below its rounding."""
    info = limits(x)
    # No constant is subnormal, since the thread that builds a kernel may be one that flushes those to zero.
    clamped = at_most(at_least(x, (info.minexp - info.nmant) * math.log(2) - 2), overflow_limit(x))
    exponents, r = _reduced(clamped, 2 * (info.maxexp - 1))
    # In two factors, 2**k can reach the subnormals and the infinity.
    half = shifted(exponents, -1)
    first, second = (from_bits(shifted(bits, info.nmant)) for bits in (half, exponents - half))
    return _EXP(r if correction is None else r + correction) * first * second


def expm1(x: Expression) -> Expression:
    info = limits(x)
    exponent, r = _reduced(at_most(at_least(x, 2 * math.log(info.eps)), overflow_limit(x)), info.maxexp - 2)
    half = from_bits(shifted(exponent, info.nmant))  # of 2**k, which may itself overflow
    return where(abs(x) < float(info.eps), x, 2 * fma(half, fma(r * r, _EXPM1_TAIL(r), r), half - 0.5))


def expit(x: Expression) -> Expression:
    return 1 / (1 + exp(-x))
