"""A user's model as a curve, on a backend that compiles or on one that does not."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from .._backend import Array, backend_of
from .._driver import Route, on_host
from .._inputs.calls import Model
from .._inputs.predictors import Form, Predictors, pack
from .._record.running.world import inside
from .arguments.predictors import WithPredictors, integers_in, with_integers_if_needed
from .called import PlainCall
from .choice import Opaque, prepare_function
from .context import Context, PreparedModel
from .gaps import WithoutGaps, with_gap_policy
from .recording import Obstacle


def prepare_model(model: Model, jac: Model | None, predictors: Predictors, context: Context) -> PreparedModel:
    def attempt(integers: Collection[str]) -> PreparedModel:
        return _prepare(*_with_predictors(model, jac, predictors, integers), context)

    return with_integers_if_needed(attempt, partial(integers_in, predictors))


def plain_calls(model: Model, jac: Model | None, predictors: Predictors) -> list[PlainCall]:
    """As `prepare_model` first tries them."""
    return _calls(*_with_predictors(model, jac, predictors, ()))


def _with_predictors(
    model: Model, jac: Model | None, predictors: Predictors, integers: Collection[str]
) -> tuple[Model, Model | None, Form]:
    """With the form of their `x`."""
    if not (integers or predictors.whole):
        return model, jac, predictors.form
    slopes = None if jac is None else WithPredictors(jac, predictors, integers)
    return WithPredictors(model, predictors, integers), slopes, "tuple"


def _calls(model: Model, jac: Model | None, form: Form) -> list[PlainCall]:
    return [partial(_call, function, form) for function in (model, jac) if function is not None]


def _prepare(model: Model, jac: Model | None, form: Form, context: Context) -> PreparedModel:
    calls = _calls(model, jac, form)
    omits_gaps, context = with_gap_policy(calls[0], _with_shared_on_host(context))
    values, slopes = (*(WithoutGaps(call) if omits_gaps else call for call in calls), None)[:2]
    assert values is not None
    if not context.placement.backend.compiles:
        return prepare_function(values, slopes, context.what, context)
    from .jax_tracing.checked import with_check_of_xla
    from .jax_tracing.functions import prepare_traced_model
    from .jax_tracing.subroutine import once_if_long
    from .jax_tracing.translation.for_kernels import with_kernels

    try:
        prepared = prepare_function(values, slopes, context.what, context)
        curve = once_if_long(prepared.curve, context.free)
        return with_check_of_xla(prepared._replace(route=Route("xla")), "record", values, context)._replace(curve=curve)
    except Exception as error:  # a plain call may fail merely because what JAX is tracing had to be made up
        failure, obstacle = error, error.obstacle if isinstance(error, Opaque) else Obstacle("")
    if isinstance(obstacle.error, IndexError) and not obstacle.is_jax:  # JAX would take the nearest entry instead
        raise obstacle.error
    try:
        if "trace" not in context.distrust:
            traced = with_kernels(*prepare_traced_model(model, jac, form, context, obstacle.is_jax), context)
            return traced if obstacle.is_jax else with_check_of_xla(traced, "trace", values, context)
    except Exception as error:
        if not context.distrust:
            if obstacle.what:
                error.add_note(f"Nor can lsqx record {context.what}: {obstacle.what}.")
            raise error if isinstance(failure, Opaque) else failure from error.__cause__
    raise ValueError(
        f"{next(iter(context.distrust.values()))}. JAX has no plainer route: fit NumPy arrays, with no backend=, or "
        "write the model with jax.numpy"
    )


def _with_shared_on_host(context: Context) -> Context:
    """They are read several times. Each read waits for a GPU, or would give a tracer while JAX traces."""

    def is_wanted(array: Array) -> bool:
        backend = backend_of(array)
        return backend.is_gpu or (backend.compiles and backend.as_host_view(array) is not None)

    shared = {key: o for key, o in context.operands.items() if o.shared and is_wanted(o.array)}
    arrays = on_host([operand.array for operand in shared.values()])
    brought = {key: operand._replace(array=array) for (key, operand), array in zip(shared.items(), arrays)}
    return replace(context, operands=context.operands | brought) if brought else context


def _call(function: Model, form: Form, xs: list[Array], params: list[Array]) -> Array:
    return inside(function)(xs[0] if form == "single" else pack(form, xs), *params)
