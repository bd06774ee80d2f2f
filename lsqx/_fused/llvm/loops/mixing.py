"""The operations that make each row of an array from many rows of others."""

from collections.abc import Callable

from ...._backend import Band
from ...._record.graph import Expression
from ...schedule import NEUTRAL
from ..builder import Address
from ..memory import Memory
from ..scratch import Scratch

_ABREAST = 4  # sums that are formed together, since each must wait for its own last term


class Mixer:
    def __init__(self, memory: Memory, scratch: Scratch) -> None:
        self._memory, self._scratch, self._lanes, self._builder = memory, scratch, memory.lanes, memory.lanes.builder
        self._zero = (self._lanes.type("real"), self._lanes.number(0))

    def emit(self, value: Expression) -> None:
        getattr(self, f"_{value.operation}")(value, *value.operands[:-1])

    def _plus(self, a: str, b: str | int) -> str:
        return self._builder.value(f"add i64 {a}, {b}")

    def _store(self, value: Expression, row: str, result: str) -> None:
        self._lanes.store("real", result, self._memory.at(self._memory.buffers[value], row))

    def _abreast(self, value: Expression, sums: Callable[[list[str]], list[str]]) -> None:
        """The last turn overlaps the one before."""
        count = min(_ABREAST, value.rows)

        def turn(index: str) -> None:
            first = self._builder.least(index, value.rows - count)
            rows = [self._plus(first, i) for i in range(count)]
            for row, total in zip(rows, sums(rows)):
                self._store(value, row, total)

        self._builder.count(0, value.rows, count, turn)

    def _running_sum(self, value: Expression, source: Expression) -> None:
        def turn(row: str, total: str) -> list[str]:
            total = self._lanes.apply("add", "real", total, self._memory.read(source, row))
            self._store(value, row, total)
            return [total]

        self._builder.count(0, value.rows, 1, turn, [self._zero])

    def _recurrence(self, value: Expression, factors: Expression, terms: Expression) -> None:
        def turn(row: str, before: str) -> list[str]:
            total = self._lanes.apply(
                "fma", "real", self._memory.read(factors, row), before, self._memory.read(terms, row)
            )
            self._store(value, row, total)
            return [total]

        first = self._memory.read(terms, "0")
        self._store(value, "0", first)
        self._builder.count(1, value.rows, 1, turn, [(self._zero[0], first)])

    def _fold(self, value: Expression, source: Expression, name: str, run: int) -> None:
        def totals(rows: list[str]) -> list[str]:
            starts = [self._builder.value(f"mul i64 {row}, {run}") for row in rows]

            def term(index: str, *so_far: str) -> list[str]:
                entries = (self._memory.read(source, self._plus(start, index)) for start in starts)
                return [self._lanes.apply(name, "real", total, entry) for total, entry in zip(so_far, entries)]

            return self._builder.count(
                0, run, 1, term, [(self._zero[0], self._lanes.number(NEUTRAL[name]))] * len(rows)
            )

        self._abreast(value, totals)

    def _stack(self, value: Expression, *entries: Expression) -> None:
        for row, entry in enumerate(entries):
            self._store(value, str(row), self._memory.read(entry, "0"))

    def _band_product(self, value: Expression, source: Expression, matrix: Expression, band: Band) -> None:
        builder, memory = self._builder, self._memory

        def start_of(row: str) -> str:
            along = builder.value(f"udiv i64 {builder.value(f'mul i64 {row}, {band.columns}')}, {band.rows}")
            return builder.least(builder.greatest(self._plus(along, band.offset), 0), band.columns - band.width)

        def sums(rows: list[str]) -> list[str]:
            starts, lines = [start_of(row) for row in rows], [memory.address(matrix, row) for row in rows]

            def term(index: str, *totals: str) -> list[str]:
                columns = [self._plus(start, index) for start in starts]
                weights = [self._lanes.load("real", memory.at(line, column)) for line, column in zip(lines, columns)]
                terms = zip(weights, (memory.read(source, column) for column in columns), totals)
                return [self._lanes.apply("fma", "real", *operands) for operands in terms]

            return builder.count(0, band.width, 1, term, [self._zero] * len(rows))

        self._abreast(value, sums)

    def _convolve(self, value: Expression, a: Expression, b: Expression, start: int) -> None:
        builder, memory, padded = self._builder, self._memory, self._between_zeros(b)

        def sums(rows: list[str]) -> list[str]:
            def term(index: str, *totals: str) -> list[str]:
                own, back = memory.read(a, index), builder.value(f"sub i64 {start}, {index}")
                others = (self._lanes.load("real", memory.at(padded, self._plus(row, back))) for row in rows)
                return [self._lanes.apply("fma", "real", own, other, total) for other, total in zip(others, totals)]

            first = builder.greatest(self._plus(rows[0], start + 1 - b.rows), 0)
            end = builder.least(self._plus(rows[-1], start + 1), a.rows)
            return builder.count(first, end, 1, term, [self._zero] * len(rows))

        self._abreast(value, sums)

    def _between_zeros(self, source: Expression) -> Address:
        """A copy, beyond whose ends the sums abreast may read."""
        lanes, memory = self._lanes, self._memory
        copy = self._scratch.reserve((source.rows + 2 * _ABREAST) * lanes.width).plus(_ABREAST * lanes.width)
        for row in (*range(-_ABREAST, 0), *range(source.rows, source.rows + _ABREAST)):
            lanes.store("real", self._zero[1], copy.plus(row * lanes.width))
        self._builder.count(
            0, source.rows, 1, lambda row: lanes.store("real", memory.read(source, row), memory.at(copy, row))
        )
        return copy
