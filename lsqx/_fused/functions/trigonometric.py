"""Trigonometric functions, from an angle within π/4 of a multiple of π/2, and their inverses."""

import math
from decimal import Decimal

import numpy as np

from ..._record.graph import Expression
from .floats import (
    Value,
    at_least,
    by_precision,
    copysign,
    equal,
    fma,
    from_bits,
    in_parts,
    limits,
    masked,
    rounder,
    shifted,
    sqrt,
    to_bits,
    unless,
    where,
)
from .polynomials import EXACT, PI, Approximation, series

_REACH = 0.64  # of the reduced angle's square, with room for a multiple that was rounded the wrong way
_SIN_TAIL = Approximation(series(lambda k: Decimal(-1) ** (k + 1) / math.factorial(2 * k + 3)), 0, _REACH, (6, 3))
_COS_TAIL = Approximation(series(lambda k: Decimal(-1) ** (k + 1) / math.factorial(2 * k + 2)), 0, _REACH, (6, 3))
_TAN_EIGHTH = math.sqrt(2) - 1  # of π/8
_ATAN_TAIL = Approximation(series(lambda k: Decimal(-1) ** (k + 1) / (2 * k + 3)), 0, _TAN_EIGHTH**2, (10, 4))
_LARGEST_ANGLES = (2.0**30, 2.0**16)  # that three floats of π/2 reduce well, in float64 and float32


def _turned_sine(x: Expression, quarters: int) -> Expression:
    """sin(x + quarters · π/2)."""
    rounded = fma(x, 2 / math.pi, rounder(x))
    turns, r = rounded - rounder(x), x
    for part in in_parts(EXACT.divide(PI, 2), 3, x):
        r = fma(turns, -part, r)
    square, quadrant = r * r, to_bits(rounded) + quarters
    sine, cosine = r * fma(square, _SIN_TAIL(square), 1), fma(square, _COS_TAIL(square), 1)
    value = where(equal(masked(quadrant, 1), 0), sine, cosine)
    # Adding to the top bit turns the sign.
    return from_bits(to_bits(value) + shifted(masked(quadrant, 2), limits(x).bits - 2))


def _is_huge(x: Expression) -> Expression:
    return abs(x) > by_precision(x, *_LARGEST_ANGLES)


def sin(x: Expression) -> Expression:
    return unless(_is_huge(x), where(equal(x, 0), x, _turned_sine(x, 0)), np.sin, x)


def cos(x: Expression) -> Expression:
    return unless(_is_huge(x), _turned_sine(x, 1), np.cos, x)


def tan(x: Expression) -> Expression:
    return sin(x) / cos(x)


def _angle(rise: Expression, run: Value) -> Expression:
    """atan(rise / run), for both at least 0, as 0, π/4 or π/2 and an angle within π/8 of that."""
    is_flat, is_steep = rise <= _TAN_EIGHTH * run, _TAN_EIGHTH * rise > run
    slope = where(is_flat, rise, where(is_steep, -run, rise - run))
    slope = slope / where(is_flat, run, where(is_steep, rise, rise + run))
    eighths, (high, low) = where(is_flat, 0, where(is_steep, 2, 1)), in_parts(EXACT.divide(PI, 4), 2, rise)
    square = slope * slope
    return fma(eighths, high, slope + fma(slope * square, _ATAN_TAIL(square), eighths * low))


def atan(x: Expression) -> Expression:
    return copysign(_angle(abs(x), 1.0), x)


def atan2(y: Expression, x: Expression) -> Expression:
    angle, size, info = _angle(abs(y), abs(x)), at_least(abs(y), abs(x)), limits(x)
    is_rare = (size < float(info.tiny / info.eps)) | (size > float(info.max) / 2)
    return unless(is_rare, copysign(where(x < 0, math.pi - angle, angle), y), np.atan2, y, x)


def asin(x: Expression) -> Expression:
    return copysign(_angle(abs(x), sqrt(fma(-x, x, 1))), x)


def acos(x: Expression) -> Expression:
    angle = _angle(sqrt(fma(-x, x, 1)), abs(x))
    return where(x < 0, math.pi - angle, angle)


def hypot(a: Expression, b: Expression) -> Expression:
    square, info = fma(a, a, b * b), limits(a)
    in_range = (square > float(info.tiny / info.eps)) & (square < math.inf)
    return unless(~in_range & ~(equal(a, 0) & equal(b, 0)), sqrt(square), np.hypot, a, b)
