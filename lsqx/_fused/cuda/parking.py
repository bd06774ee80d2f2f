"""Which of a problem's values wait in scratch memory, so that the others fit a thread's 255 registers.

Left to spill by itself, the assembler would reserve memory for every thread that the device can hold, outside CuPy's
pool. This is linear-scan allocation: wherever too much is live, what is least used for its lifetime is parked.
"""

import heapq
from collections import Counter
from collections.abc import Iterable

import numpy as np

from ..._record.graph import CALL, Expression
from ..schedule import Pass, Repeat, Step

_BUDGET = 150  # registers: addresses, constants and mathematical functions take the rest. At 190, some kernels spill
_FORMULA = 24  # values of a pass's formula that are live at once, at most. At 12, the Poisson loss spills
_BRIEF = 4  # operations, within which a value would be fetched again as soon as it was parked
_TURNS = 8  # of a loop, as a guess at how much more often its values are used


class _Lifetimes:
    """In positions along the code. A value that a loop reads from outside lives until that loop ends."""

    def __init__(self) -> None:
        self.position = 0
        self.spans: dict[Expression, list[int]] = {}
        self.uses: Counter[Expression] = Counter()
        self.passes: dict[int, Pass] = {}
        self.loop_ends: dict[Expression, int] = {}  # a variable is written again there

    def touch(self, values: Iterable[Expression], weight: int) -> None:
        for value in values:
            if not (value.per_row or value.entries) and value.scope is not CALL and value.operation != "input":
                self.spans.setdefault(value, [self.position] * 2)[1] = self.position
                self.uses[value] += weight

    def walk(self, steps: list[Step], weight: int) -> None:
        for step in steps:
            self.position += 1
            if isinstance(step, Pass):
                self.passes[self.position] = step
                self.touch(step.scalars, weight * _TURNS)
                self.touch((reduction.result for reduction in step.reductions), weight)
            elif isinstance(step, Repeat):
                self._walk_loop(step, weight)
            else:
                self.touch([*step.sources, step], weight)

    def _walk_loop(self, step: Repeat, weight: int) -> None:
        # Variables are set while the values that they start from are still being read.
        self.touch([*(step.loop.starts[variable] for variable in step.variables), *step.variables], weight)
        top = self.position
        self.walk(step.body, weight * _TURNS)
        self.position += 1
        self.touch((step.loop.updates[variable] for variable in step.variables), weight * _TURNS)
        self.touch([read for read in step.reads if read in self.spans and self.spans[read][1] > top], 0)
        self.touch(step.results, weight)
        self.loop_ends |= dict.fromkeys(step.variables, self.position)


def parked(steps: list[Step], outputs: Iterable[Expression], real: np.dtype) -> dict[Expression, int]:
    """A slot in memory for each value that is to wait there."""
    lives, words = _Lifetimes(), real.itemsize // 4
    lives.walk(steps, 1)
    lives.position += 1
    lives.touch(outputs, 1)
    load = np.zeros(lives.position + 1, int)
    for position, step in lives.passes.items():
        load[position] += words * min(len(step.values), _FORMULA)

    def claim(value: Expression) -> tuple[bool, float]:
        first, last = lives.spans[value]
        return value.kind == "real", -lives.uses[value] / (1 + last - first)

    waiting = {}
    for value in sorted(lives.spans, key=claim):
        (first, last), size = lives.spans[value], {"real": words, "bool": 0}.get(value.kind, 1)
        if value.kind == "real" and last - first > _BRIEF and load[first : last + 1].max() + size > _BUDGET:
            waiting[value] = first, lives.loop_ends.get(value, last)
        else:
            load[first : last + 1] += size
    return _slots(waiting)


def _slots(spans: dict[Expression, tuple[int, int]]) -> dict[Expression, int]:
    """Values whose lives do not overlap share a slot."""
    slots: dict[Expression, int] = {}
    busy: list[tuple[int, int]] = []  # until when, and which slot
    for value, (first, last) in sorted(spans.items(), key=lambda item: item[1]):
        slots[value] = heapq.heappop(busy)[1] if busy and busy[0][0] < first else len(busy)
        heapq.heappush(busy, (last, slots[value]))
    return slots
