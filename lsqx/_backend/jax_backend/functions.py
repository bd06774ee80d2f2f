"""A user's model or residual, traced for one problem, and evaluated with its Jacobian across a tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ..plan import Tile
from ..trees import Array
from .tracing import Program, Traced, trace

_MOST_SEPARATE = 64  # parameters that each get a derivative of their own, without products by zero


@dataclass(frozen=True)
class TracedFunction:
    program: Program
    constants: tuple[tuple[str, np.dtype], ...]  # keys in the tile, with the dtypes that they were traced in
    predictors: tuple[str, ...]
    takes_vector: bool  # rather than one argument a parameter

    def __call__(self, params: Array, tile: Tile) -> Array:
        """(m or 1, ..., B)."""
        return self._evaluate([params] if self.takes_vector else list(params), tile)

    def _evaluate(self, arguments: list[Array], tile: Tile) -> Array:
        constants = [lax.convert_element_type(tile[key], dtype) for key, dtype in self.constants]
        return self.program.across_batch([*constants, *(tile[key] for key in self.predictors), *arguments])

    def linearise(self, params: Array, tile: Tile, wanted: Sequence[bool]) -> tuple[Array, Any]:
        """The values, and their derivative by each parameter: a list of columns, or an array (n, m, B)."""
        if self.takes_vector or len(params) > _MOST_SEPARATE:
            return self._linearise_together(params, tile)
        arguments = list(params)

        def column(i: int) -> Array:
            def moved(value: Array) -> Array:
                return self._evaluate([*arguments[:i], value, *arguments[i + 1 :]], tile)

            return jax.jvp(moved, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]

        values = self._evaluate(arguments, tile)
        return values, [column(i) if is_wanted else jnp.zeros_like(values) for i, is_wanted in enumerate(wanted)]

    def _linearise_together(self, params: Array, tile: Tile) -> tuple[Array, Array]:
        def function(point: Array) -> Array:
            return self(point, tile)

        def basis(like: Array) -> Array:
            return jnp.zeros_like(like) + jnp.eye(len(like), dtype=like.dtype)[:, :, None]

        values = function(params)
        few_rows = len(values) < len(params) and not jnp.iscomplexobj(values)
        if (few_rows and not self.program.uses("while")) or self.program.uses("custom_vjp_call"):
            values, pull_back = jax.vjp(function, params)
            return values, jax.vmap(lambda row: pull_back(row)[0], out_axes=1)(basis(values))
        return values, jax.vmap(lambda direction: jax.jvp(function, (params,), (direction,))[1])(basis(params))


class Followed(NamedTuple):
    function: TracedFunction
    constants: dict[str, Array]
    shape: tuple[int, ...]
    is_complex: bool
    rounding: float  # the epsilon of the narrowest type that the parameters pass through
    uses_x: bool


def _followed(traced: Traced, prefix: str, predictors: Sequence[str], parameters: int, takes_vector: bool) -> Followed:
    constants = {f"{prefix}{i}": constant for i, constant in enumerate(traced.constants)}
    dtypes = tuple((key, np.dtype(v.aval.dtype)) for key, v in zip(constants, traced.program.jaxpr.invars))
    inputs = traced.program.jaxpr.invars[len(constants) :]
    affected = traced.program.affected_by(inputs[len(inputs) - parameters :])
    rounding = max(jnp.finfo(v.aval.dtype).eps for v in affected if jnp.issubdtype(v.aval.dtype, jnp.inexact))
    uses_x = len(traced.program.affected_by(inputs[: len(predictors)])) > len(predictors)
    function = TracedFunction(traced.program, dtypes, tuple(predictors), takes_vector)
    return Followed(function, constants, traced.output.shape, traced.output.dtype.kind == "c", float(rounding), uses_x)


def _inexact(values: Any, work: np.dtype) -> Array:
    values = jnp.asarray(values)
    return values.astype(np.result_type(work, np.complex64) if jnp.iscomplexobj(values) else work)


def follow_model(
    function: Any,
    prefix: str,
    predictors: dict[str, Any],
    pack: Callable[[Sequence[Any]], Any],
    complex_params: tuple[bool, ...],
    work: np.dtype,
    key: Any,
) -> Followed:
    """`predictors` are operands, and `pack` makes the model's `x` of them. Tuples of columns come back stacked."""

    def arguments(parts: Sequence[Array]) -> list[Array]:
        remaining = iter(parts)
        return [lax.complex(next(remaining), next(remaining)) if c else next(remaining) for c in complex_params]

    def attempt(x_of: Callable[[Sequence[Array]], Any]) -> Callable[..., Array]:
        def run(call: Callable[..., Any], *arrays: Array) -> Array:
            result = call(x_of(arrays[: len(predictors)]), *arguments(arrays[len(predictors) :]))
            if isinstance(result, tuple | list) and prefix == "j" and len(result) == len(complex_params):
                result = jnp.stack(jnp.broadcast_arrays(*result), axis=-1)
            return _inexact(result, work)

        return run

    count = len(complex_params) + sum(complex_params)
    shapes = [jax.ShapeDtypeStruct(o.core_shape, o.dtype) for o in predictors.values()]
    shapes += [jax.ShapeDtypeStruct((), work)] * count
    key = (key, prefix, complex_params)
    try:
        traced = trace(function, key, attempt(pack), shapes)
    except TypeError:
        if not all(o.shared and not isinstance(o.array, jax.core.Tracer) for o in predictors.values()):
            raise
        # The model may only need the values of x, for np.interp, say, or for a mask.
        known = [np.array(o.array, o.dtype).reshape(o.core_shape) for o in predictors.values()]
        traced = trace(function, (key, *(a.tobytes() for a in known)), attempt(lambda _: pack(known)), shapes)
    return _followed(traced, prefix, list(predictors), count, takes_vector=False)


def follow_residual(
    function: Any, prefix: str, args: tuple[Any, ...], layout: "TreeLayout", work: np.dtype
) -> Followed:
    leaves, structure = jax.tree.flatten(args)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray | np.floating | float)]
    arrays = [jnp.asarray(leaves[i]) for i in places]
    static = [None if i in places else leaf for i, leaf in enumerate(leaves)]

    def run(call: Callable[..., Any], *inputs: Array) -> Array:
        given = dict(zip(places, inputs[:-1]))
        arguments = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(static)])
        result = call(layout.from_real(inputs[-1]), *arguments)
        if prefix == "j":
            return _inexact(layout.as_jacobian(result), work)
        return _inexact(ravel_pytree(result)[0], work)

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays]
    shapes.append(jax.ShapeDtypeStruct((len(layout.names) + sum(layout.complex_params),), work))
    traced = trace(function, (prefix, structure, tuple(places), layout), run, shapes, also_reads=static)
    followed = _followed(traced, prefix, [f"{prefix}arg{i}" for i in places], 1, takes_vector=True)
    named = dict(zip(followed.function.predictors, arrays))
    dtypes = followed.function.constants + tuple((key, np.dtype(a.dtype)) for key, a in named.items())
    return followed._replace(
        function=TracedFunction(traced.program, dtypes, (), True), constants=followed.constants | named
    )


def _as_leaf_if_numbers(tree: Any) -> Any:
    """A list of Python numbers is a vector, as it is on the other backends."""
    is_vector = isinstance(tree, list) and all(isinstance(item, int | float | complex) for item in tree)
    return np.array(tree) if is_vector else tree


@dataclass(frozen=True)
class TreeLayout:
    """How a pytree of parameters lies in a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    complex_params: tuple[bool, ...]

    @staticmethod
    def of(tree: Any) -> "TreeLayout":
        paths, structure = jax.tree.flatten_with_path(_as_leaf_if_numbers(tree))
        names, flags = [], []
        for path, leaf in paths:
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            for index in np.ndindex(np.shape(leaf)):
                names.append(f"{stem}{list(index) or ''}" if stem else f"p{'_'.join(map(str, index)) or 0}")
                flags.append(bool(jnp.iscomplexobj(leaf)))
        return TreeLayout(structure, tuple(np.shape(leaf) for _, leaf in paths), tuple(names), tuple(flags))

    def flatten(self, tree: Any, absent: float = np.nan) -> Array:
        """A vector from a tree like the parameters, or a prefix of one, in which None stands for `absent`."""
        template = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        tree = _as_leaf_if_numbers(tree) if not isinstance(template, list | tuple) else tree
        if isinstance(tree, dict) and isinstance(template, dict):
            tree = dict.fromkeys(template) | tree
        elif isinstance(tree, list | tuple) and type(template) in (list, tuple):
            tree = type(template)(tree)
        parts: list[Any] = [None] * len(self.shapes)

        def spread(value: Any, subtree: Any) -> None:
            for i in jax.tree.leaves(subtree):
                xp = jnp if isinstance(value, jax.Array) else np
                parts[i] = xp.broadcast_to(absent if value is None else value, self.shapes[i]).ravel()

        jax.tree.map(spread, tree, template, is_leaf=lambda node: node is None)
        return (jnp if any(isinstance(part, jax.Array) for part in parts) else np).concatenate(parts)

    def under(self, item: Any) -> list[Any]:
        """The names of all the parameters in the subtree that `item` names, or else `item` itself."""
        return [name for name in self.names if name == item or name.startswith((f"{item}.", f"{item}["))] or [item]

    def unflatten(self, values: Array) -> Any:
        """From (..., parameters)."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaf = values[..., start : start + int(np.prod(shape))].reshape(values.shape[:-1] + shape)
            leaves.append(leaf if not leaf.size or self.complex_params[start] else leaf.real)
            start += int(np.prod(shape))
        return jax.tree.unflatten(self.structure, leaves)

    def from_real(self, vector: Array) -> Any:
        flags = np.array(self.complex_params)
        first = np.cumsum(1 + flags) - 1 - flags
        return self.unflatten(lax.complex(vector[first], vector[first + flags] * flags) if flags.any() else vector)

    def as_jacobian(self, result: Any) -> Array:
        """(m, n), from that or from a tree like the parameters whose leaves lead with m."""
        if hasattr(result, "shape") or jax.tree.structure(result) != self.structure:
            return jnp.asarray(result).reshape(-1, len(self.names))
        return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(result)], axis=1)
