"""A sparse Jacobian by differences, with two calls for each colour."""

import numpy as np

from ..._inputs.constraints import Bounds
from ..._linalg.sparse.matrices import Matrix, with_entries
from ..._linalg.stacks import finite_or_zero
from ..curve import Accuracy
from ..differences import LOPSIDED
from .colouring import Colour
from .curves import Coloured, Residual
from .omissions import strays
from .rounding import LENGTHS, rounding_along
from .steps import SLACK, Tried, after_trying, first_steps, is_far_fetched

_MOST_TRIES = 8  # for a column's step
_MOST_COLUMNS = 0.9  # the share of them that keep within the error that is claimed, before its slack
_WORST_POWER = 1 / 3  # of the precision: no worse is claimed, unless rounding has been measured to explain it
_ULPS = 100
_WILD = 1e3  # times the present residuals: those of a point whose slopes may be as much larger
_FARTHEST = 0.1  # of a parameter's size: the longest line along which rounding is sought
_STAIRS_CROSSED = 1e6  # by that line, at their widest. A longer one would change the rounding itself
_FEW_STAIRS = 1e3  # a move over which a slope shows to a few digits
_UNLIKE = 100  # the most by which two unknowns' effects may differ, if one is to show beside the other
_UNSIZED = 1e-3  # of its size: the move of an unknown that has no slope
_CLEAR = 30  # times a residual's rounding: a change that an unknown has made
_ROUNDING_OVER_RMS = 4  # a term times the precision, over the root mean square of its rounding


class Differenced(Coloured):
    """By the parabola through three points within the bounds. Each column's step is kept from one Jacobian to the next,
    and adjusted until rounding and curvature do it equal harm."""

    def __init__(
        self,
        residual: Residual,
        bounds: Bounds,
        pattern: Matrix,
        start: np.ndarray,
        colours: list[Colour] | None = None,
    ) -> None:
        super().__init__(residual, bounds, pattern, colours)
        self._ideal = residual.eps ** (1 / 3)
        self._steps = self._ideal * np.where(start == 0, 1, np.abs(start))
        self._grain = np.full(len(start), np.inf)  # the widest stairs that each column's differences leave room for
        self.errors = np.full(len(start), np.inf)  # of each of the last columns, relative
        self._last_size = 0.0  # of the residuals, where the last slopes were found

    def _terms(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Their size in each residual, which carries their rounding. A trial tells it until there are slopes, or if
        the last are those of a wild step."""
        if self._last is not None and self._last_size <= _WILD * _largest(values):
            return np.abs(values) + abs(self._last[1]) @ np.abs(params)
        moves = self._ideal * np.abs(params) * (self._uneven() - 1) * self._is_free * 4
        return (
            np.abs(values) + np.abs(self.residual.values(np.clip(params + moves, *self.bounds)) - values) / self._ideal
        )

    def _all_terms(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._terms(params, values), posinf=0) + (0.0 if self.hidden is None else self.hidden)

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        terms, self._last_size = self._all_terms(params, values), _largest(values)
        entries = np.zeros(self._pattern.nnz)
        for colour in self._colours:
            entries[colour.entries], self.errors[colour.columns] = self._of_colour(colour, params, values, terms)
        is_inside = (params > self.bounds.lower) & (params < self.bounds.upper)  # a bound may be a cusp
        eps, known = self.residual.eps, self.errors[(self.errors < np.inf) & is_inside]
        error = np.quantile(known, _MOST_COLUMNS) if len(known) else 0.0
        worst = max(eps**_WORST_POWER, 0.0 if self.hidden is None else error)
        self.accuracy = Accuracy(eps, float(np.clip(SLACK * error, SLACK * self._ideal**2, worst)))
        return with_entries(self._pattern, entries)

    def _of_colour(
        self, colour: Colour, params: np.ndarray, values: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its entries, and the relative error of each column."""
        columns, _, rows, owners = colour

        def length(entries: np.ndarray) -> np.ndarray:
            return np.bincount(owners, np.abs(entries), len(columns))

        steps, best, tries = first_steps(self._steps[columns]), np.zeros(len(rows)), []
        rounding = self.residual.eps * length(terms[rows])
        for turn in range(_MOST_TRIES):
            near, far = self._around(params[columns], steps.next * steps.is_tried, columns)
            changes = (
                (self._moved(params, columns, to)[rows] - values[rows]) / (to - params[columns])[owners]
                for to in (near, far)
            )
            first, second = (np.where(np.isfinite(values[rows]), change, 0.0) for change in changes)
            used, bend = near - params[columns], (first - second) / (near - far)[owners]
            slopes = first - bend * used[owners]
            size, step = np.abs(params[columns]), np.abs(used)
            departure = length(slopes - best) / length(best) if turn else np.zeros(len(columns))
            tries.append(Tried(size, step, length(slopes) * step, length(bend) * step * step, rounding, departure))
            steps, is_better, is_level = after_trying(steps, tries[-1], turn, self._ideal)
            best = np.where(is_level[owners], 0.0, np.where(is_better[owners], slopes, best))
            if not steps.is_open.any():
                break
        is_flat = is_far_fetched(steps, tries, self.residual.eps)
        self._steps[columns] = steps.best * np.where(is_flat, self._ideal, 1.0)
        self._grain[columns] = np.where(is_flat, np.inf, steps.best * steps.doubt)
        return np.where(is_flat[owners], 0.0, best), np.where(is_flat, np.inf, steps.error)

    def _around(
        self, here: np.ndarray, steps: np.ndarray, columns: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """One point on each side, or else two on the side that has more room."""
        lower, upper = (side[columns] for side in self.bounds)
        span = (1 + LOPSIDED) * steps
        room = np.where(upper - here >= here - lower, np.minimum(upper - here, span), np.maximum(lower - here, -span))
        is_central = (here - steps >= lower) & (here + steps <= upper)
        near = here + np.where(is_central, steps, room / (1 + LOPSIDED))
        far = here + np.where(is_central, -LOPSIDED * steps, room)
        return np.clip(near, lower, upper), np.clip(far, lower, upper)

    def _moved(self, params: np.ndarray, columns: np.ndarray, to: np.ndarray) -> np.ndarray:
        params = params.copy()
        params[columns] = to
        return self.residual.values(params)

    def check(self, params: np.ndarray) -> bool:
        """Two calls do where the slopes are fine and predict every residual. Otherwise the rounding is measured, and
        the pattern is tested without them."""
        values = self.residual.values(params)
        before = self.jacobian(params, values)  # it finds the steps
        is_fine = self.hidden is None and self.accuracy.jacobian < self.residual.eps**_WORST_POWER
        if is_fine and self._predicts(params, values):
            return False
        self._measure_rounding(params, values)
        stairs = self._stairs(params, values)
        sizes = np.where(params == 0, 1, np.abs(params))
        moves = np.where(stairs < np.inf, np.minimum(self._steps, stairs / self._ideal**2), _UNSIZED * sizes)
        changes = strays(self.residual.values, params, self._towards(params, moves), self._colours)
        self._require(changes > _CLEAR * self.residual.eps * self._all_terms(params, values))
        self._shorten_what_misleads(params, values)
        return self.jacobian(params, values) is not before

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
        longest = np.minimum(longest, _STAIRS_CROSSED * self._grain)
        ends = (self._towards(params, length * longest) for length in LENGTHS)
        unit = self.residual.eps / _ROUNDING_OVER_RMS
        found = rounding_along(self.residual.values, params, ends, SLACK * unit * self._terms(params, values))
        self.hidden = found / unit if found.any() else None
        if self.hidden is not before:
            self._last = params.copy(), self._slopes(params, values)

    def _shorten_what_misleads(self, params: np.ndarray, values: np.ndarray) -> None:
        """A first step from a bound may pass the whole bend, and find the residual straight beyond it. The search then
        begins anew, from the short side."""
        short = np.minimum(self._steps, _FEW_STAIRS * self._stairs(params, values))
        moves, jacobian = (end := self._towards(params, short)) - params, self.jacobian(params, values)
        allowed = _CLEAR * self.residual.eps * self._all_terms(params, values) + abs(jacobian) @ np.abs(moves) / SLACK
        is_missed = np.abs(self.residual.values(end) - values - jacobian @ moves) > allowed
        if (is_long := (self._pattern.T @ is_missed > 0) & (self._steps > _FEW_STAIRS * short)).any():
            self._steps = np.where(is_long, short, self._steps)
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
        bent, change = np.abs(ahead + behind - 2 * values), abs(jacobian) @ span
        third_order = bent * np.fmin(SLACK * bent / change, 1)
        allowed = SLACK * (third_order + _ULPS * self.accuracy.jacobian * change)
        allowed += _ULPS * self.residual.eps * self._terms(params, values)
        return not np.any(np.abs(ahead - behind - jacobian @ span) > allowed)


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(finite_or_zero(values))))
