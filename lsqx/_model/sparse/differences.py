"""A sparse Jacobian by differences, with two calls for each colour."""

import numpy as np

from ..._inputs.constraints import Bounds
from ..._linalg.sparse.matrices import Matrix, with_entries
from ..curve import Accuracy
from ..differences import LOPSIDED, shows_a_slope, shows_symmetry
from .colouring import Colour
from .curves import Coloured, Residual
from .omissions import strays
from .rounding import LENGTHS, rounding_along

_MOST_TRIES, _BLIND_TRIES = 8, 3  # for a column's step; and for one that has shown no change at all
_NEAR, _NEARER = 5, 2  # a step within this factor of the best one is good enough; or this, if the slope is rough
_ROUGH = 1e-5  # a slope's relative error, beyond which each factor of two in it may cost the rank
_SLACK, _MOST_COLUMNS = 10, 0.9  # times the estimated error that this share of the columns keep within: what is claimed
_WORST_POWER = 1 / 3  # of the precision: no worse is claimed, unless rounding has been measured to explain it
_ULPS = 100
_FARTHEST = 0.1  # of a parameter's size: the longest line along which rounding is sought
_STAIRS_CROSSED = 1e6  # by that line, once they are known. A longer one would change the rounding itself
_UNLIKE = 100  # the most by which two unknowns' effects may differ, if one is to show beside the other
_UNSIZED = 1e-3  # of its size: the move of an unknown that has no slope
_CLEAR = 30  # times a residual's rounding: a change that an unknown has made
_ROUNDING_OVER_RMS = 4  # a term times the precision, over the root mean square of its rounding


class Differenced(Coloured):
    """By the parabola through three points within the bounds. Each column's step is kept from one Jacobian to the next,
    and adjusted until rounding and curvature do it equal harm."""

    def __init__(self, residual: Residual, bounds: Bounds, pattern: Matrix, start: np.ndarray) -> None:
        super().__init__(residual, bounds, pattern)
        self._ideal = residual.eps ** (1 / 3)
        self._steps = self._ideal * np.where(start == 0, 1, np.abs(start))

    def _terms(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Their size in each residual, which carries their rounding. Until there are slopes, a trial tells it."""
        if self._last is not None:
            return np.abs(values) + abs(self._last[1]) @ np.abs(params)
        moves = self._ideal * np.abs(params) * (self._uneven() - 1) * self._is_free * 4
        return (
            np.abs(values) + np.abs(self.residual.values(np.clip(params + moves, *self.bounds)) - values) / self._ideal
        )

    def _all_terms(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._terms(params, values), posinf=0) + (0.0 if self.hidden is None else self.hidden)

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        terms = self._all_terms(params, values)
        entries, errors = np.zeros(self._pattern.nnz), [np.zeros(0)]
        for colour in self._colours:
            entries[colour.entries], own = self._of_colour(colour, params, values, terms)
            errors.append(own[own < np.inf])
        eps, known = self.residual.eps, np.concatenate(errors)
        error = np.quantile(known, _MOST_COLUMNS) if len(known) else 0.0
        worst = max(eps**_WORST_POWER, 0.0 if self.hidden is None else error)
        self.accuracy = Accuracy(eps, float(np.clip(_SLACK * error, _SLACK * self._ideal**2, worst)))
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
            is_near = np.abs(np.log(factor)) < np.log(np.where(errors < _ROUGH, _NEAR, _NEARER))
            is_open &= ~is_near & ~is_cut_short & ~(is_blind & (turn + 1 >= _BLIND_TRIES))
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
        """Two calls do where the slopes are fine and predict every residual. Otherwise the rounding is measured, and
        the pattern is tested without them."""
        values = self.residual.values(params)
        self.jacobian(params, values)  # it finds the steps
        if self.hidden is None and self._predicts(params, values):
            return
        self._measure_rounding(params, values)
        stairs = self._stairs(params, values)
        sizes = np.where(params == 0, 1, np.abs(params))
        moves = np.where(stairs < np.inf, np.minimum(self._steps, stairs / self._ideal**2), _UNSIZED * sizes)
        changes = strays(self.residual.values, params, self._towards(params, moves), self._colours)
        self._require(changes > _CLEAR * self.residual.eps * self._all_terms(params, values))

    def _stairs(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The move of each unknown that changes its rows by their rounding. A step has no such common measure: that of
        a linear unknown may be so long that it drowns the others."""
        rounding = self.residual.eps * (self._pattern.T @ self._all_terms(params, values))
        slopes = abs(self.jacobian(params, values)).sum(axis=0)
        return np.where((slopes > 0) & (rounding > 0), rounding / slopes, np.inf)

    def _towards(self, params: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return self._around(params, moves * self._uneven(), slice(None))[0]

    def _measure_rounding(self, params: np.ndarray, values: np.ndarray) -> None:
        """And finds the steps that suit it. Those found without regard to it may be too short to cross its stairs."""
        longest, before = _FARTHEST * np.maximum(self._steps / self._ideal, np.abs(params)), self.hidden
        if before is not None:
            is_rounded = self._pattern.T @ before > 0
            longest = np.minimum(longest, np.where(is_rounded, _STAIRS_CROSSED * self._stairs(params, values), np.inf))
        ends = (self._towards(params, length * longest) for length in LENGTHS)
        unit = self.residual.eps / _ROUNDING_OVER_RMS
        found = rounding_along(self.residual.values, params, ends, _SLACK * unit * self._terms(params, values))
        self.hidden = found / unit if found.any() else None
        if self.hidden is not before:
            self._last = params.copy(), self._slopes(params, values)

    def _predicts(self, params: np.ndarray, values: np.ndarray) -> bool:
        """Whether the slopes do, along a line on which every unknown has a like effect."""
        fine = self._stairs(params, values) / self._ideal**2
        room = np.minimum(params - self.bounds.lower, self.bounds.upper - params)
        if not np.all(~self._is_free | (_UNLIKE * np.minimum(self._steps, room) >= fine)):
            return False
        step = np.minimum(np.minimum(self._steps, fine) * self._uneven(), room)
        ends = [np.clip(params + sign * step, *self.bounds) for sign in (1, -1)]
        jacobian, span = self.jacobian(params, values), ends[0] - ends[1]
        ahead, behind = map(self.residual.values, ends)
        allowed = _SLACK * (
            np.abs(ahead + behind - 2 * values) + _ULPS * self.accuracy.jacobian * (abs(jacobian) @ span)
        )
        allowed += _ULPS * self.residual.eps * self._terms(params, values)
        return not np.any(np.abs(ahead - behind - jacobian @ span) > allowed)
