"""D, the scale of each unknown in the damping. It has the units of the Jacobian's columns, so a fit has none."""

from ..._backend import Array, namespace
from ..._linalg.stacks import nonzero_or_one

_MOST_MEMORY = 8  # times a column's present norm: in an undamped step, a scale far above it would still damp
_LEAST_SIZE = 1e-2  # of a parameter's start, so that one which passes through zero can leave it again


def next_scale(scale: Array, seen: Array, present: Array, is_undamped: Array) -> Array:
    """Moré's: the largest norm that each column has been seen to have."""
    xp = namespace(scale)
    largest = xp.maximum(scale, seen)
    return xp.where(is_undamped, xp.minimum(largest, _MOST_MEMORY * present), largest)


def relative_scale(norms: Array, params: Array, p0: Array) -> Array:
    """Moré's scale lets a parameter with little effect run off to where it has none. This damps relative changes."""
    xp = namespace(params)
    sizes = xp.maximum(xp.abs(params), _LEAST_SIZE * xp.abs(p0))
    return xp.where(sizes > 0, xp.max(norms * sizes, axis=0) / nonzero_or_one(sizes), norms)
