"""The few problems on which a fast way of evaluating a model is checked against plain calls.

They lie no further from the start than the first difference that any solver takes.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._backend import NUMPY, Tile, backend_of, batch_last
from .._driver import Operand, read
from .._inputs.constraints import Bounds, within
from .context import Context
from .curve import Evaluate, without_gaps

_STAIR_ULPS = 1e6  # a smooth function that changes so much over one step would have changed over a small share of it
_SEEN_ULPS = 1e3  # a change in the values that is clear of rounding, and under 1% of a forward difference's


def probe_tile(context: Context) -> Tile:
    """A small tile of unlike problems, within their bounds, whose size no other axis shares. It is on the host."""
    count, n = math.prod(context.batch), len(context.free)
    size = 1 if count <= 1 else next(size for size in (3, 4, 5) if size not in (context.rows, n))
    rows = np.arange(size) * max(count - 1, 0) // max(size - 1, 1)
    rows[0] = context.first_with_gap or 0

    def sample(key: str, operand: Operand) -> np.ndarray:
        if (count == 0 and not operand.shared) or not is_known(operand):
            unknown = {"lower": -np.inf, "upper": np.inf}.get(key, np.linspace(1, 2, operand.core_shape[0], False))
            return np.full((1, *operand.core_shape), unknown, operand.dtype)
        values = read(operand, context.batch, rows[:1] if operand.shared else rows)
        return backend_of(values).to_host(values)

    host = {key: sample(key, operand) for key, operand in context.operands.items()}
    start = np.where(np.isfinite(host["p0"]), host["p0"], 1)
    # Arbitrary digits, since round numbers hide a model's rounding.
    change = np.sqrt(np.finfo(context.work).eps) * (np.sqrt(np.arange(2, 2 + size * n).reshape(size, n) + 0.5) % 1)
    moved = np.where(context.free, np.where(start == 0, change, start * (1 + change)), start)
    host["p0"] = np.fmin(np.fmax(moved, host.get("lower", -np.inf)), host.get("upper", np.inf))
    tile = {key: batch_last(NUMPY.cast(array, context.operands[key].dtype)) for key, array in host.items()}
    return tile | {key: without_gaps(tile[key]) for key in context.predictors if context.fills_gaps}


def rounding_of_parameters(function: Evaluate, tile: Tile, values: np.ndarray) -> float:
    """float32's, for a function that rounds its parameters to that, as a wrapper of other code may; or else zero.

    Such a function is a staircase: the same at the nearest float32 as at the tile's point, and clearly not at the next.
    """
    start, eps = tile["p0"], float(np.finfo(np.float32).eps)
    bounds, nearest = Bounds(tile["lower"], tile["upper"]) if "lower" in tile else None, start.astype(np.float32)
    same, beyond = (within(bounds, point.astype(start.dtype)) for point in (nearest, nearest * np.float32(1 + eps)))
    if not np.allclose(same, start, eps, 0) or np.array_equal(same, start) or np.any(function(same, tile) != values):
        return 0.0
    change = np.abs(function(beyond, tile) - values)
    return eps if np.any(change > _STAIR_ULPS * np.finfo(start.dtype).eps * np.max(np.abs(values))) else 0.0


def may_have_stairs(function: Evaluate, tile: Tile, values: np.ndarray, free: Sequence[bool]) -> bool:
    """Whether it may round an unknown more than its size shows, as `centre + shift` does a small shift. One of two
    steps that should be seen then changes nothing at all."""
    start, bounds = tile["p0"], Bounds(tile["lower"], tile["upper"]) if "lower" in tile else None
    eps, is_there = np.finfo(start.dtype).eps, np.isfinite(values)

    def moved(i: int, length: float) -> np.ndarray:
        step = (length * (np.arange(len(start)) == i)[:, None]).astype(start.dtype)
        point = start + step if np.array_equal(within(bounds, start + step), start + step) else start - step
        return function(within(bounds, point), tile)[is_there]

    def is_doubtful(i: int) -> bool:
        usual = eps**0.5 * (abs(start[i, 0]) or 1)
        if not 0 < (slope := np.linalg.norm(moved(i, usual) - values[is_there]) / usual) < np.inf:
            return True
        short = max(_SEEN_ULPS * eps * np.linalg.norm(values[is_there]) / slope, 4 * eps * abs(start[i, 0]))
        near = moved(i, short)
        return np.array_equal(near, values[is_there]) or np.array_equal(near, moved(i, 2 * short))

    with np.errstate(all="ignore"):
        return any(is_doubtful(i) for i, is_free in enumerate(free) if is_free)


def is_known(operand: Operand) -> bool:
    return not backend_of(operand.array).is_traced(operand.array)
