"""The units in which a problem with constraints measures each unknown.

They are usually the lengths of the design's columns. But a column may be next to zero, as a basis function's is in a
gap of the data, while a constraint ties its unknown to others. In its own unit, any miss would pass for rounding.
In a longer one, a vast move that the constraints allow may look free, so the answer is checked for such moves.
"""

from collections.abc import Callable

from .._backend import Array, backend_of
from .stacks import apply_transposed, epsilon, nonzero_or_one, norms, spread, times, transpose

_LEAST_POWER = 1 / 3  # of the precision: the least length, beside the longest that constraints link it with


def lengths_under(lengths: Array, constraints: Array | None) -> Array:
    """The columns' lengths, with the least ones raised if that makes the constraints' rows more even."""
    backend = backend_of(lengths)
    if constraints is None or not constraints.shape[0]:
        return lengths
    xp, plain, sizes = backend.xp, backend.stop_gradient(lengths), backend.xp.abs(backend.stop_gradient(constraints))
    # The weight that the constraints themselves give to each unknown. One that they barely touch neither lends a
    # unit nor needs one.
    weights = xp.max(sizes / nonzero_or_one(xp.max(sizes, axis=1))[:, None, :], axis=0)
    own, share = plain * weights, epsilon(lengths) ** _LEAST_POWER
    if not backend.compiles and backend.surely_all((plain == 0) | (plain >= share * weights * xp.max(own, axis=0))):
        return lengths
    least = xp.where(plain > 0, share * weights * _largest_linked(own, sizes > 0), 0.0)
    is_evener = _evenness(sizes, xp.maximum(plain, least)) > _evenness(sizes, plain)
    return xp.where(is_evener & (least > plain), least, lengths)


def hidden_gain(
    design: Array, slope: Array, moves: Array, scale: Array, rcond: Array, room: Callable[[Array], Array] | None = None
) -> Array:
    """The most by which chi2 falls along one of these (n, p, B), which looked free in units of `scale`. `slope` is
    Aᵀr, and `room` says how many times its own length a move may go."""
    xp, least, scaled = backend_of(design).xp, rcond**0.5, moves * scale[:, None, :]
    # The other unknowns follow by rounding, which would drown what the faint columns do.
    moves = xp.where(xp.abs(scaled) > least * norms(scaled), moves / nonzero_or_one(norms(scaled)), 0.0)
    along, images = apply_transposed(moves, slope), norms(times(design, moves))
    is_real = images > least * apply_transposed(xp.abs(moves), norms(design))
    best = xp.abs(along) / nonzero_or_one(images)
    downhill = xp.where(along < 0, -moves, moves)
    change = best if room is None else xp.minimum(best, room(downhill) * nonzero_or_one(images))
    return xp.max(xp.where(is_real, change * (2 * best - change), 0.0), axis=0)


def _largest_linked(values: Array, is_linked: Array) -> Array:
    """For each unknown, the largest value of any that a chain of the (k, n, B) links leads to."""
    backend = backend_of(values)
    xp = backend.xp

    def passed_on(values: Array, _: None) -> tuple[Array, None]:
        of_rows = xp.max(xp.where(is_linked, values, 0.0), axis=1)
        return xp.maximum(values, xp.max(xp.where(is_linked, of_rows[:, None, :], 0.0), axis=0)), None

    batch = max(values.shape[-1], is_linked.shape[-1])
    return backend.scan(passed_on, spread(values, batch), None, min(is_linked.shape[:2]))[0]


def _evenness(sizes: Array, lengths: Array) -> Array:
    """It is 1 for a row that one unknown rules, and grows with the number that have a like share. Rows add up."""
    xp = backend_of(sizes).xp
    rows = xp.where(lengths > 0, sizes / nonzero_or_one(lengths), 0.0)
    return xp.sum(xp.sum(rows, axis=1) / nonzero_or_one(norms(transpose(rows))), axis=0)
