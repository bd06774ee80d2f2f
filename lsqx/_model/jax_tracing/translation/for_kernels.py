"""The record of a function that JAX has traced for its own arrays, so that fused kernels can take its place.

What the function closes over becomes an input of the kernel if JAX is tracing it, or if it may well be new data.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._backend import Array, Tile
from ...._backend.jax_backend.equations import is_key
from ...._backend.jax_backend.operations import JAX
from ...._driver import Operand, Route
from ...._inputs.arrays import like_kind
from ...._record.symbols import ModelGraph, NotRecordable, Symbol, TooLong, Value
from ...checking.comparison import Shortcut
from ...choice import Evaluator, from_record, prepared_from
from ...context import Context, PreparedModel
from ...probe import probe_tile
from ...recorded import RecordedCurve
from ...recording import graph_for, predictors_of
from ..checked import by_xla
from ..functions import TracedFunction, TracedModel
from ..jaxprs import TracedProgram, opened
from .hoisting import hoisted
from .model import record_of, what_stopped

# Of a record with all its slopes. A longer one makes too long a kernel, and this many take half a second to record.
_MOST_OPERATIONS = 16_000
_too_long: collections.deque[object] = collections.deque(maxlen=16)  # functions that have been found so


class _Translated(NamedTuple):
    evaluator: Evaluator
    inputs: dict[str, Operand]
    check: Shortcut


def with_kernels(prepared: PreparedModel, traces: Sequence[TracedModel], context: Context) -> PreparedModel:
    """`traces` are the function's and its Jacobian's. If one has no record, the route says why."""
    if not context.may_fuse_on_host or not context.rows:
        return prepared
    host = replace(context, placement=context.placement.host)  # type: ignore[arg-type]
    identity = [traced.function for traced in traces], context.free
    try:
        if identity in _too_long:
            raise TooLong
        tile = probe_tile(context)
        found = {what: _translated(traced, what, host, tile) for what, traced in zip(("the model", "jac"), traces)}
        own = prepared_from({what: each.evaluator for what, each in found.items()}, host, for_kernels=True)
    except Exception as error:
        if isinstance(error, TooLong) and identity not in _too_long:
            _too_long.append(identity)
        return prepared._replace(route=Route("xla", f"the model cannot be recorded ({what_stopped(error)})"))
    first, *others = (each.check for each in found.values())
    tangent = found["the model"].evaluator.recorded.tangent  # type: ignore[union-attr]
    if isinstance(own.curve, RecordedCurve) and tangent is not None and not tangent.is_custom:
        first = replace(first, slopes=own.curve)
    constants = own.constants | {key: operand for each in found.values() for key, operand in each.inputs.items()}
    own = own._replace(constants=constants, shortcuts=(first, *others), context=context, is_complex=prepared.is_complex)
    return prepared._replace(for_kernels=own._replace(fills_gaps=prepared.fills_gaps))


def _translated(traced: TracedModel, what: str, context: Context, tile: Tile) -> _Translated:
    function = traced.function
    if function.program.jaxpr.effects:
        raise NotRecordable("a callback, or another effect")
    constants = [traced.constants[key] for key, _ in function.constants]
    constants = [jax.lax.stop_gradient(c) if isinstance(c, jax.core.Tracer) else c for c in constants]
    xs = predictors_of(graph_for(what, context), context, tile)
    given = [None if isinstance(x, Symbol) else x for x in xs]
    unknowns = [None] * (len(function.program.jaxpr.invars) - len(constants) - len(xs))
    rest, values = hoisted(function.program.jaxpr, [*constants, *given, *unknowns])
    keys = tuple(key for key, x in zip(context.predictors, given) if x is None)
    program, extra = _of_single_numbers(rest, function.takes_vector, what == "jac", context)
    choices = [[_may_be_new(value) for value in values], [isinstance(value, jax.core.Tracer) for value in values]]
    try:
        return _with_inputs(program, [*extra, *values], [False] * len(extra) + choices[0], keys, what, context, tile)
    except Exception as error:
        if choices[0] == choices[1] or isinstance(error, TooLong):
            raise
    # Some operations need to know their operands.
    return _with_inputs(program, [*extra, *values], [False] * len(extra) + choices[1], keys, what, context, tile)


def _may_be_new(value: Array) -> bool:
    """A known number would become a literal, and so need a new kernel in each call. A known matrix is worth that."""
    is_vector = isinstance(value, jax.Array) and value.ndim <= 1 and jnp.issubdtype(value.dtype, jnp.inexact)
    return isinstance(value, jax.core.Tracer) or is_vector


def _of_single_numbers(
    jaxpr: jax.extend.core.Jaxpr, takes_vector: bool, is_jacobian: bool, context: Context
) -> tuple[TracedProgram, list[Array]]:
    """With an argument for each unknown, and a Jacobian of its full shape; and any new constants, which come first."""
    if not (takes_vector or is_jacobian):
        return TracedProgram(jaxpr), []
    avals, n = [variable.aval for variable in jaxpr.invars], len(context.free)
    others = avals[: -1 if takes_vector else -n]

    def run(given: list[Array], unknowns: list[Array]) -> Array:
        (result,) = jax.core.eval_jaxpr(jaxpr, (), *given, *([jnp.stack(unknowns)] if takes_vector else unknowns))
        return jnp.broadcast_to(result, (context.rows, len(context.complex_params))) if is_jacobian else result

    closed = jax.make_jaxpr(run)(others, [jax.ShapeDtypeStruct((), context.work)] * n)
    return TracedProgram(opened(closed.jaxpr)), list(closed.consts)


def _with_inputs(
    program: TracedProgram,
    values: list[Array],
    is_input: list[bool],
    predictors: tuple[str, ...],
    what: str,
    context: Context,
    tile: Tile,
) -> _Translated:
    """The program takes the `values`, the `predictors` that are not known, and the unknowns."""
    graph, n = graph_for(what, context), len(context.free)
    graph.most_operations = graph.most_with_slopes = _MOST_OPERATIONS
    unknowns, xs = [graph.given(i, ()) for i in range(n)], predictors_of(graph, context, tile)
    keys = [f"{what}'s input {i}" for i in range(len(values))]
    given = [_symbol(graph, *own) if flag else own[1] for *own, flag in zip(keys, values, is_input)]
    shape = (context.rows, len(context.complex_params)) if what == "jac" else (context.rows,)
    with jax.core.eval_context():
        varying = [x for x in xs if isinstance(x, Symbol)]
        evaluator = from_record(record_of(program, [*given, *varying], xs, unknowns, shape, context), what, context)
    chosen = {key: value for key, value, flag in zip(keys, values, is_input) if flag}
    inputs = {key: Operand(_as_vector(value), 1, like_kind(context.work, value)) for key, value in chosen.items()}
    samples = {key: _sample(value) for key, value in zip(keys, values)}
    return _Translated(evaluator, inputs, _check(evaluator, program, samples, set(chosen), predictors, what, context))


def _symbol(graph: ModelGraph, key: str, value: Array) -> Value:
    """A kernel's inputs are vectors of reals, or of complex numbers."""
    if not value.size or is_key(value):
        raise NotRecordable("a random key or an empty array that JAX is tracing")
    symbol = graph.reshape(
        graph.given(key, (value.size,), "complex" if value.dtype.kind == "c" else "real"), value.shape
    )
    return graph.as_test(symbol) if value.dtype == bool else symbol


def _as_vector(value: Array) -> Array:
    return (value if isinstance(value, jax.core.Tracer) else JAX.to_host(value)).reshape(-1)


def _sample(value: Array) -> Array:
    """A tracer's entries are made up."""
    if isinstance(value, jax.core.Tracer):
        return np.linspace(1, 2, math.prod(value.shape), False).reshape(value.shape).astype(value.dtype)
    return value


def _check(
    evaluator: Evaluator,
    program: TracedProgram,
    samples: Tile,
    inputs: set[str],
    predictors: tuple[str, ...],
    what: str,
    context: Context,
) -> Shortcut:
    """The record is held to what XLA makes of the same trace."""
    assert evaluator.program is not None and evaluator.recorded is not None
    dtypes = tuple((key, variable.aval.dtype) for key, variable in zip(samples, program.jaxpr.invars))
    operands = {key: Operand(np.asarray(samples[key]), samples[key].ndim, dtype) for key, dtype in dtypes}
    reference = by_xla(TracedFunction(program, dtypes, predictors, False), operands, context)
    constants = evaluator.recorded.graph.constants | {key: 1.0 * operands[key].array.ravel() for key in inputs}
    eps = max(float(np.finfo(context.work).eps), evaluator.rounding)
    tile = {key: array[..., None] for key, array in constants.items()}
    return Shortcut("record", what, evaluator.program, (reference,), eps, tile, is_by_xla=True)
