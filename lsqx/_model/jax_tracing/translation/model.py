"""The record of a model that is written with JAX, for data that are not JAX's."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...._backend import Array, Tile
from ...._backend.jax_backend.operations import JAX
from ...._record.graph import in_order
from ...._record.record import Record, Tangent
from ...._record.symbols import ModelGraph, NotRecordable, Symbol, Value
from ...called import PlainCall
from ...context import Context
from ...recording import Obstacle, columns_of, described, finished, lowered_if_it_pays, predictors_of
from ..closures import holds_wide_arrays
from ..functions import joined
from ..jaxprs import CUSTOM, Traced, trace
from .walk import Untranslatable, translate

_ADVICE = 'Pass backend="jax", and XLA compiles it'
_RANDOM = ("random_bits", "threefry2x32")


def translated(
    call: PlainCall, graph: ModelGraph, shape: tuple[int, ...], context: Context, tile: Tile
) -> tuple[PlainCall, Record | Obstacle]:
    """The call as it is to be made, and its record. `shape` is that of the function's result.

    Both are in float64, whatever JAX's setting, unless the function then fails or would draw other random numbers.
    Nor may it hold an array of NumPy's: JAX confuses the types of one that it has seen under both settings.
    """
    unknowns, xs = [graph.given(i, ()) for i in range(len(context.free))], predictors_of(graph, context, tile)
    is_set = bool(jax.config.jax_enable_x64)
    for is_wide in (True,) if is_set else (False,) if holds_wide_arrays(call) else (True, False):
        with jax.enable_x64(is_wide), jax.core.eval_context(), JAX.working_on(None):
            try:
                traced = _traced(call, xs, unknowns, shape, context)
            except Exception as error:
                cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
                obstacle = described(cause)._replace(
                    advice="Write it so that jax.jit can trace it, or with NumPy alone"
                )
                continue
            if is_wide != is_set and traced.program.uses(*_RANDOM):
                continue
            own = call if is_wide == is_set else partial(_in_float64, call)
            try:
                return own, _record(traced, xs, unknowns, shape, context)._replace(is_narrow=not is_wide)
            except Exception as error:
                what = str(error) if isinstance(error, Untranslatable) else described(error).what
                return own, Obstacle(what, _ADVICE)
    return call, obstacle


def _in_float64(call: PlainCall, xs: list[Array], params: list[Array]) -> Array:
    with JAX.double_precision():
        return call(xs, params)


def _traced(
    call: PlainCall, xs: list[Value], unknowns: list[Symbol], shape: tuple[int, ...], context: Context
) -> Traced:
    def run(call: PlainCall, *arrays: Array) -> list[Array]:
        given = iter(arrays)
        own = [next(given) if isinstance(x, Symbol) else x.copy() for x in xs]
        result = call(own, joined(list(given), context.complex_params))
        if len(shape) == 1:
            return [jnp.asarray(result) * 1.0]
        is_columns = isinstance(result, tuple | list) and len(result) == shape[1]
        return [jnp.asarray(column) for column in (result if is_columns else jnp.asarray(result).T)]

    return trace(
        call, run, _shapes([*(x for x in xs if isinstance(x, Symbol)), *unknowns]), uses_jax=True, has_been_called=True
    )


def _record(
    traced: Traced, xs: list[Value], unknowns: list[Symbol], shape: tuple[int, ...], context: Context
) -> Record:
    graph, varying = unknowns[0].graph, [x for x in xs if isinstance(x, Symbol)]
    results = translate(graph, traced.program.jaxpr, [*traced.constants, *varying, *unknowns])
    written = columns_of(graph, list(map(graph.number, results)) if shape[1:] else graph.number(results[0]), shape)
    if shape[1:] or not any(context.free):
        return finished(unknowns, xs, written, context)
    tangent = _tangent(graph, traced, varying, unknowns)
    recorded = finished(unknowns, xs, written, context)
    recorded = recorded._replace(tangent=tangent._replace(change=lowered_if_it_pays(tangent.change, context)))
    columns = [graph.symbol(part) for term in recorded.slopes(context.free)[0] for part in term]
    if not set(tangent.direction).isdisjoint(in_order(columns)):
        raise NotRecordable("a custom derivative that is not linear in its tangent")
    return recorded


def _shapes(symbols: Sequence[Symbol]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(s.shape, JAX.own_dtype(np.dtype(complex if s.is_complex else float))) for s in symbols]


def _tangent(graph: ModelGraph, traced: Traced, xs: list[Symbol], unknowns: list[Symbol]) -> Tangent:
    """JAX differentiates once, along a direction that stays symbolic. The record then takes the columns apart."""
    direction, program = [graph.given(f"direction {i}", ()) for i in range(len(unknowns))], traced.program

    def change(own: list[Array], point: list[Array], along: list[Array]) -> Array:
        def function(*params: Array) -> Array:
            return jax.core.eval_jaxpr(program.jaxpr, (), *traced.constants, *own, *params)[0]

        return (_by_reverse_mode if program.uses("custom_vjp_call") else jax.jvp)(function, point, along)[1]

    closed = jax.make_jaxpr(change)(*map(_shapes, (xs, unknowns, direction)))
    inputs: list[Value] = [*closed.consts, *xs, *unknowns, *direction]
    (result,) = translate(graph, closed.jaxpr, inputs)
    return Tangent(graph.number(result), direction, program.uses(*CUSTOM, "stop_gradient"))


def _by_reverse_mode(function: Callable[..., Array], point: list[Array], along: list[Array]) -> tuple[Array, Array]:
    """The transpose of the transpose, for a rule that is given only backwards."""
    values, pull_back = jax.vjp(function, *point)
    return values, jax.vjp(pull_back, jnp.zeros_like(values))[1](tuple(along))[0]
