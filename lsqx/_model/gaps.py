"""What a model is given where x is missing. A gap must not change what it computes from the rest.

Most models cannot tell, so the gap is filled with a harmless value. One that can gets the NaN, if it copes with that,
as `np.nanmean` does. Otherwise it gets the other points alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, backend_of, namespace
from .._driver import read
from .._record.stand_ins.array import StandIn, is_symbolic
from .._record.symbols import NotRecordable
from .called import PlainCall, as_parameters
from .context import Context
from .probe import is_known, probe_tile

_SEARCHED = 1 << 20  # entries of x at a time


def with_gap_policy(model: PlainCall, context: Context) -> tuple[bool, Context]:
    """Whether the model must be given the other points alone, and the context that says whether gaps are filled."""
    first = _first_with_gap(context)
    if first is None:
        return False, context
    tile = probe_tile(replace(context, first_with_gap=first, fills_gaps=False))
    xs = [tile[key][:, 0] for key in context.predictors]
    params = as_parameters(tile["p0"][:, 0], context.complex_params)
    kept = np.broadcast_to(_present(xs), context.rows)

    def at_kept(fill: np.ufunc | None) -> np.ndarray | None:
        filled = [np.where(np.isfinite(x), x, np.nan if fill is None else fill.reduce(x[np.isfinite(x)])) for x in xs]
        try:
            result = model(filled, params)
            return np.broadcast_to(backend_of(result).to_host(result), kept.shape)[kept]
        except Exception:
            return None

    high, low = at_kept(np.maximum), at_kept(np.minimum)
    if high is None or (low is not None and np.array_equal(high, low, equal_nan=True)):
        return False, context
    as_written = at_kept(None)
    copes = as_written is not None and bool(np.all(np.isfinite(as_written)))
    return not copes and _takes_fewer(model, xs, params), replace(context, first_with_gap=first, fills_gaps=False)


def may_fill_gaps(context: Context, mixes_x: Callable[[], bool]) -> bool:
    """Where x is being traced, no trial could tell what its gaps do."""
    return context.fills_gaps and (all(is_known(context.operands[key]) for key in context.predictors) or not mixes_x())


def _takes_fewer(model: PlainCall, xs: list[np.ndarray], params: list[Array]) -> bool:
    """One that brings arrays of the full length does not."""
    try:
        WithoutGaps(model)(xs, params)
    except Exception:
        return False
    return True


def _present(xs: list[Array]) -> np.ndarray:
    return np.logical_and.reduce(np.broadcast_arrays(*(np.isfinite(x) for x in xs)))


def _first_with_gap(context: Context) -> int | None:
    """Among the problems that have other points too."""
    for key in context.predictors:
        operand = context.operands[key]
        backend, count = backend_of(operand.array), 1 if operand.shared else math.prod(context.batch)
        is_whole = backend.numpy_dtype(operand.array.dtype).kind in "biu" and not np.ma.is_masked(operand.array)
        if is_whole or not is_known(operand) or operand.core_shape == (1,):
            continue
        step = max(_SEARCHED // context.rows, 1)
        for start in range(0, count, step):
            x = read(operand, context.batch, slice(start, min(start + step, count)))
            x = backend.to_host(x) if operand.shared else x  # one row is not worth compiling for
            xp, finite = namespace(x), namespace(x).isfinite(x)
            has_gap = backend_of(x).to_host(xp.any(finite, axis=1) & ~xp.all(finite, axis=1))
            if has_gap.any():
                return start + int(np.argmax(has_gap))
    return None


@dataclass(frozen=True)
class WithoutGaps:
    """The model, or its Jacobian, on the points that have an x. The others repeat a neighbour, and do not count."""

    function: PlainCall

    def __call__(self, xs: list[Array], params: list[Array]) -> Array:
        if any(isinstance(x, StandIn) and is_symbolic(x) for x in xs):
            raise NotRecordable("all of x at once, and each problem has its own gaps in x", __name__)
        known = [x.__array__() for x in xs]
        if any(x.ndim != 1 for x in known):
            raise TypeError("gaps in x are left out for one problem at a time")
        kept = _present(known)
        if kept.all() or not kept.any():
            return self.function(xs, params)
        result = self.function([x[kept] if len(x) > 1 else x for x in xs], params)
        nearest = np.maximum(np.cumsum(kept) - 1, 0)

        def spread(values: Array) -> Array:
            return values[nearest] if np.ndim(values) else values

        return tuple(map(spread, result)) if isinstance(result, tuple) else spread(result)
