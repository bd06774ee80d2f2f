"""Giving a lane its next problem while the others are still at work on theirs.

The iteration's loop is left early once its idle lanes have wasted as much as leaving costs. The rest of the kernel then
runs, finished lanes take new problems, and the kernel starts again. All else in it is a pure function of the inputs, so
a lane that was paused need only get its loops' variables back. No answer depends on when that happens.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...._record.graph import Expression, Kind
from ...._record.kernels.routines import Code, Index
from ...schedule import Repeat, Step
from ..builder import Address
from ..instructions import Lanes
from ..scratch import Scratch


@dataclass(frozen=True)
class Restore:
    """Overwrites a block from another, in the lanes that a mask names."""

    entries: int
    kind: Kind

    def write(self, code: Code) -> None:
        def entry(i: Index) -> None:
            both = (code.load(array, i, self.kind) for array in (1, 0))
            code.store(0, i, code.apply("where", mask, *both, kind=self.kind), self.kind)

        mask = code.load(2, 0, "bool")
        code.loop(0, self.entries, entry)


class Pause(NamedTuple):
    """What one loop keeps while the kernel starts again."""

    paused: Address  # the lanes that are to go on from `saved`
    saved: dict[Expression, Address]
    patience: int  # turns of idle lanes, after which the loop is left
    inner: Repeat | None  # the loop within it that pauses too


def pauses_for(steps: list[Step], cost: int, lanes: Lanes, scratch: Scratch) -> dict[Repeat, Pause]:
    """For the iteration and the loops around it, the outermost first. Leaving it is as slow as `cost` steps."""
    chain = _chain(steps) if cost and lanes.count > 1 else []
    return {
        step: Pause(
            scratch.reserve(lanes.width),
            {variable: scratch.reserve((variable.entries or 1) * lanes.width) for variable in step.variables},
            1 if inner else cost * lanes.count,
            inner,
        )
        for step, inner in zip(chain, [*chain[1:], None])
    }


def _chain(steps: list[Step]) -> list[Repeat]:
    for step in (step for step in steps if isinstance(step, Repeat)):
        inner = [] if step.loop.may_pause else _chain(step.body)
        if inner or step.loop.may_pause:
            return [step, *inner]
    return []


def until_all_are_done(
    lanes: Lanes, pauses: list[Pause], is_wanted: Callable[[], str], work: Callable[[list[str], str], None]
) -> None:
    """`work(problems, spent)` runs the kernel once. A spent lane has had its last problem, and keeps it."""
    builder, mask, none = lanes.builder, lanes.type("bool"), lanes.number(False, "bool")
    last, now = builder.value("sub i64 %count, 1"), [""]
    for pause in pauses:
        lanes.store("bool", none, pause.paused)

    def goes_on(variables: list[str]) -> str:
        now[:] = variables
        return builder.value(f"and i1 {is_wanted()}, {lanes.any(lanes.apply('logical_not', 'bool', now[0]))}")

    def turn() -> list[str]:
        spent, following, *problems = now
        work(problems, spent)
        paused = lanes.load("bool", pauses[0].paused)
        for lane in range(lanes.count):
            is_done = builder.value(f"xor i1 {builder.value(f'extractelement {mask} {paused}, i32 {lane}')}, true")
            takes = builder.value(f"and i1 {is_done}, {builder.value(f'icmp slt i64 {following}, %count')}")
            problems[lane] = builder.value(f"select i1 {takes}, i64 {following}, i64 {problems[lane]}")
            following = builder.value(f"add i64 {following}, {builder.value(f'zext i1 {takes} to i64')}")
            is_spent = builder.value(f"xor i1 {is_done}, {takes}")
            spent = builder.value(f"insertelement {mask} {spent}, i1 {is_spent}, i32 {lane}")
        # It goes on from its finished state, and so only writes the same outputs again.
        lanes.store("bool", lanes.apply("logical_or", "bool", paused, spent), pauses[0].paused)
        return [spent, following, *problems]

    first = [("i64", builder.least(str(lane), last)) for lane in range(lanes.count)]
    builder.repeat_while([(mask, none), ("i64", str(lanes.count)), *first], goes_on, turn)
