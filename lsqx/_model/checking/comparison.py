"""Comparing a fast way of evaluating a function with plain calls of it, at a few points, on the host.

The points are the most extreme of a large batch, where a model may have lost most of its digits. So a difference
counts only beyond the rounding of both sides, and that is measured: the function's by its second difference along a
short line, and a record's by running it with every result disturbed in its last bits.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import finite_or_zero
from ..._record.program import Program
from ..._result.status import Status
from ..curve import Evaluate
from ..recorded import RecordedCurve
from .mismatch import Mismatch, Way

VALUE_POWER = 2 / 3  # of the precision: the share of a curve's height by which any two evaluations may differ
_XLA_POWER = 0.4  # the same for JAX, some of whose special functions have only half their digits
_LEAST_ULPS = 16  # of that height, below which no difference counts, however precise the data
_STEP_POWER, _STATIONS = 1 / 3, 3  # those of a central difference
_RANGE = 1e75  # a slope may hold the fourth power of a number
_SLOPE_ERROR = 1e-4  # relative. A smaller one changes no digit of a standard error that anyone reads
_MARGIN = 4  # on measured rounding, of which a few rows are a poor sample
BLUR_ULPS, BLURRED_RUNS = 4, 8  # mathematical functions differ by a few ulps, and a tie falls each way in half the runs
_SUBJECTS = {
    "record": "lsqx's record of {}",
    "broadcast": "{}, called for many problems at once,",
    "trace": "{}, as JAX traced it,",
}


@dataclass(frozen=True)
class Shortcut:
    """All its functions take and give host arrays."""

    way: Way
    what: str
    function: Evaluate
    references: tuple[Evaluate, ...]  # calls of the user's function. The last is plain, and any others are cheaper
    eps: float
    constants: Tile
    slopes: RecordedCurve | None = None  # if they are lsqx's own work
    is_by_xla: bool = False
    sides: Program | None = None  # tells which sides of a record's branches a problem takes


class Points(NamedTuple):
    """Arrays have the batch last."""

    params: np.ndarray
    tile: Tile  # the predictors
    weights: np.ndarray  # (m, B), that the values are multiplied by; zero for the rows that do not count
    bounds: Bounds | None
    sizes: np.ndarray  # of the unknowns, as far as anything tells; zero for those that must not move
    is_whole: bool  # one row that is not finite spoils a curve, as it does for a solver
    is_wild: bool = False  # they may lie where the function was never meant to go, so only numbers are compared
    resolution: np.ndarray | float = np.inf  # a weighted difference that would matter, even on a high pedestal
    start: np.ndarray | None = None  # of the fits whose answers these are


def check(shortcut: Shortcut, points: Points, computed: np.ndarray | None = None) -> None:
    """Raises `Mismatch`. `computed` are values that the shortcut has given at these points already."""
    difference = None
    if isinstance(shortcut.function, Program):
        # Plain NumPy widens float32 at the first constant that it meets, and would then overflow elsewhere.
        points = points._replace(params=points.params.astype(float))
    # XLA flushes subnormal numbers and reorders arithmetic, so its overflows are not NumPy's.
    is_wild = points.is_wild or shortcut.is_by_xla
    points = points._replace(params=within(points.bounds, points.params), is_wild=is_wild)
    for reference in shortcut.references:
        difference = _difference(shortcut, reference, points, computed)
        if difference is None:
            return
    if difference is not None:
        raise Mismatch(shortcut.way, f"{_SUBJECTS[shortcut.way].format(shortcut.what)} {difference}")


def has_left_the_range(status: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """Which problems have failed among numbers whose products overflow, each way of spelling a formula in its own
    place. They show nothing, and one bad pixel must not change the route of all the others."""
    sizes = (np.abs(finite_or_zero(array)).astype(float) for array in arrays)
    is_wild = (np.any((size > _RANGE) | ((size < 1 / _RANGE) & (size > 0)), axis=0) for size in sizes)
    return functools.reduce(np.logical_or, is_wild, np.False_) & (status != int(Status.SUCCESS))


def at_parameters(params: np.ndarray) -> str:
    return f"at the parameters ({', '.join(f'{value:.6g}' for value in params)})"


class _Line(NamedTuple):
    """Points in a row from each of the given ones. Values on it are (m, columns, stations, B)."""

    points: Points
    step: np.ndarray
    stations: int

    def params(self) -> np.ndarray:
        start, bounds = self.points.params, self.points.bounds
        return np.concatenate([within(bounds, start + i * self.step) for i in range(self.stations)], axis=-1)

    def tile(self) -> Tile:
        return {key: a if a.shape[-1] == 1 else np.tile(a, self.stations) for key, a in self.points.tile.items()}

    def values(self, function: Evaluate, constants: Tile) -> np.ndarray:
        return self.arranged(function(self.params(), self.tile() | constants))

    def arranged(self, values: Array) -> np.ndarray:
        """Weighted."""
        weights, (rows, count) = self.points.weights[:, None, None, :], (len(self.points.weights), self.step.shape[-1])
        values = np.stack(np.broadcast_arrays(*values), axis=1) if isinstance(values, list) else values
        values = values[:, None, :] if values.ndim == 2 else values
        values = np.broadcast_to(values, (rows, values.shape[1], self.stations * count))
        return np.where(weights > 0, weights * values.reshape(rows, -1, self.stations, count), 0.0)

    def linearised(self, curve: RecordedCurve, constants: Tile) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the Jacobian with zero for what is not finite, as a solver takes it."""
        params = self.params()
        values, columns, factors, _ = curve.linearise(params, self.tile() | constants, None).dense(len(params))
        factors = np.broadcast_to(1.0 if factors is None else factors, params.shape).reshape(
            len(params), self.stations, -1
        )
        return self.arranged(values), finite_or_zero(self.arranged(list(columns))) * finite_or_zero(factors)

    def drops_slopes(self, curve: RecordedCurve, constants: Tile) -> np.ndarray:
        """The rows in which one is not finite, at some station."""
        params = self.params()
        _, columns, factors, _ = curve.unguarded().linearise(params, self.tile() | constants, None).dense(len(params))
        whole = [column * (1.0 if factors is None else factors[i]) for i, column in enumerate(columns)]
        return ~np.isfinite(self.arranged(whole)).all(axis=(1, 2), keepdims=True)

    def changes(self, jacobian: np.ndarray) -> np.ndarray:
        """Over one step, by the slopes at each station."""
        return np.sum(jacobian * self.step[:, None, :], axis=1, keepdims=True)

    def change(self, jacobian: np.ndarray) -> np.ndarray:
        """By the slopes in the middle. The first point may lie on a kink, as minima do."""
        return self.changes(jacobian[:, :, 1:2])


def _difference(shortcut: Shortcut, reference: Evaluate, points: Points, computed: np.ndarray | None) -> str | None:
    line = _Line(points, _step(shortcut, points), 1 if shortcut.slopes is None else _STATIONS)
    try:
        expected = line.values(reference, {})
        if shortcut.slopes is not None:
            found, jacobian = line.linearised(shortcut.slopes, shortcut.constants)
        else:
            found = line.values(shortcut.function, shortcut.constants) if computed is None else line.arranged(computed)
    except Exception as error:
        if points.is_wild:
            return None
        return f"and the function disagree: one of them raises {type(error).__name__} ({error}) at an answer"
    height, least = _height(expected), np.finfo(float).tiny ** VALUE_POWER
    usual = allowed = shortcut.eps ** (_XLA_POWER if shortcut.is_by_xla else VALUE_POWER) * height + least
    if not shortcut.is_by_xla and expected.shape[1] == 1:
        allowed = np.fmin(usual, points.resolution + _LEAST_ULPS * shortcut.eps * height + least)

    @functools.cache
    def noise() -> np.ndarray:
        """It is measured only when something would be wrong without it."""
        bend = _bend(expected if line.stations == _STATIONS else _along(line, reference, expected))
        if not isinstance(shortcut.function, Program):
            return bend
        variants = (shortcut.function.blurred(BLUR_ULPS * shortcut.eps, seed) for seed in range(BLURRED_RUNS))
        return bend + _spread([line.values(variant, shortcut.constants) for variant in variants])

    if _differs(found, expected, allowed, points).any():
        is_wrong = _differs(found, expected, allowed + _MARGIN * noise(), points)
        if is_wrong.any():
            at = _worst(np.where(is_wrong, np.nan_to_num(np.abs(found - expected), nan=np.inf), -1))
            ours, theirs = _unweighted(at, points, found, expected)
            return f"gives {ours:.9g} where the function itself gives {theirs:.9g}, {_place(at, points)}"
    return (
        None
        if shortcut.slopes is None
        else _slope_difference(shortcut, reference, line, jacobian, expected, usual, noise)
    )


def _slope_difference(
    shortcut: Shortcut,
    reference: Evaluate,
    line: _Line,
    jacobian: np.ndarray,
    expected: np.ndarray,
    allowed: np.ndarray,
    noise: Callable[[], np.ndarray],
) -> str | None:
    curve, constants = shortcut.slopes, shortcut.constants
    assert curve is not None
    central, predicted = (expected[:, :, 2:] - expected[:, :, :1]) / 2, line.change(jacobian)
    share = max(shortcut.eps**_STEP_POWER, _SLOPE_ERROR, _MARGIN * curve.accuracy.jacobian)
    excess = np.abs(finite_or_zero(predicted - central)) - share * _height(central) - allowed
    # A line along which the function bends as much as it rises says nothing of its slope.
    excess = np.where(_MARGIN * _bend(expected) > _height(central) + allowed, -np.inf, excess)
    if not np.any(excess > _MARGIN * _bend(expected)):
        return None
    if (start := line.points.start) is not None:
        # A slope that a fit has lost on its way has overflowed. The solver judges that, for this problem alone.
        first = _Line(line.points._replace(params=start), np.zeros_like(line.step), 1).drops_slopes(curve, constants)
        excess = np.where(line.drops_slopes(curve, constants) & ~first.any(axis=0), -np.inf, excess)
    variants = (curve.blurred(BLUR_ULPS * shortcut.eps, seed) for seed in range(BLURRED_RUNS))
    excess -= _MARGIN * (noise() + _spread([line.change(line.linearised(v, constants)[1]) for v in variants]))
    # A line may step over a narrow peak, whose flank then shows in the middle slopes alone.
    excess -= _MARGIN * np.min(np.abs(finite_or_zero(np.diff(line.changes(jacobian), axis=2))), axis=2, keepdims=True)
    # At an inflection there is no bend to see, but half the step does not give half the change.
    inner = _Line(line.points._replace(params=line.points.params + line.step / 2), line.step / 2, _STATIONS)
    ends = inner.values(reference, {})
    excess -= _MARGIN * np.abs(finite_or_zero(central - (ends[:, :, 2:] - ends[:, :, :1])))
    if not np.any(excess > 0):
        return None
    at = _worst(excess)
    ours, theirs = _unweighted(at, line.points, predicted, central)
    return (
        f"has slopes that predict a change of {ours:.6g} where the function itself changes by {theirs:.6g}, "
        + _place(at, line.points)
    )


def _unweighted(at: tuple[int, ...], points: Points, *arrays: np.ndarray) -> list[float]:
    return [array[at] / points.weights[at[0], min(at[-1], points.weights.shape[-1] - 1)] for array in arrays]


def _place(at: tuple[int, ...], points: Points) -> str:
    return f"for observation {at[0]} {at_parameters(points.params[:, at[-1]])}"


def _step(shortcut: Shortcut, points: Points) -> np.ndarray:
    """No longer than a solver's own differences, in which each unknown changes the curve about as much. One that
    hardly changes it may be near a pole at zero, so it moves by a share of itself."""
    params = points.params
    sizes = np.where(params == 0, points.sizes, np.minimum(points.sizes, np.abs(params)))
    if shortcut.slopes is not None:
        values, jacobian = _Line(points, np.zeros_like(params), 1).linearised(shortcut.slopes, shortcut.constants)
        reach = (_height(values) / _height(jacobian))[0, :, 0]
        sizes = np.where((reach > 0) & (reach < points.sizes), reach, sizes)
    step = shortcut.eps**_STEP_POWER * sizes * generic_direction(params.shape).astype(params.dtype)
    if points.bounds is not None:
        above, below = points.bounds.upper - params, params - points.bounds.lower
        step = np.where(np.where(step > 0, above, below) >= 2 * np.abs(step), step, -step)
        step = np.clip(step, -below / 2, above / 2)
    return (params + step) - params


def generic_direction(shape: tuple[int, ...]) -> np.ndarray:
    """Numbers of either sign and of a size from 1/2 to 1, with no pattern that a model could share."""
    fractions = np.sqrt(np.arange(2.5, 2.5 + np.prod(shape)).reshape(shape) * 1009) % 1
    return np.where(fractions < 0.5, fractions - 1, fractions)


def _along(line: _Line, function: Evaluate, first: np.ndarray) -> np.ndarray:
    """The values at all the stations. A function that raises beyond the first shows no rounding."""
    try:
        return line._replace(stations=_STATIONS).values(function, {})
    except Exception:
        return np.repeat(first, _STATIONS, axis=2)


def _height(values: np.ndarray) -> np.ndarray:
    """Of each column of each problem."""
    return np.max(np.abs(finite_or_zero(values)), axis=(0, 2), keepdims=True)


def _bend(values: np.ndarray) -> np.ndarray:
    """The second difference, which shows curvature, kinks, jumps and rounding alike."""
    return _height(np.diff(values, 2, axis=2))


def _spread(runs: list[np.ndarray]) -> np.ndarray:
    """Infinite where rounding decides whether there is a value at all."""
    values = runs[0]
    moves = [np.where(np.isfinite(r) == np.isfinite(values), np.abs(finite_or_zero(r - values)), np.inf) for r in runs]
    return np.max(moves, axis=(0, 1, 3))[None, :, None, :]


def _differs(found: np.ndarray, expected: np.ndarray, allowed: np.ndarray, points: Points) -> np.ndarray:
    ours, theirs = np.isfinite(found), np.isfinite(expected)
    is_wrong = (np.abs(found - expected) > allowed) & ours & theirs
    if points.is_wild:
        return is_wrong
    is_wrong |= (ours != theirs) & (allowed < np.inf)
    return is_wrong & (ours.all(axis=0) | theirs.all(axis=0)) if points.is_whole else is_wrong


def _worst(excess: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(np.nan_to_num(excess, nan=-np.inf)), excess.shape)))
