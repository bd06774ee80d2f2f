"""A model that was written for NumPy must give what NumPy gives, also when JAX has traced it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._backend import NUMPY, Array, Tile, batch_first, batch_last
from ..._backend.jax_backend.operations import JAX
from ..._driver import Operand, Placement, Plan, Stage, solve_batch
from ..._inputs.arrays import like_kind
from ..called import Called, PlainCall
from ..checking.comparison import Shortcut
from ..checking.mismatch import Way
from ..context import Context, PreparedModel
from ..curve import Curve, Evaluate

# In a call, however many are asked for, so that one program serves all; but long curves are taken fewer at a time.
_MOST_POINTS, _MOST_ENTRIES = 64, 1 << 16


@dataclass(frozen=True)
class _Values:
    function: Evaluate

    def __call__(self, tile: Tile) -> Tile:
        return {"values": self.function(tile["p0"], tile)}


@dataclass(frozen=True)
class _ValuesOf:
    curve: Curve

    def __call__(self, params: Array, tile: Tile) -> Array:
        return self.curve.values(params, tile)


def by_xla(function: Evaluate, constants: dict[str, Operand], context: Context) -> Evaluate:
    """For host arrays."""
    # With its results on the host, it takes no part in a trace that may be under way.
    placement = Placement(JAX, NUMPY)
    size = min(_MOST_POINTS, 1 << (_MOST_ENTRIES // max(context.rows, 1)).bit_length())
    plan = Plan((Stage(_Values(function), size),), context.work)

    def values(params: np.ndarray, tile: Tile) -> Array:
        count = params.shape[-1]
        rows = np.arange(-(-count // size) * size) % count
        own = {
            key: batch_first(a if a.shape[-1] == 1 and key != "p0" else a[..., rows])
            for key, a in (tile | {"p0": params}).items()
        }
        operands = {key: Operand(a, 1, like_kind(context.work, a)) for key, a in own.items()} | constants
        found = solve_batch(plan, operands, rows.shape, placement).outputs["values"]
        return batch_last(found[:count])

    return values


def with_check_of_xla(prepared: PreparedModel, way: Way, call: PlainCall, context: Context) -> PreparedModel:
    values = by_xla(_ValuesOf(prepared.curve), prepared.constants, context)
    plain = Called(call, context.what, context.predictors, context.complex_params, (context.rows,), True, False, True)
    plain = replace(
        plain, has_guards=any(getattr(own.references[-1], "has_guards", False) for own in prepared.shortcuts)
    )
    eps = max(float(np.finfo(context.work).eps), prepared.curve.accuracy.values)
    shortcut = Shortcut(way, context.what, values, (plain,), eps, {}, is_by_xla=True)
    if way == "trace" and (own := prepared.for_kernels) is not None:  # its record was made from that trace
        prepared = prepared._replace(for_kernels=own._replace(shortcuts=(*own.shortcuts, shortcut)))
    return prepared._replace(shortcuts=(*prepared.shortcuts, shortcut), context=context)
