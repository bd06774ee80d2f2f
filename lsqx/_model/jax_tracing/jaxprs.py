"""A user's function as a jaxpr, with the values that it closes over turned into arguments.

It is traced anew in each call, so it is never stale. Compiled code is reused whenever a trace has the same structure.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..._backend import Array
from ..._backend.jax_backend.equations import NO_NAMES, all_equations, alone, is_key, uses
from ..._inputs.calls import Model
from ..._record.symbols import NotRecordable
from .batching import KEPT_WHOLE, evaluate
from .closures import writes_of
from .numpy_calls import on_stand_ins
from .primitives import is_elementwise

CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_THUNKS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")  # their rules, which are new objects in each trace
_STEPS = ("floor", "ceil", "round", "rem", "eq", "ne", "lt", "le", "gt", "ge", "sign")
# These leave each observation where it is, or only call other equations.
_IN_PLACE = {"broadcast_in_dim", "squeeze", "jit", "pjit", *CUSTOM}
_BRANCH_ADVICE = (
    "JAX cannot trace this function, because it uses a parameter or x as a Python value (an `if`, `float()`, "
    "`math.exp`, or a boolean index). Write np.where(condition, a, b) in place of `if`, np.maximum and np.minimum "
    "in place of max and min, and np.exp in place of math.exp; or pass NumPy arrays, with no backend=."
)
_NUMPY_ADVICE = (
    "JAX cannot trace this function, because it turns a parameter, x or another traced value into a NumPy array "
    "(np.asarray, np.array, or a library that does so). Leave that call out or use jax.numpy; or pass NumPy arrays, "
    "with no backend=."
)


class TracedProgram:
    """A traced function. Two are equal if they do the same arithmetic on their arguments and constants."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr

    @cached_property
    def _structure(self) -> Hashable:
        # A solver's own rules cannot be applied one at a time, and are known by what they give together.
        is_solver = self.uses(*KEPT_WHOLE) and self.uses(*CUSTOM)
        return _structure(self.jaxpr), _whole_derivative(self.jaxpr) if is_solver else _custom_rules(self.jaxpr)

    @cached_property
    def _hash(self) -> int:
        return hash(self._structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, TracedProgram) and self._structure == other._structure)

    def uses(self, *primitives: str) -> bool:
        return uses(self.jaxpr, *primitives)

    def affected_by(self, inputs: Sequence[core.Var]) -> set[core.Var]:
        affected = set(inputs)
        for eqn in self.jaxpr.eqns:
            if any(isinstance(v, core.Var) and v in affected for v in eqn.invars):
                affected.update(eqn.outvars)
        return affected

    def mixes(self, inputs: Sequence[core.Var]) -> bool:
        """Whether one entry of these may reach another's place in the result."""
        affected = self.affected_by(inputs)
        reached = [eqn for eqn in self.jaxpr.eqns if any(isinstance(v, core.Var) and v in affected for v in eqn.invars)]
        inner = [eqn for outer in reached for sub in core.jaxprs_in_params(outer.params) for eqn in all_equations(sub)]
        return not all(eqn.primitive.name in _IN_PLACE or is_elementwise(eqn) for eqn in (*reached, *inner))

    def across_batch(self, arrays: Sequence[Array], reversible: bool) -> Array:
        """The result (m or 1, ..., B), from the constants and then the arguments, each with the batch last."""
        result = evaluate(self.jaxpr, arrays, not self.uses(*_STEPS), reversible)[0]
        return result if result.ndim > 1 else result[None, :]


class Traced(NamedTuple):
    program: TracedProgram
    constants: tuple[Array, ...]
    outputs: tuple[jax.core.ShapedArray, ...]  # their shapes and dtypes


def trace(
    function: Model,
    run: Callable[..., Array],
    shapes: Sequence[jax.ShapeDtypeStruct],
    uses_jax: bool,
    has_been_called: bool = False,
) -> Traced:
    """Trace `run(call, *arrays)`, which reaches the user's `function` as `call(*arguments)`."""
    errors: list[Exception] = []
    writes = writes_of(function)
    # JAX's own arrays would read `a += b` as `a = a + b`, which is not what NumPy code means.
    calls: list[Model] = [function, partial(on_stand_ins, function)]
    calls = calls if uses_jax and not writes.in_place else calls[::-1]
    if writes.to_keep and not has_been_called:
        calls = [way for call in calls for way in (partial(_with_constants_known, call), call)]
    for call in calls:
        try:
            with jax.default_matmul_precision("highest"):
                closed = jax.make_jaxpr(partial(run, call))(*shapes)
        except Exception as error:
            errors.append(error)
            continue
        constants = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
        traced = Traced(TracedProgram(opened(closed.jaxpr)), constants, tuple(closed.out_avals))
        return _with_keys_as_words(traced, shapes) if any(map(is_key, constants)) else traced
    raise _explain(errors)


def _with_keys_as_words(traced: Traced, shapes: Sequence[jax.ShapeDtypeStruct]) -> Traced:
    """Operands must be numbers."""
    words = [jax.random.key_data(c) if is_key(c) else c for c in traced.constants]

    def run(given: list[Array], *arrays: Array) -> Array:
        pairs = zip(given, traced.constants)
        own = [jax.random.wrap_key_data(a, impl=jax.random.key_impl(c)) if is_key(c) else a for a, c in pairs]
        return jax.core.eval_jaxpr(traced.program.jaxpr, (), *own, *arrays)

    avals = [jax.typeof(a) if is_key(v.aval) else v.aval for a, v in zip(words, traced.program.jaxpr.invars)]
    closed = jax.make_jaxpr(run)(avals, *shapes)
    return Traced(TracedProgram(opened(closed.jaxpr)), (*closed.consts, *words), traced.outputs)


def _with_constants_known(call: Model, *arguments: Array) -> Array:
    """A table that the function makes and keeps would otherwise be a tracer, and spoil every later call. Some
    libraries fail under this setting."""
    with jax.ensure_compile_time_eval():
        return call(*arguments)


def opened(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """With its constants as its first inputs. A newer JAX attaches their values, which no cache may keep."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return core.Jaxpr((), inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, NO_NAMES)


def _explain(errors: list[Exception]) -> Exception:
    branching = (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    )
    unconverted = jax.errors.TracerArrayConversionError
    cause = next((error for error in errors if not isinstance(error, unconverted)), errors[0])
    if isinstance(cause, NotRecordable):
        return TypeError(f"JAX cannot trace this function, because it uses {cause}. Write to a copy instead.")
    if not isinstance(cause, (*branching, unconverted)):
        return cause
    explained = TypeError(_BRANCH_ADVICE if isinstance(cause, branching) else _NUMPY_ADVICE)
    explained.__cause__ = cause
    return explained


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), str(atom.aval)

    head = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    body = tuple(
        (eqn.primitive, tuple(map(name, (*eqn.invars, *eqn.outvars))), _describe(eqn.params)) for eqn in jaxpr.eqns
    )
    return head, body, tuple(map(name, jaxpr.outvars))


def _custom_rules(jaxpr: core.Jaxpr, orders: int = 2) -> Hashable:
    """What each custom derivative does, as far as one through a fit reaches. JAX shows that only by applying it."""
    found: list[Hashable] = []
    for equation in all_equations(jaxpr) if orders else ():
        if equation.primitive.name not in CUSTOM:
            continue
        lone = alone(equation)
        differentiate = _pushed_forward if equation.primitive.name == "custom_jvp_call" else _pulled_back
        try:
            slopes = jax.make_jaxpr(partial(differentiate, partial(jax.core.eval_jaxpr, lone, ())))(
                *(atom.aval for atom in lone.invars)
            )
        except Exception:  # it has no rule for some operand, so it cannot be told from another
            return object()
        found += [_describe(slopes), _custom_rules(slopes.jaxpr, orders - 1)]
    return tuple(found)


def _whole_derivative(jaxpr: core.Jaxpr) -> Hashable:
    """By all its arguments or, if it refuses that, by the single numbers and the last, which hold the parameters."""
    avals = [variable.aval for variable in jaxpr.invars]
    differentiate = _pulled_back if uses(jaxpr, "custom_vjp_call") else _pushed_forward

    def slopes(is_moved: list[bool], *arrays: Array) -> Array:
        def function(*moved: Array) -> Array:
            given = iter(moved)
            return jax.core.eval_jaxpr(jaxpr, (), *(next(given) if flag else a for a, flag in zip(arrays, is_moved)))

        return differentiate(function, *itertools.compress(arrays, is_moved))

    for is_moved in ([True] * len(avals), [*(not aval.shape for aval in avals[:-1]), True]):
        with contextlib.suppress(Exception):
            return _describe(jax.make_jaxpr(partial(slopes, is_moved))(*avals))
    return object()


def _tangents(arrays: Sequence[Array]) -> list[Array]:
    return [a if jnp.issubdtype(a.dtype, jnp.inexact) else np.zeros(a.shape, jax.dtypes.float0) for a in arrays]


def _pushed_forward(function: Callable[..., Array], *arrays: Array) -> Array:
    return jax.jvp(function, list(arrays), _tangents(arrays))


def _pulled_back(function: Callable[..., Array], *arrays: Array) -> Array:
    results, pull_back = jax.vjp(function, *arrays)
    return [array for array in pull_back(_tangents(results)) if array.dtype != jax.dtypes.float0]


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _structure(value.jaxpr), _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _structure(value)
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in value.items() if key not in _THUNKS)
    if isinstance(value, list | tuple):
        return tuple(map(_describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and is_key(value):
        with jax.core.eval_context():
            return _describe(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    return value if isinstance(value, Hashable) else object()
