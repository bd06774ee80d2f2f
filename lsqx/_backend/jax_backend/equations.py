"""Looking into a jaxpr, and running one of its equations alone."""

from collections.abc import Iterator, Sequence

import jax
from jax.extend import core

from ..types import Array

NO_NAMES = core.DebugInfo("lsqx", "a model", None, None)


def alone(equation: core.JaxprEqn) -> core.Jaxpr:
    inputs = dict.fromkeys(atom for atom in equation.invars if isinstance(atom, core.Var))
    return core.Jaxpr((), list(inputs), equation.outvars, [equation], equation.effects, NO_NAMES)


def evaluated(equation: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    inputs = {atom: value for atom, value in zip(equation.invars, operands) if isinstance(atom, core.Var)}
    return jax.core.eval_jaxpr(alone(equation), (), *inputs.values())


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from all_equations(inner)


def uses(jaxpr: core.Jaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in all_equations(jaxpr))


def is_key(value: object) -> bool:
    """Whether an array, or a type, is that of random keys, which are not numbers."""
    return hasattr(value, "dtype") and bool(jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended))
