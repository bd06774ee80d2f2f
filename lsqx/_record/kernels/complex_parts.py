"""Complex arithmetic in a kernel's graph, which holds only reals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..graph import Expression
from .kernel_graph import is_number, over, times


@dataclass(frozen=True, eq=False)
class Pair:
    real: Expression
    imag: Expression


def _call(name: str, *operands: Any) -> Expression:
    return operands[0].graph.apply(name, *operands)


def _where(test: Expression, yes: Pair, no: Pair) -> Pair:
    return Pair(_call("where", test, yes.real, no.real), _call("where", test, yes.imag, no.imag))


def _multiply(a: Pair, b: Pair) -> Pair:
    return Pair(times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real))


def _divide(a: Pair, b: Pair) -> Pair:
    """Smith's method, which overflows only where the quotient does."""
    if is_number(b.imag, 0):
        return Pair(over(a.real, b.real), over(a.imag, b.real))
    # Turning both by a right angle makes the divisor's real part the larger.
    upright = abs(b.real) >= abs(b.imag)
    a, b = (_where(upright, z, Pair(z.imag, -z.real)) for z in (a, b))
    ratio = _call("where", _call("equal", b.real, 0), 0, b.imag / b.real)
    scale = 1 / (b.real + b.imag * ratio)
    return Pair((a.real + times(a.imag, ratio)) * scale, (a.imag - times(a.real, ratio)) * scale)


def _abs(z: Pair) -> Expression:
    return _call("hypot", z.real, z.imag)


def _exp(z: Pair) -> Pair:
    size = _call("exp", z.real)
    imag = _call("where", _call("equal", z.imag, 0), z.imag, size * _call("sin", z.imag))
    vanishes = _call("equal", z.real, -math.inf)
    return _where(vanishes, Pair(size, size), Pair(size * _call("cos", z.imag), imag))


def _log(z: Pair) -> Pair:
    return Pair(_call("log", _abs(z)), _call("atan2", z.imag, z.real))


def _sqrt(z: Pair) -> Pair:
    larger = _call("sqrt", 0.5 * _abs(z) + 0.5 * abs(z.real))
    smaller = _call("where", _call("equal", larger, 0), 0, 0.5 * abs(z.imag) / larger)
    root = _where(z.real >= 0, Pair(larger, smaller), Pair(smaller, larger))
    return Pair(root.real, _call("copysign", root.imag, z.imag))


def _pow(base: Pair, exponent: Pair) -> Pair:
    graph: Any = base.real.graph
    zero, one, nan = (graph.number(value) for value in (0, 1, math.nan))
    at_zero = _where(exponent.real > 0, Pair(zero, zero), Pair(nan, nan))
    power = _where(_equal(base, Pair(zero, zero)), at_zero, _exp(_multiply(exponent, _log(base))))
    return _where(_equal(exponent, Pair(zero, zero)), Pair(one, zero), power)


def _equal(a: Pair, b: Pair) -> Expression:
    return _call("equal", a.real, b.real) & _call("equal", a.imag, b.imag)


def _on_each_part(name: str) -> Callable[..., Pair]:
    return lambda *pairs: Pair(_call(name, *(z.real for z in pairs)), _call(name, *(z.imag for z in pairs)))


_OPERATIONS: dict[Any, Callable[..., Any]] = {
    **{name: _on_each_part(name) for name in ("add", "subtract", "negative", "round")},
    "multiply": _multiply,
    "divide": _divide,
    "where": _where,
    "abs": _abs,
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "pow": _pow,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: Pair(z.real, -z.imag),
    "equal": _equal,
    "not_equal": lambda a, b: ~_equal(a, b),
    "isnan": lambda z: _call("isnan", z.real) | _call("isnan", z.imag),
    "isinf": lambda z: _call("isinf", z.real) | _call("isinf", z.imag),
    "isfinite": lambda z: _call("isfinite", z.real) & _call("isfinite", z.imag),
}


def call_ufunc(ufunc: np.ufunc, gives: str, *operands: Expression | Pair) -> Expression | Pair:
    """A function that is left to its own library. `gives` is "f" for a real result, and "c" for a complex one."""
    kinds = "".join("c" if isinstance(o, Pair) else "f" for o in operands)
    parts = [part for o in operands for part in ((o.real, o.imag) if isinstance(o, Pair) else (o,))]
    graph = parts[0].graph
    real, imag = (graph.record("ufunc", ufunc, kinds, gives, part, *parts, kind="real") for part in (0, 1))
    return Pair(real, imag) if gives == "c" else real


def complex_operation(name: str) -> Callable[..., Any] | None:
    """The operation on pairs, if it is one of those that are spelt out in reals."""
    return _OPERATIONS.get(name)
