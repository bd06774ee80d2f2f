"""The minimum within bounds and equalities, by Mehrotra's interior-point method.

Its few dozen factorisations hardly depend on the conditioning, where a search among faces can take thousands.
"""

from typing import NamedTuple

import numpy as np

from .faces import Limits
from .factor import Factor, Scaled
from .matrices import EPS

_MOST_STEPS = 80
_INSIDE = 0.995  # of the way to the nearest bound
_GAP = 1e-13  # of the cost, that may be left


class Interior(NamedTuple):
    step: np.ndarray
    sides: np.ndarray  # as a `Face` has them
    forces: np.ndarray
    is_minimum: bool


def by_interior_points(rows: Scaled, rhs: np.ndarray, limits: Limits, order: np.ndarray) -> Interior:
    n, size = len(rows.scale), float(np.sqrt(np.mean(rhs[~rows.special] ** 2))) or 1.0
    (lower, upper), targets = (side[:n] * rows.scale for side in limits[1:]), limits.lower[n:, None]
    held, signs, margin = lower == upper, np.array([[1.0], [-1.0]]), np.minimum(size, (upper - lower) / 2)
    exists, params = np.isfinite([lower, upper]) & ~held, np.clip(0, lower + margin, upper - margin)
    # They are carried along, since a difference would lose the small ones.
    gaps, forces, unmet = np.where(exists, [params - lower, upper - params], 1.0), size * exists, 1.0
    is_minimum, plain = False, Factor(rows, order, held)
    for _ in range(_MOST_STEPS):
        residual, total = rhs[:, None] - rows.A @ params[:, None], np.sum(gaps * forces)
        cost = np.sum(residual[~rows.special] ** 2) + EPS * size * size * len(rhs)
        if is_minimum := bool(total <= _GAP * cost and unmet <= _GAP**0.5):
            break
        factor, aim = plain.damped(np.sum(forces / gaps, axis=0)), np.zeros_like(gaps)
        for is_last in (False, True):
            pull = np.sum(signs * aim / gaps, axis=0)[:, None]
            step = factor.step(residual, targets - rows.C @ params[:, None], pull)[0][:, 0]
            moves = signs * step * exists
            changes = (aim - forces * moves) / gaps - forces
            length = 1 / max(
                1.0, np.max(-moves / gaps) / _INSIDE, np.max(-changes[exists] / forces[exists], initial=0) / _INSIDE
            )
            if not is_last:
                left = np.sum((gaps + length * moves) * (forces + length * changes)) / total
                aim = (left**3 * total / np.count_nonzero(exists) - moves * changes) * exists
        params, gaps, forces, unmet = (
            params + length * step,
            gaps + length * moves,
            forces + length * changes,
            unmet * (1 - length),
        )
    at_lower, at_upper = forces > gaps
    sides = np.r_[np.where(at_lower | held, -1, 1 * at_upper), np.full(len(targets), -1)]
    return Interior(params / rows.scale, sides, np.r_[forces[1] - forces[0], np.zeros(len(targets))], is_minimum)
