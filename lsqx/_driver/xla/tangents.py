"""A linear function of each problem's tangents, as a primitive that works through the batch a tile at a time.

JAX asks for the tangents of all a fit's outputs, and only later drops those that nothing reads, so the function is not
traced until it is needed. Reverse mode keeps nothing but its arguments. Arrays are (problems or 1, ...).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ..._backend import Array, Nest
from ..._backend.jax_backend.loops import varying_like
from ..._backend.jax_backend.operations import JAX

Flat = Callable[..., list[Array]]
_tangents = core.Primitive("lsqx_tangents")
_tangents.multiple_results = True


def tangents_by_tiles(function: Callable[..., Nest], like: Nest, size: int | None, *arguments: Nest) -> Nest:
    """`function(*arguments)`, which has the types of `like`. With no `size`, no problem is moved from its place."""
    leaves, structure = jax.tree.flatten(arguments)
    (results, shape), has_x64 = jax.tree.flatten(like), JAX.has_x64
    avals = tuple(jax.typeof(result) for result in results)

    def flat(*arrays: Array) -> list[Array]:
        with jax.enable_x64(has_x64), JAX.working_on(None):
            found = jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays)))
            return [array.astype(aval.dtype) for array, aval in zip(found, avals, strict=True)]

    return jax.tree.unflatten(shape, _tangents.bind(*leaves, function=flat, size=size, avals=avals))


def _forward(*arrays: Array, function: Flat, size: int | None, avals: Nest) -> list[Array]:
    return _over_tiles(lambda *tile: (function(*tile), []), arrays, [], size, [])[0]


def _backward(cotangents: Sequence[Any], *arrays: Any, function: Flat, size: int | None, avals: Nest) -> list[Any]:
    linear = {i: array.aval for i, array in enumerate(arrays) if ad.is_undefined_primal(array)}
    known = [i for i in range(len(arrays)) if i not in linear]
    read = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not read:
        return [None] * len(arrays)
    is_tiled = size is not None and size < avals[0].shape[0]
    shared = [i for i, aval in linear.items() if is_tiled and aval.shape[0] == 1]
    own = [i for i in linear if i not in shared]

    def pulled(*tile: Array) -> tuple[list[Array], list[Array]]:
        def those_read(moving: dict[int, Array]) -> list[Array]:
            given = dict(zip(known, tile)) | moving
            results = function(*(given[i] for i in range(len(arrays))))
            return [results[i] for i in read]

        like = linear | {i: linear[i].update(shape=(size, *linear[i].shape[1:])) for i in own if is_tiled}
        (found,) = jax.linear_transpose(those_read, like)(list(tile[len(known) :]))
        return [found[i] for i in own], [found[i] for i in shared]

    zeros = [jnp.zeros(linear[i].shape, linear[i].dtype) for i in shared]
    each, sums = _over_tiles(pulled, [arrays[i] for i in known], [cotangents[i] for i in read], size, zeros)
    return [dict(zip(own + shared, each + sums)).get(i) for i in range(len(arrays))]


def _over_tiles(
    function: Callable[..., tuple[list[Array], list[Array]]],
    arrays: Sequence[Array],
    cotangents: Sequence[Array],
    size: int | None,
    zeros: list[Array],
) -> tuple[list[Array], list[Array]]:
    """`function` gives results for each problem, and others that are added up.

    The last tile is filled with copies of the last problem, which have no cotangents, so that one program serves all.
    """
    count = max(len(array) for array in (*arrays, *cotangents))
    if size is None or size >= count:
        return function(*arrays, *cotangents)

    def in_tiles(array: Array, is_repeated: bool) -> Array | None:
        if len(array) == 1:
            return None
        filling = jnp.broadcast_to(array[-1:] if is_repeated else 0, (-count % size, *array.shape[1:]))
        whole = jnp.concatenate([array, filling.astype(array.dtype)]) if count % size else array
        return whole.reshape(-1, size, *array.shape[1:])

    def on_tile(totals: list[Array], tile: list[Array | None]) -> tuple[list[Array], list[Array]]:
        each, sums = function(*(whole if part is None else part for whole, part in zip((*arrays, *cotangents), tile)))
        return [total + part for total, part in zip(totals, sums)], each

    tiles = [in_tiles(array, True) for array in arrays] + [in_tiles(array, False) for array in cotangents]
    sums, each = lax.scan(jax.checkpoint(on_tile, prevent_cse=False), varying_like(zeros, tiles), tiles)
    return [array.reshape(-1, *array.shape[2:])[:count] for array in each], sums


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> tuple[Nest, Nest]:
    """Where the mapped axis holds other problems, and not only other tangents, those join the batch."""
    avals, count = settings["avals"], settings["avals"][0].shape[0]
    leading = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in zip(arrays, axes)]
    mapped = [array for array, axis in zip(leading, axes) if axis is not None]
    outer, is_alike = len(mapped[0]), all(array.shape[1] == count for array in mapped)
    if settings["size"] is None or axes[0] is None or not is_alike or not outer:
        return jax.vmap(partial(_forward, **settings), tuple(axes))(*arrays), [0] * len(avals)

    def joined(array: Array, axis: int | None) -> Array:
        if axis is None and len(array) == 1:
            return array
        whole = jnp.broadcast_to(array, (outer, *array.shape)) if axis is None else array
        return whole.reshape(outer * count, *whole.shape[2:])

    longer = tuple(aval.update(shape=(outer * count, *aval.shape[1:])) for aval in avals)
    results = _tangents.bind(*map(joined, leading, axes), **settings | {"avals": longer})
    return [array.reshape(outer, *aval.shape) for array, aval in zip(results, avals)], [0] * len(avals)


def _pushed_forward(arrays: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> Nest:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def moved(given: dict[int, Array]) -> list[Array]:
        return _forward(*(given.get(i, array) for i, array in enumerate(arrays)), **settings)

    return jax.jvp(moved, ({i: arrays[i] for i in moving},), (moving,))


_tangents.def_abstract_eval(lambda *_, avals, **settings: list(avals))
_tangents.def_impl(_forward)
batching.primitive_batchers[_tangents] = _batched
ad.primitive_jvps[_tangents] = _pushed_forward
ad.primitive_transposes[_tangents] = _backward
mlir.register_lowering(_tangents, mlir.lower_fun(_forward, multiple_results=True))
