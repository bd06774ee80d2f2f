"""Linear two-point boundary problems, by central differences."""

import math

import numpy as np

from ._backend import Array, backend_of, on_its_device
from ._driver import Placement, find_placement
from ._inputs.arrays import ArrayLike, as_real, broadcast_batch
from ._inputs.limits import MOST_MESH_POINTS, check_size
from .linalg import solve_tridiagonal

__all__ = ["solve"]


@on_its_device
def solve(
    p: ArrayLike, q: ArrayLike, r: ArrayLike, interval: ArrayLike, boundary: ArrayLike, n: int
) -> tuple[Array, Array]:
    """Solve `y″ − p y′ − q y = r` on `interval = (a, b)`, with `boundary = (y(a), y(b))`.

    `p`, `q` and `r` are functions of `x`, or constants. `n` counts the interior points, and the result `(x, y)`
    includes both ends, `(..., n + 2)`. Constants and ends may be batch-shaped arrays, and a function may return
    `(..., n)`. The error is of second order in the spacing `h`. A mesh with `|h p / 2| >= 1` raises, and says how
    many points are needed; under `jax.jit` that problem gets NaN.
    """
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive integer, the number of interior points, not {n!r}")
    check_size("n", int(n), MOST_MESH_POINTS)
    ends = _pair(interval, "interval") + _pair(boundary, "boundary")
    terms = {name: f if callable(f) else as_real(f, name)[..., None] for name, f in (("p", p), ("q", q), ("r", r))}
    placement = find_placement([*ends, *(term for term in terms.values() if not callable(term))])
    with placement.entered():
        a, b, first, last = (placement.place(end, placement.widest_float)[..., None] for end in ends)
        if not placement.traced and not placement.backend.surely_all((b > a) & placement.backend.xp.isfinite(b - a)):
            raise ValueError(f"interval must be (a, b) with finite a < b, not {interval!r}")
        x = _mesh(placement, a, b, int(n))
        values = {name: _at(term, name, x[..., 1:-1]) for name, term in terms.items()}
    # A function may have brought in a device.
    placement = find_placement([x, *values.values()])
    with placement.entered():
        xp, dtype = placement.backend.xp, placement.widest_float
        x, first, last, *coefficients = (placement.place(v, dtype) for v in (x, first, last, *values.values()))
        broadcast_batch({k: tuple(v.shape[:-1]) for k, v in (values | {"boundary": first, "interval": x}).items()})
        h = (x[..., -1:] - x[..., :1]) / (n + 1)
        drift, decay, source, _ = xp.broadcast_arrays(*coefficients, x[..., 1:-1] + first + last)
        too_coarse = xp.any(xp.abs(h * drift) >= 2, axis=-1, keepdims=True)
        if not placement.traced and not placement.backend.surely_all(~too_coarse):
            needed = _points_needed(find_placement([a]), terms["p"], a, b, int(n))
            raise ValueError(
                f"n={n} is too coarse: the system is positive definite only if |h p / 2| < 1 everywhere, "
                f"which needs at least {needed} interior points"
            )
        inner = _solve_differences(h * drift / 2, h * h * decay, h * h * source, first, last)
        edges = (xp.broadcast_to(end, (*inner.shape[:-1], 1)) for end in (first, last))
        return x, xp.concat([next(edges), xp.where(too_coarse, xp.nan, inner), next(edges)], axis=-1)


def _solve_differences(drift: Array, decay: Array, source: Array, first: Array, last: Array) -> Array:
    """Row i is `−before·y[i−1] + (2 + decay)·y[i] − after·y[i+1] = −source`.

    Scaling y[i] by d[i], with `d[i+1] / d[i] = sqrt(after[i] / before[i+1])`, makes that symmetric and, for q > 0,
    positive definite, so elimination needs no row exchanges. But d overflows under strong drift. Its ratios alone
    stay in the off-diagonals: the pivots are those of the symmetric system, and y is never scaled.
    """
    backend = backend_of(drift)
    xp, before, after = backend.xp, 1 + drift, 1 - drift
    place = backend.arange(drift.shape[-1], drift)
    known = xp.where(place == 0, before * first, 0.0) + xp.where(place == drift.shape[-1] - 1, after * last, 0.0)
    return solve_tridiagonal(-before[..., 1:], 2 + decay, -after[..., :-1], known - source)


def _pair(value: ArrayLike, name: str) -> tuple[Array, ...]:
    count = value.shape[0] if getattr(value, "ndim", 0) else len(value) if isinstance(value, tuple | list) else 0
    if count != 2:
        raise ValueError(f"{name} must be a pair, for the left and the right end, not {value!r}")
    return tuple(as_real(value[i, ...] if hasattr(value, "device") else value[i], name) for i in range(2))


def _mesh(placement: Placement, a: Array, b: Array, n: int) -> Array:
    fraction = placement.place(np.linspace(0, 1, n + 2), placement.widest_float)
    return a * (1 - fraction) + b * fraction


def _at(term: ArrayLike, name: str, x: Array) -> Array:
    if not callable(term):
        return term
    values = as_real(term(x + 0), f"{name}(x)")
    if values.ndim and values.shape[-1] not in (1, x.shape[-1]):
        raise ValueError(f"{name}(x) has shape {tuple(values.shape)}, but (..., {x.shape[-1]}) was expected")
    return values if values.ndim else values[None]


def _points_needed(placement: Placement, p: ArrayLike, a: Array, b: Array, n: int) -> int:
    """A finer mesh may meet a larger p, so each answer is tried in turn."""
    length = placement.backend.to_host(b - a)
    while n < 1 << 22:
        drift = _at(p, "p", _mesh(placement, a, b, n)[..., 1:-1])
        largest = np.nanmax(np.abs(backend_of(drift).to_host(drift) * length), initial=0)
        if largest < 2 * (n + 1):
            break
        if not math.isfinite(largest):
            raise ValueError("p is infinite inside the interval")
        n = max(math.floor(largest / 2), n + 1)
    return n
