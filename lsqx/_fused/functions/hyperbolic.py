"""Hyperbolic functions and their inverses, by way of expm1 and log1p, which keep small arguments' digits."""

import math

import numpy as np

from ..._record.graph import Expression
from .exponential import expm1, overflow_limit
from .floats import at_most, copysign, fma, limits, sqrt, unless
from .logarithm import log1p


def _exp_overflows(x: Expression) -> Expression:
    return abs(x) > overflow_limit(x) - 1


def _square_overflows(x: Expression) -> Expression:
    return abs(x) > math.sqrt(limits(x).max) / 2


def sinh(x: Expression) -> Expression:
    excess = expm1(abs(x))
    return unless(_exp_overflows(x), copysign(0.5 * (excess + excess / (excess + 1)), x), np.sinh, x)


def cosh(x: Expression) -> Expression:
    growing = expm1(abs(x)) + 1
    return unless(_exp_overflows(x), fma(0.5, growing, 0.5 / growing), np.cosh, x)


def tanh(x: Expression) -> Expression:
    excess = expm1(2 * at_most(abs(x), -math.log(limits(x).eps)))  # where tanh has long been 1
    return copysign(excess / (excess + 2), x)


def asinh(x: Expression) -> Expression:
    value = log1p(abs(x) + x * x / (1 + sqrt(fma(x, x, 1))))
    return unless(_square_overflows(x), copysign(value, x), np.asinh, x)


def acosh(x: Expression) -> Expression:
    excess = x - 1
    return unless(_square_overflows(x) | (x < 1), log1p(excess + sqrt(fma(excess, excess, 2 * excess))), np.acosh, x)


def atanh(x: Expression) -> Expression:
    return copysign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)
