"""The check where there are no answers to look at, as while JAX traces a fit: at points far about the start."""

from dataclasses import replace

import numpy as np

from ..._backend import NUMPY, Array, backend_of
from ..._inputs.arrays import like_kind
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import finite_or_zero
from ..._record.program import Program
from ..context import PreparedModel
from ..probe import probe_tile
from .comparison import VALUE_POWER, Points, Shortcut, check, generic_direction

_POINTS = 16
_WIDEST = 10.0  # times each start, or one part in as many


def check_widely(prepared: PreparedModel) -> None:
    """Raises `Mismatch`. No parameter changes its sign, and none leaves its bounds."""
    for side in prepared.sides.values():
        check_widely(side)
    if not prepared.shortcuts:
        return
    context = prepared.context
    assert context is not None
    with context.placement.entered():
        tile = {key: array[..., :1] for key, array in probe_tile(context).items()}
    start, bounds = tile["p0"], Bounds(tile["lower"], tile["upper"]) if "lower" in tile else None
    with NUMPY.working_on(None):
        shares = generic_direction((len(start), _POINTS))
        factors = np.where(np.array(context.free)[:, None], _WIDEST ** (2 * shares - np.sign(shares)), 1.0)
        params = within(bounds, (start * factors).astype(start.dtype))
        predictors = {key: tile[key] for key in context.predictors}
        counted = np.ones((context.rows, 1), bool)
        for array in predictors.values():
            counted &= np.isfinite(array)
        points = Points(params, predictors, 1.0 * counted, bounds, np.abs(params) * (factors != 1), True, is_wild=True)
        for shortcut in prepared.shortcuts:
            own = _clear_of_underflow(points, prepared.shortcuts[0]) if shortcut.is_by_xla else points
            check(replace(shortcut, slopes=None), own)


def _clear_of_underflow(points: Points, record: Shortcut) -> Points:
    """Without the rows in which XLA's rounding to zero matters. No fit need go where `x**n` underflows."""
    if not isinstance(program := record.function, Program):
        return points
    arrays = points.tile | record.constants
    tile = {key: a.astype(like_kind(points.params.dtype, a)) for key, a in arrays.items()}
    exact, flushed = (own(points.params, tile)[0] for own in (program, program.flushed()))
    height = np.max(np.abs(finite_or_zero(exact)), axis=0)
    return points._replace(weights=points.weights * ~(np.abs(flushed - exact) > record.eps**VALUE_POWER * height))


def has_values_at_hand(array: Array) -> bool:
    """JAX's have none while it traces, and on another device a look at them would end its running ahead."""
    backend = backend_of(array)
    return not backend.compiles or (not backend.is_traced(array) and backend.as_host_view(array) is not None)
