"""A model that was written for NumPy must give what NumPy gives, also when JAX has traced it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._backend import NUMPY, Array, Tile, batch_first, batch_last
from ..._driver import Operand, Plan, Stage, solve_batch
from ..called import Called, PlainCall
from ..checking.comparison import Shortcut
from ..checking.mismatch import Way
from ..context import Context, PreparedModel
from ..curve import Curve

_POINTS = 64  # in a call, however many are asked for, so that one program serves all


@dataclass(frozen=True)
class _Values:
    curve: Curve

    def __call__(self, tile: Tile) -> Tile:
        return {"values": self.curve.values(tile["p0"], tile)}


def with_check_of_xla(prepared: PreparedModel, way: Way, call: PlainCall, context: Context) -> PreparedModel:
    # With its results on the host, it takes no part in a trace that may be under way.
    placement = replace(context.placement, storage=NUMPY, device=None, traced=False, progress=None)
    plan = Plan((Stage(_Values(prepared.curve), _POINTS),), context.work)

    def values(params: np.ndarray, tile: Tile) -> Array:
        count = params.shape[-1]
        rows = np.arange(-(-count // _POINTS) * _POINTS) % count
        own = {
            key: batch_first(a if a.shape[-1] == 1 and key != "p0" else a[..., rows])
            for key, a in (tile | {"p0": params}).items()
        }
        operands = {key: Operand(a, 1, a.dtype) for key, a in own.items()} | prepared.constants
        found = solve_batch(plan, operands, rows.shape, placement).outputs["values"]
        return batch_last(found[:count])

    plain = Called(call, "the model", context.predictors, context.complex_params, (context.rows,), True, False, True)
    plain = replace(
        plain, has_guards=any(getattr(own.references[-1], "has_guards", False) for own in prepared.shortcuts)
    )
    eps = max(float(np.finfo(context.work).eps), prepared.curve.accuracy.values)
    shortcut = Shortcut(way, "the model", values, (plain,), eps, {}, is_by_xla=True)
    return prepared._replace(shortcuts=(*prepared.shortcuts, shortcut), context=context)
