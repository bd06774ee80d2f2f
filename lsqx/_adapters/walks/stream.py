"""A model that treats each observation by itself, fitted to a curve that is never held whole.

A sample of the observations is fitted first. It shows whether the model is of that kind, holds its record to the plain
function, and is mostly so near the answer that two or three readings of the data finish the fit.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backend import Array
from ..._bases.fitting import is_basis
from ..._driver import check_compile
from ..._inputs.arrays import ArrayLike, as_array, shape_of, to_numpy
from ..._inputs.calls import Axes, FitCall, Masks, arrays_in
from ..._inputs.containers import deferred
from ..._inputs.containers.masks import masked_as_nan
from ..._inputs.predictors import has_whole, members_of, pack
from ..._inputs.relations import relations_of
from ..._model.called import as_parameters
from ..._nonlinear.call import Checked, check_call, kept_bounds, reported, work_of
from ..._nonlinear.fit import fit_anew
from ..._nonlinear.stream import Totals, solve_by_totals, totals_of
from ..._result.fields import real_errors
from ..._result.fit import Result
from ..._result.status import has_no_answer
from ..._stored import stored_as
from ..in_memory import fit_in_memory
from .walk import Ask

_SAMPLE = 1 << 16  # observations
_PIECE = 1 << 11  # observations of a block that count as one problem of a batch, so that tiles and kernels serve them
_CLEAR = 5  # standard errors
_SAME = 1e-9  # of the curve's height


def can_stream(call: FitCall) -> bool:
    options, shape = call.options, shape_of(call.y, "y")
    others = options.prior, options.starts, options.intervals, call.weighting.noise_cov, call.execution.backend
    is_plain = all(other is None for other in others) and not relations_of(options.constraints)
    is_long = len(shape) > 0 and shape[-1] > deferred.SLAB_ENTRIES and 0 not in shape
    is_image = any(getattr(value, "merged", 1) > 1 for _, value, _ in arrays_in(call))
    return (
        is_long
        and is_plain
        and not (is_basis(call.model) or has_whole(call.x) or is_image or isinstance(options.fixed, Masks))
    )


def _along_rows(call: FitCall, change: Callable[[str, np.ndarray], np.ndarray]) -> FitCall:
    """With each array of a block that has a value for every observation changed, on the host."""
    (rows,) = shape_of(call.y, "y")

    def changed(name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
        array = as_array(value, name)
        if axes != ("row",) or array.shape[-1:] != (rows,):
            return array
        return change(name, np.ma.filled(array, False) if name == "where" else to_numpy(masked_as_nan(array)))

    return call.map_arrays(changed)


def _sample_of(share: float, block: FitCall) -> FitCall:
    """At random, since a regular one could alias. The blocks may all have one length, so their data seed it."""
    (rows,) = shape_of(block.y, "y")
    seed = np.frombuffer(np.ascontiguousarray(to_numpy(as_array(block.y, "y")[:4])).tobytes(), np.uint8)
    chosen = np.sort(np.random.default_rng(seed).choice(rows, min(max(round(share * rows), 2), rows), replace=False))
    return _along_rows(block, lambda _, array: array[chosen])


def _joined(call: FitCall, parts: list[FitCall]) -> FitCall:
    (rows,), columns = shape_of(call.y, "y"), zip(*([value for _, value, _ in arrays_in(part)] for part in parts))
    pairs = zip(arrays_in(call), columns)
    arrays = iter(
        [
            np.concatenate(own) if axes == ("row",) and np.shape(value)[-1:] == (rows,) else own[0]
            for (_, value, axes), own in pairs
        ]
    )
    return call.map_arrays(lambda *_: next(arrays))


def _totals(
    pieces: int,
    real: np.dtype,
    params: np.ndarray,
    smoothing: np.ndarray | None,
    basis: np.ndarray,
    p0: ArrayLike,
    block: FitCall,
) -> Totals:
    (rows,), execution = shape_of(block.y, "y"), block.execution

    def in_pieces(name: str, array: np.ndarray) -> np.ndarray:
        # A short piece of x would seem to lose its digits. The sample has shown that the whole of it does not.
        if array.dtype.kind in "fiu" and array.dtype != real:
            with np.errstate(all="ignore"):
                rounded = array.astype(real)
                array = array if np.array_equal(rounded.astype(array.dtype), array) else rounded
        if rows % _PIECE:
            array = np.pad(array, (0, -rows % _PIECE), "edge")
        return array.reshape(-1, _PIECE)

    block = _along_rows(block, in_pieces)
    where = np.ones(block.y.shape, bool)
    where.reshape(-1)[rows:] = False
    where = where if block.weighting.where is None else where & (block.weighting.where != 0)
    execution = replace(execution, compile=check_compile(execution.compile)._replace(problems=pieces))
    block = replace(block, p0=p0, weighting=block.weighting._replace(where=where), execution=execution)
    return totals_of(work_of(check_call(block), {})[0], params, smoothing, basis)


def _is_pointwise(sample: Checked, params: Array) -> bool:
    """Whether parts of the sample, in another order, give the values that the whole of it does."""
    model, predictors, rows = sample.functions[0], sample.predictors, sample.y.shape[-1]

    def at(chosen: np.ndarray) -> np.ndarray:
        members = [a[chosen] if np.shape(a)[-1:] == (rows,) else a for a in members_of(sample.call.x)]
        x = members[0] if predictors.form == "single" else pack(predictors.form, members)
        return np.broadcast_to(
            to_numpy(as_array(model(x, *as_parameters(params, sample.unknowns.complex_params)), "the model")),
            len(chosen),
        )

    parts = np.array_split(np.arange(rows), 3)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a fit of the whole curve will say what is wrong
        whole = at(np.arange(rows))
        height = np.max(np.abs(whole), where=np.isfinite(whole), initial=0) * max(
            _SAME, 100 * np.finfo(whole.dtype).eps
        )
        return all(
            np.allclose(at(own), whole[own], 0, height, equal_nan=True)
            for own in (parts[1][::-1], parts[2][::2], parts[0][1:3])
        )
    return False


@stored_as("solve_stream")
def solve_stream(call: FitCall, ask: Ask) -> Result:
    """For one problem. A model that mixes its observations gets them all at once."""
    (rows,) = shape_of(call.y, "y")
    sample = _joined(call, ask(partial(_sample_of, _SAMPLE / rows)))
    checked = check_call(
        replace(
            sample, options=replace(sample.options, max_iter=None), execution=replace(sample.execution, compile=False)
        )
    )
    p0 = np.asarray(checked.unknowns.arrays["p0"], float)
    if _is_pointwise(checked, _clipped(checked, p0)) and (starts := _starts(checked, p0)):
        start = _by_name(checked, p0)  # so that no block makes a guess of its own
        work, reader = work_of(check_call(replace(sample, p0=start)), {})
        if not work.setup.known.constraints.arrays:

            def totals(params: np.ndarray, smoothing: np.ndarray | None, basis: np.ndarray) -> list[Totals]:
                return ask(partial(_totals, rows // _PIECE, work.setup.precision.work, params, smoothing, basis, start))

            outputs = solve_by_totals(work, starts, rows, totals)
            if has_no_answer(outputs["status"]) or _holds_at(checked, outputs["params"].astype(float)):
                return Result(reader, reported(work, outputs | kept_bounds(work)), work.model.route)
    return fit_in_memory(_joined(call, ask(partial(_along_rows, change=_as_it_is))))


def _as_it_is(name: str, array: np.ndarray) -> np.ndarray:
    return array


def _clipped(checked: Checked, params: np.ndarray) -> np.ndarray:
    arrays = checked.unknowns.arrays
    return np.clip(params, arrays.get("lower", -np.inf), arrays.get("upper", np.inf))


def _by_name(checked: Checked, params: np.ndarray) -> dict[str, Array]:
    return dict(zip(checked.unknowns.names, as_parameters(params, checked.unknowns.complex_params)))


def _fitted(checked: Checked, params: np.ndarray) -> Result | None:
    """The sample's fit from there, unless a check has found that its record is not the model."""
    done = fit_anew(check_call(replace(checked.call, p0=_by_name(checked, params))))
    return done.fit if done.is_trusted else None


def _starts(checked: Checked, p0: np.ndarray) -> list[np.ndarray]:
    """The sample may lack a narrow feature, and have fitted that term to its noise. So its answer is a start only if
    each parameter is clear of zero, or has stayed near the caller's start."""
    if (fit := _fitted(checked, p0)) is None:
        return []
    own = np.repeat([name in checked.unknowns.names for name in fit.names], 1 + np.array(fit._reader.complex_params))
    params, errors = fit._data["params"][own], _CLEAR * real_errors(fit._reader, fit._data)[own]
    return (
        [p0, params] if fit.success and np.all((np.abs(params) >= errors) | (np.abs(params - p0) <= errors)) else [p0]
    )


def _holds_at(checked: Checked, params: np.ndarray) -> bool:
    """Whether the model is still pointwise there, and its record still the plain function."""
    return _is_pointwise(checked, params) and _fitted(checked, params) is not None
