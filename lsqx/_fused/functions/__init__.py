"""Mathematical functions for a CPU, spelt out in arithmetic that vectorises.

Each is within a few units in the last place, and gives NumPy's answers at infinities, NaN and subnormals. Rare
functions, and rare arguments of some common ones, go to NumPy's own loops.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._record.graph import Expression
from ..._record.kernels.complex_parts import call_ufunc
from . import error, exponential, hyperbolic, logarithm, trigonometric
from .floats import nextafter

_SPELT_OUT: list[Callable[..., Expression]] = [
    exponential.exp,
    exponential.expm1,
    logarithm.log,
    logarithm.log1p,
    logarithm.log2,
    logarithm.log10,
    logarithm.logaddexp,
    logarithm.pow,
    trigonometric.sin,
    trigonometric.cos,
    trigonometric.tan,
    trigonometric.asin,
    trigonometric.acos,
    trigonometric.atan,
    trigonometric.atan2,
    trigonometric.hypot,
    hyperbolic.sinh,
    hyperbolic.cosh,
    hyperbolic.tanh,
    hyperbolic.asinh,
    hyperbolic.acosh,
    hyperbolic.atanh,
]
_FROM_SCIPY: list[Callable[..., Expression]] = [error.erf, error.erfc, error.ndtr, exponential.expit]


def functions(has_fma: bool) -> dict[str, Callable[..., Expression]]:
    """By name. Their accuracy rests on a fused multiply-add, so a CPU that lacks one leaves them all to NumPy."""
    names = ["remainder", "floor_divide", *(function.__name__ for function in _SPELT_OUT)]
    table: dict[str, Any] = {name: functools.partial(call_ufunc, getattr(np, name), "f") for name in names}
    if has_fma:
        table |= {function.__name__: function for function in _SPELT_OUT}
        table |= {f"scipy.special.{function.__name__}": function for function in _FROM_SCIPY}
    return table | {"nextafter": nextafter}
