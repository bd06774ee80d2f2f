"""The record of a function that JAX has traced for its own arrays, so that fused kernels can take its place.

What the function closes over becomes an input of the kernel if JAX is tracing it, or if it may well be new data.
"""

import collections
import contextlib
import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._backend import Array, Tile
from ...._backend.jax_backend.equations import is_key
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
_MOST_KEPT = 8


class _Function(NamedTuple):
    """Its program takes the `values`, the `predictors`, which are those that are not known, and each unknown."""

    what: str
    program: TracedProgram
    values: Tile
    predictors: tuple[str, ...]
    inputs: frozenset[str] = frozenset()  # of the values: those that the record is not to know

    def identity(self) -> Hashable:
        known = tuple((key, _digest(value)) for key, value in self.values.items() if key not in self.inputs)
        return self.what, self.program, self.predictors, known


class _Recorded(NamedTuple):
    prepared: PreparedModel
    evaluators: list[Evaluator]


class _Refused(NamedTuple):
    why: str
    is_too_long: bool


# A jaxpr and the values that are known decide a record, which may take a hundred times as long to make as to look up.
_kept: collections.OrderedDict[Hashable, _Recorded | _Refused] = collections.OrderedDict()


def with_kernels(prepared: PreparedModel, traces: Sequence[TracedModel], context: Context) -> PreparedModel:
    """`traces` are the function's and its Jacobian's. If one has no record, the route says why."""
    if not context.may_fuse_on_host or not context.rows:
        return prepared
    host, tile = replace(context, placement=context.placement.host), probe_tile(context)  # type: ignore[arg-type]
    try:
        bare = [_function(traced, what, host, tile) for what, traced in zip((context.what, "jac"), traces)]
    except Exception as error:
        return _left_to_xla(prepared, context, what_stopped(error))
    # Some operations need to know their operands, so the second attempt has as few inputs as can be.
    for is_input in (_may_be_new, _is_traced):
        functions = [own._replace(inputs=frozenset(k for k, v in own.values.items() if is_input(v))) for own in bare]
        if isinstance(found := _looked_up(functions, host, tile), _Recorded) or found.is_too_long:
            break
    if isinstance(found, _Refused):
        return _left_to_xla(prepared, context, found.why)
    own, checks = found.prepared, [_check(*pair, context) for pair in zip(functions, found.evaluators)]
    tangent = found.evaluators[0].recorded.tangent  # type: ignore[union-attr]
    if isinstance(own.curve, RecordedCurve) and tangent is not None and not tangent.is_custom:
        checks[0] = replace(checks[0], slopes=own.curve)
    inputs = {key: _operand(value, context) for f in functions for key, value in f.values.items() if key in f.inputs}
    own = own._replace(constants=own.constants | inputs, shortcuts=tuple(checks), context=context)
    return prepared._replace(for_kernels=own._replace(is_complex=prepared.is_complex, fills_gaps=prepared.fills_gaps))


def _left_to_xla(prepared: PreparedModel, context: Context, why: str) -> PreparedModel:
    return prepared._replace(route=Route("xla", f"{context.what} cannot be recorded ({why})"))


def _is_traced(value: Array) -> bool:
    return isinstance(value, jax.core.Tracer)


def _may_be_new(value: Array) -> bool:
    """A known number would become a literal, and so need a new kernel in each call. A known matrix is worth that."""
    is_vector = isinstance(value, jax.Array) and value.ndim <= 1 and jnp.issubdtype(value.dtype, jnp.inexact)
    return _is_traced(value) or is_vector


def _digest(value: Array) -> Hashable:
    if is_key(value):
        return None  # it is refused whatever it holds
    return value.shape, value.dtype, hashlib.blake2b(np.asarray(value).tobytes()).digest()


def _function(traced: TracedModel, what: str, context: Context, tile: Tile) -> _Function:
    function, n = traced.function, len(context.free)
    if function.program.jaxpr.effects:
        raise NotRecordable("a callback, or another effect")
    if function.program.uses("unvmap_any"):  # Equinox's, and so in all of diffrax's solvers
        raise NotRecordable("a loop that ends on a condition, or a check at run time")
    constants = [traced.constants[key] for key, _ in function.constants]
    constants = [jax.lax.stop_gradient(c) if _is_traced(c) else c for c in constants]
    xs = [None if isinstance(x, Symbol) else x for x in predictors_of(graph_for(what, context), context, tile)]
    rest, values = hoisted(function.program.jaxpr, [*constants, *xs, *[None] * (1 if function.takes_vector else n)])

    def of_single_numbers(given: list[Array], unknowns: list[Array]) -> Array:
        (result,) = jax.core.eval_jaxpr(
            rest, (), *given, *([jnp.stack(unknowns)] if function.takes_vector else unknowns)
        )
        return jnp.broadcast_to(result, (context.rows, len(context.complex_params))) if what == "jac" else result

    if function.takes_vector or what == "jac":
        others = [variable.aval for variable in rest.invars[: -1 if function.takes_vector else -n]]
        closed = jax.make_jaxpr(of_single_numbers)(others, [jax.ShapeDtypeStruct((), context.work)] * n)
        rest, values = opened(closed.jaxpr), [*closed.consts, *values]
    values = [v if isinstance(v, jax.Array) else np.asarray(v, own.aval.dtype) for v, own in zip(values, rest.invars)]
    predictors = tuple(key for key, x in zip(context.predictors, xs) if x is None)
    return _Function(what, TracedProgram(rest), {f"{what}'s input {i}": v for i, v in enumerate(values)}, predictors)


def _looked_up(functions: list[_Function], context: Context, tile: Tile) -> _Recorded | _Refused:
    facts = context.rows, context.free, context.complex_params, context.work, context.placement.traced
    key = (*facts, *(function.identity() for function in functions))
    found = _kept.pop(key, None) or _recorded(functions, context, tile)
    _kept[key] = found
    with contextlib.suppress(KeyError):  # another thread may be doing the same
        while len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return found


def _recorded(functions: list[_Function], context: Context, tile: Tile) -> _Recorded | _Refused:
    try:
        with jax.core.eval_context():
            routes = {function.what: _evaluator(function, context, tile) for function in functions}
            prepared = prepared_from(routes, context, for_kernels=True)
    except Exception as error:
        return _Refused(what_stopped(error), isinstance(error, TooLong))
    return _Recorded(prepared._replace(context=None), list(routes.values()))


def _evaluator(function: _Function, context: Context, tile: Tile) -> Evaluator:
    graph, what = graph_for(function.what, context), function.what
    graph.most_operations = graph.most_with_slopes = _MOST_OPERATIONS
    if any(map(is_key, function.values.values())):
        raise NotRecordable("a random key in a call that also takes a parameter")
    unknowns, xs = [graph.given(i, ()) for i in range(len(context.free))], predictors_of(graph, context, tile)
    given = [_symbol(graph, key, v) if key in function.inputs else v for key, v in function.values.items()]
    given += [x for x in xs if isinstance(x, Symbol)]
    shape = (context.rows, len(context.complex_params)) if what == "jac" else (context.rows,)
    return from_record(record_of(function.program, given, xs, unknowns, shape, context), what, context)


def _symbol(graph: ModelGraph, key: str, value: Array) -> Value:
    """A kernel's inputs are vectors of reals, or of complex numbers."""
    if not value.size:
        raise NotRecordable("an empty array")
    vector = graph.given(key, (value.size,), "complex" if value.dtype.kind == "c" else "real")
    symbol = graph.reshape(vector, value.shape)
    return graph.as_test(symbol) if value.dtype == bool else symbol


def _operand(value: Array, context: Context) -> Operand:
    return Operand((value if _is_traced(value) else np.asarray(value)).reshape(-1), 1, like_kind(context.work, value))


def _check(function: _Function, evaluator: Evaluator, context: Context) -> Shortcut:
    """The record is held to what XLA makes of the same trace, with made-up entries for any tracer."""
    assert evaluator.program is not None and evaluator.recorded is not None

    def sample(value: Array) -> np.ndarray:
        if _is_traced(value):
            return np.linspace(1, 2, math.prod(value.shape), False).reshape(value.shape).astype(value.dtype)
        return np.asarray(value)

    samples = {key: sample(value) for key, value in function.values.items()}
    dtypes = tuple((key, variable.aval.dtype) for key, variable in zip(samples, function.program.jaxpr.invars))
    operands = {key: Operand(samples[key], samples[key].ndim, dtype) for key, dtype in dtypes}
    reference = by_xla(TracedFunction(function.program, dtypes, function.predictors, False), operands, context)
    constants = evaluator.recorded.graph.constants | {key: 1.0 * samples[key].ravel() for key in function.inputs}
    eps = max(float(np.finfo(context.work).eps), evaluator.rounding)
    tile = {key: array[..., None] for key, array in constants.items()}
    return Shortcut("record", function.what, evaluator.program, (reference,), eps, tile, is_by_xla=True)
