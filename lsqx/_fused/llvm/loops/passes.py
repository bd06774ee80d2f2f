"""A pass over the observations as loops.

A long formula and many sums do not fit the registers together, and a CPU overlaps few turns of a long loop. So a
pass takes a block of rows at a time: first the formula, for several rows abreast, and then the sums, in groups.
"""

import math

from ...._record.graph import Expression
from ...._record.kernels.kernel_graph import KernelGraph
from ...schedule import NEUTRAL, Mixing, Pass, Reduction
from ..builder import Address
from ..memory import Memory, Row
from ..scratch import Scratch
from .mixing import Mixer

_BLOCK = 64  # rows: a block of a dozen columns stays in the first cache, and short sums round less
_SHORT_FORMULA = 12  # operations, up to which a formula shares the loop of its sums
_ABREAST = (5, 6, 7, 4)  # rows: enough to fill the pipelines, and few enough for the registers; the best first
_LONGEST_TURN = 3200  # operations for all the rows abreast, beyond which building takes longer than they save
_LONGEST_BESIDE_BLOCKS = 600  # the same where there are many unknowns, whose sums take most of the time
_LOOKUP_SIZE = 24  # operations, since each lane reads its own entry
_OPERAND_REGISTERS = 6  # that a group of sums may need for its terms

Places = dict[Expression, Address]  # where values are kept for each row


class Passes:
    def __init__(self, memory: Memory, scratch: Scratch, graph: KernelGraph, registers: int) -> None:
        self._memory, self._scratch, self._longest, self._registers = memory, scratch, graph.longest, registers
        self._longest_turn = _LONGEST_BESIDE_BLOCKS if graph.has_blocks else _LONGEST_TURN
        self._lanes, self._builder = memory.lanes, memory.lanes.builder
        self._rows = self._block = 0  # of the pass in hand
        self._buffers: dict[int, Address] = {}
        self._columns: list[Address] = []  # each as long as a block, with room before it for rows that overlap

    def emit(self, step: Pass) -> None:
        lanes, builder = self._lanes, self._builder
        for value, number in step.buffers.items():
            if number not in self._buffers:
                self._buffers[number] = self._scratch.reserve(self._longest * lanes.width)
            self._memory.buffers[value] = self._buffers[number]
        if isinstance(step, Mixing):
            Mixer(self._memory, self._scratch).emit(*step.values)
            return
        self._rows, self._block = step.rows, math.ceil(step.rows / math.ceil(step.rows / _BLOCK))
        # Totals wait in memory. Left in registers until their use, they would be spilled inside their own loops too.
        first = self._scratch.reserve(len(step.reductions) * lanes.width)
        totals = {reduction.result: first.plus(i * lanes.width) for i, reduction in enumerate(step.reductions)}
        for result, address in totals.items():
            lanes.store(result.kind, self._neutral(result), address)

        def emit_block(start: str) -> None:
            self._emit_block(
                step, start, builder.least(builder.value(f"add i64 {start}, {self._block}"), self._rows), totals
            )

        if self._block == self._rows:
            self._emit_block(step, "0", str(self._rows), totals)
        else:
            builder.count(0, self._rows, self._block, emit_block)
        builder.fence()
        self._memory.values.update({result: lanes.load(result.kind, address) for result, address in totals.items()})

    def _neutral(self, result: Expression) -> str:
        return self._lanes.number(NEUTRAL[result.operands[0]], result.kind)

    def _emit_block(self, step: Pass, start: str, stop: str, totals: Places) -> None:
        groups, formula = _groups(step.reductions, self._registers), step.values
        places = {value: self._memory.buffers[value] for value in step.buffers}
        places |= {value: self._memory.in_block(value) for value in formula if value.operation == "store"}
        if formula and (len(formula) > _SHORT_FORMULA or len(groups) != 1):
            terms = {term for reduction in step.reductions for term in reduction.terms}
            passing = [value for value in formula if value in terms and value not in places]
            places |= dict(zip(passing, self._columns_from(start, len(passing))))
            self._map(formula, start, stop, places)
            formula = []
        for group in groups:
            for (result, _, _), part in zip(group, self._reduce(group, formula, start, stop, places)):
                if self._block < self._rows:
                    so_far = self._lanes.load(result.kind, totals[result])
                    part = self._lanes.apply(result.operands[0], result.kind, so_far, part)
                self._lanes.store(result.kind, part, totals[result])

    def _columns_from(self, start: str, count: int) -> list[Address]:
        """Addresses at which the block's own rows fall within the columns."""
        width, room = self._lanes.width, max(_ABREAST)
        while len(self._columns) < count:
            self._columns.append(self._scratch.reserve((room + _BLOCK) * width).plus(room * width))
        origin = self._builder.indexed(Address(self._scratch.base), start, -width)
        return [origin.plus(column.offset) for column in self._columns[:count]]

    def _map(self, formula: list[Expression], start: str, stop: str, places: Places) -> None:
        """A call would empty the registers. So one loop only notes rare operands, and a second mends them."""
        lanes, builder = self._lanes, self._builder
        size = len(formula) + _LOOKUP_SIZE * sum(value.operation == "lookup" for value in formula)
        choices = [count for count in _ABREAST if count <= self._block and count * size <= self._longest_turn]
        abreast = min(choices or [1], key=lambda count: -self._block % count)
        last = builder.value(f"sub i64 {stop}, {abreast}")
        mendable = [value for value in formula if value.operation == "unless"]

        def hopefully(index: str, seen_rare: str) -> list[str]:
            first = builder.least(index, last)  # the last turn overlaps the one before
            rows = [Row(self._memory, builder.value(f"add i64 {first}, {i}"), places) for i in range(abreast)]
            for value in formula:
                for row in rows:
                    if value.operation == "unless":
                        seen_rare = lanes.apply("logical_or", "bool", seen_rare, row.read(value.sources[0]))
                        row.write(value, row.read(value.sources[1]))
                    else:
                        row.work_out([value])
            return [seen_rare]

        none = (lanes.type("bool"), lanes.number(False, "bool"))
        (seen_rare,) = builder.count(start, stop, abreast, hopefully, [none])
        if mendable:
            with builder.seldom(lanes.any(seen_rare)):
                builder.count(start, stop, 1, lambda index: Row(self._memory, index, places).work_out(formula))

    def _reduce(
        self, group: list[Reduction], formula: list[Expression], start: str, stop: str, places: Places
    ) -> list[str]:
        def turn(index: str, *totals: str) -> list[str]:
            row = Row(self._memory, index, places)
            row.work_out(formula)
            return [
                self._lanes.apply(operation, result.kind, *map(row.read, terms), total)
                for (result, operation, terms), total in zip(group, totals)
            ]

        starts = [(self._lanes.type(result.kind), self._neutral(result)) for result, _, _ in group]
        return self._builder.count(start, stop, 1, turn, starts)


def _groups(reductions: list[Reduction], registers: int) -> list[list[Reduction]]:
    """The fewest groups of nearly equal size whose totals and terms fit the registers."""

    def fits(group: list[Reduction]) -> bool:
        return len(group) + min(len({term for r in group for term in r.terms}), _OPERAND_REGISTERS) <= registers

    size = len(reductions)
    splits = ([reductions[size * i // k : size * (i + 1) // k] for i in range(k)] for k in range(1, size + 1))
    return next((groups for groups in splits if all(map(fits, groups))), [])
