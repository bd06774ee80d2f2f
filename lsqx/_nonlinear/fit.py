"""`fit` for a nonlinear model: the door."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, Operand, Progress, Site, backend_of, find_site, tracers_in
from .._inputs.arrays import as_array, broadcast_batch, choose_precision, is_complex, like_kind
from .._inputs.constraints import check_constraints, check_real_constraints, constraint_operands
from .._inputs.observations import check_weighting, weighting_operands
from .._result.fit import Fit
from .called import WrongShape
from .following import Prepared, Setting
from .guessing import guess_start
from .model_reader import Held, ModelReader
from .objective import Objective
from .parameters import Unknowns, check_start, check_unknowns
from .predictors import TUPLE_HINT, Predictors, check_predictors
from .signature import Signature
from .solver import check_settings, solve
from .traced import follow


def check_observations(y: Any) -> Array:
    observed = as_array(y, "y")
    if observed.ndim == 0 or observed.shape[-1] == 0:
        raise ValueError(f"y has shape {tuple(observed.shape)}, but it needs observations on its last axis")
    return observed


def fit_model(
    model: Any,
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = None,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    jac: Any = None,
    method: str = "lm",
    tol: Any = None,
    max_iter: Any = None,
    dtype: Any = None,
    backend: str | None = None,
    compile: Any = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    signature, settings = Signature.of(model), check_settings(loss, loss_scale, method, tol, max_iter)
    if jac is not None and not callable(jac):
        raise TypeError(f"jac must be a function jac(x, a, b, ...), not {jac!r}")
    observed = check_observations(y)
    shape = tuple(observed.shape)
    predictors = check_predictors(x, shape)
    weighting = check_weighting(sigma, weights, where, "y", shape)
    if p0 is None:
        p0 = guess_start(model, predictors, observed, weighting, backend, workers)
    unknowns = check_unknowns(*check_start(p0, signature), bounds, fixed)
    limits = check_constraints(constraints, len(unknowns.names))
    if not any(unknowns.complex_params):
        check_real_constraints(limits)
    groups = (predictors.arrays, weighting, unknowns.arrays, limits, settings.numbers)
    arrays = [observed, *(array for group in groups for array in group.values()), *tracers_in((model, jac))]
    site = find_site(arrays, backend, workers, progress, compile)
    precision = choose_precision(site, dtype, observed, predictors.arrays.values())

    work = precision.work
    operands = {"y": Operand(observed, 1, like_kind(work, observed))} | weighting_operands(weighting, work)
    operands |= {key: Operand(a, 1, work) for key, a in unknowns.arrays.items()} | constraint_operands(limits, work)
    function, slopes = (f and signature.bind(f, unknowns.names) for f in (model, jac))

    def read_as(predictors: Predictors) -> tuple[Predictors, Setting, Prepared]:
        setting = _setting(site, operands | predictors.operands(work), predictors, unknowns)
        with site.entered():
            return predictors, setting, _follow(function, slopes, predictors, setting)

    try:
        predictors, setting, prepared = read_as(predictors)
    except WrongShape as error:
        if predictors.form != "stacked" or error.shape != (len(predictors.arrays), shape[-1]):
            raise
        # The model took the rows of x for problems, which share one y if they can.
        predictors, setting, prepared = read_as(check_predictors(x, shape, may_be_stacked=False))
    as_complex = is_complex(observed) or prepared.is_complex
    if loss == "poisson" and (as_complex or sigma is not None):
        raise ValueError("loss='poisson' takes real counts, whose variance is the model's value: leave sigma out")
    keys = tuple(predictors.arrays)
    all_finite = site.backend.compiles and not site.traced and _all_finite([observed, *predictors.arrays.values()])
    objective = Objective(
        prepared.curve, loss, keys, as_complex, unknowns.complex_params, unknowns.wanted, True, all_finite
    )
    operands |= predictors.operands(work) | prepared.constants
    solved = solve(objective, settings, operands, setting.batch, site, precision, prepared.route)
    reader = ModelReader(unknowns.names, unknowns.complex_params, Held(model), predictors.form, len(keys), backend)
    return Fit(reader, *solved)


def _setting(site: Site, operands: dict[str, Operand], predictors: Predictors, unknowns: Unknowns) -> Setting:
    shown = {
        "lower": "the lower bound",
        "upper": "the upper bound",
        "C": "constraints' C",
        "d": "constraints' d",
    }
    batch = broadcast_batch({shown.get(key, key): operand.batch for key, operand in operands.items()})
    keys, rows = tuple(predictors.arrays), operands["y"].core_shape[0]
    own = {key: operands[key] for key in (*keys, *unknowns.arrays)}
    return Setting(site, own, keys, batch, rows, unknowns.complex_params, unknowns.wanted)


def _follow(model: Callable[..., Any], jac: Any, predictors: Predictors, setting: Setting) -> Prepared:
    if not predictors.ambiguous:
        return follow(model, jac, predictors.form, setting)
    reading = f"x has shape {tuple(predictors.arrays['x'].shape)}, and was read as one row for each problem"
    try:
        prepared = follow(model, jac, predictors.form, setting)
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
