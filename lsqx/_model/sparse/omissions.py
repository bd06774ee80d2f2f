"""The entries that a pattern leaves out, found with no use of slopes, so that no kink or rounding can mislead.

A row marks at most one column of a colour. Whichever of that colour's columns are moved, the row must then be as it is
when none is, or as it is when all are. Any two columns differ in some bit of their number, so each bit takes one call.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .colouring import Colour


def strays(
    values: Callable[[np.ndarray], np.ndarray], params: np.ndarray, moved: np.ndarray, colours: list[Colour]
) -> np.ndarray:
    """The most that each residual changes when unknowns that it does not mark go from `params` to `moved`."""
    still, is_marked, none = values(params), np.zeros(len(params), bool), np.zeros(0, int)
    for colour in colours:
        is_marked[colour.columns] = True
    unmarked = Colour(np.flatnonzero(~is_marked & (moved != params)), none, none, none)
    most = np.zeros(len(still))
    for colour in [*colours, unmarked] if len(unmarked.columns) else colours:
        for change in _changes(values, params, moved, still, colour):
            most = np.fmax(most, np.abs(change))
    return most


def _changes(
    values: Callable[[np.ndarray], np.ndarray], params: np.ndarray, moved: np.ndarray, still: np.ndarray, colour: Colour
) -> Iterator[np.ndarray]:
    columns, _, rows, owners = colour

    def with_moved(chosen: np.ndarray) -> np.ndarray:
        point = params.copy()
        point[columns[chosen]] = moved[columns[chosen]]
        return values(point)

    def expected(chosen: np.ndarray) -> np.ndarray:
        found, own = still.copy(), rows[chosen[owners]]
        found[own] = whole[own]
        return found

    numbers = np.arange(len(columns))
    whole = with_moved(numbers >= 0)
    yield whole - expected(numbers >= 0)
    for bit in range((len(columns) - 1).bit_length() if len(rows) else 0):
        chosen = (numbers >> bit) & 1 == 1
        yield with_moved(chosen) - expected(chosen)
