"""Where a kernel's blocks lie. One that nothing more reads gives its place to the next of its size."""

from collections import defaultdict
from collections.abc import Iterable

from .._record.graph import Expression
from .schedule import Pass, Repeat, Schedule, Step


class Arena:
    """Places are counted in entries. The blocks that all problems share come first, and have `shared` of them."""

    def __init__(self, schedule: Schedule, outputs: Iterable[Expression]) -> None:
        self.places: dict[Expression, int] = {}
        self.size = 0
        self._stores: dict[Expression, tuple[Expression, int]] = {}  # for each of a pass's: the block, and an offset
        self._free: dict[int, list[int]] = defaultdict(list)
        self._assign(schedule.once, {block for step in schedule.once for block in self._touched(step)})
        self.shared = self.size
        self._free.clear()
        self._assign(schedule.for_each_problem, set(outputs))

    def holder(self, value: Expression) -> tuple[Expression, int]:
        """The block that holds an entry, a column or a store, and the offset at which that begins."""
        return self._stores[value] if value.operation == "store" else (value.operands[0], value.operands[1])

    def _touched(self, step: Step) -> list[Expression]:
        """The blocks that a step reads or writes."""
        if isinstance(step, Repeat):
            values = [*step.reads, *step.results]
        elif isinstance(step, Pass):
            values = [*step.reads, *(self._stores[v][0] for v in step.values if v in self._stores)]
        else:
            values = [*step.sources, step]
        return [v.sources[0] if v.operation == "column" else v for v in values if v.entries or v.operation == "column"]

    def _take(self, block: Expression) -> None:
        free = self._free[block.entries]
        self.places[block] = free.pop() if free else self.size
        # An odd length keeps the same entry of several blocks in different sets of the cache.
        self.size = max(self.size, self.places[block] + (block.entries | 1))

    def _assign(self, steps: list[Step], read_later: set[Expression]) -> None:
        for block in (step for step in steps if isinstance(step, Expression) and step.operation == "packed"):
            self._stores |= {s: (block, offset) for offset, s in zip(block.operands[0], block.sources) if s.per_row}
        last_use = {block: i for i, step in enumerate(steps) for block in self._touched(step)}
        own: set[Expression] = set()
        for i, step in enumerate(steps):
            if isinstance(step, Repeat):
                own |= self._assign_loop(step)
            for block in dict.fromkeys(self._touched(step)):
                if block not in self.places:
                    self._take(block)
                    own.add(block)
            for block in dict.fromkeys(self._touched(step)):
                if block in own and last_use[block] == i and block not in read_later:
                    self._free[block.entries].append(self.places[block])

    def _assign_loop(self, step: Repeat) -> set[Expression]:
        """Gives its results, which stay where its variables were."""
        variables = step.blocks
        for variable in variables:
            self._take(variable)
        updates = dict.fromkeys(step.loop.updates[variable] for variable in variables)
        self._assign(step.body, set(updates))
        results = {result.sources[0]: result for result in step.results if result.entries}
        self.places |= {result: self.places[variable] for variable, result in results.items()}
        for block in dict.fromkeys([*variables, *updates]):
            if block.scope is step.loop and block not in results:
                self._free[block.entries].append(self.places[block])
        return set(results.values())
