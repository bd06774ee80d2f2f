"""Evaluating a function that was traced for one problem on a tile, with the batch last throughout.

`vmap` would move the batch to the front at the first broadcast. The sums over observations are several times
faster across contiguous problems, so elementwise operations are applied directly, and `vmap` does the rest.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend import core

from ..._backend import Array
from ..._backend.jax_backend.equations import alone, evaluated, is_key, uses
from ..._backend.jax_backend.in_range import quotient
from ..._backend.jax_backend.loops import varying_like
from .primitives import is_elementwise, own_version, with_finite_slopes

# Solvers such as diffrax's need to know which values `vmap` has left alone, so a call that holds these is mapped whole.
KEPT_WHOLE = ("while", "pure_callback", "unvmap_any")


def evaluate(jaxpr: core.Jaxpr, arrays: Sequence[Array], smooth: bool, reversible: bool) -> list[Array]:
    """`arrays` are the constants and then the arguments. Each has a last axis of the tile's length, or of 1.

    `smooth` says that the function does not round or compare, so that a change in the last bit cannot matter.
    `reversible` guards its derivatives in reverse mode too.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), arrays))

    def read(atom: core.Var | core.Literal) -> Array:
        return _shared(atom.val, atom.aval) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands, run = [read(atom) for atom in equation.invars], partial(_apply, equation, smooth, reversible)
        is_guarded = is_elementwise(equation)
        results = with_finite_slopes(equation, run, operands, reversible) if is_guarded else run(operands)
        values.update(zip(equation.outvars, results))
    return [read(atom) for atom in jaxpr.outvars]


def _shared(value: Array, aval: jax.core.ShapedArray) -> Array:
    return jnp.asarray(value, aval.dtype)[..., None] if not is_key(aval) else value[..., None]


def _apply(equation: core.JaxprEqn, smooth: bool, reversible: bool, operands: list[Array]) -> list[Array]:
    name, size = equation.primitive.name, max((operand.shape[-1] for operand in operands), default=1)
    operands = varying_like(operands, operands)
    if name in ("jit", "pjit") and "jaxpr" in equation.params and not uses(alone(equation), *KEPT_WHOLE):
        inner = equation.params["jaxpr"]
        return evaluate(
            inner.jaxpr,
            [*map(_shared, inner.consts, (v.aval for v in inner.jaxpr.constvars)), *operands],
            smooth,
            reversible,
        )
    if name == "div" and smooth and operands[1].size < operands[0].size and operands[1].dtype.kind == "f":
        # A division costs several multiplications, and this divisor is the same for all the observations.
        lead = (1,) * (operands[0].ndim - operands[1].ndim)
        return [operands[0] * quotient(jnp.ones_like(operands[1]), operands[1]).reshape(lead + operands[1].shape)]
    if name == "pow" and all(operand.dtype.kind == "c" for operand in operands):
        return [_complex_power(*operands)]
    if is_elementwise(equation):
        shape = (*equation.outvars[0].aval.shape, size)
        bind = own_version(equation) or partial(equation.primitive.bind, **equation.params)
        return [bind(*(jnp.broadcast_to(a, shape) for a in operands))]
    if name == "broadcast_in_dim" and operands[0].ndim == 1:
        return [jnp.broadcast_to(operands[0], (*equation.params["shape"], size))]

    if size == 1:
        return [result[..., None] for result in evaluated(equation, [operand[..., 0] for operand in operands])]
    axes = [-1 if operand.shape[-1] == size else None for operand in operands]
    return jax.vmap(partial(evaluated, equation), [axes], -1)(
        [a[..., 0] if axis is None else a for a, axis in zip(operands, axes)]
    )


def _complex_power(base: Array, exponent: Array) -> Array:
    """Written out, the value and its derivatives share one logarithm and one exponential, where `pow` takes five."""
    is_zero = base == 0
    power = jnp.exp(exponent * jnp.log(jnp.where(is_zero, 1, base)))
    return jnp.where(is_zero & (exponent != 0), jnp.where(exponent.real > 0, 0.0, jnp.nan).astype(power.dtype), power)
