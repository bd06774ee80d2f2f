"""From a call of `fit` to work that is ready to run, and from its outputs to a `Fit`."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, Tile, backend_of, replace
from .._driver import Operand, Placement, Solved
from .._inputs.arrays import check_digits, is_complex, like_kind
from .._inputs.calls import FitCall, Model, SolverOptions
from .._inputs.intake.given import BARE
from .._inputs.observations import check_observations, check_weighting, weighting_operands
from .._inputs.predictors import TUPLE_HINT, Predictors, check_predictors
from .._lm.losses import is_likelihood
from .._model.arguments.shapes import Shaped
from .._model.arguments.ties import Tied
from .._model.called import WrongShape
from .._model.checking.mismatch import Distrust
from .._model.context import Context, PreparedModel, Varying
from .._model.jax_tracing.closures import tracers_in
from .._model.prepare import prepare_model
from .._model.signature import Signature
from .._result.fit import Result
from .._result.storage import BOUNDS
from .guessing import completed_start
from .known.gathering import Known, check_known
from .known.parameters import Parameters, bounds_on, fixed_among_untied
from .model_reader import ModelReader, ModelReference
from .plan import Controls, Setup, Work, batch_of, check_settings, context_for, set_up, work_for
from .unknowns import Unknowns, check_start, check_unknowns, fixed_positions


class Checked(NamedTuple):
    """A call, with all the checks made that need no run of its model."""

    call: FitCall
    signature: Signature
    settings: Controls
    y: Array
    predictors: Predictors
    weighting: dict[str, Array]
    unknowns: Unknowns
    varying: Varying = frozenset()

    @property
    def functions(self) -> tuple[Model, Model | None]:
        """The model and any Jacobian, taking the parameters by position."""
        bind, names, jac = self.signature.bind, self.unknowns.names, self.call.options.jac
        return bind(self.call.model, names), None if jac is None else bind(jac, names)


def check_call(call: FitCall) -> Checked:
    options = call.options
    signature, settings = Signature.of(call.model), check_settings(options)
    check_jac(options.jac)
    y = check_observations(call.y)
    predictors = check_predictors(call.x, tuple(y.shape))
    weighting = check_weighting(
        call.weighting, "y", y, [x for x in predictors.arrays.values() if x.shape == y.shape[-1:]]
    )
    p0 = completed_start(call, signature, predictors, y, weighting)
    bounds, fixed = options.bounds, options.fixed
    if isinstance(model := call.model, Tied):
        bounds, fixed = bounds_on(bounds, model.ties.untied), fixed_among_untied(fixed, model.ties)
    unknowns = check_unknowns(*check_start(p0, signature), bounds, fixed)
    return Checked(call, signature, settings, y, predictors, weighting, unknowns)


def check_jac(jac: object) -> None:
    if jac is not None and not callable(jac):
        raise TypeError(f"jac must be a function jac(x, a, b, ...), not {jac!r}")


def work_of(checked: Checked, distrust: Distrust, every_tie: bool = False) -> tuple[Work, ModelReader]:
    """With `every_tie`, each is a row of the constraints, by which it can be profiled."""
    call, _, settings, y, predictors, weighting, _, varying = checked
    options = call.options
    known = known_of(checked, every_tie)
    others = [*weighting.values(), *predictors.whole, *tracers_in((call.model, options.jac, *options.functions))]
    setup = set_up(settings, known, call.execution, [y, *predictors.arrays.values()], others)

    placement, work = setup.placement, setup.precision.work
    for name, array in predictors.arrays.items():
        check_digits(array, name, work)
    data = {"y": Operand(y, 1, like_kind(work, y))} | weighting_operands(weighting, work)
    try:
        prepared, context = _prepare(*checked.functions, predictors, data, setup, distrust, varying)
    except WrongShape as error:
        if predictors.form != "stacked" or error.shape != (len(predictors.arrays), y.shape[-1]):
            raise
        # The model took the rows of x for problems, which share one y if they can.
        predictors = check_predictors(call.x, tuple(y.shape), may_be_stacked=False)
        prepared, context = _prepare(*checked.functions, predictors, data, setup, distrust, varying)
    if is_likelihood(settings.loss) and (is_complex(y) or prepared.is_complex or call.weighting.is_absolute):
        takes = (
            "counts, whose variance is the model's value"
            if options.loss == "poisson"
            else "data, and tells their noise"
        )
        raise ValueError(f"loss={options.loss!r} takes real {takes}: leave sigma and noise_cov out")
    if options.prior is not None and not (is_likelihood(settings.loss) or call.weighting.is_absolute):
        raise ValueError(
            "prior needs a known noise level, to weigh it against the data: give sigma or noise_cov, or a loss that is "
            "a likelihood"
        )
    with placement.entered():
        prepared, tying = known.beside(prepared, context, data | setup.operands), known.tying(context)

    keys = tuple(predictors.arrays)
    is_worth_a_pass = (placement.backend.compiles and prepared.for_kernels is None) or "noise_cov" in data
    all_finite = is_worth_a_pass and not placement.traced and _all_finite([y, *predictors.arrays.values()])
    ready = work_for(setup, prepared, data | predictors.operands(work), keys, all_finite)
    on_host = ready.on_host and ready.on_host._replace(tying=tying)
    return ready._replace(tying=tying, on_host=on_host), reader_of(call, predictors, known)


def known_of(checked: Checked, every_tie: bool = False) -> Known:
    model, options, names = checked.call.model, checked.call.options, checked.unknowns.names
    whole = model.function if isinstance(model, Tied) else model
    shared = [names[i] for i, flags in enumerate(shared_flags(options, checked.unknowns)) if any(flags)]
    parameters = Parameters.of(model, checked.unknowns)
    return check_known(
        options,
        parameters,
        tuple(checked.y.shape),
        whole.shapes if isinstance(whole, Shaped) else {},
        shared,
        None,
        every_tie,
    )


def shared_flags(options: SolverOptions, unknowns: Unknowns) -> list[list[bool]]:
    """For each real part of each parameter. What is fixed needs no sharing."""
    if options.shared is None:
        return []
    places, free = fixed_positions(options.shared, unknowns.names, "shared"), iter(unknowns.free)
    return [[next(free) and i in places for _ in range(1 + flag)] for i, flag in enumerate(unknowns.complex_params)]


def reader_of(call: FitCall, predictors: Predictors, known: Known) -> ModelReader:
    return ModelReader(
        known.parameters.ties.names,
        known.parameters.complex_params,
        ModelReference(call.model.function if isinstance(call.model, Tied) else call.model),
        predictors.form,
        len(predictors.members),
        call.execution.backend,
        given=BARE,
        is_poisson=call.options.loss == "poisson" or known.noise is not None,
        has_real_multipliers=known.constraints.are_real and any(known.parameters.complex_params),
        tied=known.parameters.ties.tied,
    )


def fit_of(work: Work, reader: ModelReader, solved: Solved) -> Result:
    return Result(reader, reported(work, solved.outputs | kept_bounds(work)), solved.route)


def reported(work: Work, outputs: Tile) -> Tile:
    setup = work.setup
    return (
        outputs if work.tying is None else work.tying.reported(outputs, work.operands, setup.placement, setup.precision)
    )


def kept_bounds(work: Work) -> Tile:
    """A fit keeps its bounds, so that its model is never called beyond them afterwards. XLA calls no model."""
    operands, placement = work.operands, work.setup.placement
    if "lower" not in operands or placement.backend.compiles:
        return {}
    with placement.entered():
        return {key: _own_copy(operands[key], placement) for key in BOUNDS}


def _own_copy(operand: Operand, placement: Placement) -> Array:
    storage, owner = placement.storage, backend_of(operand.array)
    array = owner.cast(operand.array, operand.dtype)
    array = array if owner is storage else storage.from_host(array, placement.device)
    return storage.xp.asarray(storage.xp.reshape(array, operand.core_shape) if operand.shared else array, copy=True)


def _prepare(
    model: Model,
    jac: Model | None,
    predictors: Predictors,
    data: dict[str, Operand],
    setup: Setup,
    distrust: Distrust,
    varying: Varying,
) -> tuple[PreparedModel, Context]:
    xs = predictors.operands(setup.precision.work)
    batch, (rows,) = batch_of(data | setup.operands | xs), data["y"].core_shape
    context = replace(context_for(setup, xs, batch, rows, distrust), varying=varying)
    with setup.placement.entered():
        if not predictors.ambiguous:
            return prepare_model(model, jac, predictors, context), context
        reading = f"x has shape {tuple(predictors.arrays['x'].shape)}, and was read as one row for each problem"
        try:
            prepared = prepare_model(model, jac, predictors, context)
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(f"{reading}, but the model then failed: {error}. {TUPLE_HINT}") from error
    if prepared.is_scalar:
        raise ValueError(f"{reading}, but the model then returned one number. {TUPLE_HINT}")
    return prepared, context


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
