"""A user's model or residual, traced for one problem, and evaluated with its Jacobian across a tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ..._backend import Array, Tile
from ..._backend.jax_backend.equations import all_equations, is_key
from ..._driver import Operand, Route
from ..._inputs.calls import Model
from ..._inputs.constraints import Bounds
from ..._inputs.predictors import Form, pack
from ..called import WrongShape
from ..context import Context, PreparedModel
from ..curve import Accuracy, Columns, Curve, Linearised, WithJacobian
from ..gaps import may_fill_gaps
from ..layouts import TreeLayout
from .jacobians import Mode, forward, in_both_modes, reverse, twice_reversed, with_jacobians
from .jaxprs import Traced, TracedProgram, trace
from .subroutine import once_if_long

_MOST_SEPARATE = 64  # parameters that each get a derivative of their own, without products by zero
_STEPS_PER_EQUATION, _LOOP_STEPS = 4, 600  # operations that take as long to compile as these do, with their derivatives


@dataclass(frozen=True)
class TracedFunction:
    program: TracedProgram
    constants: tuple[tuple[str, np.dtype], ...]  # keys in the tile, with the dtypes that they were traced in
    predictors: tuple[str, ...]
    takes_vector: bool  # rather than one argument a parameter
    is_reversible: bool = False

    @property
    def keys(self) -> tuple[str, ...]:
        """Of all that it reads in a tile."""
        return (*(key for key, _ in self.constants), *self.predictors)

    def reversible(self) -> "TracedFunction":
        return replace(self, is_reversible=True)

    def __call__(self, params: Array, tile: Tile) -> Array:
        """(m or 1, ..., B)."""
        return self._evaluate([params] if self.takes_vector else list(params), tile)

    def _evaluate(self, arguments: list[Array], tile: Tile) -> Array:
        constants = [lax.convert_element_type(tile[key], dtype) for key, dtype in self.constants]
        arrays = [*constants, *(tile[key] for key in self.predictors), *arguments]
        return self.program.across_batch(arrays, self.is_reversible)

    def linearise(self, params: Array, tile: Tile, free: Sequence[bool]) -> tuple[Array, Columns]:
        """The values, and their derivative by each parameter: a list of columns, or an array (n, m, B)."""
        if self.takes_vector or len(params) > _MOST_SEPARATE:
            return self._linearise_together(params, tile)
        arguments = list(params)

        def column(i: int) -> Array:
            def moved(value: Array) -> Array:
                return self._evaluate([*arguments[:i], value, *arguments[i + 1 :]], tile)

            return jax.jvp(moved, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]

        values = self._evaluate(arguments, tile)
        return values, [column(i) if is_free else jnp.zeros_like(values) for i, is_free in enumerate(free)]

    def _linearise_together(self, params: Array, tile: Tile) -> tuple[Array, Array]:
        values = jax.eval_shape(self, params, tile)
        if len(values) < len(params) and not jnp.iscomplexobj(values):
            return reverse(partial(self.reversible(), tile=tile), params)
        return forward(partial(self, tile=tile), params)


@dataclass(frozen=True)
class Differentiated(Curve):
    function: TracedFunction
    free: tuple[bool, ...]
    accuracy: Accuracy
    steps: int
    may_drop_slopes = has_few_columns = True

    def reversible(self) -> Curve:
        return replace(self, function=self.function.reversible())

    def values(self, params: Array, tile: Tile) -> Array:
        return self.function(params, tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        return Linearised(*self.function.linearise(params, tile, self.free))


@dataclass(frozen=True)
class OneWay(Curve):
    """For a function with loops, or with rules for reverse mode alone. JAX differentiates it as `jacobians.py` says."""

    function: TracedFunction
    is_complex: bool
    accuracy: Accuracy
    steps: int
    is_differentiated: bool = False
    may_drop_slopes = True

    def reversible(self) -> Curve:
        return replace(self, function=self.function.reversible(), is_differentiated=True)

    def values(self, params: Array, tile: Tile) -> Array:
        return self._joined(self._real_rows()(*self._arguments(params, tile)))

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        mode = forward if self.is_differentiated else self._mode
        return Linearised(
            *map(self._joined, with_jacobians(self._real_rows(), mode, (0,), *self._arguments(params, tile)))
        )

    @property
    def _mode(self) -> Mode:
        if not self.function.program.uses("custom_vjp_call"):
            return forward
        return reverse if self.function.program.uses("while") else twice_reversed

    def _arguments(self, params: Array, tile: Tile) -> list[Array]:
        arrays = [tile[key] for key in self.function.keys]
        return [jnp.broadcast_to(params, (len(params), max(array.shape[-1] for array in (params, *arrays)))), *arrays]

    def _real_rows(self) -> Callable[..., Array]:
        def rows(params: Array, *arrays: Array) -> Array:
            found = self.function(params, dict(zip(self.function.keys, arrays)))
            found = jnp.broadcast_to(found, (len(found), params.shape[-1]))
            return jnp.concatenate([found.real, found.imag]) if self.is_complex else found

        is_reversible = not self.function.program.uses("while")
        return in_both_modes(rows, self._mode, is_reversible) if self.is_differentiated else rows

    def _joined(self, rows: Array) -> Array:
        return lax.complex(*jnp.split(rows, 2, axis=-2)) if self.is_complex else rows


class TracedModel(NamedTuple):
    function: TracedFunction
    constants: dict[str, Array]
    shape: tuple[int, ...]
    is_complex: bool
    rounding: float  # the epsilon of the narrowest type that the parameters pass through
    uses_x: bool
    mixes_x: bool


def _as_model(
    traced: Traced, prefix: str, predictors: Sequence[str], parameters: int, takes_vector: bool
) -> TracedModel:
    constants = {f"{prefix}{i}": constant for i, constant in enumerate(traced.constants)}
    dtypes = tuple((key, np.dtype(v.aval.dtype)) for key, v in zip(constants, traced.program.jaxpr.invars))
    inputs = traced.program.jaxpr.invars[len(constants) :]
    affected = traced.program.affected_by(inputs[len(inputs) - parameters :])
    rounding = max(jnp.finfo(v.aval.dtype).eps for v in affected if jnp.issubdtype(v.aval.dtype, jnp.inexact))
    uses_x = len(traced.program.affected_by(inputs[: len(predictors)])) > len(predictors)
    function = TracedFunction(traced.program, dtypes, tuple(predictors), takes_vector)
    shape, is_complex = traced.outputs[0].shape, traced.outputs[0].dtype.kind == "c"
    mixes_x = traced.program.mixes(inputs[: len(predictors)])
    return TracedModel(function, constants, shape, is_complex, float(rounding), uses_x, mixes_x)


def _inexact(values: Array, work: np.dtype) -> Array:
    values = jnp.asarray(values)
    return values.astype(np.result_type(work, np.complex64) if jnp.iscomplexobj(values) else work)


def joined(unknowns: Sequence[Array], complex_params: Sequence[bool]) -> list[Array]:
    remaining = iter(unknowns)
    return [lax.complex(next(remaining), next(remaining)) if c else next(remaining) for c in complex_params]


def prepare_traced_model(
    model: Model, jac: Model | None, form: Form, context: Context, uses_jax: bool
) -> tuple[PreparedModel, list[TracedModel]]:
    """With the trace of the model, and then that of its Jacobian if there is one."""
    traces = [
        _trace_model(function, prefix, form, context, uses_jax) for function, prefix in _given(model, jac, context.what)
    ]
    prepared = _prepared(traces, context.what, context.rows, context.complex_params, context.free)
    return prepared._replace(fills_gaps=may_fill_gaps(context, lambda: traces[0].mixes_x)), traces


def prepare_traced_residual(
    residual: Model,
    jac: Model | None,
    args: tuple[Array, ...],
    layout: TreeLayout,
    kept: Sequence[Array],
    free: tuple[bool, ...],
    work: np.dtype,
) -> tuple[PreparedModel, list[TracedModel]]:
    traces = [
        _trace_residual(function, prefix, args, layout, kept, work)
        for function, prefix in _given(residual, jac, "residual")
    ]
    (rows,) = traces[0].shape
    return _prepared(traces, "residual", rows, layout.complex_params, free), traces


def _given(function: Model, jac: Model | None, what: str) -> list[tuple[Model, str]]:
    """Each with the prefix of its constants' keys."""
    return [(function, what)] if jac is None else [(function, what), (jac, "j")]


def _prepared(
    traces: list[TracedModel], what: str, rows: int, complex_params: tuple[bool, ...], free: tuple[bool, ...]
) -> PreparedModel:
    """From the trace of the function, and then that of its Jacobian if there is one."""
    values, n = traces[0], len(complex_params)
    if values.shape not in ((), (1,), (rows,)):
        raise WrongShape(what, values.shape, (rows,))
    accuracy = Accuracy(values.rounding, values.rounding)
    program = values.function.program
    steps = _STEPS_PER_EQUATION * sum(1 for _ in all_equations(program.jaxpr)) + _LOOP_STEPS * program.uses("while")
    curve: Curve = Differentiated(values.function, free, accuracy, steps)
    if any(free) and program.uses("while", "custom_vjp_call"):
        curve = OneWay(values.function, values.is_complex, accuracy, steps)
    for jacobian in traces[1:]:
        if jacobian.shape not in ((n,), (1, n), (rows, n)):
            raise WrongShape("jac", jacobian.shape, (rows, n))
        curve = WithJacobian(values.function, jacobian.function, complex_params, accuracy)
    constants = {k: Operand(a, a.ndim, np.dtype(a.dtype)) for traced in traces for k, a in traced.constants.items()}
    is_scalar = values.shape == () and values.uses_x and rows > 1
    return PreparedModel(once_if_long(curve, free), constants, values.is_complex, is_scalar, Route("xla"))


def _trace_model(function: Model, prefix: str, form: Form, context: Context, uses_jax: bool) -> TracedModel:
    """Tuples of columns come back stacked."""
    predictors = {key: context.operands[key] for key in context.predictors}
    complex_params, work = context.complex_params, context.work

    def attempt(x_of: Callable[[Sequence[Array]], Array]) -> Callable[..., Array]:
        def run(call: Model, *arrays: Array) -> Array:
            result = call(x_of(arrays[: len(predictors)]), *joined(arrays[len(predictors) :], complex_params))
            if isinstance(result, tuple | list) and prefix == "j" and len(result) == len(complex_params):
                result = jnp.stack(jnp.broadcast_arrays(*result), axis=-1)
            return _inexact(result, work)

        return run

    count = len(complex_params) + sum(complex_params)
    shapes = [jax.ShapeDtypeStruct(o.core_shape, o.dtype) for o in predictors.values()]
    shapes += [jax.ShapeDtypeStruct((), work)] * count
    try:
        traced = trace(function, attempt(partial(pack, form)), shapes, uses_jax)
    except TypeError:
        if not all(o.shared and not isinstance(o.array, jax.core.Tracer) for o in predictors.values()):
            raise
        # The model may only need the values of x, for np.interp, say, or for a mask.
        known = [np.array(o.array, o.dtype).reshape(o.core_shape) for o in predictors.values()]
        traced = trace(function, attempt(lambda _: pack(form, known)), shapes, uses_jax)
    return _as_model(traced, prefix, list(predictors), count, takes_vector=False)


def _trace_residual(
    function: Model, prefix: str, args: tuple[Array, ...], layout: TreeLayout, kept: Sequence[Array], work: np.dtype
) -> TracedModel:
    leaves, structure = jax.tree.flatten(args)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray | np.floating | float)]
    places = [i for i in places if not is_key(leaves[i])]  # the function closes over those
    arrays = [jnp.asarray(leaves[i]) for i in places]
    static = [None if i in places else leaf for i, leaf in enumerate(leaves)]

    def run(call: Model, *inputs: Array) -> Array:
        given = dict(zip(places, inputs[:-1]))
        arguments = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(static)])
        result = call(layout.from_real(inputs[-1], kept), *arguments)
        if prefix == "j":
            return _inexact(layout.as_jacobian(result), work)
        return _inexact(ravel_pytree(result)[0], work)

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays]
    shapes.append(jax.ShapeDtypeStruct((len(layout.names) + sum(layout.complex_params),), work))
    traced = trace(function, run, shapes, uses_jax=True)
    traces = _as_model(traced, prefix, [f"{prefix}arg{i}" for i in places], 1, takes_vector=True)
    named = dict(zip(traces.function.predictors, arrays))
    dtypes = traces.function.constants + tuple((key, np.dtype(a.dtype)) for key, a in named.items())
    return traces._replace(
        function=TracedFunction(traced.program, dtypes, (), True), constants=traces.constants | named
    )
