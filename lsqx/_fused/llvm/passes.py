"""A pass over the observations as loops.

A long formula and many sums do not fit the registers together, and a CPU overlaps few turns of a long loop. So a
pass takes a block of rows at a time: first the formula, for several rows abreast, and then the sums, in groups.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..._record.graph import Expression
from ..schedule import Pass, Reduction
from .builder import Address, Typed
from .memory import Memory
from .scratch import Scratch

_BLOCK = 64  # rows: a block of a dozen columns stays in the first cache, and short sums round less
_SHORT_FORMULA = 12  # operations, up to which a formula shares the loop of its sums
_ABREAST = (5, 6, 7, 4)  # rows: enough to fill the pipelines, and few enough for the registers
_LONG_FORMULA = 150  # operations, beyond which a formula has parallel work of its own
_OPERAND_REGISTERS = 6  # that a group of sums leaves free
_NEUTRAL = {"add": 0, "maximum": -math.inf, "minimum": math.inf, "logical_or": False, "logical_and": True}


class _Row:
    """One row's values, each read or worked out once."""

    def __init__(self, memory: Memory, index: str, columns: dict[Expression, Address]) -> None:
        self._memory, self.index, self._columns = memory, index, columns
        self.known: dict[Expression, str] = {}

    def __call__(self, expression: Expression) -> str:
        memory = self._memory
        if expression in self.known:
            return self.known[expression]
        if expression in self._columns:
            value = memory.lanes.load(expression.kind, memory.at(self._columns[expression], self.index))
        else:
            value = memory.read(expression, self.index)
        return self.known.setdefault(expression, value)


class Passes:
    def __init__(self, memory: Memory, scratch: Scratch, rows: int, registers: int) -> None:
        self._memory, self._scratch, self._rows = memory, scratch, rows
        self._lanes, self._builder = memory.lanes, memory.lanes.builder
        self._registers = registers
        self._block = math.ceil(rows / math.ceil(rows / _BLOCK))
        self._buffers: dict[int, Address] = {}
        self._columns: list[Address] = []  # each as long as a block, with room before it for rows that overlap

    def emit(self, step: Pass) -> None:
        for value, number in step.buffers.items():
            if number not in self._buffers:
                self._buffers[number] = self._scratch.reserve(self._rows * self._lanes.width)
            self._memory.buffers[value] = self._buffers[number]
        if self._block == self._rows:
            totals = self._visit(step, "0", str(self._rows))
        else:

            def block(start: str, *totals: str) -> list[str]:
                stop = self._builder.least(self._builder.value(f"add i64 {start}, {self._block}"), self._rows)
                parts = zip([r.result for r in step.reductions], totals, self._visit(step, start, stop))
                return [self._lanes.apply(sum_.operands[0], sum_.kind, total, part) for sum_, total, part in parts]

            totals = self._builder.count(0, self._rows, self._block, block, self._neutral(step.reductions))
        self._memory.values.update(zip([reduction.result for reduction in step.reductions], totals))

    def _neutral(self, reductions: Sequence[Reduction]) -> list[Typed]:
        results = [reduction.result for reduction in reductions]
        return [(self._lanes.type(r.kind), self._lanes.number(_NEUTRAL[r.operands[0]], r.kind)) for r in results]

    def _visit(self, step: Pass, start: str, stop: str) -> list[str]:
        groups = _groups(step.reductions, self._registers)
        if len(step.values) <= _SHORT_FORMULA and len(groups) <= 1:
            return self._reduce(step.reductions, step.values, start, stop, self._targets(step, {}))
        terms = {term for reduction in step.reductions for term in reduction.terms}
        passing = [value for value in step.values if value in terms and value not in step.buffers]
        columns = self._targets(step, dict(zip(passing, self._columns_from(start, len(passing)))))
        if step.values:
            self._map(step.values, start, stop, columns)
        return [total for group in groups for total in self._reduce(group, [], start, stop, columns)]

    def _targets(self, step: Pass, columns: dict[Expression, Address]) -> dict[Expression, Address]:
        return columns | {value: self._memory.buffers[value] for value in step.buffers}

    def _columns_from(self, start: str, count: int) -> list[Address]:
        """Addresses at which the block's own rows fall within the columns."""
        width, room = self._lanes.width, max(_ABREAST)
        while len(self._columns) < count:
            self._columns.append(self._scratch.reserve((room + self._block) * width).plus(room * width))
        origin = self._builder.indexed(Address(self._columns[0].base), start, -width) if count else None
        return [Address(origin.base, column.offset) for column in self._columns[:count] if origin]

    def _map(self, values: list[Expression], start: str, stop: str, columns: dict[Expression, Address]) -> None:
        choices = [count for count in _ABREAST if count <= self._block and len(values) <= _LONG_FORMULA]
        abreast = min(choices or [1], key=lambda count: -self._block % count)
        last = self._builder.value(f"sub i64 {stop}, {abreast}")

        def turn(index: str) -> None:
            first = self._builder.least(index, last)  # the last turn overlaps the one before
            indices = [self._builder.value(f"add i64 {first}, {i}") for i in range(abreast)]
            self._evaluate(values, [_Row(self._memory, index, columns) for index in indices], columns)

        self._builder.count(start, stop, abreast, turn)

    def _evaluate(self, values: list[Expression], rows: list[_Row], columns: dict[Expression, Address]) -> None:
        for value in values:
            for row in rows:
                is_shift = value.operation == "previous_row"
                row.known[value] = self._before(value.sources[0], row) if is_shift else self._lanes.evaluate(value, row)
                if value in columns:
                    self._lanes.store(value.kind, row.known[value], self._memory.at(columns[value], row.index))

    def _before(self, value: Expression, row: _Row) -> str:
        write = self._builder.value
        is_first = write(f"icmp eq i64 {row.index}, 0")
        before = self._memory.read(value, write(f"select i1 {is_first}, i64 0, i64 {write(f'sub i64 {row.index}, 1')}"))
        kind = self._lanes.type(value.kind)
        return write(f"select i1 {is_first}, {kind} zeroinitializer, {kind} {before}")

    def _reduce(
        self,
        reductions: list[Reduction],
        values: list[Expression],
        start: str,
        stop: str,
        columns: dict[Expression, Address],
    ) -> list[str]:
        def turn(index: str, *totals: str) -> list[str]:
            row = _Row(self._memory, index, columns)
            self._evaluate(values, [row], columns)
            return [
                self._lanes.apply(operation, result.kind, *map(row, terms), total)
                for (result, operation, terms), total in zip(reductions, totals)
            ]

        return self._builder.count(start, stop, 1, turn, self._neutral(reductions))


def _groups(reductions: list[Reduction], registers: int) -> list[list[Reduction]]:
    """The fewest groups of nearly equal size whose totals and terms fit the registers."""
    for count in range(1, len(reductions) + 1):
        groups = [reductions[len(reductions) * i // count : len(reductions) * (i + 1) // count] for i in range(count)]
        if all(
            len(group) + min(len({t for r in group for t in r.terms}), _OPERAND_REGISTERS) < registers
            for group in groups
        ):
            return groups
    return []
