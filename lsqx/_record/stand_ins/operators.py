"""Python's operators and conversions, each by way of NumPy's ufunc."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

_BINARY = """add:add sub:subtract mul:multiply truediv:divide floordiv:floor_divide mod:remainder pow:power
    matmul:matmul and:bitwise_and or:bitwise_or xor:bitwise_xor"""
_OTHER = """lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal neg:negative pos:positive
    abs:absolute invert:invert"""


class Operators:
    __slots__ = ()

    def _applied(self, ufunc: np.ufunc, *operands: Any) -> Any:
        raise NotImplementedError

    def _updated(self, result: Any) -> Any:
        """What the name on the left of `+=` then holds."""
        raise NotImplementedError

    def _as_python(self, convert: Callable[[Any], Any], what: str) -> Any:
        raise NotImplementedError


def _operator(ufunc: np.ufunc, order: int = 1) -> Callable[..., Any]:
    return lambda self, *other: self._applied(ufunc, *(self, *other)[::order])


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda self, other: self._updated(self._applied(ufunc, self, other))


def _conversion(convert: Callable[[Any], Any], what: str) -> Callable[..., Any]:
    return lambda self: self._as_python(convert, f"a parameter as a Python {what}")


for _name, _ufunc in (pair.split(":") for pair in f"{_BINARY} {_OTHER}".split()):
    setattr(Operators, f"__{_name}__", _operator(getattr(np, _ufunc)))
for _name, _ufunc in (pair.split(":") for pair in _BINARY.split()):
    setattr(Operators, f"__r{_name}__", _operator(getattr(np, _ufunc), -1))
    setattr(Operators, f"__i{_name}__", _in_place(getattr(np, _ufunc)))
for _convert in (float, int, complex, operator.index):
    _what = "index" if _convert is operator.index else "number"
    setattr(Operators, f"__{_convert.__name__}__", _conversion(_convert, _what))
