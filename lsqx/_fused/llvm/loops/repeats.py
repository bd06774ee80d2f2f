"""A kernel's own loops, which run for as long as any lane needs them, and the loop over its problems."""

from collections.abc import Callable

from ...._record.graph import Expression
from ...._record.kernels.routines import Copy
from ...schedule import Repeat, Step
from ..builder import Address
from ..memory import Memory
from ..routines import Routines
from .refilling import Pause, Restore, until_all_are_done


class Repeats:
    def __init__(self, memory: Memory, routines: Routines, emit: Callable[[list[Step]], None]) -> None:
        self._memory, self._routines, self._emit = memory, routines, emit
        self._lanes, self._builder = memory.lanes, memory.lanes.builder
        self._pauses: dict[Repeat, Pause] = {}
        self._unspent = self._live = ""  # the lanes that have work to do; and those that are in the loop in hand

    def over_problems(self, pauses: dict[Repeat, Pause], work_on: Callable[[list[str]], None]) -> None:
        """`work_on` takes a problem for each lane."""
        builder, lanes, self._pauses = self._builder, self._lanes, pauses

        def in_turn(first: str) -> None:
            last = builder.value("sub i64 %count, 1")  # spare lanes repeat it
            work_on([builder.least(builder.value(f"add i64 {first}, {i}"), last) for i in range(lanes.count)])

        def refilled(problems: list[str], spent: str) -> None:
            self._unspent = self._live = lanes.apply("logical_not", "bool", spent)
            work_on(problems)

        if pauses:
            until_all_are_done(lanes, list(pauses.values()), self._is_wanted, refilled)
        else:
            builder.count(0, "%count", lanes.count, in_turn)

    def emit(self, step: Repeat) -> None:
        (self._repeat_with_pauses if step in self._pauses else self._repeat)(step)
        values = self._memory.values
        values.update({result: values[result.sources[0]] for result in step.results if not result.entries})

    def _set(self, blocks: list[Expression], values: dict[Expression, Expression]) -> None:
        for block in (block for block in blocks if values[block] is not block):
            self._routines.call(
                Copy(block.entries, block.kind), [self._memory.block(b) for b in (block, values[block])]
            )

    def _is_wanted(self) -> str:
        return self._builder.value(f"icmp eq i8 {self._builder.load('i8', Address('%cancelled'), volatile=True)}, 0")

    def _repeat(self, step: Repeat) -> None:
        loop, scalars, values = step.loop, step.scalars, self._memory.values

        def goes_on(variables: list[str]) -> str:
            values.update(zip(scalars, variables))
            return self._builder.value(f"and i1 {self._is_wanted()}, {self._lanes.any(values[loop.active])}")

        def body() -> list[str]:
            self._emit(step.body)
            self._set(step.blocks, loop.updates)
            return [values[loop.updates[variable]] for variable in scalars]

        self._set(step.blocks, loop.starts)
        self._builder.repeat_while([(self._lanes.type(v.kind), values[loop.starts[v]]) for v in scalars], goes_on, body)

    def _repeat_with_pauses(self, step: Repeat) -> None:
        builder, lanes, loop, pause, live = self._builder, self._lanes, step.loop, self._pauses[step], self._live
        scalars, values, wasted = step.scalars, self._memory.values, [""]

        def goes_on(variables: list[str]) -> str:
            wasted[0], *variables = variables
            values.update(zip(scalars, variables))
            self._live = lanes.apply("logical_and", "bool", live, values[loop.active])
            is_worth_it = builder.value(f"icmp slt i32 {wasted[0]}, {pause.patience}")
            is_wanted = builder.value(f"and i1 {self._is_wanted()}, {is_worth_it}")
            return builder.value(f"and i1 {is_wanted}, {lanes.any(self._live)}")

        def body() -> list[str]:
            own = self._live
            if pause.inner is not None:
                self._save(step)
            self._emit(step.body)
            self._live = own
            # A lane that is paused further in has not had its turn yet.
            waiting = None if pause.inner is None else self._pauses[pause.inner].paused
            updates = self._updated(step, loop.updates, waiting)
            busy = updates[scalars.index(loop.active)]
            idle = lanes.apply("logical_and", "bool", self._unspent, lanes.apply("logical_not", "bool", busy))
            return [builder.value(f"add i32 {wasted[0]}, {lanes.how_many(idle)}"), *updates]

        starts = zip((lanes.type(v.kind) for v in scalars), self._updated(step, loop.starts, pause.paused))
        builder.repeat_while([("i32", "0"), *starts], goes_on, body)
        self._save(step)
        lanes.store("bool", self._live, pause.paused)

    def _save(self, step: Repeat) -> None:
        for variable, place in self._pauses[step].saved.items():
            if variable.entries:
                self._routines.call(Copy(variable.entries, variable.kind), [place, self._memory.block(variable)])
            else:
                self._lanes.store(variable.kind, self._memory.values[variable], place)

    def _updated(self, step: Repeat, new: dict[Expression, Expression], kept: Address | None) -> list[str]:
        """Sets a loop's blocks, and gives its scalars. The lanes of the mask at `kept` get what was saved instead."""
        lanes, saved, values = (
            self._lanes,
            self._pauses[step].saved,
            [self._memory.values[new[v]] for v in step.scalars],
        )
        self._set(step.blocks, new)
        if kept is None:
            return values
        for block in step.blocks:
            self._routines.call(Restore(block.entries, block.kind), [self._memory.block(block), saved[block], kept])
        mask = lanes.load("bool", kept)
        return [
            lanes.apply("where", variable.kind, mask, lanes.load(variable.kind, saved[variable]), value)
            for variable, value in zip(step.scalars, values)
        ]
