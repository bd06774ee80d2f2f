"""Derivatives of solutions, from a plan's rules and never from the iterations that found them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..._backend import Tile, batch_first, batch_last
from ..plan import Plan, Rule
from .tangents import tangents_by_tiles

_SMALL_OPERAND = 1 << 12  # elements


class Setting(NamedTuple):
    convert: Callable[[Tile], Tile]  # casts operands to the dtypes that the kernels expect
    solve: Callable[[Plan, Tile], Tile]  # runs another plan on the same batch, with derivatives
    size: int | None  # of a tile, if there may be tiles


def with_derivatives(plan: Plan, outputs: Tile, operands: Tile, setting: Setting) -> Tile:
    for general in plan.rules:
        rule = dataclasses.replace(general, keys=tuple(key for key in general.keys if key in outputs))
        inputs = operands | {key: outputs[key] for key in rule.needs}
        outputs = outputs | _with_rule(rule, plan, outputs, inputs, setting)
    return outputs


def _with_rule(rule: Rule, plan: Plan, outputs: Tile, inputs: Tile, setting: Setting) -> Tile:
    convert, solve, size = setting

    @jax.custom_jvp
    def identity(outputs: Tile, inputs: Tile) -> Tile:
        return {key: outputs[key] for key in rule.keys}

    def differentiate(primals: tuple[Tile, Tile], tangents: tuple[Tile, Tile]) -> tuple[Tile, Tile]:
        # Calling `identity` again makes the rule itself differentiable, to any order.
        values = identity(*primals)
        moving = {
            key: tangent
            for key, tangent in tangents[1].items()
            if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
        }
        solved = primals[0] | values | ({} if rule.first is None else solve(rule.first, primals[1] | values))
        return values, tangents_by_tiles(tile_tangents, values, size, solved, primals[1], moving)

    def tile_tangents(solved: Tile, anchor: Tile, moving: Tile) -> Tile:
        solved, anchor, moving = jax.tree.map(batch_last, (solved, anchor, moving))
        usable = plan.usable(solved) if plan.usable else jnp.ones(1, bool)

        def guarded(tile: Tile, always: bool = False) -> Tile:
            return {key: _guard(array, usable, always) for key, array in convert(tile).items()}

        def local(moved: Tile) -> Tile:
            return rule.local(guarded(solved), fixed, fixed | guarded(moved, always=True))

        fixed = guarded(anchor)
        _, changes = jax.jvp(local, ({key: anchor[key] for key in moving},), (moving,))
        return {
            key: batch_first(jnp.broadcast_to(jnp.where(usable, changes[key], 0), solved[key].shape))
            for key in rule.keys
        }

    identity.defjvp(differentiate, symbolic_zeros=True)
    return identity(outputs, inputs)


def _guard(array: jax.Array, usable: jax.Array, always: bool) -> jax.Array:
    """Give each problem its own copy, through which no NaN flows back from a failed one."""
    large_and_shared = array.shape[-1] == 1 and array.size > _SMALL_OPERAND
    if not jnp.issubdtype(array.dtype, jnp.inexact) or (large_and_shared and not always):
        return array
    return jnp.where(usable, array, lax.stop_gradient(array))
