"""JAX's primitives that work entry by entry, as operations of the record. Whole numbers are held as reals."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.special
from jax import lax
from jax.extend import core

from ...._record.stand_ins import functions
from ...._record.symbols import ModelGraph, Symbol, Value

Rule = Callable[..., Value]  # it takes the graph, the equation and the operands
_SAME_NAME = """exp exp2 expm1 log log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh sqrt cbrt
    square pow abs sign floor ceil real imag conj add"""
_RENAMED = """add_any:add sub:subtract mul:multiply neg:negative max:maximum min:minimum is_finite:isfinite eq:equal
    ne:not_equal lt:less le:less_equal gt:greater ge:greater_equal and:bitwise_and or:bitwise_or xor:bitwise_xor
    not:bitwise_invert"""
_SPECIAL = """erf:erf erfc:erfc erf_inv:erfinv lgamma:gammaln digamma:psi bessel_i0e:i0e bessel_i1e:i1e igamma:gammainc
    igammac:gammaincc regularized_incomplete_beta:betainc logistic:expit"""
_NARROWEST_INTEGER = 4  # bytes; a shorter one may well wrap around


def _standard(name: str) -> Rule:
    def rule(graph: ModelGraph, equation: core.JaxprEqn, *operands: Value) -> Value:
        numbers = [operand if name.startswith("bitwise") else _as_number(graph, operand) for operand in operands]
        return functions.elementwise(graph, name, *numbers)

    return rule


def _as_number(graph: ModelGraph, value: Value) -> Value:
    return graph.as_number(value) if isinstance(value, Symbol) else value * 1.0


def _special(name: str) -> Rule:
    return lambda graph, _, *operands: functions.special(graph, getattr(scipy.special, name), list(operands), {})


def _is_whole(atom: core.Var) -> bool:
    return bool(atom.aval.dtype.kind in "iu")


def _divide(graph: ModelGraph, equation: core.JaxprEqn, a: Value, b: Value) -> Symbol:
    quotient = functions.elementwise(graph, "divide", a, b)
    return graph.apply("trunc", quotient) if _is_whole(equation.outvars[0]) else quotient


def _converted(graph: ModelGraph, equation: core.JaxprEqn, x: Symbol) -> Symbol:
    (source,), dtype = equation.invars, np.dtype(equation.outvars[0].aval.dtype)
    x = graph.apply("real", x) if x.is_complex and dtype.kind in "fiu" else x
    if dtype.kind in "iu" and dtype.itemsize >= _NARROWEST_INTEGER:
        return graph.number(x) if _is_whole(source) else graph.apply("trunc", graph.number(x))
    return graph.cast(x, dtype)


def _rounded(graph: ModelGraph, equation: core.JaxprEqn, x: Symbol) -> Symbol:
    if equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return graph.apply("round", x)
    whole = graph.apply("trunc", x)
    return whole + graph.apply("sign", x) * graph.number(abs(x - whole) >= 0.5)


def _selected(graph: ModelGraph, _: core.JaxprEqn, which: Value, *cases: Value) -> Value:
    if not isinstance(which, Symbol) and not np.ndim(which):
        return cases[int(which)]
    tests = [which] if len(cases) == 2 else [graph.number(which) >= i for i in range(1, len(cases))]
    return functools.reduce(lambda other, pair: graph.apply("where", *pair, other), zip(tests, cases[1:]), cases[0])


def _remainder(graph: ModelGraph, _: core.JaxprEqn, a: Value, b: Value) -> Symbol:
    """With the sign of the dividend."""
    a, b = graph.number(a), graph.number(b)
    return graph.apply("sign", a) * (abs(a) % abs(b))


def _in_total_order(name: str) -> Rule:
    """As sorting has it, with NaN last."""

    def rule(graph: ModelGraph, _: core.JaxprEqn, a: Value, b: Value) -> Symbol:
        a, b = graph.number(a), graph.number(b)
        is_last = graph.apply("isnan", b)
        return graph.apply(name, a, b) | (is_last & ~graph.apply("isnan", a) if name == "less" else is_last)

    return rule


def _pairs(text: str) -> dict[str, str]:
    return dict(pair.split(":") for pair in text.split())


ENTRYWISE: dict[str, Rule] = {
    **{name: _standard(name) for name in _SAME_NAME.split()},
    **{name: _standard(own) for name, own in _pairs(_RENAMED).items()},
    **{name: _special(own) for name, own in _pairs(_SPECIAL).items()},
    **dict.fromkeys(("copy", "stop_gradient", "name"), lambda graph, _, x: x),
    "div": _divide,
    "rem": _remainder,
    "rsqrt": lambda graph, _, x: 1.0 / graph.apply("sqrt", x),
    "integer_pow": lambda graph, equation, x: x ** float(equation.params["y"]),
    "clamp": lambda graph, _, low, x, high: graph.apply("clip", x, low, high),
    "complex": lambda graph, _, real, imaginary: graph.number(real) + 1j * graph.number(imaginary),
    "convert_element_type": _converted,
    "round": _rounded,
    "select_n": _selected,
    "lt_to": _in_total_order("less"),
    "le_to": _in_total_order("less_equal"),
}
