"""The graph's operations as expressions in CUDA C."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._record.graph import Expression
from ..._record.kernels.kernel_graph import NotTraceable

_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_INFIX |= {"logical_and": "&", "logical_or": "|", "logical_xor": "^", "equal": "==", "not_equal": "!="}
_INFIX |= {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_SAME_NAME = """abs sqrt floor ceil trunc copysign fma nextafter isnan isinf isfinite maximum minimum floor_divide pow
    exp expm1 log log1p log2 log10 logaddexp sin cos tan asin acos atan atan2 hypot sinh cosh tanh asinh acosh atanh"""
_SPECIAL = {name: name for name in ("erf", "erfc", "erfcx", "erfinv", "erfcinv", "expit", "j0", "j1", "y0", "y1")}
_SPECIAL |= {"ndtr": "normcdf", "ndtri": "normcdfinv", "gamma": "tgamma", "gammaln": "lgamma"}
_SPECIAL |= {"i0": "cyl_bessel_i0", "i1": "cyl_bessel_i1"}
_CALLS = {name: name for name in _SAME_NAME.split()} | {"round": "rint", "remainder": "modulo"}
_CALLS |= {f"scipy.special.{name}": spelt for name, spelt in _SPECIAL.items()}
_FORMS = {name: f"{{}} {sign} {{}}" for name, sign in _INFIX.items()}
_FORMS |= {"where": "{} ? {} : {}", "negative": "-{}", "logical_not": "!{}", "convert": "{}"}
# Those that CuPy's header has. The commonest are spelt out in reals before they come here.
_COMPLEX = {
    getattr(np, name): name
    for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh")
}


def _recorded(name: str, *operands: Expression) -> Expression:
    return operands[0].graph.record(name, *operands, kind="real")


# For the tracer: CUDA has these itself.
FUNCTIONS: dict[str, Callable[..., Expression]] = {
    name: functools.partial(_recorded, name) for name in _CALLS if name.startswith("scipy")
}


def c_type(dtype: np.dtype) -> str:
    """For a complex type, that of its parts."""
    if dtype.kind in "fc":
        return "double" if np.finfo(dtype).bits == 64 else "float"
    if dtype.kind == "b":
        return "bool"
    width = {1: "char", 2: "short", 4: "int", 8: "long long"}[dtype.itemsize]
    return f"{'unsigned' if dtype.kind == 'u' else 'signed'} {width}"


def literal(value: float, kind: str) -> str:
    if kind != "real":
        return f"({kind}){int(value)}"
    if math.isfinite(value):
        return f"(real){float(value)!r}"
    return f"(real)__longlong_as_double({np.float64(value).view(np.int64)}LL)"


def by_name(operation: str, values: Sequence[str]) -> str:
    return _FORMS[operation].format(*values) if operation in _FORMS else f"{_CALLS[operation]}({', '.join(values)})"


def spelt(expression: Expression, values: Sequence[str]) -> str:
    """`values` are those of its sources."""
    operation, operands = expression.operation, expression.operands
    if operation in _FORMS or operation in _CALLS:
        return by_name(operation, values)
    if operation == "narrow" and operands[1] == 32:
        return f"(float){values[0]}"
    if operation == "ufunc":
        return _complex_call(expression, values)
    raise NotTraceable(f"a cast to float{operands[1]}" if operation == "narrow" else operation)


def combined(operation: str, terms: Sequence[str], total: str) -> str:
    """A reduction's total, with one more row's terms."""
    return by_name(operation, [*terms, total])


def _complex_call(expression: Expression, values: Sequence[str]) -> str:
    ufunc, takes, _, part = expression.operands[:4]
    if ufunc not in _COMPLEX or takes != "c":
        raise NotTraceable(f"{'complex ' * ('c' in takes)}{ufunc.__name__}, which CUDA lacks")
    return f"{_COMPLEX[ufunc]}(complex<real>({', '.join(values)})).{('real', 'imag')[part]}()"
