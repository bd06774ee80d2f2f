"""Whether a tied parameter's bounds follow from those of the others, by running its tie on ranges."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from ..._record.stand_ins.operators import Operators
from .described import Entry

# astropy's bound on a width is float32's least number, and means no more than that it is positive.
_AS_GOOD_AS_ZERO = 2e-38


class Range(Operators):
    """Whatever it does not understand raises."""

    __slots__ = ("lower", "upper")

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = lower, upper

    def _applied(self, ufunc: np.ufunc, *operands: Any) -> "Range":
        a, *others = map(_as_range, operands)
        if ufunc in (np.negative, np.subtract):
            last = others[0] if others else a
            return self._applied(np.add, Range(-last.upper, -last.lower), a if others else 0.0)
        if ufunc in (np.sqrt, np.exp) and not math.isnan(ufunc(a.lower)):
            return Range(ufunc(a.lower), ufunc(a.upper))
        (b,) = others
        if ufunc is np.add:
            return Range(a.lower + b.lower, a.upper + b.upper)
        if ufunc is np.divide and b.lower >= 0 < b.upper:
            return self._applied(np.multiply, a, Range(1 / b.upper, 1 / b.lower if b.lower else math.inf))
        if ufunc is np.multiply:
            corners = [p * q if p and q else 0.0 for p in (a.lower, a.upper) for q in (b.lower, b.upper)]
            return Range(min(corners), max(corners))
        if ufunc is np.power and a.lower >= 0 and b.lower == b.upper > 0:
            return Range(a.lower**b.lower, a.upper**b.lower)
        raise TypeError(ufunc.__name__)

    def _updated(self, result: "Range") -> "Range":
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "Range":
        return self._applied(ufunc, *inputs)

    def __bool__(self) -> NoReturn:
        raise TypeError

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError


def _as_range(value: Any) -> Range:
    value = getattr(value, "value", value)  # one of astropy's ties has it in a parameter
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return Range(float(value), float(value))
    if not isinstance(value, Range):
        raise TypeError
    return value


def needed_bounds(entries: Mapping[str, Entry], tied: Mapping[str, Callable[..., Any]]) -> dict[str, Entry]:
    """The entries, without those bounds on a tied parameter that it could never pass."""
    found, ranges = dict(entries), dict[str, Range]()

    def range_of(name: str) -> Range:
        if name not in ranges:
            entry = entries.get(name, Entry())
            ranges[name] = Range(entry.lower, entry.upper)  # also for a tie that goes round in a circle
            if name in tied:
                reach = _reach(tied[name], range_of)
                lower = -math.inf if reach.lower >= _rounded(entry.lower) else entry.lower
                upper = math.inf if reach.upper <= _rounded(entry.upper) else entry.upper
                found.update({name: entry._replace(lower=lower, upper=upper)} if name in entries else {})
                ranges[name] = Range(max(entry.lower, reach.lower), min(entry.upper, reach.upper))
        return ranges[name]

    for name, entry in entries.items():
        if name in tied and (entry.lower, entry.upper) != (-math.inf, math.inf):
            range_of(name)
    return found


def _rounded(bound: float) -> float:
    return 0.0 if abs(bound) < _AS_GOOD_AS_ZERO else bound


def _reach(tie: Callable[..., Any], range_of: Callable[[str], Range]) -> Range:
    try:
        with np.errstate(all="ignore"):
            declared = inspect.signature(tie).parameters.values()
            return _as_range(tie(**{p.name: range_of(p.name) for p in declared if p.default is p.empty}))
    except Exception:
        return Range(-math.inf, math.inf)
