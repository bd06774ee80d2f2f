"""The names of a model's parameters, and how to pass them."""

import functools
import inspect
import numbers
import types
from collections.abc import Sequence
from typing import NamedTuple

from .._backend import Array
from .._inputs.calls import Model
from .._inputs.limits import check_unknown_count

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_RESTATING = {"__wrapped__", "__signature__", "__text_signature__", "_partialmethod", "__partialmethod__"}


class Signature(NamedTuple):
    """What follows `x`."""

    positional: tuple[str, ...]
    by_keyword: tuple[str, ...]  # keyword-only
    required: frozenset[str]
    takes_more: bool  # *params
    takes_any_name: bool  # **params
    defaults: tuple[tuple[str, complex], ...] = ()  # the numbers among those of the positional parameters

    @staticmethod
    def of(model: Model) -> "Signature":
        if not callable(model):
            raise TypeError(f"model must be a function model(x, a, b, ...) or a basis, not {type(model).__name__}")
        if isinstance(flat := getattr(model, "flat_signature", None), Signature):
            return flat
        function = model
        while _only_wraps(function):
            function = function.__wrapped__  # type: ignore[attr-defined]
        is_bare = type(function) is types.FunctionType and not (function.__defaults__ or function.__kwdefaults__)
        if is_bare and not vars(function).keys() & _RESTATING:
            return _of_code(function.__code__)
        return Signature._inspected(model)

    @staticmethod
    def of_names(names: tuple[str, ...]) -> "Signature":
        return Signature(names, (), frozenset(names), False, False)

    @staticmethod
    def _inspected(model: Model) -> "Signature":
        try:
            declared = list(inspect.signature(model).parameters.values())
        except (TypeError, ValueError):
            return Signature((), (), frozenset(), True, False)
        kinds = {p.kind for p in declared}
        positional = [p for p in declared if p.kind in _POSITIONAL][1:]
        by_keyword = [p for p in declared if p.kind == p.KEYWORD_ONLY]
        return Signature(
            tuple(p.name for p in positional),
            tuple(p.name for p in by_keyword),
            frozenset(p.name for p in positional + by_keyword if p.default is p.empty),
            inspect.Parameter.VAR_POSITIONAL in kinds,
            inspect.Parameter.VAR_KEYWORD in kinds,
            tuple((p.name, p.default) for p in positional if _is_number(p.default)),
        )

    @property
    def _in_order(self) -> tuple[str, ...]:
        return self.positional + tuple(name for name in self.by_keyword if name in self.required)

    def accepts(self, count: int) -> bool:
        names = self._in_order
        return count > 0 and (self.takes_more or (count <= len(names) and self.required <= set(names[:count])))

    def names_for_count(self, count: int) -> tuple[str, ...]:
        check_unknown_count(count)
        if not self.accepts(count):
            raise ValueError(
                f"p0 has {count} parameters, but the model takes {len(self._in_order)} after x: "
                f"({', '.join(self._in_order)})"
            )
        if self.takes_more and count > len(self.positional):
            return self.positional + tuple(f"p{i}" for i in range(len(self.positional), count))
        return self._in_order[:count]

    def names_for_keys(self, keys: Sequence[str]) -> tuple[str, ...]:
        check_unknown_count(len(keys))
        declared = self.positional + self.by_keyword
        unknown = tuple(key for key in keys if key not in declared)
        if unknown and not (self.takes_more or self.takes_any_name):
            raise ValueError(f"p0 names {unknown[0]!r}, but the model's parameters are {', '.join(declared)}")
        lacking = [name for name in declared if name in self.required and name not in keys]
        if lacking or not keys:
            raise ValueError(f"p0 lacks a start for {', '.join(map(repr, lacking)) or 'any parameter'}")
        return self.in_order(keys)

    def in_order(self, keys: Sequence[str]) -> tuple[str, ...]:
        first, last = (tuple(name for name in group if name in keys) for group in (self.positional, self.by_keyword))
        return first + tuple(key for key in keys if key not in first + last) + last

    def bind(self, function: Model, names: tuple[str, ...]) -> Model:
        """`function`, taking these parameters by position."""
        if names == self.positional:
            return function
        leading = next((i for i, (a, b) in enumerate(zip(names, self.positional)) if a != b), len(self.positional))
        if self.takes_more and leading >= len(self.positional):
            leading = sum(name not in self.by_keyword for name in names)
        return function if leading >= len(names) else functools.partial(_call, function, names[leading:])


def _only_wraps(model: Model) -> bool:
    return type(model).__module__.startswith("lsqx") and "__wrapped__" in getattr(model, "__dict__", ())


@functools.lru_cache(maxsize=256)
def _of_code(code: types.CodeType) -> Signature:
    """A call asks several times, and `inspect` takes as long as a small kernel."""
    return Signature._inspected(types.FunctionType(code, {}, closure=tuple(types.CellType() for _ in code.co_freevars)))


def _is_number(value: object) -> bool:
    is_array = getattr(value, "ndim", None) == 0 and getattr(value.dtype, "kind", "") in "iufc"  # type: ignore[attr-defined]
    return is_array or (isinstance(value, numbers.Number) and not isinstance(value, bool))


def _call(function: Model, keywords: tuple[str, ...], *arguments: Array) -> Array:
    split = len(arguments) - len(keywords)
    return function(*arguments[:split], **dict(zip(keywords, arguments[split:])))
