"""Derivatives in both modes, for a function that JAX can differentiate in only one, or only once.

An ODE solver is such a function: a loop that ends on a condition has no reverse mode, and a `custom_vjp` no forward
mode. Each derivative is therefore worked out as a whole Jacobian, in the way that the function allows. A tangent is
then a product with that, which JAX can transpose. Arrays have the batch last, and problems do not touch each other.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..._backend import Array, Nest

Function = Callable[..., Nest]  # of the parameters (n, B), and then any other arrays; its results are real
# For a function of one array (k, B): its results, and their Jacobians (k, ..., B).
Mode = Callable[[Callable[[Array], Nest], Array], tuple[Nest, Nest]]

_MOST_DIRECTIONS = 64  # beyond which reverse mode is the cheaper, where the function has one
_LEAST_SIZE = 1e-3  # of the change that would double the curve: a parameter nearer to zero tells no scale


def forward(function: Callable[[Array], Nest], point: Array) -> tuple[Nest, Nest]:
    return jax.vmap(lambda along: jax.jvp(function, (point,), (along,)), out_axes=(None, 0))(_basis(point))


def reverse(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """A pass for each of the values (m, B)."""
    values, pull_back = jax.vjp(function, point)
    return values, jax.vmap(lambda row: pull_back(row)[0], out_axes=1)(_basis(values))


def twice_reversed(function: Callable[[Array], Nest], point: Array) -> tuple[Nest, Nest]:
    """The transpose of the transpose, which takes a pass for each entry of the point."""
    results, pull_back = jax.vjp(function, point)
    push = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, results))[1]
    return results, jax.vmap(lambda along: push((along,))[0])(_basis(point))


def _basis(like: Array) -> Array:
    return jnp.zeros_like(like) + jnp.eye(len(like), dtype=like.dtype)[:, :, None]


def with_jacobians(function: Function, mode: Mode, moving: Sequence[int], *arrays: Array) -> tuple[Nest, Nest]:
    """The results, and their Jacobians by all the entries of the arguments at the places `moving`."""

    def of_entries(entries: Array) -> Nest:
        parts = jnp.split(entries, np.cumsum([math.prod(arrays[i].shape[:-1]) for i in moving])[:-1])
        given = {i: part.reshape(*arrays[i].shape[:-1], -1).astype(arrays[i].dtype) for i, part in zip(moving, parts)}
        return function(*(given.get(i, array) for i, array in enumerate(arrays)))

    return mode(of_entries, _entries([arrays[i] for i in moving], arrays[0]))


def _entries(arrays: Sequence[Array], params: Array) -> Array:
    count = params.shape[-1]
    own = [jnp.broadcast_to(array, (*array.shape[:-1], count)).reshape(-1, count) for array in arrays]
    return jnp.concatenate(own).astype(params.dtype)


def in_both_modes(function: Function, mode: Mode, is_reversible: bool, expand: Nest = None) -> Function:
    """The same function. `expand(moving, *arrays)`, if it is given, stands for `with_jacobians`."""
    wrapped = jax.custom_jvp(lambda *arrays: function(*arrays))

    def differentiate(arrays: Sequence[Array], tangents: Sequence[Array]) -> tuple[Nest, Nest]:
        is_moving = [not isinstance(t, SymbolicZero) and jnp.issubdtype(t.dtype, jnp.inexact) for t in tangents]
        moving = tuple(np.flatnonzero(is_moving).tolist())
        is_long = sum(math.prod(arrays[i].shape[:-1]) for i in moving if i) > _MOST_DIRECTIONS
        if (is_long and is_reversible) or any(jnp.iscomplexobj(arrays[i]) for i in moving):
            return _by_jax(function, moving, arrays, tangents)
        higher: Function = partial(expand or partial(with_jacobians, function, mode), moving)
        if mode is not reverse:
            higher = in_both_modes(higher, mode, is_reversible)
        elif moving == (0,) and expand is None:
            higher = in_both_modes(higher, mode, is_reversible, partial(_by_differences, function))
        results, jacobians = higher(*arrays)
        along = _entries([tangents[i] for i in moving], arrays[0])
        return results, jax.tree.map(partial(_along, along), jacobians)

    wrapped.defjvp(differentiate, symbolic_zeros=True)
    return wrapped


def _by_jax(function: Function, moving: Sequence[int], arrays: Sequence[Array], tangents: Sequence[Array]) -> Nest:
    def moved(*own: Array) -> Nest:
        given = dict(zip(moving, own))
        return function(*(given.get(i, array) for i, array in enumerate(arrays)))

    return jax.jvp(moved, [arrays[i] for i in moving], [tangents[i] for i in moving])


def _along(direction: Array, jacobian: Array) -> Array:
    return jnp.sum(jacobian * jnp.expand_dims(direction, range(1, jacobian.ndim - 1)), axis=0)


def _by_differences(function: Function, moving: Sequence[int], params: Array, *others: Array) -> tuple[Nest, Nest]:
    """The values and the Jacobian of a function that has no second derivatives, with the Jacobians of both.

    Mixed derivatives commute, so only the parameters are moved: the exact slopes are differenced along each in turn.
    """
    n, every = len(params), (0, *(i for i in moving if i))
    share = float(jnp.finfo(params.dtype).eps) ** (1 / 3)

    def visit(steps: Array, signs: Array) -> tuple[Array, Nest]:
        values, slopes = with_jacobians(function, reverse, every, params + signs[:, None] * steps, *others)
        reach = jnp.max(jnp.abs(values), axis=0) / jnp.max(jnp.abs(slopes[:n]), axis=1)
        sizes = jnp.where(jnp.isfinite(reach) & (reach > 0), jnp.clip(abs(params), _LEAST_SIZE * reach, reach), 1.0)
        # The first point is the centre, which tells how long the steps are to be.
        return jnp.where(signs.any(), steps, lax.stop_gradient((params + share * sizes) - params)), (values, slopes)

    signs = np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]).astype(params.dtype)
    steps, (values, slopes) = lax.scan(visit, jnp.zeros_like(params), signs)
    ahead, behind = slopes[1 : n + 1] - slopes[0], slopes[0] - slopes[n + 1 :]
    # Beyond a bound, the function may have no value.
    change = jnp.where(jnp.isfinite(ahead), jnp.where(jnp.isfinite(behind), (ahead + behind) / 2, ahead), behind)
    second, first = jnp.moveaxis(change / steps[:, None, None, :], 1, 0), 0 if 0 in moving else n
    return (values[0], slopes[0, :n]), (slopes[0, first:], second[first:])
