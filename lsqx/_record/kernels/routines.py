"""The loops that work on blocks, written once for every target.

A block is an array of one problem's in scratch memory. A routine's fields are all that decides its code, so each is
compiled once however often a kernel calls it. Its arrays are numbered, and the first is the one that it writes.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ..graph import Expression, Kind

TILE = 3  # a square of sums and its operands fill 16 registers, and keep two multipliers busy
STRIP = 6  # sums in a row that share one operand
SPARE = STRIP - 1  # entries beyond the end of a row, which a strip may run into
_DEPTH = 32  # terms of a product's sums at a time, which keeps their operands in the first cache

Value = str  # a target's name for it
Strides = tuple[int, ...]


@dataclass(frozen=True)
class Index:
    """A sum of multiples of loop counters, and a constant."""

    terms: tuple[tuple[str, int], ...] = ()
    constant: int = 0

    @staticmethod
    def of(value: "Index | int") -> "Index":
        return value if isinstance(value, Index) else Index((), int(value))

    def __add__(self, other: "Index | int") -> "Index":
        other = Index.of(other)
        return Index(self.terms + other.terms, self.constant + other.constant)

    def __mul__(self, factor: int) -> "Index":
        return Index(tuple((name, own * factor) for name, own in self.terms if factor), self.constant * factor)

    __radd__, __rmul__ = __add__, __mul__


Place = Index | int


class Code(Protocol):
    """What a target offers a routine."""

    def loop(
        self,
        start: Place,
        stop: Place,
        body: Callable[..., Any],
        step: int = 1,
        sums: Sequence[Value] = (),
        kind: Kind = "real",
    ) -> list[Value]:
        """`body(counter, *sums)` gives the next sums, and may never run."""
        ...

    def load(self, array: int, place: Place, kind: Kind = "real") -> Value: ...

    def store(self, array: int, place: Place, value: Value, kind: Kind = "real") -> None: ...

    def apply(self, name: str, *values: Value, kind: Kind = "real") -> Value: ...

    def number(self, value: float, kind: Kind = "real") -> Value: ...

    def place(self, value: Value, count: int) -> Index:
        """A whole number that all the problems share, held below `count` so that no data can lead a write astray."""
        ...

    def evaluate(self, formula: Expression, arguments: dict[Expression, Value]) -> Value: ...


class Routine(Protocol):
    def write(self, code: Code) -> None: ...


class Call(NamedTuple):
    routine: Routine
    places: tuple[tuple[int, int], ...]  # of each array: 0 for the new block or else which source, and an offset


def _nest(code: Code, lengths: Sequence[int], body: Callable[..., Any], *counters: Place) -> None:
    if not lengths:
        body(*counters)
    else:
        code.loop(0, lengths[0], lambda i: _nest(code, lengths[1:], body, *counters, i))


def _at(counters: Sequence[Place], strides: Strides) -> Place:
    return sum((counter * stride for counter, stride in zip(counters, strides)), Index())


def _in_tiles(code: Code, start: Place, length: int, size: int, body: Callable[[Place, int], None]) -> None:
    """`body(first, count)` for whole tiles from `start`, which is a multiple of their size, and then for the rest."""
    whole = length - length % size
    if whole:
        code.loop(start, whole, lambda first: body(first, size), size)
    if length > whole:
        body(whole, length - whole)


@dataclass(frozen=True)
class Map:
    """A formula of its arguments, entry by entry."""

    formula: Expression
    arguments: tuple[Expression, ...]
    lengths: tuple[int, ...]
    strides: tuple[Strides, ...]

    def write(self, code: Code) -> None:
        def entry(*counters: Place) -> None:
            places = [_at(counters, own) for own in self.strides]
            given = {a: code.load(i, places[i], a.kind) for i, a in enumerate(self.arguments, 1)}
            code.store(0, places[0], code.evaluate(self.formula, given), self.formula.kind)

        _nest(code, self.lengths, entry)


@dataclass(frozen=True)
class Copy:
    entries: int
    kind: Kind

    def write(self, code: Code) -> None:
        code.loop(0, self.entries, lambda i: code.store(0, i, code.load(1, i, self.kind), self.kind))


@dataclass(frozen=True)
class Reduce:
    """Along the last of its axes. Several results are formed abreast, since each waits for its own last term."""

    operation: str
    kind: Kind
    lengths: tuple[int, int, int]
    strides: Strides

    def write(self, code: Code) -> None:
        (outer, inner, run), kind = self.lengths, self.kind

        def strip(i: Place, first: Place, count: int) -> None:
            def turn(k: Index, *totals: Value) -> list[Value]:
                terms = (code.load(1, _at((i, first + j, k), self.strides), kind) for j in range(count))
                return [code.apply(self.operation, *pair, kind=kind) for pair in zip(totals, terms)]

            starts = [code.load(1, _at((i, first + j, 0), self.strides), kind) for j in range(count)]
            for j, total in enumerate(code.loop(1, run, turn, sums=starts, kind=kind)):
                code.store(0, i * inner + first + j, total, kind)

        code.loop(0, outer, lambda i: _in_tiles(code, 0, inner, STRIP, lambda first, count: strip(i, first, count)))


@dataclass(frozen=True)
class Product:
    """(i, k) times (k, j), added to zeros in C order. A symmetric one is worked out above its diagonal, and copied."""

    lengths: tuple[int, int, int]
    left: Strides
    right: Strides
    is_symmetric: bool

    def write(self, code: Code) -> None:
        rows, depth, columns = self.lengths
        height = TILE if columns >= TILE else TILE * TILE // columns

        def tile(start: Place, terms: int, i: Place, high: int, j: Place, wide: int) -> None:
            places = [(i + a) * columns + j + b for a in range(high) for b in range(wide)]

            def turn(k: Index, *totals: Value) -> list[Value]:
                left = [code.load(1, _at((i + a, start + k), self.left)) for a in range(high)]
                right = [code.load(2, _at((start + k, j + b), self.right)) for b in range(wide)]
                return [code.apply("fma", *pair, t) for pair, t in zip(itertools.product(left, right), totals)]

            for place, part in zip(places, code.loop(0, terms, turn, sums=[code.number(0)] * len(places))):
                code.store(0, place, code.apply("add", code.load(0, place), part))

        def layer(start: Place, terms: int) -> None:
            def band(i: Place, high: int) -> None:
                first = i if self.is_symmetric else 0
                _in_tiles(code, first, columns, TILE, lambda j, wide: tile(start, terms, i, high, j, wide))

            _in_tiles(code, 0, rows, height, band)

        code.loop(0, rows * columns, lambda place: code.store(0, place, code.number(0)))
        _in_tiles(code, 0, depth, _DEPTH if columns >= TILE else depth, layer)
        if self.is_symmetric:
            code.loop(
                0, rows, lambda i: code.loop(0, i, lambda j: code.store(0, i * rows + j, code.load(0, j * rows + i)))
            )


def _zeros(code: Code, start: Place, stop: Place) -> None:
    code.loop(start, stop, lambda place: code.store(0, place, code.number(0)))


@dataclass(frozen=True)
class SparseGram:
    """The inner products of n columns, from each row's few entries. Every pair is added on one side of the diagonal,
    whichever its places give, and the two sides are then added up."""

    rows: int
    width: int
    n: int
    entries: Strides
    places: Strides

    def write(self, code: Code) -> None:
        n, slots = self.n, range(self.width)

        def row(i: Index) -> None:
            values = [code.load(1, _at((i, slot), self.entries)) for slot in slots]
            columns = [code.place(code.load(2, _at((i, slot), self.places)), n) for slot in slots]
            for a, b in itertools.combinations_with_replacement(slots, 2):
                at = columns[a] * n + columns[b]
                first = code.apply("multiply", values[a], code.number(0.5)) if a == b else values[a]
                code.store(0, at, code.apply("fma", first, values[b], code.load(0, at)))

        def mirror(i: Index, j: Index) -> None:
            total = code.apply("add", code.load(0, i * n + j), code.load(0, j * n + i))
            code.store(0, i * n + j, total)
            code.store(0, j * n + i, total)

        _zeros(code, 0, n * n)
        code.loop(0, self.rows, row)
        code.loop(0, n, lambda i: code.loop(0, i + 1, lambda j: mirror(i, j)))


def _less(code: Code, total: Value, a: Value, b: Value) -> Value:
    return code.apply("fma", code.apply("negative", a), b, total)


@dataclass(frozen=True)
class Cholesky:
    """R from RᵀR, in place. Each row has `SPARE` more entries."""

    n: int

    def write(self, code: Code) -> None:
        n, width = self.n, self.n + SPARE

        def strip(j: Index, first: Index) -> None:
            def turn(k: Index, *totals: Value) -> list[Value]:
                above = code.load(0, k * width + j)
                return [_less(code, t, above, code.load(0, k * width + first + c)) for c, t in enumerate(totals)]

            starts = [code.load(0, j * width + first + c) for c in range(STRIP)]
            for c, total in enumerate(code.loop(0, j, turn, sums=starts)):
                code.store(0, j * width + first + c, total)

        def row(j: Index) -> None:
            _zeros(code, j * width, j * width + j)
            _zeros(code, j * width + n, j * width + width)
            code.loop(j, n, lambda first: strip(j, first), STRIP)
            scale = code.apply("divide", code.number(1), code.apply("sqrt", code.load(0, j * width + j)))
            code.loop(
                j * width + j,
                j * width + n,
                lambda at: code.store(0, at, code.apply("multiply", code.load(0, at), scale)),
            )

        code.loop(0, n, row)


@dataclass(frozen=True)
class Substitute:
    """Solves with a lower triangle, in place. With negative strides it is an upper one."""

    n: int
    columns: int
    strides: Strides  # of the right-hand sides
    triangle: Strides

    def write(self, code: Code) -> None:
        def strip(first: Place, count: int) -> None:
            def places(j: Place) -> list[Place]:
                return [_at((j, first + c), self.strides) for c in range(count)]

            def row(j: Index) -> None:
                def turn(k: Index, *totals: Value) -> list[Value]:
                    weight = code.load(1, _at((j, k), self.triangle))
                    return [_less(code, t, weight, code.load(0, place)) for t, place in zip(totals, places(k))]

                totals = code.loop(0, j, turn, sums=[code.load(0, place) for place in places(j)])
                pivot = code.load(1, _at((j, j), self.triangle))
                for place, total in zip(places(j), totals):
                    code.store(0, place, code.apply("divide", total, pivot))

            code.loop(0, self.n, row)

        _in_tiles(code, 0, self.columns, STRIP, strip)


@dataclass(frozen=True)
class GramSchmidt:
    """The modified process, in place on columns that lie one after another. `SPARE` more of them follow, and then
    R, whose rows have as many more entries. A column of zeros stays so."""

    rows: int
    n: int

    @property
    def triangle(self) -> int:
        return (self.n + SPARE) * self.rows

    def write(self, code: Code) -> None:
        m, n, width = self.rows, self.n, self.n + SPARE

        def over_rows(turn: Callable[..., Any], count: int = 0) -> list[Value]:
            return code.loop(0, m, turn, sums=[code.number(0)] * count)

        def nonzero(value: Value) -> Value:
            return code.apply("where", code.apply("greater", value, code.number(0)), value, code.number(1))

        def normalise(j: Index) -> None:
            def square(i: Index, total: Value) -> list[Value]:
                ratio = code.apply("divide", code.load(0, j * m + i), top)
                return [code.apply("fma", ratio, ratio, total)]

            (top,) = over_rows(lambda i, t: [code.apply("maximum", t, code.apply("abs", code.load(0, j * m + i)))], 1)
            top = nonzero(top)
            length = code.apply("multiply", top, code.apply("sqrt", *over_rows(square, 1)))
            code.store(0, self.triangle + j * width + j, length)
            divisor = nonzero(length)
            over_rows(lambda i: code.store(0, j * m + i, code.apply("divide", code.load(0, j * m + i), divisor)))

        def project(j: Index, first: Index) -> None:
            def gather(i: Index, *totals: Value) -> list[Value]:
                own = code.load(0, j * m + i)
                return [code.apply("fma", own, code.load(0, (first + c) * m + i), t) for c, t in enumerate(totals)]

            def remove(i: Index) -> None:
                own = code.load(0, j * m + i)
                for c, part in enumerate(parts):
                    code.store(0, (first + c) * m + i, _less(code, code.load(0, (first + c) * m + i), own, part))

            parts = over_rows(gather, STRIP)
            over_rows(remove)
            for c, part in enumerate(parts):
                code.store(0, self.triangle + j * width + first + c, part)

        def column(j: Index) -> None:
            normalise(j)
            code.loop(j + 1, n, lambda first: project(j, first), STRIP)

        _zeros(code, n * m, self.triangle + n * width)
        code.loop(0, n, column)
