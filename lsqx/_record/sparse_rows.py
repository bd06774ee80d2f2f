"""A Jacobian that is mostly zeros, as a few entries for each row, each with the place of its unknown.

A row of antenna gains touches four unknowns, but every two unknowns meet in some row, so no columns can be merged. The
derivatives are therefore taken by *whichever* unknown an entry of an array holds. Where the parameters are stacked into
a vector, one slope stands for all its entries, and a lookup moves the places along with the slopes.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .derivatives import Slopes, Term, added, chain_rule, differentiate, stacked
from .graph import in_order
from .structure import may_be_nonzero
from .symbols import Symbol

_FEWEST_UNKNOWNS = 15  # below which a kernel keeps all its sums in registers, and zeros cost it little
_SCATTER_COST = 3  # a product that is added at a place which varies, over one in a dense sum
_MOST_ENTRIES = 16  # in a row, since the code grows as their square


class Entry(NamedTuple):
    slope: Symbol
    place: Symbol  # of the unknown, in each row


class _Varying(NamedTuple):
    """A key of `Slopes` for unknowns that differ between the entries of an array."""

    shape: tuple[int, ...]
    content: bytes


class _NotSparse(Exception):
    """The model mixes entries that belong to different unknowns."""


def sparse_rows(output: Symbol, parameters: Sequence[Symbol | None]) -> tuple[list[Entry], bool] | None:
    """With whether the slopes are exact. None if dense columns serve better."""
    symbols: list[Any] = in_order([output])
    can_be_sparse = any(symbol.operation in ("stack", "where", "lookup") for symbol in symbols)
    if len(parameters) < _FEWEST_UNKNOWNS or output.ndim != 1 or not can_be_sparse:
        return None
    graph = output.graph
    try:
        slopes, exact = differentiate(output, parameters, graph.eps, _regrouped)
    except _NotSparse:
        return None
    wholes = [graph.symbol(term.whole()) for term in slopes.values()]
    supports = [np.broadcast_to(support, output.shape) for support in may_be_nonzero(wholes)]
    groups = _apart(supports)
    if not 0 < len(groups) <= min(len(parameters) // _SCATTER_COST, _MOST_ENTRIES):
        return None
    places, entries = [np.broadcast_to(_array_of(key), output.shape) for key in slopes], []
    for first, *others in groups:
        slope, place = wholes[first], places[first]
        for i in others:
            slope, place = graph.apply("where", supports[i], wholes[i], slope), np.where(supports[i], places[i], place)
        entries.append(Entry(slope, graph.symbol(place)))
    return entries, exact


def _apart(supports: list[np.ndarray]) -> list[list[int]]:
    """Groups of slopes that share no row, as those of curves that are joined end to end."""
    groups: list[list[int]] = []
    taken: list[np.ndarray] = []
    for i, support in enumerate(supports):
        free = next((k for k, rows in enumerate(taken) if not np.any(rows & support)), None)
        if free is None:
            groups.append([i])
            taken.append(support)
        else:
            groups[free].append(i)
            taken[free] = taken[free] | support
    return groups


def _key_of(places: np.ndarray) -> Hashable:
    first = int(places.flat[0])
    return first if np.all(places == first) else _Varying(places.shape, places.astype(np.int64).tobytes())


def _array_of(key: Any) -> np.ndarray:
    return np.frombuffer(key.content, np.int64).reshape(key.shape) if isinstance(key, _Varying) else np.asarray(key)


def _regrouped(symbol: Symbol, each: list[Slopes]) -> Slopes | None:
    """For an operation that moves entries about. None leaves it to the ordinary rule, for each unknown."""
    graph, name, source = symbol.graph, symbol.operation, symbol.operands[0]
    if name == "stack":
        return _joined([_nth_of_each(graph, each, n) for n in range(max(map(len, each)))])
    if not any(isinstance(key, _Varying) for own in each for key in own):
        return None
    index: Any = graph.known(symbol.operands[1]) if name == "lookup" else None
    if name != "reshape" and index is None:
        raise _NotSparse
    moved = []
    for key, term in each[0].items():
        places = np.broadcast_to(_array_of(key), source.shape)
        if name == "lookup":
            places = places[np.clip(np.nan_to_num(index), 0, places.size - 1).astype(int)]
        moved.append((places.reshape(symbol.shape), chain_rule(symbol, [term, None], graph.eps)))
    return _joined(moved)


def _nth_of_each(graph: Any, each: list[Slopes], n: int) -> tuple[np.ndarray, Term]:
    """Of the slopes of single numbers. One that has no more gets a zero, at the place of some other's."""
    items = [list(own.items())[n : n + 1] for own in each]
    spare = next(item[0][0] for item in items if item)
    field = stacked(graph, [item[0][1].whole() if item else 0.0 for item in items])
    return np.array([item[0][0] if item else spare for item in items]), Term(1.0, 1.0).times(field)


def _joined(parts: list[tuple[np.ndarray, Any]]) -> Slopes:
    slopes: Slopes = {}
    for places, term in parts:
        key = _key_of(places)
        slopes[key] = added(slopes[key], term) if key in slopes else term
    return slopes
