"""The three ways to a sparse Jacobian: the caller's own, JAX's derivatives, and differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile
from ..._inputs.constraints import Bounds
from ..._linalg.sparse.matrices import Matrix, lengths, with_entries
from ..curve import Accuracy, Curve
from ..differences import LOPSIDED, shows_a_slope, shows_symmetry
from .colouring import Colour, colours_of

_MOST_TRIES, _BLIND_TRIES = 8, 3  # for a column's step; and for one that has shown no change at all
_NEAR = 5  # a step within this factor of the best one is good enough
_SLACK = 10  # times the error that a typical column is estimated to have: what is claimed for all
_WORST_POWER = 1 / 3  # of the precision: no worse is claimed
_ULPS = 100
_LINES = 1e-9, 1e-7, 1e-5, 1e-3  # of the parameters
_STAIRS = 0.7  # of the steps along a line that must change a residual


class Residual(NamedTuple):
    values: Callable[[np.ndarray], np.ndarray]
    eps: float
    along: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # its exact slope in a direction


class SparseCurve(Curve):
    """Its vectors are flat, as are the bounds, except in `values`."""

    def __init__(self, residual: Residual, bounds: Bounds) -> None:
        self.residual, self.bounds, self.accuracy = residual, bounds, Accuracy(residual.eps, residual.eps)
        self._last: tuple[np.ndarray, Matrix] | None = None

    def values(self, params: Array, tile: Tile) -> Array:
        return self.residual.values(params[:, 0])[:, None]

    def jacobian(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        if self._last is None or not np.array_equal(self._last[0], params):
            self._last = params.copy(), self._slopes(params, values)
        return self._last[1]

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        raise NotImplementedError

    def check(self, params: np.ndarray) -> None:
        """Raises if the pattern leaves out an entry near this point."""


class Given(SparseCurve):
    def __init__(self, residual: Residual, bounds: Bounds, jac: Callable[[np.ndarray], Matrix]) -> None:
        super().__init__(residual, bounds)
        self._jac = jac

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        return self._jac(params)


class _Coloured(SparseCurve):
    def __init__(self, residual: Residual, bounds: Bounds, pattern: Matrix) -> None:
        super().__init__(residual, bounds)
        self._pattern, self._is_free = pattern, bounds.lower < bounds.upper
        self._colours = colours_of(pattern, self._is_free)

    def _require(self, disagreement: np.ndarray) -> None:
        if len(rows := np.flatnonzero(disagreement)):
            raise ValueError(
                f"jac_sparsity leaves out an entry: real residual {rows[0]} depends on a parameter that its row does "
                f"not mark. {len(rows):,} of the rows lack one"
            )

    def _uneven(self) -> np.ndarray:
        """So that a column cannot stand in for another of its colour."""
        return np.random.default_rng(0).uniform(0.5, 1.5, len(self._is_free)) * self._is_free


class Differentiated(_Coloured):
    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        assert self.residual.along is not None
        entries = np.zeros(self._pattern.nnz)
        for colour in self._colours:
            seed = np.zeros(len(params))
            seed[colour.columns] = 1
            entries[colour.entries] = self.residual.along(params, seed)[colour.rows]
        return with_entries(self._pattern, np.where(np.isfinite(entries), entries, 0.0))

    def check(self, params: np.ndarray) -> None:
        assert self.residual.along is not None
        jacobian = self.jacobian(params, params)
        sizes = lengths(jacobian)
        direction = self._uneven() / np.where(sizes > 0, sizes, 1)
        terms = abs(jacobian) @ direction
        # What cancels inside the residual leaves rounding that its own row does not show.
        allowed = self.residual.eps**0.5 * (terms + np.mean(terms))
        self._require(np.abs(self.residual.along(params, direction) - jacobian @ direction) > allowed)


class Differenced(_Coloured):
    """By the parabola through three points within the bounds. Each column's step is kept from one Jacobian to the next,
    and adjusted until rounding and curvature do it equal harm."""

    def __init__(self, residual: Residual, bounds: Bounds, pattern: Matrix, start: np.ndarray) -> None:
        super().__init__(residual, bounds, pattern)
        self._start_at(start)

    def _start_at(self, params: np.ndarray) -> None:
        self._ideal = self.residual.eps ** (1 / 3)
        self._steps = self._ideal * np.where(params == 0, 1, np.abs(params))

    def _terms(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Their size in each residual, which carries their rounding. Until there are slopes, a trial tells it."""
        if self._last is not None:
            return np.abs(values) + abs(self._last[1]) @ np.abs(params)
        moves = self._ideal * np.abs(params) * (self._uneven() - 1) * self._is_free * 4
        return (
            np.abs(values) + np.abs(self.residual.values(np.clip(params + moves, *self.bounds)) - values) / self._ideal
        )

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        terms = np.nan_to_num(self._terms(params, values), posinf=0)
        entries, errors = np.zeros(self._pattern.nnz), [np.zeros(0)]
        for colour in self._colours:
            entries[colour.entries], own = self._of_colour(colour, params, values, terms)
            errors.append(own[own < np.inf])
        eps, known = self.residual.eps, np.concatenate(errors)
        error = _SLACK * np.median(known) if len(known) else 0.0
        self.accuracy = Accuracy(eps, float(np.clip(error, _SLACK * self._ideal**2, eps**_WORST_POWER)))
        return with_entries(self._pattern, entries)

    def _of_colour(
        self, colour: Colour, params: np.ndarray, values: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its entries, and the relative error of each column."""
        columns, _, rows, owners = colour

        def length(entries: np.ndarray) -> np.ndarray:
            return np.bincount(owners, np.abs(entries), len(columns))

        steps, is_open, is_tried = self._steps[columns], *np.ones((2, len(columns)), bool)
        best, errors = np.zeros(len(rows)), np.full(len(columns), np.inf)
        rounding = self.residual.eps * length(terms[rows])
        for turn in range(_MOST_TRIES):
            near, far = self._around(params[columns], steps * is_tried, columns)
            changes = (
                (self._moved(params, columns, to)[rows] - values[rows]) / (to - params[columns])[owners]
                for to in (near, far)
            )
            first, second = (np.where(np.isfinite(values[rows]), change, 0.0) for change in changes)
            used, bend = near - params[columns], (first - second) / (near - far)[owners]
            slopes = first - bend * used[owners]
            change, bent = length(slopes) * np.abs(used), length(bend) * used * used
            blur, curvature = rounding / change, bent / change
            is_level = is_tried & shows_symmetry(blur, bent, rounding, errors)
            curvature = np.where(curvature > _NEAR * blur, curvature, 0.0)
            is_better = is_tried & (blur + curvature**2 < errors) & shows_a_slope(blur, curvature)
            best = np.where(is_level[owners], 0.0, np.where(is_better[owners], slopes, best))
            errors = np.where(is_level, np.inf, np.where(is_better, blur + curvature**2, errors))
            self._steps[columns] = np.where(is_better | is_level, np.abs(used), self._steps[columns])
            factor = np.fmin(np.maximum(blur / self._ideal**2, 1), np.cbrt(blur / curvature**2))
            is_blind = (change == 0) | (used == 0)
            factor = np.where(np.isnan(change) & ~is_blind, 0.0, np.where(is_blind, np.inf, factor))
            is_cut_short = (factor > 1) & (np.abs(used) < steps / _NEAR) & (used != 0)
            is_open &= (errors > _SLACK * self._ideal**2) & ~is_level
            is_open &= (
                ~(np.abs(np.log(factor)) < np.log(_NEAR)) & ~is_cut_short & ~(is_blind & (turn + 1 >= _BLIND_TRIES))
            )
            steps = np.maximum(steps * np.clip(factor, self._ideal, 1 / self._ideal), self._ideal * is_blind)
            # A further turn costs the same for all, so those that are only good enough take it too.
            is_tried = is_open | (is_tried & (factor > 0) & (factor < np.inf) & ~is_level)
            if not is_open.any():
                break
        return best, errors

    def _around(
        self, here: np.ndarray, steps: np.ndarray, columns: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """One point on each side, or else two on the side that has more room."""
        lower, upper = (side[columns] for side in self.bounds)
        room = np.where(
            upper - here >= here - lower, np.minimum(upper - here, 2 * steps), np.maximum(lower - here, -2 * steps)
        )
        is_central = (here - steps >= lower) & (here + steps <= upper)
        near = here + np.where(is_central, steps, room / 2)
        far = here + np.where(is_central, -LOPSIDED * steps, room)
        return np.clip(near, lower, upper), np.clip(far, lower, upper)

    def _moved(self, params: np.ndarray, columns: np.ndarray, to: np.ndarray) -> np.ndarray:
        params = params.copy()
        params[columns] = to
        return self.residual.values(params)

    def check(self, params: np.ndarray) -> None:
        """A kink or a bound can spoil the test, so it is then made again a few steps away."""
        self.jacobian(params, self.residual.values(params))  # it finds the steps
        is_clear = np.all(~self._is_free | (self._room(params) > self._steps))
        if is_clear and not self._disagreement(params).any():
            return
        if (eps := self._rounding(params)) > _SLACK * self.residual.eps:
            self.residual, self._last = self.residual._replace(eps=eps), None
            self._start_at(params)
        away = self._around(params, _NEAR * self._steps * self._uneven(), slice(None))[0]
        disagreement = self._disagreement(away)
        if len(rows := np.flatnonzero(disagreement)) and not self._lacks_an_entry(rows[0], params, away):
            raise ValueError(
                f"differences cannot find the slopes of real residual {rows[0]}. It may round a parameter more than "
                "that one's size shows, as `centre + shift` does. Subtract the centre from the data, or give jac"
            )
        self._require(disagreement)

    def _lacks_an_entry(self, row: int, params: np.ndarray, away: np.ndarray) -> bool:
        """Whether it changes when only the unknowns that it does not mark are moved."""
        is_marked = self._pattern[[row]].toarray()[0] != 0
        return bool(self.residual.values(np.where(is_marked, params, away))[row] != self.residual.values(params)[row])

    def _rounding(self, params: np.ndarray) -> float:
        """A residual may round more than its type shows. High differences along a short line show that, and the line
        must be long enough to cross its stairs."""
        terms = np.nan_to_num(self._terms(params, self.residual.values(params)), posinf=0)
        for length in _LINES:
            far = self._around(params, length * np.where(params == 0, 1, np.abs(params)) * self._uneven(), slice(None))[
                0
            ]
            line = np.array([self.residual.values(params + share * (far - params)) for share in np.linspace(0, 1, 9)])
            if np.mean(np.diff(line, axis=0) != 0) > _STAIRS:
                break
        # From a start of zero, the line itself may hold the largest terms.
        terms = terms + np.max(np.abs(line), axis=0)
        shares = np.max(np.abs(np.diff(line, 5, axis=0)), axis=0) / terms / 4
        return float(np.median(shares[shares > 0])) if np.any(shares > 0) else 0.0

    def _room(self, params: np.ndarray) -> np.ndarray:
        return np.minimum(params - self.bounds.lower, self.bounds.upper - params)

    def _disagreement(self, params: np.ndarray) -> np.ndarray:
        middle = self.residual.values(params)
        jacobian, step = self.jacobian(params, middle), np.minimum(self._steps * self._uneven(), self._room(params))
        ends = [np.clip(params + sign * step, *self.bounds) for sign in (1, -1)]
        (ahead, behind), sizes, span = map(self.residual.values, ends), abs(jacobian), ends[0] - ends[1]
        allowed = _SLACK * (np.abs(ahead + behind - 2 * middle) + _ULPS * self.accuracy.jacobian * (sizes @ span))
        allowed += _ULPS * self.residual.eps * (np.abs(middle) + sizes @ np.abs(params))
        return np.abs(ahead - behind - jacobian @ span) > allowed
