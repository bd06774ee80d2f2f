"""How much each residual is rounded, which may be far more than its terms show, as in `6.4e6 + shift`.

Along a short line a residual departs from a cubic. A bend or a kink makes it depart further on a longer line. Only
rounding is the same at two lengths, and at both ends of the longer line.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

_LONGER = 100.0  # each line over the last
LENGTHS = _LONGER ** np.arange(-5, 1)  # of the lines, in shares of the longest
_POINTS, _CUBIC, _FINER = 12, 3, 7  # the degrees of two polynomials, which leave eight and four degrees of freedom
_ALIKE = 6  # two such estimates of one rounding are within this factor, and a kink's are a hundred apart
_SMOOTH = 30  # times better than the cubic: the finer polynomial fits a bend so, and rounding once in 100,000 times
_MOST_DEPARTED = 2  # lines before the longer of a pair. The first may cross only the finer of two kinds of stairs
_RESOLVED = 0.03  # of the change along a line. A feature that is too fine for both lines departs by more


class _Line(NamedTuple):
    departure: np.ndarray
    change: np.ndarray
    is_bent: np.ndarray


def rounding_along(
    values: Callable[[np.ndarray], np.ndarray], start: np.ndarray, ends: Iterable[np.ndarray], least: np.ndarray
) -> np.ndarray:
    """The root mean square, or 0 where none is seen above `least`. `ends` are those of lines of the `LENGTHS`."""
    lines = ((end, _line(values, start, end)) for end in ends)
    short = next(lines)[1]
    found, is_open, departed = np.zeros_like(least), ~short.is_bent, 1 * (short.departure > least)
    for end, long in lines:
        is_open &= ~long.is_bent
        is_rounding = is_open & _are_alike(short, long) & (long.departure > least)
        is_rounding &= long.departure < _RESOLVED * long.change
        if is_rounding.any():  # a feature near the start may be too coarse for one line, and too fine for the next
            is_rounding &= _are_alike(_line(values, end + (start - end) / _LONGER, end), long)
        found, short = np.where(is_rounding, np.maximum(found, long.departure), found), long
        # Further on than a bend or its first departures, a residual's own features could pass for rounding.
        departed += long.departure > least
        is_open &= departed <= _MOST_DEPARTED
        if not is_open.any():
            break
    return found


def _are_alike(first: _Line, second: _Line) -> np.ndarray:
    return (first.departure < _ALIKE * second.departure) & (second.departure < _ALIKE * first.departure)


def _line(values: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray) -> _Line:
    """Even steps could fall in time with the stairs, and a jump may lie at the start itself."""
    shares = (np.arange(_POINTS) + np.random.default_rng(0).uniform(0.2, 0.8, _POINTS)) / _POINTS
    line = np.array([values(start + share * (end - start)) for share in shares])
    orthogonal = np.linalg.qr(np.vander(2 * shares - 1, increasing=True))[0]
    squares = (orthogonal.T @ (line - line[0])) ** 2
    cubic, finer = (np.sqrt(np.mean(squares[degree + 1 :], axis=0)) for degree in (_CUBIC, _FINER))
    return _Line(cubic, np.ptp(line, axis=0), cubic > _SMOOTH * finer)
