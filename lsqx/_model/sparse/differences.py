"""A sparse Jacobian by differences, with two calls for each colour."""

import numpy as np

from ..._inputs.constraints import Bounds
from ..._linalg.sparse.matrices import Matrix, with_entries
from ..curve import Accuracy
from ..differences import LOPSIDED, shows_a_slope, shows_symmetry
from .colouring import Colour
from .curves import Coloured, Residual
from .rounding import LENGTHS, rounding_along

_MOST_TRIES, _BLIND_TRIES = 8, 3  # for a column's step; and for one that has shown no change at all
_NEAR = 5  # a step within this factor of the best one is good enough
_SLACK = 10  # times the error that a typical column is estimated to have: what is claimed for all
_WORST_POWER = 1 / 3  # of the precision: no worse is claimed, unless rounding has been measured to explain it
_ULPS = 100
_FARTHEST = 0.1  # of a parameter's size: the longest line along which rounding is sought
_STAIRS_CROSSED, _STAIRS_AWAY = 1e6, 1e3  # by that line once they are known, and to get clear of a kink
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

    @property
    def _hidden_or_zero(self) -> np.ndarray | float:
        return 0.0 if self.hidden is None else self.hidden

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        terms = np.nan_to_num(self._terms(params, values), posinf=0) + self._hidden_or_zero
        entries, errors = np.zeros(self._pattern.nnz), [np.zeros(0)]
        for colour in self._colours:
            entries[colour.entries], own = self._of_colour(colour, params, values, terms)
            errors.append(own[own < np.inf])
        eps, known = self.residual.eps, np.concatenate(errors)
        error = np.median(known) if len(known) else 0.0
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
        is_fine = self.hidden is None and self.accuracy.jacobian < self.residual.eps**_WORST_POWER
        if is_fine and not self._disagreement(params if is_clear else self._away(params)).any():
            return
        self._measure_rounding(params)
        away = self._away(params)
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

    def _away(self, params: np.ndarray) -> np.ndarray:
        moves = np.minimum(_NEAR * self._steps, self._moves_of(_STAIRS_AWAY))
        return self._around(params, moves * self._uneven(), slice(None))[0]

    def _moves_of(self, stairs: float) -> np.ndarray | float:
        """So many of the hidden rounding's, if there is any. The step of a linear unknown may be so long that it would
        change that rounding itself."""
        if self.hidden is None or self._last is None:
            return np.inf
        rounding, slopes = self.residual.eps * (self._pattern.T @ self.hidden), abs(self._last[1]).sum(axis=0)
        return np.where(rounding > 0, stairs * rounding / slopes, np.inf)

    def _measure_rounding(self, params: np.ndarray) -> None:
        """And finds the steps that suit it."""
        # Steps that were found without regard to it may be far too short to cross its stairs.
        longest = _FARTHEST * np.maximum(self._steps / self._ideal, np.abs(params))
        values, longest = self.residual.values(params), np.minimum(longest, self._moves_of(_STAIRS_CROSSED))
        ends = (self._around(params, length * longest * self._uneven(), slice(None))[0] for length in LENGTHS)
        terms = _ROUNDING_OVER_RMS * rounding_along(self.residual.values, params, ends) / self.residual.eps
        is_hidden = terms > _SLACK * self._terms(params, values)
        self.hidden = np.where(is_hidden, terms, 0.0) if is_hidden.any() else None
        self._last = params.copy(), self._slopes(params, values)

    def _room(self, params: np.ndarray) -> np.ndarray:
        return np.minimum(params - self.bounds.lower, self.bounds.upper - params)

    def _disagreement(self, params: np.ndarray) -> np.ndarray:
        middle = self.residual.values(params)
        jacobian, step = self.jacobian(params, middle), np.minimum(self._steps * self._uneven(), self._room(params))
        ends = [np.clip(params + sign * step, *self.bounds) for sign in (1, -1)]
        (ahead, behind), sizes, span = map(self.residual.values, ends), abs(jacobian), ends[0] - ends[1]
        allowed = _SLACK * (np.abs(ahead + behind - 2 * middle) + _ULPS * self.accuracy.jacobian * (sizes @ span))
        allowed += _ULPS * self.residual.eps * (np.abs(middle) + sizes @ np.abs(params) + self._hidden_or_zero)
        return np.abs(ahead - behind - jacobian @ span) > allowed
