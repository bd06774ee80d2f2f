"""Leaving to JAX whatever a function works out from its constants alone. No rule is then needed for any of that."""

import contextlib
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend import core

from ...._backend import Array
from ...._backend.jax_backend.equations import NO_NAMES, evaluated
from .walk import needed


def hoisted(jaxpr: core.Jaxpr, values: Sequence[Array | None]) -> tuple[core.Jaxpr, list[Array]]:
    """The rest of the jaxpr, and its new constants. It takes those, and then the inputs whose value is None.

    Only work on JAX's own arrays is done here. NumPy's are a part of the function, as its literals are.
    """
    known = {variable: value for variable, value in zip(jaxpr.invars, values) if value is not None}
    varying = [variable for variable in jaxpr.invars if variable not in known]
    is_varying, is_ours = set(varying), {variable for variable, value in known.items() if isinstance(value, jax.Array)}
    for equation in needed(jaxpr):
        sources = {atom for atom in equation.invars if isinstance(atom, core.Var)}
        if not is_varying.isdisjoint(sources):
            is_varying.update(equation.outvars)
        elif not is_ours.isdisjoint(sources):
            is_ours.update(equation.outvars)
    late = [equation for equation in needed(jaxpr) if equation.outvars[0] not in is_ours]
    rest = core.Jaxpr((), [], jaxpr.outvars, late, jaxpr.effects, NO_NAMES)
    read = [atom for equation in needed(rest) for atom in equation.invars] + list(jaxpr.outvars)
    taken = [*dict.fromkeys(a for a in read if isinstance(a, core.Var) and (a in is_ours or a in known))]
    for equation in needed(core.Jaxpr((), [], taken, jaxpr.eqns, jaxpr.effects, NO_NAMES)):
        known.update(zip(equation.outvars, _results(equation, known)))
    rest = core.Jaxpr((), [*taken, *varying], jaxpr.outvars, needed(rest), jaxpr.effects, NO_NAMES)
    return rest, [known[variable] for variable in taken]


def _results(equation: core.JaxprEqn, known: dict[core.Var, Array]) -> list[Array]:
    """They have values if the operands have, even inside a trace."""
    operands = [known[a] if isinstance(a, core.Var) else np.asarray(a.val, a.aval.dtype) for a in equation.invars]
    is_traced = any(isinstance(operand, jax.core.Tracer) for operand in operands)
    with contextlib.nullcontext() if is_traced else jax.core.eval_context():
        return evaluated(equation, operands)
