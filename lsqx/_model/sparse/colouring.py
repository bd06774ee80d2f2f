"""Columns that share no row have one *colour*, and one evaluation gives the slopes of them all."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._linalg.sparse.matrices import Matrix, row_of_each


class Colour(NamedTuple):
    columns: np.ndarray
    entries: np.ndarray  # their places in the pattern
    rows: np.ndarray  # of each of those
    owners: np.ndarray  # likewise, among `columns`


def colours_of(pattern: Matrix, is_free: np.ndarray) -> list[Colour]:
    """Each column takes the first colour that none of its rows has yet."""
    by_columns, taken, found = pattern.tocsc(), [0] * pattern.shape[0], np.full(pattern.shape[1], -1)
    ends, rows = by_columns.indptr.tolist(), by_columns.indices.tolist()
    for column in np.flatnonzero(is_free & (np.diff(by_columns.indptr) > 0)).tolist():
        own, used = rows[ends[column] : ends[column + 1]], 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in own:
            taken[row] |= bit
        found[column] = bit.bit_length() - 1
    of_entries, row_of = found[pattern.indices], row_of_each(pattern)
    order = np.argsort(of_entries, kind="stable")
    edges, colours = np.searchsorted(of_entries[order], np.arange(found.max() + 2)), []
    for entries in (order[start:stop] for start, stop in pairwise(edges)):
        columns, owners = np.unique(pattern.indices[entries], return_inverse=True)
        colours.append(Colour(columns, entries, row_of[entries], owners))
    return colours
