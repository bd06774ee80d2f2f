"""A plan as one JAX program: loops over tiles take the place of the host's. Arrays are (problems or 1, ...)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend import Kernel, Tile, batch_first, batch_last
from ..._backend.jax_backend.loops import varying_like
from ..plan import Plan, Stage

Convert = Callable[[Tile], Tile]  # casts a tile's operands to the dtypes that the kernels expect


def solve_flat(plan: Plan, count: int, convert: Convert, tiled: bool, frozen: Tile) -> Tile:
    """Untiled, the program never moves a problem, so that XLA can keep any sharding of the batch."""
    frozen = dict(frozen)
    if plan.prepare is not None:
        frozen |= _run(plan.prepare, convert({key: a for key, a in frozen.items() if len(a) == 1}))
    outputs: Tile = {}
    for stage in plan.stages:
        size = min(stage.tile, count) if tiled else count
        inputs = frozen | {key: jnp.full(1, value, jnp.int32) for key, value in stage.counts}

        def run(tile: Tile, stage: Stage = stage, size: int = size) -> Tile:
            solved = _run(stage.kernel, convert(tile))
            return {key: jnp.broadcast_to(a, (size, *a.shape[1:])) for key, a in solved.items()}

        if outputs:
            inputs |= {key: outputs[output] for key, output in stage.carry}
            outputs = _redo_pending(run, inputs, outputs, stage.level, size)
        else:
            outputs = _solve_all(run, inputs, count, size)
    outputs.pop("pending", None)
    return outputs


def over_leading_axes(function: Callable[[Tile], Tile], arrays: Tile, count: int) -> Tile:
    """`function`, mapped over so many axes, along which the arrays broadcast."""
    if count == 0:
        return function(arrays)
    (size,) = np.broadcast_shapes(*(array.shape[:1] for array in arrays.values()))
    axes = {key: 0 if len(array) == size else None for key, array in arrays.items()}
    mapped = {key: array[0] if axes[key] is None else array for key, array in arrays.items()}
    return jax.vmap(lambda inner: over_leading_axes(function, inner, count - 1), (axes,))(mapped)


def _run(kernel: Kernel, tile: Tile) -> Tile:
    return {key: batch_first(a) for key, a in kernel({key: batch_last(a) for key, a in tile.items()}).items()}


def _blank_outputs(run: Convert, inputs: Tile, count: int, size: int) -> Tile:
    shapes = jax.eval_shape(run, {key: a[:size] for key, a in inputs.items()})
    return {key: jnp.zeros((count, *shape.shape[1:]), shape.dtype) for key, shape in shapes.items()}


def _solve_all(run: Convert, inputs: Tile, count: int, size: int) -> Tile:
    if size == count:
        return run(inputs)
    run = jax.jit(run)  # traced once, for its shapes and for the loop

    def solve_tile(number: jax.Array, outputs: Tile) -> Tile:
        # The last tile is moved back to fit, and so overlaps the one before.
        start = number * size
        solved = run({k: a if len(a) == 1 else lax.dynamic_slice_in_dim(a, start, size) for k, a in inputs.items()})
        return {key: lax.dynamic_update_slice_in_dim(outputs[key], a, start, 0) for key, a in solved.items()}

    blank = varying_like(_blank_outputs(run, inputs, count, size), inputs)
    return lax.fori_loop(0, -(-count // size), solve_tile, blank)


def _redo_pending(run: Convert, inputs: Tile, outputs: Tile, level: int, size: int) -> Tile:
    """A `while_loop`, since under `vmap` a `cond` would run the stage whether it is needed or not."""
    run = jax.jit(run)
    waiting = outputs["pending"] >= level
    count, needed = len(waiting), jnp.sum(waiting, dtype=jnp.int32)
    outputs = _blank_outputs(run, inputs, count, size) | outputs

    def redo_all(outputs: Tile, _: jax.Array) -> Tile:
        chosen = {k: jnp.where(waiting, batch_last(a), batch_last(outputs[k])) for k, a in run(inputs).items()}
        return outputs | {key: batch_first(array) for key, array in chosen.items()}

    def redo_tile(outputs: Tile, done: jax.Array) -> Tile:
        rows = order[jnp.minimum(done + jnp.arange(size, dtype=jnp.int32), needed - 1)]
        solved = run({key: a if len(a) == 1 else a[rows] for key, a in inputs.items()})
        return outputs | {key: outputs[key].at[rows].set(array) for key, array in solved.items()}

    # A sort is one call of XLA's runtime, where a running count is some twenty kernels to compile.
    order = jnp.sort(jnp.where(waiting, jnp.arange(count, dtype=jnp.int32), count)) if size < count else waiting
    redo = redo_tile if size < count else redo_all
    start = varying_like((outputs, jnp.zeros((), jnp.int32)), inputs)
    return lax.while_loop(lambda s: s[1] < needed, lambda s: (redo(*s), s[1] + size), start)[0]
