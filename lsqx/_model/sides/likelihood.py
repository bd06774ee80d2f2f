"""A user's log-likelihood, `f(y, mean, *arrays)`, with its first two derivatives by the mean.

It is prepared as a model of one point whose parameters are its arguments, and is then run on all the observations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backend import NUMPY, Array, Tile, backend_of, namespace
from ..._driver import Operand, Route
from ..._inputs.arrays import as_array, beside
from ..._inputs.predictors import Predictors
from ..._linalg.stacks import epsilon, nonzero_or_one
from ..._record.program import Program
from ..._record.running.world import inside
from ..context import Context, PreparedModel
from ..curve import Accuracy, Curve
from ..prepare import prepare_model

WHAT, MEAN = "the likelihood", 1  # the place of the model's value among its arguments
_STEP_POWER = 1 / 5  # of the precision, for five points
_DIFFERENCED_POWER = 0.55  # of the precision: the accuracy of a slope from those, with a margin
_PROBED = 3  # observations


@dataclass(frozen=True, eq=False)
class _OfNumbers:
    function: Callable[..., Array]
    is_boolean: tuple[bool, ...]  # for each argument. A kernel has them all as reals

    def __call__(self, x: object, *arguments: Array) -> Array:
        return inside(self.function)(*(a != 0 if flag else a for a, flag in zip(arguments, self.is_boolean)))


@dataclass(frozen=True)
class _Recorded:
    program: Program

    def reversible(self) -> "_Recorded":
        return _Recorded(self.program.reversible())

    def __call__(self, tile: Tile, arguments: Sequence[Array]) -> Sequence[Array]:
        by_place: Any = dict(enumerate(arguments))
        return self.program(arguments[MEAN], tile | by_place)


@dataclass(frozen=True)
class _ByAutodiff:
    """For a backend that differentiates. Each observation of each problem is one problem of the curve's."""

    curve: Curve

    def __call__(self, tile: Tile, arguments: Sequence[Array]) -> Sequence[Array]:
        backend = backend_of(arguments[MEAN])
        xp, wide = backend.xp, backend.xp.broadcast_arrays(*arguments)
        (rows, count), flat = wide[0].shape, [xp.reshape(array, (-1,)) for array in wide]
        own = {key: a if a.shape[-1] == 1 else xp.tile(a, rows) for key, a in tile.items() if key.startswith(WHAT)}

        def values(mean: Array) -> Array:
            found = self.curve.reversible().values(xp.stack([flat[0], mean, *flat[MEAN + 1 :]]), own)
            return xp.broadcast_to(found[0], mean.shape)

        def slopes(mean: Array) -> Array:
            return backend.gradient(values, mean)

        found = values(flat[MEAN]), slopes(flat[MEAN]), backend.gradient(slopes, flat[MEAN])
        return [xp.reshape(array, (rows, count)) for array in found]


@dataclass(frozen=True, eq=False)
class _ByDifferences:
    function: _OfNumbers

    def __call__(self, tile: Tile, arguments: Sequence[Array]) -> Sequence[Array]:
        xp = namespace(arguments[MEAN])
        y, mean, *arrays = xp.broadcast_arrays(*arguments)
        share, middle = epsilon(mean) ** _STEP_POWER, self._at(y, mean, arrays)

        def slopes(step: Array) -> list[Array]:
            step = (mean + step) - mean
            far_below, below, above, far_above = (self._at(y, mean + i * step, arrays) - middle for i in (-2, -1, 1, 2))
            slope = (8 * (above - below) - (far_above - far_below)) / (12 * step)
            return [slope, (16 * (above + below) - (far_above + far_below)) / (12 * step * step)]

        def finite_of(better: list[Array], other: list[Array]) -> list[Array]:
            return [xp.where(xp.isfinite(better[0] + better[1]), *pair) for pair in zip(better, other)]

        # The scatter tells a first step, unless the function has an edge at zero. Its own slopes then tell a better.
        scatter = xp.mean(xp.abs(y - mean), axis=0) + share * xp.abs(mean)
        found = finite_of(slopes(share * nonzero_or_one(scatter)), slopes(share * xp.abs(mean)))
        own = xp.minimum(1 / xp.sqrt(found[0] * found[0] + xp.abs(found[1])), nonzero_or_one(scatter))
        return [middle, *finite_of(slopes(share * own), found)]

    def _at(self, y: Array, mean: Array, arrays: list[Array]) -> Array:
        """On the host, where any function can run. It gets copies, since it may write into them."""
        backend = backend_of(mean)
        found = self.function(None, *(np.array(backend.to_host(array)).ravel() for array in (y, mean, *arrays)))
        found = as_array(found, f"{WHAT}'s result")
        found = NUMPY.cast(backend_of(found).to_host(found), backend.numpy_dtype(mean.dtype))
        return beside(found.reshape(mean.shape), mean)


def prepare_likelihood(
    function: Callable[..., Array], samples: Sequence[np.ndarray], context: Context
) -> PreparedModel:
    """`samples` are its arguments for one problem, each of the observations' length. `context` is the model's."""
    of_numbers = _OfNumbers(function, tuple(sample.dtype == bool for sample in samples))
    samples = [np.asarray(sample, context.work) for sample in samples]
    _check_is_elementwise(of_numbers, samples)
    start, count = np.array([sample[0] for sample in samples]), len(samples)
    context = replace(context, operands={"p0": Operand(start, 1, context.work)}, predictors=(), batch=(), rows=1)
    context = replace(context, complex_params=(False,) * count, free=tuple(i == MEAN for i in range(count)))
    context = replace(context, what=WHAT, quiet=True, varying=frozenset())
    try:
        prepared = prepare_model(of_numbers, None, Predictors({}, "tuple"), context)
    except Exception as error:
        if context.placement.backend.compiles:
            raise
        return _called(of_numbers, context, f"{WHAT} cannot be recorded, since it needs arrays ({error})")
    if (found := _from_record(prepared, context)) is None:
        reason = prepared.route.reason or f"{WHAT} looks values up in a table"
        if not context.placement.backend.compiles:
            return _called(of_numbers, context, reason)
        found = prepared._replace(derivatives=_ByAutodiff(prepared.curve), route=Route("xla", reason))
    on_host = prepared.for_kernels and _from_record(prepared.for_kernels, context)
    return found._replace(for_kernels=on_host, route=prepared.route if on_host else found.route)


def _from_record(prepared: PreparedModel, context: Context) -> PreparedModel | None:
    if not prepared.records:
        return None
    (record,) = prepared.records
    *slopes, is_exact = record.two_slopes(MEAN)
    program = Program([*record.outputs, *slopes])
    if not program.is_elementwise or any(key in program.keys for key in record.graph.constants):
        return None
    curve = prepared.curve if is_exact else _known_as(context, prepared.curve.has_kinks)
    return prepared._replace(derivatives=_Recorded(program), curve=curve)


def _called(function: _OfNumbers, context: Context, reason: str) -> PreparedModel:
    curve, route = _known_as(context, has_kinks=True), Route("arrays", reason)
    return PreparedModel(curve, {}, False, False, route, derivatives=_ByDifferences(function))


def _known_as(context: Context, has_kinks: bool) -> Curve:
    """All that is asked of the curve of a likelihood whose slopes are differences."""
    curve = Curve()
    curve.accuracy, curve.has_kinks = Accuracy(0.0, float(np.finfo(context.work).eps) ** _DIFFERENCED_POWER), has_kinks
    return curve


def _check_is_elementwise(function: _OfNumbers, samples: Sequence[np.ndarray]) -> None:
    rows, advice = len(samples[0]), "Pass any other arrays to Likelihood, after the function"

    def values(index: slice) -> Array:
        with NUMPY.working_on(None):
            return as_array(function(None, *(sample[index].copy() for sample in samples)), f"{WHAT}'s result")

    if (whole := values(slice(None))).shape != (rows,):
        raise ValueError(f"{WHAT} returned shape {whole.shape}, but log L for each of {rows} observations was expected")
    backend = backend_of(whole)
    if backend.numpy_dtype(whole.dtype).kind == "c":
        raise TypeError(f"{WHAT} must be real")
    for i in sorted({j * (rows - 1) // (_PROBED - 1) for j in range(_PROBED)}):
        try:
            alone = values(slice(i, i + 1))
        except (ValueError, IndexError, TypeError) as error:
            raise ValueError(f"{WHAT} must treat each observation by itself, but fails for one. {advice}") from error
        is_same = alone.shape == (1,)
        if is_same and backend.has_values(whole):
            pair = backend_of(alone).to_host(alone)[0], backend.to_host(whole)[i]
            is_same = not np.isfinite(pair[1]) or math.isclose(*pair, rel_tol=1e-4, abs_tol=1e-4)
        if not is_same:
            raise ValueError(f"{WHAT} must treat each observation by itself, but it depends on the others. {advice}")
