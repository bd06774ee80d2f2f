"""What is known of JAX's primitives: which work entry by entry, and where their slopes are not finite."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax.extend import core

from ..._backend import Array
from ..._backend.jax_backend.equations import evaluated, uses
from ..._backend.jax_backend.in_range import power, quotient
from ..._backend.jax_backend.operations import JAX

# These may give a finite value for an infinite operand, and then a slope of 0 · inf.
_LEVELLING = {"exp", "exp2", "expm1", "div", "tanh", "atan", "atan2", "erf", "erfc", "logistic"}
# These have no finite slope where their first operand is zero.
_ROOTS = {"sqrt", "rsqrt", "cbrt", "pow"}
# These pass on the slope of the operand that they choose, whatever the others are.
_CHOOSING = {"select_n", "max", "min", "clamp"}
_IN_RANGE: dict[str, Callable[..., Array]] = {"div": quotient, "pow": power}
_TRIAL_SHAPES = ((), (2, 3))


def is_elementwise(equation: core.JaxprEqn) -> bool:
    """Each release of JAX has new primitives, so JAX is asked. One that takes numbers as well as matrices, with the
    same settings, has no axis to work along."""
    settings, avals = tuple(equation.params.items()), [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if equation.effects or equation.primitive.multiple_results or not equation.invars:
        return False
    try:
        return _takes_any_shape(equation.primitive, settings, tuple(aval.dtype for aval in avals[:-1]))
    except TypeError:  # a setting that cannot be hashed is a program or an array
        return False


@functools.lru_cache(maxsize=1024)
def _takes_any_shape(primitive: core.Primitive, settings: tuple[Hashable, ...], dtypes: tuple[Hashable, ...]) -> bool:
    def shape_for(shape: tuple[int, ...]) -> tuple[int, ...]:
        operands = [jax.ShapeDtypeStruct(shape, dtype) for dtype in dtypes]
        return jax.eval_shape(lambda *arrays: primitive.bind(*arrays, **dict(settings)), *operands).shape  # type: ignore[arg-type]

    try:
        return all(shape_for(shape) == shape for shape in _TRIAL_SHAPES)
    except Exception:
        return False


def with_finite_slopes(
    equation: core.JaxprEqn, run: Callable[[list[Array]], list[Array]], operands: list[Array], reversible: bool
) -> list[Array]:
    """An elementwise operation, with no slope where it is singular. A NaN there would spoil any sum that it enters."""
    name = equation.primitive.name
    is_wanted = name in _LEVELLING or name in _ROOTS or (reversible and name not in _CHOOSING)
    is_real = all(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.outvars)
    if not (is_wanted and is_real):
        return run(operands)
    return [JAX.with_finite_slopes(lambda *arrays: run(list(arrays))[0], operands, name in _ROOTS, reversible)]


def own_version(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """Of an operation whose slope JAX would take out of range."""
    own = _IN_RANGE.get(equation.primitive.name)
    return own if own and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact) else None


def with_slopes_in_range(jaxpr: core.Jaxpr, *arrays: Array) -> list[Array]:
    """Its results, from its constants and then its arguments."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), arrays))

    def read(atom: core.Var | core.Literal) -> Array:
        return jnp.asarray(atom.val, atom.aval.dtype) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands, inner = [read(atom) for atom in equation.invars], equation.params.get("jaxpr")
        if own := own_version(equation):
            results = [own(*operands)]
        elif equation.primitive.name in ("jit", "pjit") and inner is not None and uses(inner.jaxpr, *_IN_RANGE):
            results = with_slopes_in_range(inner.jaxpr, *inner.consts, *operands)
        else:
            results = evaluated(equation, operands)
        values.update(zip(equation.outvars, results))
    return [read(atom) for atom in jaxpr.outvars]
