"""A traced kernel as one function: `solve(count, arrays, scratch, cancelled)`.

`arrays` holds an address and a stride between problems for each input, and then for each output. Only a lookup's
address depends on the data, and that is held within its table. A nonzero byte at `cancelled` ends every loop.
"""

from typing import NamedTuple

from ..._record.graph import Expression
from ..._record.kernels.routines import Copy
from ..._record.kernels.tracer import Layout, Trace
from ..arena import Arena
from ..schedule import Pass, Repeat, Schedule, Step
from . import transposing
from .builder import Address, Builder
from .calls import exchange_bytes
from .instructions import Lanes
from .memory import Memory
from .passes import Passes
from .routines import Routines
from .scratch import Scratch

ENTRY = "solve"


class Module(NamedTuple):
    text: str
    scratch_bytes: int


def write_module(trace: Trace, schedule: Schedule, lanes: int, registers: int) -> Module:
    writer = _Writer(trace, Arena(schedule, trace.values), lanes, registers)
    writer.work_on(schedule.once, None)
    writer.builder.count(0, "%count", lanes, lambda first: writer.work_on(schedule.for_each_problem, first))
    text = writer.builder.function(ENTRY, "i64 %count, i8* noalias %arrays, i8* %scratch, i8* %cancelled")
    return Module(writer.builder.module([text, *writer.routines.functions]), writer.scratch.size)


class _Writer:
    def __init__(self, trace: Trace, arena: Arena, lanes: int, registers: int) -> None:
        self.builder, self.scratch, self._trace = Builder(), Scratch("%scratch"), trace
        self._lanes = Lanes(self.builder, lanes, trace.graph.real, self.scratch.reserve(exchange_bytes(lanes)))
        self._inputs = {name: self.scratch.stage(layout, lanes) for name, layout in trace.inputs.items()}
        self._outputs = {name: self.scratch.stage(layout, lanes) for name, layout in trace.outputs.items()}
        self._memory = Memory(self._lanes, self._inputs, arena, self.scratch.reserve(arena.size * self._lanes.width))
        self.routines = Routines(self._lanes)
        self._passes = Passes(self._memory, self.scratch, trace.graph, registers)

    def work_on(self, steps: list[Step], first: str | None) -> None:
        """What all problems share or, from the `first` on, a problem in each lane."""
        trace, builder = self._trace, self.builder
        problems = ["0"] * self._lanes.count
        if first is not None:
            # Spare lanes repeat the last problem.
            last = builder.value("sub i64 %count, 1")
            problems = [builder.least(builder.value(f"add i64 {first}, {i}"), last) for i in range(self._lanes.count)]

        def due(layouts: dict[str, Layout], offset: int) -> list[tuple[int, str]]:
            return [(i, name) for i, name in enumerate(layouts, offset) if layouts[name].shared == (first is None)]

        for position, name in due(trace.inputs, 0):
            transposing.copy(builder, self._inputs[name], self._addresses(position, problems), inward=True)
        self._emit(steps)
        for position, name in due(trace.outputs, len(trace.inputs)):
            staged = self._outputs[name]
            for entry, expression in enumerate(trace.results[name]):
                if expression.entries:
                    staged = staged._replace(address=self._memory.block(expression))
                else:
                    self._memory.write_output(expression, staged, entry)
            transposing.copy(builder, staged, self._addresses(position, problems), inward=False)

    def _addresses(self, position: int, problems: list[str]) -> list[Address]:
        entry = Address("%arrays", 16 * position)
        base, stride = self.builder.load("i8*", entry), self.builder.load("i64", entry.plus(8))
        return [self.builder.indexed(Address(base), problem, stride) for problem in problems]

    def _emit(self, steps: list[Step]) -> None:
        memory = self._memory
        for step in steps:
            if isinstance(step, Pass):
                self._passes.emit(step)
            elif isinstance(step, Repeat):
                self._repeat(step)
            elif step.entries:
                self._fill(step)
            elif step.operation == "entry":
                memory.values[step] = self._lanes.load(step.kind, memory.in_block(step))
            elif step.operation == "input":
                memory.values[step] = memory.read_input(step)
            else:
                memory.values[step] = self._lanes.evaluate(step, memory.values.__getitem__)

    def _fill(self, block: Expression) -> None:
        memory, blocks = self._memory, [block, *block.sources]
        if block.operation == "block":
            for routine, places in block.operands[0]:
                self.routines.call(routine, [memory.block(blocks[which], offset) for which, offset in places])
            return
        for offset, value in zip(block.operands[0], block.sources):
            if not value.per_row:
                self._lanes.store(value.kind, memory.values[value], memory.block(block, offset))

    def _set(self, blocks: list[Expression], values: dict[Expression, Expression]) -> None:
        for block in (block for block in blocks if values[block] is not block):
            self.routines.call(Copy(block.entries, block.kind), [self._memory.block(b) for b in (block, values[block])])

    def _repeat(self, step: Repeat) -> None:
        builder, loop = self.builder, step.loop
        values: dict[Expression, str] = self._memory.values
        blocks, scalars = ([v for v in step.variables if bool(v.entries) == flag] for flag in (True, False))

        def goes_on(variables: list[str]) -> str:
            values.update(zip(scalars, variables))
            is_wanted = builder.value(f"icmp eq i8 {builder.load('i8', Address('%cancelled'), volatile=True)}, 0")
            return builder.value(f"and i1 {is_wanted}, {self._lanes.any(values[loop.active])}")

        def body() -> list[str]:
            self._emit(step.body)
            self._set(blocks, loop.updates)
            return [values[loop.updates[variable]] for variable in scalars]

        self._set(blocks, loop.starts)
        builder.repeat_while([(self._lanes.type(v.kind), values[loop.starts[v]]) for v in scalars], goes_on, body)
        values.update({result: values[result.sources[0]] for result in step.results if not result.entries})
