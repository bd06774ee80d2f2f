"""Recording an `if` on a parameter: the code is run both ways, and what it gives is joined by `where`.

To run a whole model for each way through it takes exponential time. So each call of a function, and each `if`
statement whose source is at hand (`lifting.py`), is a *site*: it is run both ways from the same state, which is then
joined too. Where the two ways cannot be joined, the branch is left to the site around it, and at last to the model.
"""

import dis
import functools
import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..symbols import ModelGraph, NotRecordable, Symbol
from .joining import BranchOutcome, CannotJoin, joined
from .libraries import is_rebound
from .shadows import has_hidden_state, reachable
from .state import HOLDERS, Place

_MOST_WAYS = 64  # through one site, and tests on one way: more are a loop that ends on a parameter, such as Newton's
_MOST_RUNS = 4096  # beyond the first of each site, which take a second or so
_MOST_PATHS = 512  # that are kept for the check, which evaluates each for thousands of problems
_TOO_MANY = "too many branches on parameters, or a loop that ends on one"
Choices = dict[Symbol, bool]


class _NotAtThisSite(BaseException):
    """It passes the model's own handlers."""


class _Way:
    def __init__(self, choices: Choices, earlier: int) -> None:
        self.choices, self.earlier = dict(choices), earlier  # the second counts the ways of its site so far
        self.trap: Any = False  # where plain Python would have raised by now


class Branches:
    def __init__(self, graph: ModelGraph, may_merge: bool) -> None:
        self._graph, self._may_merge, self._runs = graph, may_merge, 0
        self.merges = False  # sites cost time, so there are none until a branch has been met
        self.places: list[Place] = []
        self._ways: list[_Way] = []
        self._paths: dict[tuple[tuple[Symbol, bool], ...], None] = {}  # the choices that lead to the end of each way
        self._handled = sys.exception()  # a fit may be called in a handler, and all that is raised then has a context
        self._passed_over: set[types.CodeType] = set()

    def whole(self, run: Callable[[], Any]) -> tuple[Any, Any]:
        """A model's result, and where it raises. Each `run` must start from a fresh copy."""
        while True:
            try:
                outcome = self._explored(lambda: (run(), {}), {}, [])
            except _NotAtThisSite:
                continue
            except CannotJoin as error:
                raise NotRecordable(f"branches that give {error}") from None
            if outcome.error is not None:
                raise outcome.error
            return outcome.value, outcome.trap

    def decide(self, test: Symbol) -> bool:
        self._graph.has_branches = True
        if self._may_merge and not self.merges:
            self.merges = True
            raise _NotAtThisSite
        for way in self._ways:
            if test in way.choices:
                return way.choices[test]
        depth = sum(len(way.choices) for way in self._ways)
        if max(depth, self._ways[-1].earlier) >= _MOST_WAYS or self._runs > _MOST_RUNS:
            self._graph.refuse(_TOO_MANY)
        return self._ways[-1].choices.setdefault(test, False)

    def sides(self) -> list[Symbol]:
        """For each way that has been run, a test of whether a problem takes it."""
        return [
            functools.reduce(operator.and_, (test if holds else ~test for test, holds in path)) for path in self._paths
        ]

    def trap(self, test: Symbol) -> None:
        """Where this holds, plain Python raises. The solver takes that as a step to reject."""
        if _may_be_caught():
            self._graph.refuse("an exception that depends on a parameter, and is caught")
        way = self._ways[-1]
        way.trap = test if way.trap is False else way.trap | test

    def both_ways(self, function: Any) -> Callable[..., Any]:
        @functools.wraps(function)
        def site(*args: Any, **options: Any) -> Any:
            return self._site(function, args, options)

        return function if function.__code__ in self._passed_over else site

    def _site(self, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        roots, known = [function, args, options], len(self.places)
        found = list(reachable([*roots, *(place.holder for place in self.places)]))
        before = _places_among(found)
        runs = self._runs

        def run() -> tuple[Any, dict[int, Place]]:
            before.update({id(place.holder): place for place in self.places[known:]})  # those copied meanwhile
            for place in before.values() if self._runs > runs else ():
                place.restore()
            value = function(*args, **options)
            before.update({id(place.holder): place for place in self.places[known:]})
            if not self._ways[-1].choices:
                return value, {}
            if any(map(has_hidden_state, found)):
                raise CannotJoin("an iterator")
            return value, _places_among(reachable([value, *(place.holder for place in before.values())]))

        try:
            outcome = self._explored(run, {}, [], before)
            # Python's own numbers raise where a joined one would not, as in `1 / 0`.
            if outcome.is_branched and _may_be_caught():
                raise CannotJoin("an exception")
        except CannotJoin:
            self._passed_over.add(function.__code__)
            raise _NotAtThisSite from None
        if outcome.error is not None:
            raise outcome.error
        outcome.settle(before)
        if outcome.trap is not False:
            self.trap(outcome.trap)
        return outcome.value

    def _explored(
        self, run: Callable[[], tuple[Any, dict[int, Place]]], forced: Choices, ends: list[None], before: Any = None
    ) -> BranchOutcome:
        """All the ways that begin with these choices. `ends` counts the ways of the site."""
        way, self._runs = _Way(forced, len(ends)), self._runs + bool(forced)
        self._ways.append(way)
        try:
            outcome = BranchOutcome(*run(), trap=way.trap, is_branched=bool(way.choices))
            ends.append(None)
        except Exception as error:
            if not _is_raised_by_the_model(error, self._handled):
                raise
            outcome = BranchOutcome(None, {}, way.trap, bool(way.choices), error)
        finally:
            if way.choices and len(self._paths) < _MOST_PATHS:
                self._paths[tuple(choice for outer in self._ways for choice in outer.choices.items())] = None
            self._ways.pop()
        choices = list(way.choices.items())
        for place in reversed(range(len(forced), len(choices))):
            test = choices[place][0]
            other = self._explored(run, dict(choices[:place]) | {test: True}, ends, before)
            outcome = joined(self._graph, test, other, outcome, before or {})
        return outcome


def _places_among(values: Iterable[Any]) -> dict[int, Place]:
    holders = (value for value in values if isinstance(value, HOLDERS) and issubclass(type(value), HOLDERS))
    return {id(holder): Place.of(holder) for holder in holders}


def _is_raised_by_the_model(error: Exception, handled: BaseException | None) -> bool:
    """By a `raise` or an `assert` of its own, and not because a stand-in could not do something."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or error.__context__ is not handled:
        return False
    if last.tb_frame.f_code is Branches._site.__code__:
        return True
    return is_rebound(last.tb_frame) and last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _frames() -> Iterator[types.FrameType]:
    frame: types.FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _may_be_caught() -> bool:
    return any(is_rebound(frame) and _has_handler(frame.f_code) for frame in _frames())


@functools.lru_cache(maxsize=256)
def _has_handler(code: types.CodeType) -> bool:
    """Each `except`, `finally` and `with` begins alike, and any `with` but `suppress` lets an exception through."""
    names = [instruction.opname for instruction in dis.get_instructions(code)]
    return names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START") or "suppress" in code.co_names
