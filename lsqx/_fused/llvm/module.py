"""A traced kernel as one function: `solve(count, arrays, scratch, cancelled)`.

`arrays` holds an address and a stride between problems for each input, and then for each output. Only a lookup's
address, or a sparse entry's, depends on the data, and that is held within its table.
A nonzero byte at `cancelled` ends every loop.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._record.graph import Expression
from ..._record.kernels.routines import Copy
from ..._record.kernels.tracer import Layout, Trace
from ..arena import Arena
from ..schedule import Pass, Repeat, Schedule, Step
from . import transposing
from .builder import Address, Builder
from .calls import Exchange
from .instructions import Lanes
from .loops.passes import Passes
from .loops.refilling import pauses_for
from .loops.repeats import Repeats
from .memory import Memory
from .routines import Routines
from .scratch import Scratch

ENTRY = "solve"


class Module(NamedTuple):
    text: str
    scratch_bytes: int
    loops: dict[tuple[np.ufunc, str, str], Address]  # where the caller is to put the loops that it calls


def write_module(trace: Trace, schedule: Schedule, arena: Arena, lanes: int, registers: int, pause: int = 0) -> Module:
    """With a `pause`, lanes are refilled. It is the cost of that, in steps of the iteration."""
    writer = _Writer(trace, arena, lanes, registers)
    writer.work_on(schedule.once, None)
    pauses = pauses_for(schedule.for_each_problem, pause, writer.lanes, writer.scratch)
    writer.repeats.over_problems(pauses, partial(writer.work_on, schedule.for_each_problem))
    text = writer.builder.function(ENTRY, "i64 %count, i8* noalias %arrays, i8* %scratch, i8* %cancelled")
    return Module(writer.builder.module([text, *writer.routines.functions]), writer.scratch.size, writer.exchange.loops)


class _Writer:
    def __init__(self, trace: Trace, arena: Arena, lanes: int, registers: int) -> None:
        self.builder, self.scratch, self._trace = Builder(), Scratch("%scratch"), trace
        self.exchange = Exchange(self.scratch.reserve, lanes)
        self.lanes = Lanes(self.builder, lanes, trace.graph.real, self.exchange)
        self._inputs = {name: self.scratch.stage(layout, lanes) for name, layout in trace.inputs.items()}
        self._outputs = {name: self.scratch.stage(layout, lanes) for name, layout in trace.outputs.items()}
        self._memory = Memory(self.lanes, self._inputs, arena, self.scratch.reserve(arena.size * self.lanes.width))
        self.routines = Routines(self.lanes)
        self._passes = Passes(self._memory, self.scratch, trace.graph, registers)
        self.repeats = Repeats(self._memory, self.routines, self._emit)

    def work_on(self, steps: list[Step], problems: list[str] | None) -> None:
        """A problem in each lane, or else what all problems share."""
        trace, is_shared = self._trace, problems is None
        problems = problems or ["0"] * self.lanes.count

        def due(layouts: dict[str, Layout], offset: int) -> list[tuple[int, str]]:
            return [(i, name) for i, name in enumerate(layouts, offset) if layouts[name].shared == is_shared]

        for position, name in due(trace.inputs, 0):
            self._copy(self._inputs[name], position, problems, inward=True)
        self._emit(steps)
        for position, name in due(trace.outputs, len(trace.inputs)):
            staged = self._outputs[name]
            for entry, expression in enumerate(trace.results[name]):
                if expression.entries:
                    staged = staged._replace(address=self._memory.block(expression))
                else:
                    self._memory.write_output(expression, staged, entry)
            self._copy(staged, position, problems, inward=False)

    def _copy(self, staged: transposing.Staged, position: int, problems: list[str], inward: bool) -> None:
        entry = Address("%arrays", 16 * position)
        base, stride = self.builder.load("i8*", entry), self.builder.load("i64", entry.plus(8))
        addresses = [self.builder.indexed(Address(base), problem, stride) for problem in problems]
        ahead = self.builder.value(f"mul i64 {stride}, {self.lanes.count}")
        transposing.copy(self.builder, staged, addresses, inward, ahead)

    def _emit(self, steps: list[Step]) -> None:
        memory = self._memory
        for step in steps:
            if isinstance(step, Pass):
                self._passes.emit(step)
            elif isinstance(step, Repeat):
                self.repeats.emit(step)
            elif step.entries:
                self._fill(step)
            elif step.operation == "entry":
                memory.values[step] = self.lanes.load(step.kind, memory.in_block(step))
            elif step.operation == "input":
                memory.values[step] = memory.read_input(step)
            else:
                memory.values[step] = self.lanes.evaluate(step, memory.values.__getitem__)

    def _fill(self, block: Expression) -> None:
        memory, blocks = self._memory, [block, *block.sources]
        if block.operation == "whole_input":
            self.routines.call(
                Copy(block.entries, "real"), [memory.block(block), self._inputs[block.operands[0]].address]
            )
            return
        if block.operation == "block":
            for routine, places in block.operands[0]:
                self.routines.call(routine, [memory.block(blocks[which], offset) for which, offset in places])
            return
        for offset, value in zip(block.operands[0], block.sources):
            if not value.per_row:
                self.lanes.store(value.kind, memory.values[value], memory.block(block, offset))
