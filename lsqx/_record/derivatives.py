"""Forward derivatives of a record.

A derivative is kept as a factor for each problem times a field over the observations. Most of the chain rule then
falls on the factor, which is small, and parameters that enter alike share their fields.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend.special import library_name, sibling
from .graph import Expression, in_order
from .operations import GUARD, MIXING, STANDARD, STEPS, described
from .special_slopes import SLOPES, faddeeva_slopes, slope_of_abs, voigt_slopes
from .symbols import Symbol

_TIE_ULPS = 8  # XLA may work an array out twice, and round it differently
_LEAST_CHANGE = 1e-3  # of the ideal one, over a difference's step, which leaves the slope 8 digits in float64


class Term(NamedTuple):
    factor: Any  # a number, or a symbol that is not per row
    field: Any  # a symbol that is per row, or 1.0

    def times(self, *multipliers: Any) -> "Term":
        factor, field = self
        for multiplier in multipliers:
            if getattr(multiplier, "per_row", False):
                field = _product(field, multiplier)
            else:
                factor = _product(factor, multiplier)
        return Term(factor, field)

    def whole(self) -> Any:
        return _product(self.factor, self.field)

    def with_real_factor(self) -> "Term":
        is_complex = isinstance(self.factor, complex) or getattr(self.factor, "is_complex", False)
        return Term(1.0, self.whole()) if is_complex else self


_ONE = Term(1.0, 1.0)


def _is(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def _product(a: Any, b: Any) -> Any:
    return b if _is(a, 1.0) else a if _is(b, 1.0) else a * b


def added(a: Term, b: Term) -> Term:
    if a.field is b.field or (_is(a.field, 1.0) and _is(b.field, 1.0)):
        return Term(a.factor + b.factor, a.field)
    return _ONE.times(_guarded(a.whole()) + _guarded(b.whole()))


def _guarded(slope: Any) -> Any:
    """Where a model overflows on the way to a finite value, its slope is 0 · inf. The solver takes that as zero, and
    so must any sum that the slope enters first, or the other terms would be lost with it."""
    is_safe = not isinstance(slope, Symbol) or slope.operation in ("input", "number", GUARD)
    return slope if is_safe else slope.graph.record(GUARD, slope)


def _nonzero(value: Any) -> Any:
    """A safe divisor where the numerator vanishes with it, as that of (x/τ)**β does at x = 0."""
    return value + (value == 0)


def _log_or_zero(call: Callable[..., Any], value: Any) -> Any:
    """As a selection, so that the logarithm is the one that the power itself takes."""
    return call("where", value == 0, 0.0, call("log", value))


def _power_slopes(call: Callable[..., Any], out: Symbol, base: Any, exponent: Any) -> list[Any]:
    def by_base() -> list[Any]:
        if isinstance(exponent, float) and exponent >= 1:
            return [exponent, base ** (exponent - 1)]
        return [exponent, out / _nonzero(base)]

    return [by_base, lambda: [out, _log_or_zero(call, base)]]


# For each operand, a function that gives the factors of the partial derivative: f(call, result, *operands).
_SLOPES: dict[str, Callable[..., list[Callable[[], list[Any]] | None]]] = {
    "add": lambda f, y, a, b: [list, list],
    "subtract": lambda f, y, a, b: [list, lambda: [-1.0]],
    "multiply": lambda f, y, a, b: [lambda: [b], lambda: [a]],
    "divide": lambda f, y, a, b: [lambda: [1 / b], lambda: [-1.0, y, 1 / b]],
    "pow": _power_slopes,
    "atan2": lambda f, y, a, b: [lambda: [b / (a * a + b * b)], lambda: [-1.0, a / (a * a + b * b)]],
    "hypot": lambda f, y, a, b: [lambda: [a / _nonzero(y)], lambda: [b / _nonzero(y)]],
    "logaddexp": lambda f, y, a, b: [lambda: [f("exp", a - y)], lambda: [f("exp", b - y)]],
    "remainder": lambda f, y, a, b: [list, lambda: [-1.0, a // b]],
    "fmod": lambda f, y, a, b: [list, lambda: [f("round", (y - a) / b)]],
    "xlogy": lambda f, y, a, b: [lambda: [f("log", b)], lambda: [a / b]],
    "xlog1py": lambda f, y, a, b: [lambda: [f("log1p", b)], lambda: [a / (1 + b)]],
    "nextafter": lambda f, y, a, b: [list, None],
    "logaddexp2": lambda f, y, a, b: [lambda: [f("exp2", a - y)], lambda: [f("exp2", b - y)]],
    # These stand for their first operand, and bring better derivatives than its own.
    "voigt": voigt_slopes,
    "faddeeva": faddeeva_slopes,
    GUARD: lambda f, y, a: [list],
    "narrow": lambda f, y, a, dtype: [list],
}
_UNARY: dict[str, Callable[..., list[Any]]] = {
    "negative": lambda f, y, x: [-1.0],
    "sqrt": lambda f, y, x: [0.5, y / _nonzero(x)],
    "exp": lambda f, y, x: [y],
    "expm1": lambda f, y, x: [f("exp", x)],
    "log": lambda f, y, x: [1 / x],
    "log1p": lambda f, y, x: [1 / (1 + x)],
    "log2": lambda f, y, x: [1 / math.log(2), 1 / x],
    "log10": lambda f, y, x: [1 / math.log(10), 1 / x],
    "sin": lambda f, y, x: [f("cos", x)],
    "cos": lambda f, y, x: [-1.0, f("sin", x)],
    "tan": lambda f, y, x: [1 + y * y],
    "asin": lambda f, y, x: [1 / f("sqrt", 1 - x * x)],
    "acos": lambda f, y, x: [-1.0, 1 / f("sqrt", 1 - x * x)],
    "atan": lambda f, y, x: [1 / (1 + x * x)],
    "sinh": lambda f, y, x: [f("cosh", x)],
    "cosh": lambda f, y, x: [f("sinh", x)],
    "tanh": lambda f, y, x: [1 - y * y],
    "asinh": lambda f, y, x: [1 / f("cosh", y)],
    "acosh": lambda f, y, x: [1 / f("sinh", y)],
    "atanh": lambda f, y, x: [1 / (1 - x * x)],
}


Slopes = dict[Hashable, Term]  # by which unknown each is
Regroup = Callable[[Symbol, list[Slopes]], Slopes | None]


def differentiate(
    output: Symbol,
    parameters: Sequence[Symbol | None],
    eps: float,
    regroup: Regroup | None = None,
    changes: Sequence[Symbol] | None = None,
) -> tuple[Slopes, bool]:
    """The derivatives by the position of each real parameter (None for one that is not wanted), and whether all are
    exact. `regroup` may give a symbol's own, from its operands', where that moves entries about.

    Each is for a change of 1, or else for these `changes`. Those are multiplied in before any division, so that no
    divisor's square is formed, which may leave float32's range."""
    seeds = [_ONE] * len(parameters) if changes is None else [_ONE.times(change) for change in changes]
    known: dict[int, Slopes] = {id(symbol): {i: seeds[i]} for i, symbol in enumerate(parameters) if symbol is not None}
    symbols: list[Any] = in_order([output])
    exact = True
    for symbol in symbols:
        each = [known.get(id(operand), {}) if isinstance(operand, Symbol) else {} for operand in symbol.operands]
        if not any(each) or symbol.operation in STEPS:
            continue
        found = regroup(symbol, each) if regroup and symbol.operation in MIXING else None
        if found is None:
            keys = dict.fromkeys(key for own in each for key in own)
            rule = _of_quotient if changes is not None and symbol.operation == "divide" else chain_rule
            terms = {key: rule(symbol, [own.get(key) for own in each], eps) for key in keys}
            found = {key: term for key, term in terms.items() if term is not None}
        known[id(symbol)], exact = found, exact and _is_exact(symbol, each)
    return known.get(id(output), {}), exact


def _name_of(symbol: Expression) -> str:
    """Empty for a user's ufunc, whose name says nothing of what it does."""
    if isinstance(symbol.operation, str):
        return symbol.operation
    return library_name(symbol.operation) or ""


def _is_exact(symbol: Expression, terms: list[Any]) -> bool:
    name = _name_of(symbol)
    return isinstance(symbol.operation, str) or name in _SLOPES or (name in SLOPES and not any(terms[:-1]))


def chain_rule(symbol: Any, terms: list[Any], eps: float) -> Term | None:
    call, operands = symbol.graph.apply, symbol.operands
    name = _name_of(symbol)
    if name in MIXING:
        return _mixed(symbol, terms)
    if name in ("where", "maximum", "minimum"):
        compare = "greater_equal" if name == "maximum" else "less_equal"
        condition = operands[0] if name == "where" else call(compare, *operands)
        # A selection, not a product: the branch not taken may be NaN.
        return _ONE.times(call("where", condition, *(0.0 if t is None else t.whole() for t in terms[-2:])))
    if name in ("real", "imag", "conj"):
        return _ONE.times(call(name, terms[0].whole()))
    if name == "abs":
        if not operands[0].is_complex:
            return terms[0].times(slope_of_abs(call, operands[0]))
        return _ONE.times(call("real", call("conj", operands[0]) * terms[0].whole()) / _nonzero(symbol))
    if name in _UNARY:
        return terms[0].times(*_UNARY[name](call, symbol, operands[0]))
    slopes = _SLOPES[name](call, symbol, *operands) if name in _SLOPES else _special_slopes(symbol, eps)
    return _total([term.times(*slope()) for term, slope in zip(terms, slopes) if term and slope is not None])


def _of_quotient(symbol: Any, terms: list[Any], _: float) -> Term | None:
    parts = [term.whole() * by for term, by in zip(terms, (1.0, -symbol)) if term]
    return _ONE.times(sum(parts[1:], parts[0]) * (1 / symbol.operands[1]))


def _total(parts: list[Term]) -> Term | None:
    while len(parts) > 1:
        parts.append(added(parts.pop(), parts.pop()))
    return parts[0] if parts else None


def _mixed(symbol: Any, terms: list[Any]) -> Term | None:
    """These are linear in each array, so a term's factor passes through them."""
    graph, name, operands, parts = symbol.graph, symbol.operation, symbol.operands, []
    if name == "stack":
        return _ONE.times(stacked(graph, [0.0 if term is None else term.whole() for term in terms]))
    operation = described(name)
    for i in (i for i in ((0, 1) if name == "recurrence" else operation.linear_in) if terms[i] is not None):
        field = graph.broadcast(terms[i].field if operation.is_exact else _guarded(terms[i].field), operands[i].shape)
        if name in ("reduce", "fold") and operands[1] != "sum":
            made = _at_extremes(symbol, field)
        elif name == "recurrence":
            earlier = np.arange(symbol.size) - 1.0
            before = graph.apply("where", earlier < 0, 0.0, graph.lookup(symbol, earlier))
            made = graph.recurrence(operands[0], field if i else _guarded(field * before))
        else:
            made = graph.record(name, *operands[:i], field, *operands[i + 1 :])
        parts.append(Term(terms[i].factor, 1.0).times(made))
    return _total(parts)


def stacked(graph: Any, entries: list[Any]) -> Symbol:
    is_known = not any(isinstance(entry, Symbol) for entry in entries)
    # A factor may have kept an axis of length 1.
    return (
        graph.symbol(np.array(entries))
        if is_known
        else graph.stack([graph.reshape(graph.symbol(e), ()) for e in entries])
    )


def _at_extremes(symbol: Any, field: Symbol) -> Symbol:
    """An extremum has the slope of the entry that it picks, or the mean of those that tie."""
    graph, (array, _, along) = symbol.graph, symbol.operands
    if symbol.operation == "fold":
        extreme = graph.lookup(symbol, np.arange(array.size) // along)
    else:
        extreme = graph.reshape(symbol, (*array.shape[:along], 1, *array.shape[along + 1 :]))
    is_chosen = abs(array - extreme) <= _TIE_ULPS * graph.eps * abs(extreme)
    total, count = (
        graph.record(symbol.operation, graph.number(value), "sum", along)
        for value in (graph.apply("where", is_chosen, field, 0.0), is_chosen)
    )
    return total / count


def _special_slopes(symbol: Any, eps: float) -> list[Callable[[], list[Any]]]:
    graph, name, (*first, last) = symbol.graph, _name_of(symbol), symbol.operands

    def call(other: str, *values: Any) -> Any:
        return (
            graph.apply(other, *values)
            if other in STANDARD
            else graph.call(sibling(symbol.operation, other), *map(graph.symbol, values))
        )

    slopes = [partial(_difference, symbol, i, eps) for i in range(len(symbol.operands))]
    return [*slopes[:-1], partial(SLOPES[name], call, symbol, last, *first)] if name in SLOPES else [*slopes]


def _difference(symbol: Expression, position: int, eps: float) -> list[Any]:
    """The step is a share of the argument, which may be in any unit. Where that hardly changes the function, as at
    zero, it is lengthened, though no further than suits an argument that has no unit."""
    graph, operands, ideal = symbol.graph, symbol.operands, eps ** (1 / 3)
    call, size = graph.apply, abs(operands[position])

    def change_over(step: Any) -> Any:
        before, after = operands[:position], operands[position + 1 :]
        ahead, behind = (
            graph.record(symbol.operation, *before, operands[position] + by, *after) for by in (step, -step)
        )
        return ahead - behind

    longest = ideal * call("clip", size, 1e-3, 1 + 1e-3 * size)
    first = call("minimum", ideal * size, longest)
    shortfall = _LEAST_CHANGE * ideal * abs(symbol) / abs(change_over(first))
    step = call("fmin", first * call("maximum", shortfall, 1.0), longest)
    return [change_over(step), 0.5 / step]
