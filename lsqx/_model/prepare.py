"""A user's model as a curve, on a backend that compiles or on one that does not."""

from functools import partial

from .._backend import Array
from .._inputs.calls import Model
from .._inputs.predictors import Form, pack
from .context import Context, PreparedModel
from .eager import prepare_eagerly


def prepare_model(model: Model, jac: Model | None, form: Form, context: Context) -> PreparedModel:
    """`form` is that of the model's `x`."""
    if context.placement.backend.compiles:
        from .jax_tracing.functions import prepare_traced_model

        return prepare_traced_model(model, jac, form, context)
    slopes = None if jac is None else partial(_call, jac, form)
    return prepare_eagerly(partial(_call, model, form), slopes, "the model", context)


def _call(function: Model, form: Form, xs: list[Array], params: list[Array]) -> Array:
    return function(pack(form, xs), *params)
