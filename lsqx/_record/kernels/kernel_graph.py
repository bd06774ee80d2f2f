"""The graph of a kernel: arithmetic on one problem's scalars, reductions over its rows, and loops."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..graph import PROBLEM, TESTS, Calls, Expression, Graph, Kind, Scope

_COMMUTATIVE = {"add", "multiply", "logical_and", "logical_or", "logical_xor", "equal", "not_equal"}
_FOLDED = TESTS | {"add", "subtract", "multiply", "divide", "negative", "abs", "sqrt", "round"}
_FOLDED |= {"maximum", "minimum"}


class NotTraceable(Exception):
    """A kernel does something that the graph cannot hold. The message says what."""


class Loop(Scope):
    """Steps each problem for as long as its `active` variable holds."""

    def __init__(self, outer: Scope, may_pause: bool = False) -> None:
        super().__init__(outer)
        self.may_pause = may_pause  # it is long, and far longer for some problems than for others
        self.starts: dict[Expression, Expression] = {}  # by variable
        self.updates: dict[Expression, Expression] = {}
        self.active: Expression


class KernelGraph(Graph):
    """It works out what is known already, and changes no rounding, except in `fma` and the order of a sum.

    `functions` may spell an operation out in simpler ones. Every real has the precision `real`. If it `has_blocks`,
    arrays of more than a few entries lie in scratch memory, and are not spelt out.
    """

    def __init__(
        self, real: np.dtype, rows: int, functions: Mapping[str, Callable[..., Expression]], has_blocks: bool = False
    ) -> None:
        super().__init__()
        self.real, self.rows, self.functions, self.has_blocks = real, rows, functions, has_blocks
        self._packed: dict[Hashable, Expression] = {}
        self.longest = rows  # a model's own arrays may be longer than the data
        self.scope: Scope = PROBLEM  # the innermost that is being traced
        self._types: dict[Kind, Any] = {"real": real.type, "int": np.int32, "bool": np.bool_, "bits": np.int64}

    def input(self, key: Hashable, rows: int, kind: Kind, scope: Scope) -> Expression:
        """With no `rows`, it is one value."""
        made = self.record("input", key, kind=kind)
        made.per_row, made.rows, made.scope, self.longest = rows > 0, rows, scope, max(self.longest, rows)
        return made

    def whole_input(self, name: str, entries: int, scope: Scope) -> Expression:
        """A block with all of an input's reals."""
        made = self.record("whole_input", name, kind="real")
        made.entries, made.scope = entries, scope
        return made

    def mixed(self, name: str, rows: int, arrays: Sequence[Expression], *others: Any) -> Expression:
        """An operation that reads its `arrays` at other rows than its own."""
        if name != "recurrence" and is_number(arrays[0], 0):  # such as the imaginary part of a real array
            return arrays[0]
        if not all(array.per_row for array in arrays):
            raise NotTraceable(f"a {name} of an array that is the same throughout")
        made = self.record(name, *arrays, *others, rows, kind="real")
        made.rows, self.longest = rows, max(self.longest, rows)
        return made

    def stacked(self, entries: Sequence[Expression]) -> Expression:
        """An array of these single values."""
        made = self.record("stack", *entries, len(entries), kind="real")
        made.per_row, made.rows, self.longest = True, len(entries), max(self.longest, len(entries))
        return made

    def block(
        self, calls: Sequence[Any], sources: Sequence[Expression], entries: int, kind: Kind = "real"
    ) -> Expression:
        """An array that these calls of routines make from other blocks."""
        made = self.record("block", Calls(calls), *sources, kind=kind)
        made.entries = int(entries)
        return made

    def packed(self, values: Sequence[Expression], places: Sequence[tuple[int, int]], entries: int) -> Expression:
        """A block of values, each with its offset and its rows. A pass stores those that have rows."""
        key = (*values, *places)
        if key not in self._packed:
            scope = max((value.scope for value in values), key=lambda own: own.depth)

            def stored(value: Expression, rows: int) -> Expression:
                made = Expression(self, "store", (value,), value.kind)
                made.per_row, made.rows, made.scope = True, rows, scope
                return made

            sources = [stored(value, rows) if rows else value for value, (_, rows) in zip(values, places)]
            made = Expression(self, "packed", ([offset for offset, _ in places], *sources), values[0].kind)
            made.per_row, made.entries, self._packed[key] = False, int(entries), made
        return self._packed[key]

    def entry(self, block: Expression, offset: int, rows: int = 0, stride: int = 0) -> Expression:
        """One of a block's values, or with `rows` a column of them."""
        if rows and stride:
            made = self.record("column", block, offset, stride, rows, kind=block.kind)
            made.per_row, made.rows = True, rows
            return made
        if block.operation == "packed" and block.entries == len(block.sources):
            return block.sources[offset]
        return self.record("entry", block, offset, kind=block.kind)

    def number(self, value: Any, kind: Kind = "real") -> Expression:
        return self.record("number", self._types[kind](value).item(), kind=kind)

    def apply(self, name: str, *values: Any) -> Expression:
        """Python numbers take the kind of the last expression among the values."""
        given = values[1:] if name == "where" else values
        kind: Kind = next((v.kind for v in reversed(given) if isinstance(v, Expression)), "real")
        operands = [v if isinstance(v, Expression) else self.number(v, kind) for v in values]
        result: Kind = "bool" if name in TESTS else kind
        if name in _FOLDED and all(o.operation == "number" for o in operands):
            return self.number(getattr(np, name)(*(self._types[kind](o.operands[0]) for o in operands)), result)
        if name in _COMMUTATIVE:
            operands.sort(key=lambda o: math.inf if o.operation == "number" else o.serial)
        simpler = _RULES[name](*operands) if name in _RULES else None
        if simpler is None and name in self.functions:
            simpler = self.functions[name](*operands)
        return self.record(name, *operands, kind=result) if simpler is None else simpler

    def convert(self, value: Expression, kind: Kind) -> Expression:
        if value.kind == kind:
            return value
        if value.operation == "number":
            return self.number(value.operands[0], kind)
        if kind == "bool":
            return self.apply("not_equal", value, 0)
        if value.kind == "bool":
            return self.apply("where", value, self.number(1, kind), 0)
        return self.record("convert", value, kind=kind)

    def fold(self, name: str, terms: Sequence[Expression]) -> Expression:
        """The terms, combined from left to right."""
        return functools.reduce(_add_fused if name == "add" else functools.partial(self.apply, name), terms)

    def over_rows(self, name: str, term: Expression, rows: int) -> Expression:
        """The term's values at all the rows, combined."""
        if not term.per_row:
            return term * rows if name == "add" else term
        made = self.record("reduce", name, term, kind=term.kind)
        made.per_row = False
        return made

    def variable(self, loop: Loop, start: Expression) -> Expression:
        if start.per_row:
            raise NotTraceable("a loop that carries a value for each observation")
        made = Expression(self, "variable", (), start.kind)
        made.scope, made.entries, loop.starts[made] = loop, start.entries, start
        return made

    def result(self, loop: Loop, variable: Expression) -> Expression:
        """What the variable holds when its loop has ended."""
        made = Expression(self, "result", (variable,), variable.kind)
        made.scope, made.entries = loop.outer, variable.entries
        return made


def is_number(value: Expression, number: float) -> bool:
    return value.operation == "number" and value.operands[0] == number


def times(a: Expression, b: Expression) -> Expression:
    """A product in which a known zero, such as one below a triangle, cancels even an infinity."""
    return a if is_number(a, 0) else b if is_number(b, 0) else a * b


def over(a: Expression, b: Expression) -> Expression:
    return a if is_number(a, 0) and b.operation != "number" else a / b


def _add_fused(total: Expression, term: Expression) -> Expression:
    is_product = term.operation == "multiply" and term.kind == "real"
    return total.graph.apply("fma", *term.sources, total) if is_product else total + term


def _multiply(a: Expression, b: Expression) -> Expression | None:
    return a if is_number(b, 1) else -a if is_number(b, -1) else None


def _divide(a: Expression, b: Expression) -> Expression | None:
    is_power_of_two = b.operation == "number" and math.frexp(abs(b.operands[0]))[0] == 0.5
    return a * (1 / b.operands[0]) if is_power_of_two and 2**-100 < abs(b.operands[0]) < 2**100 else None


def _fma(a: Expression, b: Expression, c: Expression) -> Expression | None:
    return a * b + c if is_number(c, 0) or is_number(a, 1) or is_number(b, 1) else None


def _where(test: Expression, yes: Expression, no: Expression) -> Expression | None:
    if test.operation == "number" or yes is no:
        return no if is_number(test, False) else yes
    if test.operation == "logical_not":
        return test.graph.apply("where", test.sources[0], no, yes)
    if yes.operation == "where" and yes.sources[0] is test:
        return test.graph.apply("where", test, yes.sources[1], no)
    return (test & yes) | (~test & no) if yes.kind == "bool" else None


def _undone(name: str) -> Callable[[Expression], Expression | None]:
    return lambda a: a.sources[0] if a.operation == name else None


# Each gives a simpler expression of the same value, or None. A commutative operation has any number last.
_RULES: dict[str, Callable[..., Expression | None]] = {
    "add": lambda a, b: a if is_number(b, 0) else None,
    "subtract": lambda a, b: a if is_number(b, 0) else None,
    "multiply": _multiply,
    "divide": _divide,
    "fma": _fma,
    "where": _where,
    "negative": _undone("negative"),
    "logical_not": _undone("logical_not"),
    "logical_and": lambda a, b: a if a is b or is_number(b, True) else b if is_number(b, False) else None,
    "logical_or": lambda a, b: a if a is b or is_number(b, False) else b if is_number(b, True) else None,
    "maximum": lambda a, b: a if a is b or (a.operation == "abs" and is_number(b, 0)) else None,
    "abs": lambda a: a if a.operation == "abs" else None,
}
