"""Following a user's function on a backend that compiles, or on one that does not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backend import Operand, Route
from .called import WrongShape
from .curve import Accuracy, Curve, Differentiated, WithJacobian
from .following import Prepared, Setting, follow_eagerly
from .predictors import pack


def follow(model: Callable[..., Any], jac: Callable[..., Any] | None, form: str, setting: Setting) -> Prepared:
    if not setting.site.backend.compiles:
        given = None if jac is None else partial(_call, jac, form)
        return follow_eagerly(partial(_call, model, form), given, "the model", setting)
    from .._backend.jax_backend.functions import follow_model

    predictors = {key: setting.operands[key] for key in setting.predictors}
    followed = [
        follow_model(function, prefix, predictors, partial(pack, form), setting.complex_params, setting.work, form)
        for function, prefix in ((model, "f"), (jac, "j"))
        if function is not None
    ]
    return from_traces(followed, "the model", setting.rows, setting.complex_params, setting.wanted)


def _call(function: Callable[..., Any], form: str, xs: list[Any], params: list[Any]) -> Any:
    return function(pack(form, xs), *params)


def from_traces(
    followed: list[Any], what: str, rows: int, complex_params: tuple[bool, ...], wanted: tuple[bool, ...]
) -> Prepared:
    """`followed` holds the trace of the function, and then that of its Jacobian if there is one."""
    values, n = followed[0], len(complex_params)
    if values.shape not in ((), (1,), (rows,)):
        raise WrongShape(what, values.shape, (rows,))
    accuracy = Accuracy(values.rounding, values.rounding)
    curve: Curve = Differentiated(values.function, wanted, accuracy)
    for jacobian in followed[1:]:
        if jacobian.shape not in ((n,), (1, n), (rows, n)):
            raise WrongShape("jac", jacobian.shape, (rows, n))
        curve = WithJacobian(values.function, jacobian.function, complex_params, accuracy)
    constants = {
        key: Operand(array, array.ndim, np.dtype(array.dtype))
        for trace in followed
        for key, array in trace.constants.items()
    }
    return Prepared(
        curve, constants, values.is_complex, values.shape == () and values.uses_x and rows > 1, Route("xla")
    )
