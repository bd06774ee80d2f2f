"""Going through a jaxpr's equations. JAX itself works out those that depend on no parameter, and loops are unrolled.

A value is a symbol or a known array, and may be smaller than its variable's shape so long as it broadcasts to that.
"""

import functools
import linecache
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core, source_info_util

from ...._backend.jax_backend.equations import evaluated, is_key
from ...._record.stand_ins.shaping import holds_symbols, indexed, stacked
from ...._record.symbols import ModelGraph, NotElementwise, NotRecordable, Symbol, TooLong, Value
from ..jaxprs import CUSTOM
from .arrays import ON_ARRAYS, whole
from .entrywise import ENTRYWISE

_MOST_STEPS = 10_000  # of a loop that is unrolled
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", *CUSTOM)


class Untranslatable(Exception):
    """What could not be translated, and the innermost line of the user's that led to it."""

    def __init__(self, what: str, line: str) -> None:
        super().__init__(f"it uses {what}" + f", at `{line}`" * bool(line))
        self.what, self.line = what, line


def translate(graph: ModelGraph, jaxpr: core.Jaxpr, inputs: Sequence[Value]) -> list[Value]:
    """`inputs` are the constants and then the arguments."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), map(_known, inputs), strict=True))

    def read(atom: core.Var | core.Literal) -> Value:
        return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, core.Literal) else values[atom]

    for equation in needed(jaxpr):
        try:
            results = _results(graph, equation, [read(atom) for atom in equation.invars])
        except TooLong:
            raise
        except (NotRecordable, NotElementwise) as error:
            raise Untranslatable(str(error), _line_of(equation)) from None
        except Untranslatable as error:
            raise Untranslatable(error.what, error.line or _line_of(equation)) from None
        for variable, result in zip(equation.outvars, results, strict=True):
            is_test = isinstance(result, Symbol) and variable.aval.dtype == bool
            values[variable] = graph.as_test(result) if is_test else result
    return [read(atom) for atom in jaxpr.outvars]


def _known(value: Value) -> Value:
    """On the host, unless it is a random key."""
    return value if isinstance(value, Symbol) or is_key(value) else np.asarray(value)


def needed(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    wanted, needed = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}, []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            needed.append(equation)
            wanted.update(atom for atom in equation.invars if isinstance(atom, core.Var))
    return needed[::-1]


def _line_of(equation: core.JaxprEqn) -> str:
    place = re.match(r"(.+):(\d+):\d+ \(", source_info_util.summarize(equation.source_info))
    return linecache.getline(place[1], int(place[2])).strip() if place else ""


def _results(graph: ModelGraph, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    name, settings = equation.primitive.name, equation.params
    if name in _CALLS:
        return _called(graph, settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if name in _CONTROL:
        return _CONTROL[name](graph, equation, operands)
    if name == "broadcast_in_dim" and not np.ndim(operands[0]):
        return operands
    if not holds_symbols(operands):
        arrays = [whole(graph, value, atom) for value, atom in zip(operands, equation.invars)]
        return [_known(result) for result in evaluated(equation, arrays)]
    if name in ENTRYWISE:
        return [ENTRYWISE[name](graph, equation, *map(_single_if_uniform, operands))]
    if name not in ON_ARRAYS:
        raise NotRecordable(f"JAX's {name}")
    results = ON_ARRAYS[name](graph, equation, *operands)
    return results if equation.primitive.multiple_results else [results]


def _single_if_uniform(value: Value) -> Value:
    is_uniform = isinstance(value, np.ndarray) and value.size and np.all(value == value.flat[0])
    return value.flat[0] if is_uniform else value


def _called(graph: ModelGraph, inner: Any, operands: Sequence[Value]) -> list[Value]:
    return translate(graph, getattr(inner, "jaxpr", inner), [*getattr(inner, "consts", ()), *operands])


def _cond(graph: ModelGraph, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    (index, *rest), branches = operands, equation.params["branches"]
    if not isinstance(index, Symbol):
        return _called(graph, branches[int(index)], rest)

    def chosen(*cases: Value) -> Value:
        later = list(enumerate(cases))[1:]
        return functools.reduce(
            lambda other, case: graph.apply("where", index >= case[0], case[1], other), later, cases[0]
        )

    return [chosen(*cases) for cases in zip(*(_called(graph, branch, rest) for branch in branches))]


def _while(graph: ModelGraph, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    settings = equation.params
    first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    carry = operands[second:]
    for _ in range(_MOST_STEPS):
        (goes_on,) = _called(graph, settings["cond_jaxpr"], [*operands[:first], *carry])
        if isinstance(goes_on, Symbol) or goes_on.ndim:
            raise NotRecordable("a loop whose length depends on a parameter")
        if not goes_on:
            return carry
        carry = _called(graph, settings["body_jaxpr"], [*operands[first:second], *carry])
    raise NotRecordable(f"a loop of over {_MOST_STEPS:,} steps")


def _scan(graph: ModelGraph, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    """What is scanned over, or stacked, is told by the axis that it has more than in the body."""
    body, length, order = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    if not 0 < length <= _MOST_STEPS:
        raise NotRecordable(f"a loop of {length:,} steps")
    inner = getattr(body, "jaxpr", body)
    carried = sum(own.aval.ndim == step.aval.ndim for own, step in zip(equation.outvars, inner.outvars))
    kept = sum(own.aval.ndim == step.aval.ndim for own, step in zip(equation.invars, inner.invars))
    constants, carry, emitted = operands[: kept - carried], operands[kept - carried : kept], []
    scanned = [whole(graph, value, atom) for value, atom in zip(operands[kept:], equation.invars[kept:])]
    for i in range(length)[:: -1 if order else 1]:
        results = _called(graph, body, [*constants, *carry, *(indexed(graph, array, i) for array in scanned)])
        carry = results[:carried]
        emitted.append([whole(graph, *pair) for pair in zip(results[carried:], inner.outvars[carried:])])
    parts = zip(*emitted[:: -1 if order else 1])
    return [*carry, *(stacked(graph, part) if holds_symbols(part) else np.stack(part) for part in parts)]


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
