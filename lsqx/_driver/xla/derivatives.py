"""Derivatives of solutions, from a plan's rules and never from the iterations that found them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..._backend import Tile, batch_first, batch_last
from ..plan import Plan, Rule

_SMALL_OPERAND = 1 << 12  # elements


def with_derivatives(plan: Plan, outputs: Tile, operands: Tile, convert: Callable[[Tile], Tile], size: int) -> Tile:
    for general in plan.rules:
        rule = dataclasses.replace(general, keys=tuple(key for key in general.keys if key in outputs))
        inputs = operands | {key: outputs[key] for key in rule.needs}
        outputs = outputs | _with_rule(rule, plan, outputs, inputs, convert, size)
    return outputs


def _with_rule(rule: Rule, plan: Plan, outputs: Tile, inputs: Tile, convert: Callable[[Tile], Tile], size: int) -> Tile:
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
        return values, _over_tiles(tile_tangents, (primals[0] | values, primals[1], moving), size)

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


def _over_tiles(function: Callable[..., Tile], arguments: tuple[Tile, ...], size: int) -> Tile:
    count = max(len(array) for array in jax.tree.leaves(arguments))
    # Reverse mode then keeps nothing but the inputs, and works through the batch in cache-sized tiles.
    function = jax.checkpoint(function, prevent_cse=False)
    if size >= count:
        return function(*arguments)
    shared = [{key: a for key, a in group.items() if len(a) == 1} for group in arguments]
    whole = count - count % size

    def part(select: Callable[[jax.Array], jax.Array]) -> list[Tile]:
        return [{key: select(a) for key, a in group.items() if len(a) > 1} for group in arguments]

    def on_tile(own: list[Tile]) -> Tile:
        return function(*(common | group for common, group in zip(shared, own)))

    tiles = lax.map(on_tile, part(lambda a: a[:whole].reshape(-1, size, *a.shape[1:])))
    results = {key: array.reshape(whole, *array.shape[2:]) for key, array in tiles.items()}
    if whole == count:
        return results
    rest = on_tile(part(lambda a: a[whole:]))
    return {key: jnp.concatenate([results[key], rest[key]]) for key in results}
