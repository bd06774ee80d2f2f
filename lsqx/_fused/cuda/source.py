"""A traced kernel as two CUDA functions. `prepare` works out, in one thread, what all problems share. `solve` then
takes a problem in each thread from its inputs to its outputs.

Both take `(count, common, scratch, inputs..., outputs...)`. Only a lookup's address depends on the data, and that
is held within its table.
"""

import math
from collections.abc import Mapping
from importlib import resources
from typing import NamedTuple

import numpy as np

from ..._record.graph import CALL, Expression
from ..._record.kernels.routines import Copy
from ..._record.kernels.tracer import Layout, Trace
from ..arena import Arena
from ..schedule import NEUTRAL, Mixing, Pass, Repeat, Schedule, Step
from .mixing import loops_for
from .operations import c_type, combined, literal, spelt
from .parking import parked
from .routines import CudaRoutines

WARP = 32
_LINE = 128  # bytes of cache


class Source(NamedTuple):
    text: str
    common_bytes: int
    scratch_bytes: int  # for each warp


class Stored(NamedTuple):
    """The types of the arrays in memory, by name. The kernel converts them."""

    inputs: Mapping[str, np.dtype]
    outputs: Mapping[str, np.dtype]


def write_source(trace: Trace, schedule: Schedule, stored: Stored) -> Source:
    common, real = _Common(Arena(schedule, trace.values)), trace.graph.real
    prepare, solve = _Function(trace, stored, common), _Function(trace, stored, common)
    solve.stage_inputs()
    solve.make_room(schedule.for_each_problem)
    prepare.emit(schedule.once)
    solve.emit(schedule.for_each_problem)
    solve.write_outputs()
    prepare.lines += [f"common[{place}] = {prepare.value(value)};" for value, place in common.scalars.items()]
    functions = [prepare.text("prepare"), solve.text("solve")]
    head = ["#include <cupy/complex.cuh>"] * any("complex<" in text for text in functions)
    prelude = resources.files(__package__).joinpath("prelude.cuh").read_text()
    text = "\n".join(
        [
            *head,
            "namespace lsqx {",
            f"typedef {c_type(real)} real;",
            prelude,
            *common.routines.functions,
            *functions,
            "}",
        ]
    )
    return Source(text, common.size * real.itemsize, solve.scratch_bytes)


class _Common:
    """Where `prepare` leaves its values, counted in reals. Its blocks come first, laid out as one thread's are."""

    def __init__(self, arena: Arena) -> None:
        self.arena, self.routines, self.size = arena, CudaRoutines(), arena.shared * WARP
        self.scalars: dict[Expression, int] = {}
        self.buffers: dict[Expression, int] = {}

    def place(self, value: Expression) -> int:
        places = self.buffers if value.per_row else self.scalars
        if value not in places:
            places[value] = self.size
            self.size += value.rows if value.per_row else 1
        return places[value]


class _Function:
    def __init__(self, trace: Trace, stored: Stored, common: _Common) -> None:
        self._trace, self._stored, self._common = trace, stored, common
        self.lines: list[str] = []
        self.scratch_bytes = 0
        self._head: list[str] = []
        self._inputs = {name: f"in{i}" for i, name in enumerate(trace.inputs)}
        self._staged: set[str] = set()
        self._known: set[Expression] = set()  # values that have a variable here
        self._buffers: dict[Expression, str] = {}
        self._parked: dict[Expression, int] = {}

    def text(self, name: str) -> str:
        arrays = [*self._inputs.values(), *(f"out{i}" for i in range(len(self._trace.outputs)))]
        parameters = ", ".join(["offset count, real* common, char* scratch", *(f"Array {a}" for a in arrays)])
        head = f'extern "C" __global__ void __launch_bounds__(WARP, 1) {name}({parameters}) {{'
        own = ["const offset problem = (offset)blockIdx.x * WARP + threadIdx.x;"]
        own += [f"scratch += (offset)blockIdx.x * {self.scratch_bytes};"]
        return "\n".join([head, *own, *self._head, *self.lines, "}"])

    def _reserve(self, name: str, dtype: np.dtype, entries: int) -> None:
        """An array of this thread's in scratch memory. Its entries are a warp apart."""
        pointer = f"{c_type(dtype)}*"
        self._head.append(f"{pointer} {name} = ({pointer})(scratch + {self.scratch_bytes}) + threadIdx.x;")
        self.scratch_bytes += -(-entries * WARP * dtype.itemsize // _LINE) * _LINE

    def stage_inputs(self) -> None:
        self.lines.append("__shared__ double room[WARP * (STRIP + 1)];")
        for name, layout in self._trace.inputs.items():
            if layout.along_rows and not layout.shared and math.prod(layout.shape) > 1:
                array, (dtype, entries) = self._inputs[name], _in_reals(layout, self._stored.inputs[name])
                self._staged.add(name)
                self._reserve(f"{array}_staged", dtype, entries)
                self.lines.append(f"stage({array}, count, {entries}, {array}_staged, room);")
        self.lines.append("if (problem >= count) return;")

    def make_room(self, steps: list[Step]) -> None:
        self._reserve("blocks", self._trace.graph.real, self._common.arena.size - self._common.arena.shared)
        self._parked = parked(steps, self._trace.values, self._trace.graph.real)
        self._reserve("parked", self._trace.graph.real, max(self._parked.values(), default=-1) + 1)

    def write_outputs(self) -> None:
        for i, (name, values) in enumerate(self._trace.results.items()):
            kind = c_type(self._stored.outputs[name])
            # With no stride, all problems have the same output.
            self.lines += [
                f"if (out{i}.stride || problem == 0) {{",
                f"{kind}* to = entries_of<{kind}>(out{i}, problem);",
            ]
            for entry, value in enumerate(values):
                if value.entries:
                    self.lines.append(
                        f"for (int i = 0; i < {value.entries}; i++) to[i] = {self._block(value)}[i * WARP];"
                    )
                else:
                    self.lines.append(f"to[{entry}] = {self.value(value)};")
            self.lines.append("}")

    def _block(self, block: Expression, offset: int = 0) -> str:
        arena = self._common.arena
        origin, first = ("common", 0) if block.scope is CALL else ("blocks", arena.shared)
        return f"({origin} + (offset){arena.places[block] + offset - first} * WARP)"

    def _in_block(self, value: Expression, index: str) -> str:
        """Of an entry, a column or a store."""
        return f"{self._block(*self._common.arena.holder(value))}[(offset)({index}) * WARP]"

    def _fill(self, block: Expression) -> None:
        blocks = [block, *block.sources]
        if block.operation == "whole_input":
            entries = self._entries_of(block.operands[0])
            self.lines.append(
                f"for (int i = 0; i < {block.entries}; i++) {self._block(block)}[i * WARP] = {entries}[i];"
            )
            return
        if block.operation == "block":
            for routine, places in block.operands[0]:
                arrays = [self._block(blocks[which], offset) for which, offset in places]
                self.lines.append(self._common.routines.call(routine, arrays))
            return
        for offset, value in zip(block.operands[0], block.sources):
            if not value.per_row:
                self.lines.append(f"*{self._block(block, offset)} = {self.value(value)};")

    def _set(self, blocks: list[Expression], values: dict[Expression, Expression]) -> None:
        for block in (block for block in blocks if values[block] is not block):
            arrays = [self._block(block), self._block(values[block])]
            self.lines.append(self._common.routines.call(Copy(block.entries, "real"), arrays))

    def value(self, value: Expression, row: str = "row") -> str:
        if value.operation == "number":
            return literal(value.operands[0], value.kind)
        if value in self._known and (row == "row" or not value.per_row):
            return f"v{value.serial}"
        if value in self._parked:
            return f"fetch(parked + {self._parked[value]} * WARP)"
        return f"({value.kind}){self._place(value, row)}"

    def _assign(self, value: Expression, text: str) -> None:
        if value in self._parked:
            self.lines.append(f"park(parked + {self._parked[value]} * WARP, {text});")
        else:
            self.lines.append(f"{value.kind + ' ' if value not in self._known else ''}v{value.serial} = {text};")
            self._known.add(value)

    def _entries_of(self, name: str) -> str:
        """This thread's part of an input, where it lies."""
        problem = 0 if self._trace.inputs[name].shared else "problem"
        return f"entries_of<{c_type(self._stored.inputs[name])}>({self._inputs[name]}, {problem})"

    def _place(self, value: Expression, row: str) -> str:
        if value.operation == "input":
            name, start, stride = value.operands[0]
            entry = f"{start} + {row} * {stride}" if stride else start
            if name in self._staged:
                return f"{self._inputs[name]}_staged[({entry}) * WARP]"
            return f"{self._entries_of(name)}[{entry}]"
        if value.operation == "column":
            return self._in_block(value, f"{row} * {value.operands[2]}")
        if value.scope is CALL:
            return f"common[{self._common.place(value)}{f' + {row}' * value.per_row}]"
        return f"{self._buffers[value]}[{row} * WARP]"

    def _work_out(self, value: Expression) -> None:
        if value.operation == "previous_row":
            self._assign(value, f"row ? {self.value(value.sources[0], '(row - 1)')} : 0")
        elif value.operation == "lookup":
            table, index = value.sources
            self.lines.append(f"int place{value.serial} = clamped({self.value(index)}, {table.rows - 1});")
            self._assign(value, self.value(table, f"place{value.serial}"))
        elif value.entries:
            self._fill(value)
        elif value.operation == "entry":
            self._assign(value, self._in_block(value, "0"))
        elif value.operation == "store":
            self.lines.append(f"{self._in_block(value, 'row')} = {self.value(value.sources[0])};")
        elif value.operation not in ("number", "input"):
            self._assign(value, spelt(value, [self.value(source) for source in value.sources]))

    def emit(self, steps: list[Step]) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self._pass(step)
            elif isinstance(step, Repeat):
                self._repeat(step)
            else:
                self._work_out(step)

    def _pass(self, step: Pass) -> None:
        for value, number in step.buffers.items():
            if value.scope is not CALL:
                if f"buffer{number}" not in self._buffers.values():
                    self._reserve(f"buffer{number}", self._trace.graph.real, self._trace.graph.longest)
                self._buffers[value] = f"buffer{number}"
        if isinstance(step, Mixing):
            self.lines += loops_for(step.values[0], self.value, self._place(step.values[0], "row"))
            return
        for result, _, _ in step.reductions:
            neutral = literal(NEUTRAL[result.operands[0]], result.kind)
            self.lines.append(f"{result.kind} total{result.serial} = {neutral};")
        # Unrolled, a long formula would take registers that the sums need.
        self.lines += ["#pragma unroll 1", f"for (int row = 0; row < {step.rows}; row++) {{"]
        for value in step.reads:
            if value.rows == step.rows:  # any other is a table
                self._assign(value, self.value(value))
        for value in step.values:
            self._work_out(value)
        self.lines += [f"{self._place(value, 'row')} = v{value.serial};" for value in step.buffers]
        for result, operation, terms in step.reductions:
            total = f"total{result.serial}"
            self.lines.append(f"{total} = {combined(operation, [self.value(term) for term in terms], total)};")
        self.lines.append("}")
        self._known -= {*step.reads, *step.values}
        for result, _, _ in step.reductions:
            self._assign(result, f"total{result.serial}")

    def _repeat(self, step: Repeat) -> None:
        loop, blocks, scalars = step.loop, step.blocks, step.scalars
        self._set(blocks, loop.starts)
        for variable in scalars:
            self._assign(variable, self.value(loop.starts[variable]))
        self.lines.append(f"while (v{loop.active.serial}) {{")
        self.emit(step.body)
        self._set(blocks, loop.updates)
        # One variable's next value may be another's present one.
        swapped = [v for v in scalars if loop.updates[v] in loop.starts]
        self.lines += [f"{v.kind} next{v.serial} = {self.value(loop.updates[v])};" for v in swapped]
        for v in scalars:
            self._assign(v, f"next{v.serial}" if v in swapped else self.value(loop.updates[v]))
        self.lines.append("}")
        for result in (result for result in step.results if not result.entries):
            self._assign(result, self.value(result.sources[0]))


def _in_reals(layout: Layout, stored: np.dtype) -> tuple[np.dtype, int]:
    """The type and the number of one problem's entries, with a complex one as two."""
    if stored.kind == "c":
        return np.finfo(stored).dtype, 2 * math.prod(layout.shape)
    return stored, math.prod(layout.shape)
