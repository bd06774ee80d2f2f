"""Joining what two ways through some code have given and written."""

import types
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..stand_ins import integers
from ..stand_ins.array import StandIn, typed
from ..stand_ins.shaping import shape_of
from ..symbols import ModelGraph, Symbol, Value, is_test
from .state import Place, is_same

_NUMBERS = (int, float, complex, np.number, np.bool_)


class CannotJoin(BaseException):
    """It passes the model's own handlers."""


@dataclass
class BranchOutcome:
    value: Any
    places: dict[int, Place]  # all that it can reach, as the way left them, by the identity of their holders
    trap: Any = False  # a test that holds where it raises
    is_branched: bool = False
    error: Exception | None = None  # if it always raises
    fresh: list[tuple[StandIn, StandIn]] = field(default_factory=list)  # each joined array, and one that it may be

    def settle(self, before: dict[int, Place]) -> None:
        """Makes this the state of the model."""
        for key, place in before.items() if self.is_branched else ():
            self.places.get(key, place).restore()
        for made, source in self.fresh:
            made.share(*source.owner.memories)


def joined(
    graph: ModelGraph, test: Symbol, yes: BranchOutcome, no: BranchOutcome, before: dict[int, Place]
) -> BranchOutcome:
    traps = [outcome.error is not None or outcome.trap for outcome in (yes, no)]
    parts = [side if trap is True else side & trap for side, trap in zip((test, ~test), traps) if trap is not False]
    trap = parts[0] | parts[1] if parts[1:] else parts[0] if parts else False
    if yes.error is not None or no.error is not None:
        kept = no if yes.error is not None else yes
        return BranchOutcome(kept.value, kept.places, trap, True, kept.error, kept.fresh)
    join = _Join(graph, test, yes.places, no.places, before)
    result = BranchOutcome(None, yes.places | no.places, trap, True, None, [*yes.fresh, *no.fresh])
    for key, (holder, first) in before.items():
        a, b = (side[key].contents if key in side else first for side in (yes.places, no.places))
        result.places[key] = Place(holder, a if is_same(a, b) else join.contents(holder, a, b))
    result.value = join.values(yes.value, no.value)
    result.places |= join.made
    result.fresh += join.fresh
    return result


class _Join:
    def __init__(
        self, graph: ModelGraph, test: Symbol, yes: dict[int, Place], no: dict[int, Place], before: dict[int, Place]
    ) -> None:
        self._graph, self._test, self._sides, self._before = graph, test, (yes, no), before
        self._pairs: dict[tuple[int, int], Any] = {}  # two names for one array stay so
        self.made: dict[int, Place] = {}
        self.fresh: list[tuple[StandIn, StandIn]] = []

    def contents(self, holder: Any, a: Any, b: Any) -> Any:
        if isinstance(holder, StandIn):
            return self._chosen(a, b)
        if isinstance(holder, types.CellType) and not (a and b):
            return a or b  # the way that does not set a variable cannot go on to read it
        if isinstance(holder, set) or len(a) != len(b) or (isinstance(a, dict) and list(a) != list(b)):
            raise CannotJoin("collections of different sizes")
        if isinstance(a, dict):
            return {key: self.values(a[key], b[key]) for key in a}
        return tuple(map(self.values, a, b))

    def values(self, a: Any, b: Any) -> Any:
        if a is b or (type(a) is type(b) and isinstance(a, (str, *_NUMBERS)) and a == b):
            return a
        if (id(a), id(b)) not in self._pairs:
            self._pairs[id(a), id(b)] = made = self._new(a, b)
            if not isinstance(made, tuple):
                self.made[id(made)] = Place.of(made)
        return self._pairs[id(a), id(b)]

    def _new(self, a: Any, b: Any) -> Any:
        first, second = (
            side[id(item)].contents if id(item) in side else item for side, item in zip(self._sides, (a, b))
        )
        if bool in (type(a), type(b)):  # Python's add up and are tested with `is`, which a record's tests are not
            raise CannotJoin("a flag")
        if all(isinstance(item, (StandIn, *_NUMBERS)) and getattr(item, "mask", None) is None for item in (a, b)):
            first, second = (item.value if isinstance(item, StandIn) else item for item in (first, second))
            if shape_of(first) and integers.is_integer(a) != integers.is_integer(b):
                raise CannotJoin("arrays of different shapes or types")
            made = typed(StandIn(self._graph, self._chosen(first, second)), integers.is_integer((a, b)))
            self.fresh += [(made, item) for item in (a, b) if isinstance(item, StandIn) and shape_of(first)]
            return made
        if type(a) is type(b) and isinstance(a, tuple):
            return tuple.__new__(type(a), self.contents(a, a, b))
        if type(a) is type(b) and type(a) in (list, dict) and id(a) not in self._before and id(b) not in self._before:
            return type(a)(self.contents(a, first, second))
        raise CannotJoin("values of different kinds")

    def _chosen(self, a: Value, b: Value) -> Value:
        if a is None or b is None or shape_of(a) != shape_of(b) or is_test(a) != is_test(b):
            raise CannotJoin("arrays of different shapes or types")
        chosen = self._graph.apply("where", self._test, a, b)
        return self._graph.as_test(chosen) if is_test(a) else chosen
