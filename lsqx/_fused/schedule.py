"""The order of a traced kernel's work, for any target.

Each value is worked out once, in the outermost scope that it belongs to, so what depends on x alone is not redone
for each problem or step. Reductions that are ready together share one pass over the observations.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._record.graph import CALL, PROBLEM, Expression, Scope
from .._record.kernels.kernel_graph import Loop

# What each reduction starts from.
NEUTRAL = {"add": 0, "maximum": -math.inf, "minimum": math.inf, "logical_or": False, "logical_and": True}
IN_MEMORY = ("input", "column")  # values for each row that no pass works out
_MIXING = ("band_product", "convolve", "running_sum", "recurrence", "fold", "stack")


class Reduction(NamedTuple):
    result: Expression
    operation: str  # which joins the terms of each row to the total: "fma" if there are two
    terms: list[Expression]


@dataclass(eq=False)
class Pass:
    """A loop over all the observations, or over the entries of one of the model's own arrays."""

    rows: int
    values: list[Expression]  # for each row, operands first
    reductions: list[Reduction]
    reads: list[Expression]  # values for each row that are inputs, or come from earlier passes
    buffers: dict[Expression, int] = field(default_factory=dict)  # where it keeps the values that later passes read

    @property
    def scalars(self) -> list[Expression]:
        """What it reads that is the same for every row."""
        sources = [*(s for value in self.values for s in value.sources), *(t for r in self.reductions for t in r.terms)]
        return _by_age({source for source in sources if not source.per_row})


class Mixing(Pass):
    """Its one value is made from whole arrays, by loops of its own."""


@dataclass(eq=False)
class Repeat:
    loop: Loop
    variables: list[Expression]
    results: list[Expression]
    reads: list[Expression]  # what it needs of the scope around it
    body: list["Step"]

    @property
    def blocks(self) -> list[Expression]:
        """The variables that lie in scratch memory."""
        return [variable for variable in self.variables if variable.entries]

    @property
    def scalars(self) -> list[Expression]:
        return [variable for variable in self.variables if not variable.entries]


Step = Expression | Pass | Repeat


class Schedule(NamedTuple):
    once: list[Step]
    for_each_problem: list[Step]
    buffers: int  # arrays along the observations that are in use at one time


def schedule(outputs: Iterable[Expression]) -> Schedule:
    needed = _needed(outputs)
    planner = _Planner(needed)
    once, each = planner.steps(CALL), planner.steps(PROBLEM)
    serials = itertools.count()
    free: list[int] = []
    _assign_buffers(once, set(planner.reads[PROBLEM]), free, serials)
    _assign_buffers(each, set(), free, serials)
    return Schedule(once, each, next(serials))


def _depends_on(expression: Expression) -> list[Expression]:
    if expression.operation != "variable":
        return expression.sources
    loop: Any = expression.scope
    return [loop.starts[expression], loop.updates[expression], loop.active]


def _needed(outputs: Iterable[Expression]) -> list[Expression]:
    found, todo = set(), list(outputs)
    while todo:
        if (expression := todo.pop()) not in found:
            found.add(expression)
            todo += _depends_on(expression)
    return _by_age(found)


def _by_age(expressions: Iterable[Expression]) -> list[Expression]:
    return sorted(expressions, key=lambda expression: expression.serial)


class _Planner:
    def __init__(self, needed: list[Expression]) -> None:
        self._members: dict[Scope, list[Expression]] = defaultdict(list)
        self.reads: dict[Scope, dict[Expression, None]] = defaultdict(dict)  # of the scope just around each
        self._scheduled: set[Expression] = set()
        self._uses = Counter(source for expression in needed for source in expression.sources)
        for expression in needed:
            self._members[expression.scope].append(expression)
            for source in _depends_on(expression):
                scope = expression.scope
                while scope.depth > source.scope.depth + 1:
                    scope = scope.outer
                if scope.depth > source.scope.depth:
                    self.reads[scope][source] = None

    def steps(self, scope: Scope) -> list[Step]:
        """A value's level is the number of passes that must come before it."""
        levels: dict[Expression, int] = {}
        passes: dict[int, list[Expression]] = defaultdict(list)
        between: dict[int, list[Step]] = defaultdict(list)
        repeats: dict[Scope, tuple[int, Repeat]] = {}

        def level_after(reads: Collection[Expression]) -> int:
            """The level from which these can be read at any row."""
            reads = [read for read in reads if read in levels]
            stored = [read for read in reads if read.per_row and read.operation not in (*IN_MEMORY, *_MIXING)]
            for read in stored:
                passes[levels[read] + 1].append(read)
            return max([0, *(levels[read] for read in reads), *(levels[read] + 1 for read in stored)])

        for expression in self._members[scope]:
            level = max([levels.get(source, 0) for source in expression.sources], default=0)
            if expression.operation == "result":
                loop = expression.sources[0].scope
                if loop not in repeats:
                    repeats[loop] = level, repeat = level_after(self.reads[loop]), self._repeat(loop)
                    between[level].append(repeat)
                level, repeat = repeats[loop]
                repeat.results.append(expression)
            elif expression.operation == "reduce":
                level += 1
                passes[level].append(expression)
            elif expression.operation in ("previous_row", "lookup"):
                level = max(level, level_after(expression.sources[:1]))
            elif expression.operation in _MIXING:
                level = level_after(expression.sources)
                between[level].append(Mixing(expression.rows, [expression], [], expression.sources))
                self._scheduled.add(expression)
            elif expression.operation == "packed":
                # Its columns are stored together, since they share most of their formula.
                stores = [source for source in expression.sources if source.per_row]
                level += bool(stores)
                passes[level] += stores
                between[level].append(expression)
            elif not expression.per_row and expression.operation != "variable":
                between[level].append(expression)
            levels[expression] = level
        if scope is CALL:
            level_after(self.reads[PROBLEM])
        steps: list[Step] = []
        for level in sorted({*passes, *between}):
            lengths = {(goal if goal.per_row else goal.sources[0]).rows: None for goal in passes[level]}
            steps += [self._pass(rows, passes[level], scope) for rows in lengths]
            steps += between[level]
        return steps

    def _repeat(self, loop: Any) -> Repeat:
        variables = [member for member in self._members[loop] if member.operation == "variable"]
        return Repeat(loop, variables, [], list(self.reads[loop]), self.steps(loop))

    def _reduction(self, result: Expression) -> Reduction:
        """A product that serves only its sum is not formed apart."""
        name, term = result.operands
        if (name, term.operation, term.kind, self._uses[term]) == ("add", "multiply", "real", 1):
            return Reduction(result, "fma", term.sources)
        return Reduction(result, name, [term])

    def _pass(self, rows: int, goals: list[Expression], scope: Scope) -> Pass:
        goals = [goal for goal in goals if (goal if goal.per_row else goal.sources[0]).rows == rows]
        reductions = [self._reduction(goal) for goal in goals if not goal.per_row]
        values, reads = set(), set()
        todo = [*goals, *(term for reduction in reductions for term in reduction.terms)]
        while todo:
            if not (expression := todo.pop()).per_row or expression in values:
                continue
            if expression.scope is not scope or expression.operation in IN_MEMORY or expression in self._scheduled:
                reads.add(expression)
            else:
                values.add(expression)
                todo += expression.sources
        self._scheduled |= values
        return Pass(rows, _by_age(values), reductions, _by_age(reads))


def _assign_buffers(steps: list[Step], read_later: set[Expression], free: list[int], fresh: Iterator[int]) -> None:
    """A buffer is free again after the last step, in its own scope, that reads it."""
    last_reader = {read: step for step in steps if not isinstance(step, Expression) for read in step.reads}
    held: dict[Expression, int] = {}
    for step in steps:
        if isinstance(step, Expression):
            continue
        if isinstance(step, Repeat):
            _assign_buffers(step.body, set(), free, fresh)
        else:
            kept = [value for value in step.values if value in last_reader or value in read_later]
            step.buffers = {value: free.pop() if free else next(fresh) for value in kept}
            held |= step.buffers
        free += [
            held[read] for read in step.reads if read in held and last_reader[read] is step and read not in read_later
        ]
