"""Compiling a long function once, however many places call it.

XLA copies a function into each of its callers, and the solver calls a model in over a dozen places. So the program is
cut into blocks at those calls, and becomes one loop: run blocks until one asks for the function, and then call it.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ..types import Array, Nest
from .equations import alone, evaluated

_NAME = "lsqx_subroutine"
_RETURN, _END = -1, -2  # where a block may go next, besides to another


def subroutine(function: Callable[..., Nest]) -> Callable[..., Nest]:
    """It is traced once for each shape of its arguments, and marked for `with_one_copy`."""

    def lsqx_subroutine(*arguments: Nest) -> Nest:
        return function(*arguments)

    return jax.jit(lsqx_subroutine)


def with_one_copy(function: Callable[[Nest], Nest], argument: Nest) -> Nest:
    """`function(argument)`, with one copy of the subroutine that it calls most often."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    leaves, calls = jax.tree.leaves(argument), list(_calls_in(closed.jaxpr))
    counts = collections.Counter(id(call.params["jaxpr"]) for call in calls)
    call = max(calls, key=lambda own: counts[id(own.params["jaxpr"])], default=None)
    # Inside `shard_map` a variable's type says between which devices it differs, which zeros could not match.
    if call is None or counts[id(call.params["jaxpr"])] == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
    else:
        results = _Blocks(call).run(closed, leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _calls_in(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those that can be reached through calls and `while` loops."""
    for equation in jaxpr.eqns:
        if equation.params.get("name") == _NAME:
            yield equation
        elif equation.primitive.name in ("jit", "while"):
            inner = equation.params.get("jaxpr") or equation.params["body_jaxpr"]
            yield from _calls_in(getattr(inner, "jaxpr", inner))


@dataclass(frozen=True, eq=False)
class _Slot:
    """A variable. Unlike a jaxpr's it may be written many times."""

    aval: Any


_Step = tuple[Callable[..., Sequence[Array]], Sequence[_Slot], Sequence[_Slot]]  # with what it reads, and writes
_Memory = dict[_Slot, Array]


@dataclass
class _Blocks:
    """Each block is a list of steps, and writes the number of the next."""

    call: core.JaxprEqn
    blocks: list[list[_Step]] = field(default_factory=lambda: [[]])
    fixed: _Memory = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.next, self.resume = (_Slot(jax.core.ShapedArray((), np.int32)) for _ in range(2))
        self.arguments, self.results = ([_Slot(v.aval) for v in own] for own in (self.call.invars, self.call.outvars))

    def run(self, closed: Any, arrays: Sequence[Array]) -> list[Array]:
        outputs = self._add(closed, [self._constant(array) for array in arrays])
        self._move([self._number(_END)], [self.next])
        # The first block runs once, so the loop need not carry what only that writes.
        before = _ran(self.blocks[0], self.fixed)
        written = {slot for block in self.blocks[1:] for _, _, slots in block for slot in slots} | {*self.results}
        read = [self.next, self.resume, *self.arguments, *outputs, *(s for own in self.blocks for s in _needs(own))]
        carried = [slot for slot in dict.fromkeys(read) if slot in written]

        def after(steps: list[_Step], state: list[Array]) -> list[Array]:
            return _typed(_ran(steps, before | dict(zip(carried, state))), carried)

        def call_next(state: list[Array]) -> list[Array]:
            blocks = [partial(after, steps) for steps in self.blocks[1:]]
            state = lax.while_loop(lambda own: own[0] > 0, lambda own: lax.switch(own[0] - 1, blocks, own), state)
            steps: list[_Step] = [
                (partial(_called, self.call.params["jaxpr"]), self.arguments, self.results),
                (_same, [self.resume], [self.next]),
            ]
            return lax.cond(state[0] == _RETURN, partial(after, steps), list, state)

        state = lax.while_loop(lambda own: own[0] != _END, call_next, _typed(before, carried))
        return [(before | dict(zip(carried, state)))[slot] for slot in outputs]

    def _add(self, closed: Any, given: Sequence[_Slot]) -> list[_Slot]:
        """Adds a jaxpr's equations to the last block, and to new ones. Gives the slots of its results."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), map(self._constant, getattr(closed, "consts", ()))
        slots = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *given), strict=True))

        def slot(atom: Any) -> _Slot:
            return slots[atom] if isinstance(atom, core.Var) else self._constant(np.asarray(atom.val, atom.aval.dtype))

        for equation in jaxpr.eqns:
            slots.update(zip(equation.outvars, self._add_one(equation, [*map(slot, equation.invars)])))
        return [*map(slot, jaxpr.outvars)]

    def _add_one(self, equation: core.JaxprEqn, given: list[_Slot]) -> list[_Slot]:
        results, routine = [_Slot(variable.aval) for variable in equation.outvars], self.call.params["jaxpr"]
        if equation.params.get("jaxpr") is routine:
            self._move(
                [*given, self._number(_RETURN), self._number(len(self.blocks))],
                [*self.arguments, self.next, self.resume],
            )
            self.blocks.append([])
            self._move(self.results, results)
        elif not any(call.params["jaxpr"] is routine for call in _calls_in(alone(equation))):
            self.blocks[-1].append((_step(equation), given, results))
        elif equation.primitive.name == "jit":
            return self._add(equation.params["jaxpr"], given)
        else:
            self._add_loop(equation.params, given, results)
        return results

    def _add_loop(self, loop: dict[str, Any], given: list[_Slot], state: list[_Slot]) -> None:
        first, second = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
        self._move([*given[second:], self._number(test := len(self.blocks))], [*state, self.next])
        self.blocks.append(testing := [])
        (goes_on,) = self._add(loop["cond_jaxpr"], [*given[:first], *state])
        self.blocks.append([])
        later = self._add(loop["body_jaxpr"], [*given[first:second], *state])
        self._move([*later, self._number(test)], [*state, self.next])
        ways = [self._number(test + 1), self._number(len(self.blocks))]
        testing.append((lambda *own: [lax.select(*own)], [goes_on, *ways], [self.next]))
        self.blocks.append([])

    def _move(self, sources: Sequence[_Slot], targets: Sequence[_Slot]) -> None:
        self.blocks[-1].append((_same, sources, targets))

    def _constant(self, value: Array) -> _Slot:
        self.fixed[slot := _Slot(None)] = value
        return slot

    def _number(self, value: int) -> _Slot:
        return self._constant(np.int32(value))


def _step(equation: core.JaxprEqn) -> Callable[..., Sequence[Array]]:
    return lambda *arrays: evaluated(equation, arrays)


def _called(closed: Any, *arrays: Array) -> Sequence[Array]:
    return jax.core.eval_jaxpr(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ()), *arrays)


def _same(*arrays: Array) -> Sequence[Array]:
    return arrays


def _ran(steps: list[_Step], memory: _Memory) -> _Memory:
    memory = dict(memory)
    for function, sources, targets in steps:
        memory.update(zip(targets, function(*(memory[slot] for slot in sources)), strict=True))
    return memory


def _needs(steps: list[_Step]) -> Iterator[_Slot]:
    """What a block reads before it has written it."""
    written: set[_Slot] = set()
    for _, sources, targets in steps:
        yield from (slot for slot in sources if slot not in written)
        written.update(targets)


def _typed(memory: _Memory, slots: Sequence[_Slot]) -> list[Array]:
    """Their values, or zeros for those that have none yet."""
    return [jnp.asarray(memory[s]) if s in memory else jnp.zeros(s.aval.shape, s.aval.dtype) for s in slots]
