"""`fit` for a nonlinear model, in memory."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._backend import Array, backend_of
from .._driver import Operand, Placement, Solved, check_compile
from .._inputs.arrays import check_digits, is_complex, like_kind
from .._inputs.calls import FitCall, Model
from .._inputs.observations import check_observations, check_weighting, weighting_operands
from .._inputs.predictors import TUPLE_HINT, Predictors, check_predictors
from .._inputs.warn import as_one_call, warn_once
from .._model.called import WrongShape
from .._model.checking.mismatch import Distrust, by_plainer_routes
from .._model.context import Context, PreparedModel
from .._model.jax_tracing.closures import tracers_in
from .._model.prepare import prepare_model
from .._model.signature import Signature
from .._result.fit import Fit
from .._result.storage import BOUNDS
from .checking.answers import check_answers
from .guessing import completed_start
from .intervals import with_intervals
from .joint import Block
from .model_reader import ModelReader, ModelReference
from .plan import Setup, Work, batch_of, check_settings, set_up, solve_nonlinear, work_for
from .unknowns import check_start, check_unknowns, fixed_positions

_NOT_COMPILED = "this batch is not compiled, and is many times slower for it: {}. compile=False silences this warning"


def fit_model(call: FitCall) -> Fit:
    with as_one_call({}):
        return by_plainer_routes(partial(_fit_and_check, call), must_compile(call))


def must_compile(call: FitCall) -> bool:
    return bool(check_compile(call.execution.compile).requested)


def _fit_and_check(call: FitCall, distrust: Distrust) -> Fit:
    work, reader = _work(call, distrust)
    is_shared = _shared_unknowns(call, work)
    is_joint = any(is_shared) and math.prod(work.batch) > 0
    solved, level = Block(work, is_shared).solved() if is_joint else solve_nonlinear(work), call.options.intervals
    solved = solved if level is None else with_intervals(work, solved, reader, level)
    check_answers(work, solved, is_joint)
    # A route gives its reason only where a kernel would have paid.
    if not distrust and solved.route.name == "arrays" and solved.route.reason and solved.route == work.model.route:
        warn_once("slow", _NOT_COMPILED.format(solved.route.reason))
    return fit_of(work, reader, solved)


def fit_of(work: Work, reader: ModelReader, solved: Solved) -> Fit:
    """It keeps its bounds, so that its model is never called beyond them afterwards. XLA calls no model."""
    placement = work.setup.placement
    if "lower" not in work.operands or placement.backend.compiles:
        return Fit(reader, *solved)
    with placement.entered():
        bounds = {key: _own_copy(work.operands[key], placement) for key in BOUNDS}
    return Fit(reader, solved.outputs | bounds, solved.route)


def _own_copy(operand: Operand, placement: Placement) -> Array:
    storage, owner = placement.storage, backend_of(operand.array)
    array = owner.cast(operand.array, operand.dtype)
    array = array if owner is storage else storage.from_host(array, placement.device)
    return storage.xp.asarray(storage.xp.reshape(array, operand.core_shape) if operand.shared else array, copy=True)


def joint_block(call: FitCall, distrust: Distrust) -> tuple[Block, ModelReader]:
    """For a part of a joint fit's batch."""
    work, reader = _work(call, distrust)
    return Block(work, _shared_unknowns(call, work)), reader


def _shared_unknowns(call: FitCall, work: Work) -> tuple[bool, ...]:
    unknowns, options = work.setup.unknowns, call.options
    places = fixed_positions(options.shared, unknowns.names, "shared")
    flags = [i in places for i, is_complex in enumerate(unknowns.complex_params) for _ in range(1 + is_complex)]
    is_shared = tuple(flag and is_free for flag, is_free in zip(flags, unknowns.free))
    others = {"constraints": "C" in work.operands, "starts": work.setup.settings.starts > 1}
    for name, is_given in (others | {"intervals": options.intervals is not None}).items():
        if any(is_shared) and is_given:
            raise ValueError(f"shared cannot be combined with {name}")
    return is_shared


def _work(call: FitCall, distrust: Distrust) -> tuple[Work, ModelReader]:
    model, options, jac = call.model, call.options, call.options.jac
    signature, settings = Signature.of(model), check_settings(options)
    if jac is not None and not callable(jac):
        raise TypeError(f"jac must be a function jac(x, a, b, ...), not {jac!r}")
    y = check_observations(call.y)
    predictors = check_predictors(call.x, tuple(y.shape))
    weighting = check_weighting(
        call.weighting, "y", y, [x for x in predictors.arrays.values() if x.shape == y.shape[-1:]]
    )
    p0 = completed_start(call, predictors, y, weighting)
    unknowns = check_unknowns(*check_start(p0, signature), options.bounds, options.fixed)
    others = [*weighting.values(), *predictors.whole, *tracers_in((model, jac))]
    setup = set_up(settings, unknowns, options.constraints, call.execution, [y, *predictors.arrays.values()], others)

    placement, work = setup.placement, setup.precision.work
    for name, array in predictors.arrays.items():
        check_digits(array, name, work)
    data = {"y": Operand(y, 1, like_kind(work, y))} | weighting_operands(weighting, work)
    functions = signature.bind(model, unknowns.names), None if jac is None else signature.bind(jac, unknowns.names)
    try:
        prepared = _prepare(*functions, predictors, data, setup, distrust)
    except WrongShape as error:
        if predictors.form != "stacked" or error.shape != (len(predictors.arrays), y.shape[-1]):
            raise
        # The model took the rows of x for problems, which share one y if they can.
        predictors = check_predictors(call.x, tuple(y.shape), may_be_stacked=False)
        prepared = _prepare(*functions, predictors, data, setup, distrust)
    if options.loss == "poisson" and (is_complex(y) or prepared.is_complex or call.weighting.is_absolute):
        raise ValueError(
            "loss='poisson' takes real counts, whose variance is the model's value: leave sigma and noise_cov out"
        )

    keys = tuple(predictors.arrays)
    is_worth_a_pass = (placement.backend.compiles and prepared.for_kernels is None) or "noise_cov" in data
    all_finite = is_worth_a_pass and not placement.traced and _all_finite([y, *predictors.arrays.values()])
    ready = work_for(setup, prepared, data | predictors.operands(work), keys, all_finite)
    held, backend = ModelReference(model), call.execution.backend
    reader = ModelReader(
        unknowns.names, unknowns.complex_params, held, predictors.form, len(predictors.members), backend
    )
    return ready, replace(reader, is_poisson=options.loss == "poisson")


def _prepare(
    model: Model, jac: Model | None, predictors: Predictors, data: dict[str, Operand], setup: Setup, distrust: Distrust
) -> PreparedModel:
    unknowns, xs = setup.unknowns, predictors.operands(setup.precision.work)
    batch, (rows,) = batch_of(data | setup.operands | xs), data["y"].core_shape
    own = xs | {key: setup.operands[key] for key in unknowns.arrays}
    context = Context(
        setup.placement, own, tuple(xs), batch, rows, unknowns.complex_params, unknowns.free, distrust=distrust
    )
    with setup.placement.entered():
        if not predictors.ambiguous:
            return prepare_model(model, jac, predictors, context)
        reading = f"x has shape {tuple(predictors.arrays['x'].shape)}, and was read as one row for each problem"
        try:
            prepared = prepare_model(model, jac, predictors, context)
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(f"{reading}, but the model then failed: {error}. {TUPLE_HINT}") from error
    if prepared.is_scalar:
        raise ValueError(f"{reading}, but the model then returned one number. {TUPLE_HINT}")
    return prepared


def _all_finite(arrays: list[Array]) -> bool:
    """One cheap pass, which spares a compiled fit the masks. A sum is finite only if all its terms are."""
    for array in arrays:
        backend = backend_of(array)
        values = backend.as_host_view(array)
        if values is None or np.ma.is_masked(values) or isinstance(values, np.memmap):
            return False
        with np.errstate(all="ignore"):
            if values.dtype.kind in "fc" and not np.isfinite(values.sum()):
                return False
    return True
