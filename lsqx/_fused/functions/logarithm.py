"""log(x) = e·ln 2 + 2·atanh(s), where x = 2**e · m, with m within a factor √2 of 1, and s = (m − 1)/(m + 1)."""

import math
import operator
from decimal import Decimal

from ..._record.graph import Expression
from .exponential import exp, overflow_limit
from .floats import (
    at_least,
    bits_of,
    copysign,
    equal,
    fma,
    from_bits,
    in_parts,
    is_whole,
    limits,
    masked,
    shifted,
    to_bits,
    where,
)
from .polynomials import EXACT, LN2, Approximation, series

_REACH = 0.02944  # of s²
_FROM_CUBE = Approximation(series(lambda k: Decimal(2) / (2 * k + 3)), 0, _REACH, (6, 2))
_FROM_FIFTH_POWER = Approximation(series(lambda k: Decimal(2) / (2 * k + 5)), 0, _REACH, (7, 3))
_MOST_PRODUCTS = 8  # a whole power up to this is multiplied out, which loses at most 4 units in the last place


def _split(x: Expression) -> tuple[Expression, Expression]:
    """e and m, for a positive finite x."""
    info, least = limits(x), bits_of(math.sqrt(0.5), x)
    is_subnormal, whole = x < float(info.tiny), 2.0**info.nmant
    bits = to_bits(where(is_subnormal, x * whole, x)) + (bits_of(1, x) - least)
    biased = from_bits(shifted(bits, -info.nmant) + bits_of(whole, x))
    exponent = biased - where(is_subnormal, whole + info.maxexp - 1 + info.nmant, whole + info.maxexp - 1)
    return exponent, from_bits(masked(bits, (1 << info.nmant) - 1) + least)


def _log_near_one(m: Expression) -> Expression:
    f = m - 1
    s = f / (m + 1)
    return fma(-s, fma(-(s * s), _FROM_CUBE(s * s), f), f)


def _at_any_argument(x: Expression, value: Expression) -> Expression:
    return where(x > 0, where(x < math.inf, value, x), where(equal(x, 0), -math.inf, math.nan))


def log(x: Expression) -> Expression:
    if _factors(x):
        return _at_any_argument(x, operator.add(*_doubled_log(x)))
    (exponent, m), (high, low) = _split(x), in_parts(LN2, 2, x)
    return _at_any_argument(x, fma(exponent, high, fma(exponent, low, _log_near_one(m))))


def log2(x: Expression) -> Expression:
    exponent, m = _split(x)
    return _at_any_argument(x, fma(_log_near_one(m), 1 / math.log(2), exponent))


def log10(x: Expression) -> Expression:
    """From a longer logarithm, so that powers of ten come out whole."""
    (high, low), (factor, rest) = _doubled_log(x), in_parts(EXACT.divide(1, EXACT.ln(10)), 2, x)
    return _at_any_argument(x, fma(high, factor, fma(low, factor, high * rest)))


def log1p(x: Expression) -> Expression:
    total = 1 + x
    lost = where((total > 0) & (total < math.inf), (x - (total - 1)) / total, 0)
    return where(equal(x, 0), x, log(total) + lost)


def logaddexp(a: Expression, b: Expression) -> Expression:
    return at_least(a, b) + log1p(exp(where(equal(a, b), 0, -abs(a - b))))


def _ordered_sum(larger: Expression | float, smaller: Expression) -> tuple[Expression, Expression]:
    """The sum, and what rounding took from it."""
    total = larger + smaller
    return total, (larger - total) + smaller


def _exact_product(a: Expression, b: Expression | float) -> tuple[Expression, Expression]:
    return a * b, fma(a, b, -(a * b))


def _factors(x: Expression) -> list[Expression]:
    """Those of a product or quotient such as t/τ, if each changes less often than it does."""
    if x.operation in ("multiply", "divide") and x.per_row:
        along, single = sorted(x.sources, key=lambda factor: not factor.per_row)
        if not single.per_row and along.scope is not x.scope:
            return x.sources
    return []


def _doubled_log(x: Expression) -> tuple[Expression, Expression]:
    """log|x| as a sum of two floats, with a dozen more bits than one has, for a finite x other than 0."""
    if factors := _factors(x):
        # The long part is then done once for each t and once for each τ.
        (a, a_low), (b, b_low) = map(_doubled_log, factors)
        b, b_low = (-b, -b_low) if x.operation == "divide" else (b, b_low)
        part = (a + b) - a
        return _ordered_sum(a + b, ((a - ((a + b) - part)) + (b - part)) + (a_low + b_low))
    exponent, m = _split(abs(x))
    below, (above, above_low) = m - 1, _ordered_sum(1.0, m)
    inverse = 1 / above
    s = below * inverse
    s_low = fma(-s, above_low, fma(-s, above, below)) * inverse
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    cube_low = fma(3 * square, s_low, fma(square_low, s, cube_low))
    third, third_low = in_parts(EXACT.divide(2, 3), 2, x)
    factor, factor_low = _ordered_sum(third, square * _FROM_FIFTH_POWER(square))
    tail, tail_low = _exact_product(cube, factor)
    tail_low = fma(cube, factor_low + third_low, fma(cube_low, factor, tail_low))
    near_one, near_one_low = _ordered_sum(2 * s, tail)
    ln2, ln2_low = in_parts(LN2, 2, x)
    octaves, octaves_low = _exact_product(exponent, ln2)
    high, low = _ordered_sum(octaves, near_one)
    return high, low + fma(exponent, ln2_low, octaves_low) + (fma(2, s_low, tail_low) + near_one_low)


def pow(base: Expression, exponent: Expression) -> Expression:
    if exponent.operation == "number" and exponent.operands[0] in range(1, _MOST_PRODUCTS + 1):
        return _whole_power(base, int(exponent.operands[0]))
    size = abs(base)
    high, low = _doubled_log(base)
    product, lost = _exact_product(_at_any_argument(size, high), exponent)
    power = exp(product, where(abs(product) < 2 * overflow_limit(base), fma(low, exponent, lost), 0))
    power = where(equal(size, 1) & equal(abs(exponent), math.inf), 1, power)
    power = where(is_whole(exponent) & ~is_whole(exponent / 2), copysign(power, base), power)
    power = where((base < 0) & (base > -math.inf) & ~is_whole(exponent), math.nan, power)
    return where(equal(base, 1) | equal(exponent, 0), 1, power)


def _whole_power(base: Expression, count: int) -> Expression:
    return base if count == 1 else _whole_power(base, count // 2) * _whole_power(base, count - count // 2)
