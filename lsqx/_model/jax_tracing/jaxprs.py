"""A user's function as a jaxpr, with the values that it closes over turned into arguments.

Two caches keep calls cheap and never stale. A trace is reused while nothing that the function can read has
changed. Compiled code is reused whenever a new trace has the same structure.
"""

import dis
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..._backend import Array
from ..._inputs.calls import Model
from .batching import NO_NAMES, evaluate
from .closures import Path, fingerprint
from .numpy_calls import unwrap, wrap
from .primitives import is_elementwise

_REMEMBERED_TRACES = 32
_STEPS = ("floor", "ceil", "round", "rem", "eq", "ne", "lt", "le", "gt", "ge", "sign")
# These leave each observation where it is, or only call other equations.
_IN_PLACE = {"broadcast_in_dim", "squeeze", "jit", "pjit", "custom_jvp_call", "custom_vjp_call"}
_BRANCH_ADVICE = (
    "JAX cannot trace this function, because it uses a parameter or x as a Python value (an `if`, `float()`, "
    "`math.exp`, or a boolean index). Write np.where(condition, a, b) in place of `if`, np.maximum and np.minimum "
    "in place of max and min, and np.exp in place of math.exp; or pass NumPy arrays, with no backend=."
)
_NUMPY_ADVICE = (
    "JAX cannot trace this function, because it turns a parameter or x into a NumPy array (np.asarray, np.array, "
    "or a library that does so). Leave that call out or use jax.numpy; or pass NumPy arrays, with no backend=."
)


class Program:
    """A traced function. Two are equal if they do the same arithmetic on their arguments and constants."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._structure = _structure(jaxpr), _custom_rules(jaxpr)
        self._hash = hash(self._structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._structure == other._structure)

    def uses(self, *primitives: str) -> bool:
        return any(eqn.primitive.name in primitives for eqn in _all_equations(self.jaxpr))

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
        inner = [eqn for outer in reached for sub in core.jaxprs_in_params(outer.params) for eqn in _all_equations(sub)]
        return not all(eqn.primitive.name in _IN_PLACE or is_elementwise(eqn) for eqn in (*reached, *inner))

    def across_batch(self, arrays: Sequence[Array], reversible: bool) -> Array:
        """The result (m or 1, ..., B), from the constants and then the arguments, each with the batch last."""
        result = evaluate(self.jaxpr, arrays, not self.uses(*_STEPS), reversible)[0]
        return result if result.ndim > 1 else result[None, :]


def _all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _all_equations(inner)


class Traced(NamedTuple):
    program: Program
    constants: tuple[Array, ...]
    output: jax.core.ShapedArray  # its shape and dtype


class _Remembered(NamedTuple):
    traced: Traced
    state: dict[Path, object]
    ignored: frozenset[Path]  # what the function itself changes, such as a count of its calls


_traces: OrderedDict[Hashable, _Remembered] = OrderedDict()
_traces_lock = threading.RLock()


def trace(
    function: Model,
    key: Hashable,
    run: Callable[..., Array],
    shapes: Sequence[jax.ShapeDtypeStruct],
    also_reads: object = None,
) -> Traced:
    """Trace `run(call, *arrays)`, which reaches the user's `function` as `call(*arguments)`.

    `key` must tell apart everything that `run` depends on, other than `function`, `shapes` and `also_reads`.
    """
    before = fingerprint((function, also_reads))
    identity: object = getattr(function, "__code__", type(function))
    key = (identity, key, tuple(shapes), bool(jax.config.jax_enable_x64))
    with _traces_lock:
        known = _traces.get(key)
        if known is not None and _without(before, known.ignored) == known.state:
            _traces.move_to_end(key)
            return known.traced
    traced = _trace_either_way(function, run, shapes)
    after = fingerprint((function, also_reads))
    changed = frozenset(path for path in after if path and path in before and _differs(before[path], after[path]))
    holds_tracer = any(isinstance(getattr(token, "value", None), jax.core.Tracer) for token in before.values())
    if not holds_tracer and not any(isinstance(constant, jax.core.Tracer) for constant in traced.constants):
        with _traces_lock:
            _traces[key] = _Remembered(traced, _without(after, changed), changed)
            while len(_traces) > _REMEMBERED_TRACES:
                _traces.popitem(last=False)
    return traced


def _differs(before: object, after: object) -> bool:
    return type(before).__name__ != "Opaque" and bool(before != after)


def _without(state: dict[Path, object], ignored: frozenset[Path]) -> dict[Path, object]:
    if not ignored:
        return state
    return {path: token for path, token in state.items() if not any(path[: len(p)] == p for p in ignored)}


def _trace_either_way(function: Model, run: Callable[..., Array], shapes: Sequence[jax.ShapeDtypeStruct]) -> Traced:
    def routed(*arguments: Array) -> Array:
        return unwrap(function(*wrap(arguments)))

    errors: list[Exception] = []
    # JAX's own arrays would read `a += b` as `a = a + b`, which another name for `a` does not see.
    for call in (routed, function) if _updates_in_place(function) else (function, routed):
        try:
            with jax.default_matmul_precision("highest"):
                closed = jax.make_jaxpr(lambda *arrays, call=call: run(call, *arrays))(*shapes)
        except Exception as error:
            errors.append(error)
            continue
        constants = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
        return Traced(Program(_opened(closed.jaxpr)), constants, closed.out_avals[0])
    raise _explain(errors)


def _updates_in_place(function: Model) -> bool:
    code = getattr(function, "__code__", None)
    steps = () if code is None else dis.get_instructions(code)
    return any(step.opname == "BINARY_OP" and step.argrepr.endswith("=") for step in steps)


def _opened(jaxpr: core.Jaxpr) -> core.Jaxpr:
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
    """What each `custom_jvp` does, as far as a derivative through a fit reaches. JAX shows that only by applying it."""
    found: list[Hashable] = []
    for equation in _all_equations(jaxpr) if orders else ():
        if equation.primitive.name != "custom_jvp_call":
            continue
        inputs = list(dict.fromkeys(atom for atom in equation.invars if isinstance(atom, core.Var)))
        alone = core.Jaxpr((), inputs, equation.outvars, [equation], equation.effects, NO_NAMES)
        try:
            slopes = jax.make_jaxpr(partial(_with_slopes, alone))(*(atom.aval for atom in inputs))
        except Exception:  # it has no rule for some operand, so it cannot be told from another
            return object()
        found += [_describe(slopes), _custom_rules(slopes.jaxpr, orders - 1)]
    return tuple(found)


def _with_slopes(jaxpr: core.Jaxpr, *arrays: Array) -> Array:
    tangents = [a if jnp.issubdtype(a.dtype, jnp.inexact) else np.zeros(a.shape, jax.dtypes.float0) for a in arrays]
    return jax.jvp(partial(jax.core.eval_jaxpr, jaxpr, ()), list(arrays), tangents)


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _structure(value.jaxpr), _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _structure(value)
    if isinstance(value, dict):
        # A custom derivative is a new thunk at each trace. `_custom_rules` tells what it does.
        return tuple((key, _describe(item)) for key, item in value.items() if key != "jvp_jaxpr_fun")
    if isinstance(value, list | tuple):
        return tuple(map(_describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    return value if isinstance(value, Hashable) else object()
