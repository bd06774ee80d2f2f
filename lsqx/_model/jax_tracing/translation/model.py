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
from ..jaxprs import CUSTOM, Traced, TracedProgram, trace
from ..primitives import with_slopes_in_range
from .arrays import whole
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
                given = [*traced.constants, *(x for x in xs if isinstance(x, Symbol))]
                recorded = record_of(traced.program, given, xs, unknowns, shape, context)
                return own, recorded._replace(is_narrow=not is_wide)
            except Exception as error:
                return own, Obstacle(what_stopped(error), _ADVICE)
    return call, obstacle


def what_stopped(error: Exception) -> str:
    return str(error) if isinstance(error, Untranslatable) else described(error).what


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


def record_of(
    program: TracedProgram,
    given: list[Value],
    xs: list[Value],
    unknowns: list[Symbol],
    shape: tuple[int, ...],
    context: Context,
) -> Record:
    """The program takes what is `given`, and then each unknown. A Jacobian is its one result, or each is a column."""
    graph, (first, *_) = unknowns[0].graph, program.jaxpr.outvars
    results = [*map(graph.number, translate(graph, program.jaxpr, [*given, *unknowns]))]
    is_matrix = bool(shape[1:]) and first.aval.ndim == 2
    result = whole(graph, results[0], first) if is_matrix else results if shape[1:] else results[0]
    written = columns_of(graph, result, shape)
    if shape[1:] or not any(context.free):
        return finished(unknowns, xs, written, context)
    tangent = _tangent(graph, program, given, unknowns)
    recorded = finished(unknowns, xs, written, context)
    recorded = recorded._replace(tangent=tangent._replace(change=lowered_if_it_pays(tangent.change, context)))
    terms = recorded.slopes(context.free)[0] if tangent.is_custom else []
    columns = [graph.symbol(part) for term in terms for part in term]
    if not set(tangent.direction).isdisjoint(in_order(columns)):
        raise NotRecordable("a custom derivative that is not linear in its tangent")
    return recorded


def _shapes(symbols: Sequence[Symbol]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(s.shape, JAX.own_dtype(np.dtype(complex if s.is_complex else float))) for s in symbols]


def _tangent(graph: ModelGraph, program: TracedProgram, given: list[Value], unknowns: list[Symbol]) -> Tangent:
    """JAX differentiates once, along a direction that stays symbolic. The record then takes the columns apart."""
    direction = [graph.given(f"direction {i}", ()) for i in range(len(unknowns))]
    avals = [variable.aval for variable in program.jaxpr.invars]

    def change(own: list[Array], point: list[Array], along: list[Array]) -> Array:
        def function(*params: Array) -> Array:
            return with_slopes_in_range(program.jaxpr, *own, *params)[0]

        return (_by_reverse_mode if program.uses("custom_vjp_call") else jax.jvp)(function, point, along)[1]

    closed = jax.make_jaxpr(change)(avals[: len(given)], avals[len(given) :], avals[len(given) :])
    inputs: list[Value] = [*closed.consts, *given, *unknowns, *direction]
    (result,) = translate(graph, closed.jaxpr, inputs)
    return Tangent(graph.number(result), direction, program.uses(*CUSTOM, "stop_gradient"))


def _by_reverse_mode(function: Callable[..., Array], point: list[Array], along: list[Array]) -> tuple[Array, Array]:
    """The transpose of the transpose, for a rule that is given only backwards."""
    values, pull_back = jax.vjp(function, *point)
    return values, jax.vjp(pull_back, jnp.zeros_like(values))[1](tuple(along))[0]
