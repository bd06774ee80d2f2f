"""The minimum within bounds and inequalities, by Júdice and Pires's block pivoting.

Each round changes every limit that is on the wrong side, so thousands of them take a few factorisations.
"""

from typing import NamedTuple

import numpy as np

from .factor import COMPLIANCE, Factor, Scaled, in_own_units, tight_in_any_units, tight_rows
from .matrices import EPS, Matrix, inner, lengths, scaled, with_entries

_CHANCES = 10  # rounds without fewer wrong limits, after which they are changed one at a time, which cannot cycle
_ULPS = 1000
_COSTLY = 5  # entries of a factor for each of the rows', beyond which a new one costs more than these gradients
_MOST_GRADIENTS, _LEFT = 8, 1e-7  # and the share of the gain that they may leave


class Limits(NamedTuple):
    """On the unknowns, and then on the rows of C."""

    C: Matrix
    lower: np.ndarray
    upper: np.ndarray

    def values(self, params: np.ndarray) -> np.ndarray:
        return np.r_[params, self.C @ params]

    def about(self, params: np.ndarray) -> "Limits":
        """The same for a step from there."""
        return Limits(self.C, self.lower - self.values(params), self.upper - self.values(params))

    def are_met(self, params: np.ndarray, scale: np.ndarray, misfit: float) -> bool:
        """By the rows. `scale` holds the lengths of the problem's columns, and `misfit` that of its residuals."""
        n, values = len(params), self.C @ params
        noise = (
            _ULPS * EPS * (np.abs(params) + np.mean(np.abs(params) * scale) / scale)
            + _ULPS * COMPLIANCE * misfit / scale
        )
        slack = with_entries(self.C, np.abs(self.C.data)) @ noise
        return bool(np.all((values >= self.lower[n:] - slack) & (values <= self.upper[n:] + slack)))


class Face(NamedTuple):
    step: np.ndarray
    sides: np.ndarray  # −1 for each that is held at its lower limit, 1 at its upper, and 0 for the others
    forces: np.ndarray  # with which the data press on those, in units of the residuals
    factor: Factor
    is_minimum: bool


def face_of(
    A: Matrix,
    rhs: np.ndarray,
    limits: Limits,
    damping: np.ndarray,
    order: np.ndarray,
    most_rounds: int,
    near: np.ndarray | None = None,
) -> Face:
    """For |A x − rhs|² + Σ damping · x², from x = 0 or the sides `near`. The step always meets the bounds."""
    (C, lower, upper), n = limits, A.shape[1]
    is_equal, slope = lower == upper, np.r_[A.T @ rhs, np.zeros(C.shape[0])]
    sides = np.where(is_equal | ((lower == 0) & (slope <= 0)), -1, 1 * ((upper == 0) & (slope >= 0)))
    sides = sides if near is None else near.copy()
    has_sides = np.any(~is_equal & (np.isfinite(lower) | np.isfinite(upper)))
    fewest, chances, is_tight = np.inf, _CHANCES, (tight_in_any_units if has_sides else tight_rows)(A)
    for _ in range(most_rounds):
        resting, targets = sides[n:] != 0, np.where(sides < 0, lower, np.where(sides > 0, upper, 0.0))
        rows = in_own_units(A, C[resting], is_tight)
        factor = Factor(rows, order, sides[:n] != 0, damping / rows.scale / rows.scale)
        step, on_unknowns, on_rows = _on_face(rows, factor, rhs, targets[:n], targets[n:][resting], damping)
        units = np.r_[1 / rows.scale, lengths(scaled(C, columns=1 / rows.scale), of_rows=True)]
        forces, values = np.r_[np.where(factor.held, on_unknowns, 0.0), np.zeros(C.shape[0])], limits.values(step)
        forces[n:][resting] = on_rows * units[n:][resting]
        noise = _ULPS * EPS * (np.max(np.abs(rhs[~is_tight]), initial=0) + np.max(np.abs(step) * rows.scale))
        is_below, is_above = (values < lower - noise * units), (values > upper + noise * units)
        wrong = np.flatnonzero(np.where(sides == 0, is_below | is_above, (sides * forces < -noise) & ~is_equal))
        found = Face(np.clip(step, lower[:n], upper[:n]), sides.copy(), forces, factor, not len(wrong))
        if found.is_minimum:
            break
        fewest, chances = min(fewest, len(wrong)), _CHANCES if len(wrong) < fewest else chances - 1
        wrong = wrong if chances >= 0 else wrong[-1:]
        sides[wrong] = np.where(sides[wrong] == 0, np.where(is_below[wrong], -1, 1), 0)
    return found


def _on_face(
    rows: Scaled, factor: Factor, rhs: np.ndarray, held: np.ndarray, targets: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, after one round of refinement; the slopes on the scaled unknowns; and the constraints' forces."""
    params, ridge = (held * rows.scale)[:, None], (damping / rows.scale / rows.scale)[:, None]
    for _ in range(2):
        step, forces = factor.step(rhs[:, None] - rows.A @ params, targets[:, None] - rows.C @ params, -ridge * params)
        params = params + step
    slopes = rows.unbalanced(rhs[:, None] - rows.A @ params, forces) - ridge * params
    return np.where(factor.held, held, params[:, 0] / rows.scale), slopes[:, 0], rows.of_constraints(forces)[:, 0]


def by_earlier_factor(A: Matrix, rhs: np.ndarray, limits: Limits, damping: np.ndarray, earlier: Face) -> Face | None:
    """The same by a few conjugate gradients, if the rows have changed little and only equal bounds hold."""
    factor, (C, lower, upper), scale = earlier.factor, limits, earlier.factor.rows.scale
    if C.shape[0] or factor.lu.nnz < _COSTLY * A.nnz or np.any(factor.held != (lower == upper)):
        return None
    step, slope, direction, sizes = np.zeros(len(scale)), A.T @ rhs, np.zeros(len(scale)), [np.inf]
    for _ in range(_MOST_GRADIENTS):
        eased = factor.of_sparse_part((slope / scale)[:, None])[:, 0] / scale
        sizes.append(inner(slope, eased))
        if sizes[-1] <= _LEFT * sizes[1]:
            return earlier._replace(step=step) if np.all((step >= lower) & (step <= upper)) else None
        direction = eased + sizes[-1] / sizes[-2] * direction
        change = A.T @ (A @ direction) + damping * direction
        length = sizes[-1] / inner(direction, change)
        step, slope = step + length * direction, slope - length * change
    return None
