"""The order in which to eliminate the unknowns, and what the factor will cost, before any of it is formed."""

from typing import NamedTuple

import numpy as np

from .matrices import Matrix, pattern_of, row_of_each, scipy, with_entries

MOST_FILL = 6e7  # entries of the triangle. SuperLU holds two, and a copy of one on the way to the errors: some 3 GB
_MOST_WORK = 1e12  # multiply-adds, which take some minutes
_MOST_PRODUCTS = 4e8  # to form the normal matrix
_WORTH_A_SECOND_TRY = 200  # multiply-adds for each entry of the matrix
WITHOUT_PIVOTS = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class TooMuchFill(ValueError):
    def __init__(self, entries: float) -> None:
        super().__init__(f"its factor would fill in to some {entries:.0e} entries, but the limit is {MOST_FILL:.0e}")


class Ordering(NamedTuple):
    order: np.ndarray
    fill: float
    work: float


def order_for(rows: Matrix) -> np.ndarray:
    """For the normal matrix of these rows, whose zeros count too.

    COLAMD is quick on any graph. Minimum degree halves a mesh's fill, but takes minutes on a large graph that fills in.
    """
    graph = _graph(rows)
    if rows.shape[1] ** 2 <= 2 * MOST_FILL:  # no order can be too costly
        return _by_method(graph, "MMD_AT_PLUS_A")
    found = _counted(graph, _by_method(graph, "COLAMD"))
    if found.fill > MOST_FILL or found.work > _MOST_WORK:
        raise TooMuchFill(found.fill)
    return found.order if found.work < _WORTH_A_SECOND_TRY * graph.nnz else _by_method(graph, "MMD_AT_PLUS_A")


def foretold(rows: Matrix) -> Ordering:
    """By the quick method."""
    graph = _graph(rows)
    return _counted(graph, _by_method(graph, "COLAMD"))


def _graph(rows: Matrix) -> Matrix:
    if (products := np.sum(np.diff(rows.indptr).astype(float) ** 2)) > _MOST_PRODUCTS:
        raise TooMuchFill(min(products, rows.shape[1] ** 2) / 2)
    ones = pattern_of(rows)
    return (ones.T @ ones + scipy().identity(rows.shape[1])).tocsr()


def _by_method(graph: Matrix, method: str) -> np.ndarray:
    """SciPy gives SuperLU's order only with a factor, so this asks for one that drops every entry."""
    faint = with_entries(graph, np.where(row_of_each(graph) == graph.indices, 1.0, 1e-12)).T
    return np.argsort(scipy("sparse.linalg").spilu(faint, 0.5, 1, permc_spec=method, **WITHOUT_PIVOTS).perm_c)


def _counted(graph: Matrix, order: np.ndarray) -> Ordering:
    parents = _elimination_tree(_lower(graph, order))
    places, sizes = _postorder(parents)
    moved = np.argsort(places)
    parents = np.r_[places, len(order)][parents[moved]]
    counts = _column_counts(_lower(graph, order[moved]), parents, sizes[moved])
    return Ordering(order[moved], float(counts.sum()), float(counts @ counts))


def _lower(graph: Matrix, order: np.ndarray) -> Matrix:
    places, entries = np.argsort(order), graph.tocoo()
    rows, columns = places[entries.row], places[entries.col]
    kept = rows >= columns
    return scipy().csr_array((rows[kept] + 1.0, (rows[kept], columns[kept])), shape=graph.shape)


def _elimination_tree(lower: Matrix) -> np.ndarray:
    """Each unknown's parent, or n. A tree that spans the graph by its earliest edges has the same one."""
    n, edges = lower.shape[0], scipy("sparse.csgraph").minimum_spanning_tree(lower).tocoo()
    later, earlier = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    parents, tops, in_turn = [n] * n, list(range(n)), np.argsort(later)
    for parent, node in zip(later[in_turn].tolist(), earlier[in_turn].tolist()):
        while tops[node] != node:
            tops[node] = tops[tops[node]]
            node = tops[node]
        parents[node] = tops[node] = parent
    return np.array(parents)


def _postorder(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's place, when every subtree lies in one run; and the size of its subtree."""
    n, above = len(parents), parents.tolist()
    sizes, places, ends = [1] * (n + 1), [0] * n, [n] * (n + 1)
    for node in range(n):
        sizes[above[node]] += sizes[node]
    for node in reversed(range(n)):
        places[node] = ends[node] = ends[above[node]] - 1
        ends[above[node]] -= sizes[node]
    return np.array(places), np.array(sizes[:n])


def _column_counts(lower: Matrix, parents: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of the factor, for a tree in postorder, after Gilbert, Ng and Peyton. A row of the factor holds the paths from
    the row's own entries up to the diagonal, and two neighbours' paths are one from their common ancestor on."""
    n, columns, is_pair = len(parents), lower.indices, np.diff(row_of_each(lower)) == 0
    jumps = [np.r_[parents, n].astype(columns.dtype)]
    while np.any(jumps[-1] < n):
        jumps.append(jumps[-1][jumps[-1]])
    node, other = columns[:-1][is_pair], columns[1:][is_pair]
    for jump in reversed(jumps):
        ahead = jump[node]
        node = np.where(ahead < other, ahead, node)
    marks = np.bincount(columns, minlength=n + 1) - np.bincount(np.r_[parents[node], parents], minlength=n + 1)
    sums, ends = np.r_[0, np.cumsum(marks)], np.arange(1, n + 1)
    return (sums[ends] - sums[ends - sizes]).astype(float)
