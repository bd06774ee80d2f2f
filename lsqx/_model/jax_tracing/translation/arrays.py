"""JAX's primitives that move or mix entries. Where it can be, what one does is learnt from JAX, on known arrays."""

import math
import string
from functools import partial
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from ...._record.stand_ins import recurrences, reductions
from ...._record.stand_ins.linear import convolved, is_small, linearly
from ...._record.stand_ins.shaping import holds_symbols, indexed, rearranged, shape_of
from ...._record.symbols import ModelGraph, NotRecordable, Symbol, Value, is_test
from .entrywise import Rule


def whole(graph: ModelGraph, value: Value, atom: core.Var | core.Literal) -> Value:
    """In the variable's shape and, if it is known, its type."""
    shape = atom.aval.shape
    if not isinstance(value, Symbol):
        return (
            np.broadcast_to(value, shape).astype(atom.aval.dtype)
            if isinstance(value, np.ndarray | np.generic)
            else value
        )
    if value.size == math.prod(shape):
        return _reshaped(graph, value, shape)
    return graph.as_test(graph.broadcast(value, shape)) if is_test(value) else graph.broadcast(value, shape)


def _reshaped(graph: ModelGraph, value: Symbol, shape: tuple[int, ...]) -> Value:
    return value if value.shape == shape else rearranged(graph, lambda array: array.reshape(shape), value)


def _on_whole(rule: Rule) -> Rule:
    return lambda graph, equation, *operands: rule(
        graph, equation, *(whole(graph, value, atom) for value, atom in zip(operands, equation.invars))
    )


def _by_jax(equation: core.JaxprEqn, *arrays: np.ndarray, **changes: Any) -> Any:
    return equation.primitive.bind(*arrays, **equation.params | changes)


def _broadcast(graph: ModelGraph, equation: core.JaxprEqn, value: Symbol) -> Value:
    """Only the axes are put in place. Whatever needs the entries repeated does that."""
    lengths = dict(zip(equation.params["broadcast_dimensions"][::-1], value.shape[::-1]))
    shape = tuple(lengths.get(axis, 1) for axis in range(equation.outvars[0].aval.ndim))
    return _reshaped(graph, value, shape if value.size > 1 else ())


def _reshape(graph: ModelGraph, equation: core.JaxprEqn, value: Symbol) -> Value:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    shape = equation.outvars[0].aval.shape
    return rearranged(graph, lambda array: (array if order is None else array.transpose(order)).reshape(shape), value)


def _slice(graph: ModelGraph, equation: core.JaxprEqn, value: Symbol) -> Value:
    starts, ends, steps = (equation.params[key] for key in ("start_indices", "limit_indices", "strides"))
    return indexed(graph, value, tuple(map(slice, starts, ends, steps or [1] * len(starts))))


def _moved(graph: ModelGraph, equation: core.JaxprEqn, *operands: Value, data: tuple[int, ...] = ()) -> Any:
    """The operands at the positions `data`, or else all, are moved about. Any others say where, and must be known."""
    places = data or range(len(operands))
    if holds_symbols([value for i, value in enumerate(operands) if i not in places]):
        raise NotRecordable(f"JAX's {equation.primitive.name}, at places that depend on a parameter")

    def move(part: int | None, *arrays: np.ndarray) -> np.ndarray:
        given = dict(zip(places, arrays))
        found = _by_jax(equation, *(given.get(i, value) for i, value in enumerate(operands)))
        return np.asarray(found if part is None else found[part])

    moved = [operands[i] for i in places]
    if not equation.primitive.multiple_results:
        return rearranged(graph, partial(move, None), *moved)
    return [rearranged(graph, partial(move, part), *moved) for part in range(len(equation.outvars))]


def _shifted(
    graph: ModelGraph, table: Value, places: np.ndarray, starts: dict[int, Value], sizes: tuple[int, ...]
) -> tuple[Value, Any]:
    """A table's entries at `places`, moved along some axes by starts that are first brought within their range; and
    where they lay within it already."""
    shape, is_inside = shape_of(table), np.True_
    for axis, start in starts.items():
        last = shape[axis] - sizes[axis]
        held = graph.apply("clip", start, 0, last) if isinstance(start, Symbol) else np.clip(start, 0, last)
        places, is_inside = held * math.prod(shape[axis + 1 :]) + places, (held == start) & is_inside
    if isinstance(places, Symbol):
        return graph.lookup(table, places), is_inside
    return rearranged(graph, lambda array: array.ravel()[places], table), is_inside


def _numbered(table: Value) -> np.ndarray:
    return np.arange(math.prod(shape_of(table))).reshape(shape_of(table))


def _dynamic_slice(graph: ModelGraph, equation: core.JaxprEqn, table: Value, *starts: Value) -> Value:
    sizes = equation.params["slice_sizes"]
    return _shifted(graph, table, _numbered(table)[tuple(map(slice, sizes))], dict(enumerate(starts)), sizes)[0]


def _gather(graph: ModelGraph, equation: core.JaxprEqn, table: Value, indices: Value) -> Value:
    settings, result, axes = equation.params, equation.outvars[0].aval, equation.params["dimension_numbers"]
    clipping = {"mode": lax.GatherScatterMode.CLIP, "fill_value": None}
    places = np.asarray(_by_jax(equation, _numbered(table), np.zeros(shape_of(indices), int), **clipping))
    shape = tuple(1 if axis in axes.offset_dims else length for axis, length in enumerate(result.shape))

    def start(i: int) -> Value:
        own = rearranged(graph, lambda array: array[..., i].reshape(shape), indices)
        return own if isinstance(own, Symbol) else own.astype(int)

    starts = {axis: start(i) for i, axis in enumerate(axes.start_index_map)}
    found, is_inside = _shifted(graph, table, places, starts, settings["slice_sizes"])
    if settings["mode"] != lax.GatherScatterMode.FILL_OR_DROP or (
        not isinstance(is_inside, Symbol) and is_inside.all()
    ):
        return found
    return graph.apply("where", is_inside, found, np.nan if settings["fill_value"] is None else settings["fill_value"])


def _linear(graph: ModelGraph, equation: core.JaxprEqn, *operands: Value) -> Symbol:
    """In its one operand that varies."""
    varying, name = [i for i, value in enumerate(operands) if isinstance(value, Symbol)], equation.primitive.name
    if varying[1:] or (name == "triangular_solve" and varying == [0]):
        raise NotRecordable(f"JAX's {name}, with settings that depend on a parameter")
    (i,), dtype = varying, equation.invars[varying[0]].aval.dtype

    def function(array: np.ndarray) -> np.ndarray:
        return np.asarray(_by_jax(equation, *operands[:i], array.astype(dtype), *operands[i + 1 :]))

    return linearly(graph, function, operands[i], by_fft=name == "fft")


def _scatter_add(graph: ModelGraph, equation: core.JaxprEqn, base: Value, indices: Value, updates: Value) -> Value:
    if isinstance(indices, Symbol):
        raise NotRecordable("a write at places that depend on a parameter")
    zeros = np.zeros(shape_of(base), equation.outvars[0].aval.dtype)
    if not isinstance(updates, Symbol):
        return base + np.asarray(_by_jax(equation, zeros, indices, updates))
    return _linear(graph, equation, zeros, indices, updates) + base


def _convolution(graph: ModelGraph, equation: core.JaxprEqn, signal: Value, kernel: Value) -> Value:
    settings, result = equation.params, equation.outvars[0].aval
    varying = [value for value in (signal, kernel) if isinstance(value, Symbol)]
    if not varying[1:] and is_small(varying[0].size, result.size):
        return _linear(graph, equation, signal, kernel)
    length, taps = (math.prod(shape_of(value)) for value in (signal, kernel))
    is_plain = all(tuple(settings[key]) == (1,) for key in ("window_strides", "lhs_dilation", "rhs_dilation"))
    axes, ((before, after), *_) = settings["dimension_numbers"], settings["padding"]
    is_of_vectors = (length, taps) == (shape_of(signal)[axes.lhs_spec[-1]], shape_of(kernel)[axes.rhs_spec[-1]])
    if not (is_plain and is_of_vectors and max(before, after) < taps):
        raise NotRecordable("a convolution that is not of two vectors")
    signal, kernel = rearranged(graph, np.ravel, signal), rearranged(graph, lambda array: array.ravel()[::-1], kernel)
    return graph.reshape(convolved(graph, signal, kernel, taps - 1 - before, result.size), result.shape)


def _product(graph: ModelGraph, equation: core.JaxprEqn, a: Value, b: Value) -> Symbol:
    (summed, paired), ndims = equation.params["dimension_numbers"], (len(shape_of(a)), len(shape_of(b)))
    if not paired[0] and tuple(map(tuple, summed)) == ((ndims[0] - 1,), (0,)) and max(ndims) <= 2:
        return reductions.product(graph, a, b)
    left, right = list(string.ascii_lowercase[: ndims[0]]), list(string.ascii_uppercase[: ndims[1]])
    for i, j in (*zip(*summed), *zip(*paired)):
        right[j] = left[i]
    result = [left[i] for i in paired[0]] + [c for c in left + right if (c in left) != (c in right)]
    return reductions.einsum(graph, f"{''.join(left)},{''.join(right)}->{''.join(result)}", a, b)


def _reduction(name: str) -> Rule:
    return lambda graph, equation, value: reductions.reduced(name, graph, value, tuple(equation.params["axes"]))


def _running(function: Rule) -> Rule:
    def rule(graph: ModelGraph, equation: core.JaxprEqn, value: Symbol) -> Value:
        axis = equation.params["axis"]

        def turned(array: Value) -> Value:
            return rearranged(graph, partial(np.flip, axis=axis), array) if equation.params["reverse"] else array

        return turned(function(graph, turned(value), axis))

    return rule


_ON_WHOLE: dict[str, Rule] = {
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    **dict.fromkeys(("rev", "pad", "split", "tile", "stack", "unstack"), _moved),
    **dict.fromkeys(("fft", "reduce_window_sum", "triangular_solve"), _linear),
    **{f"reduce_{name}": _reduction(name) for name in ("sum", "prod", "max", "min")},
    "reduce_or": _reduction("max"),
    "reduce_and": _reduction("min"),
    "cumsum": _running(reductions.running_sum),
    "cumprod": _running(recurrences.running_product),
    "transpose": lambda graph, own, x: rearranged(graph, lambda array: array.transpose(own.params["permutation"]), x),
    "concatenate": lambda graph, own, *parts: rearranged(
        graph, lambda *arrays: np.concatenate(arrays, own.params["dimension"]), *parts
    ),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": partial(_moved, data=(0, 1)),
    "gather": _gather,
    "scatter": partial(_moved, data=(0, 2)),
    "scatter-add": _scatter_add,
    "conv_general_dilated": _convolution,
    "dot_general": _product,
}
ON_ARRAYS: dict[str, Rule] = {name: _on_whole(rule) for name, rule in _ON_WHOLE.items()} | {
    "broadcast_in_dim": _broadcast,
    "optimization_barrier": lambda graph, equation, *operands: list(operands),
}
