"""Linear algebra on small matrices, spelt out entry by entry. Each entry may be an array, for a stack of matrices."""

import functools
import math
import operator
from typing import Any

import numpy as np

from ..symbols import ModelGraph, NotRecordable, Symbol, Value
from .shaping import indexed, shape_of, stacked

Matrix = list[list[Any]]
_MOST_SOLVED, _MOST_EXPONENTIATED = 6, 4  # rows; the record grows as their cube
# The series' degree is exact in float64 up to this norm. So many squarings then reach a norm of 250,000.
_DEGREE, _SERIES_NORM, _SQUARINGS = 12, 0.25, 20
_NEARLY_EQUAL = 1e-2  # the square of half the gap between two eigenvalues, below which a series takes over


def _entries(graph: ModelGraph, value: Value, most: int, is_square: bool = True) -> Matrix:
    *_, rows, columns = shape_of(value)
    if rows > most or (is_square and rows != columns):
        raise NotRecordable(f"linear algebra on a matrix of more than {most} rows")
    value = value if isinstance(value, Symbol) else np.asarray(value)
    return [[graph.number(indexed(graph, value, (..., i, j))) for j in range(columns)] for i in range(rows)]


def _assembled(graph: ModelGraph, matrix: Matrix) -> Symbol:
    shape = np.broadcast_shapes(*(entry.shape for row in matrix for entry in row))
    return stacked(graph, [stacked(graph, [graph.broadcast(e, shape) for e in row], -1) for row in matrix], -2)


def _eliminated(graph: ModelGraph, rows: Matrix) -> tuple[Matrix, Any]:
    """Gauss's triangle, with the largest pivot of each column; and the sign of the exchanges."""
    sign: Any = 1.0
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swaps = abs(rows[i][k]) > abs(rows[k][k])
            pairs = [
                (graph.apply("where", swaps, b, a), graph.apply("where", swaps, a, b)) for a, b in zip(rows[k], rows[i])
            ]
            rows[k], rows[i] = map(list, zip(*pairs))
            sign = graph.apply("where", swaps, -sign, sign)
        for i in range(k + 1, len(rows)):
            share = rows[i][k] / rows[k][k]
            rows[i] = [entry - share * above for entry, above in zip(rows[i], rows[k])]
    return rows, sign


def _solved(graph: ModelGraph, matrix: Matrix, sides: Matrix) -> Matrix:
    n = len(matrix)
    rows, _ = _eliminated(graph, [[*row, *side] for row, side in zip(matrix, sides)])
    found: Matrix = []
    for k in reversed(range(n)):
        known = [
            functools.reduce(operator.sub, (a * x[j] for a, x in zip(rows[k][k + 1 : n], found)), side)
            for j, side in enumerate(rows[k][n:])
        ]
        found.insert(0, [side / rows[k][k] for side in known])
    return found


def solve(graph: ModelGraph, a: Value, b: Value) -> Symbol:
    is_vector = len(shape_of(b)) == 1
    sides = _entries(
        graph,
        indexed(graph, b if isinstance(b, Symbol) else np.asarray(b), (..., None)) if is_vector else b,
        _MOST_SOLVED,
        False,
    )
    found = _assembled(graph, _solved(graph, _entries(graph, a, _MOST_SOLVED), sides))
    return indexed(graph, found, (..., 0)) if is_vector else found


def inv(graph: ModelGraph, a: Symbol) -> Symbol:
    matrix = _entries(graph, a, _MOST_SOLVED)
    return _assembled(graph, _solved(graph, matrix, _entries(graph, np.eye(len(matrix)), _MOST_SOLVED)))


def det(graph: ModelGraph, a: Symbol) -> Symbol:
    rows, sign = _eliminated(graph, _entries(graph, a, _MOST_SOLVED))
    return functools.reduce(operator.mul, (row[k] for k, row in enumerate(rows)), sign)


def expm(graph: ModelGraph, a: Symbol) -> Symbol:
    matrix = _entries(graph, a, _MOST_EXPONENTIATED)
    by_formula = len(matrix) == 2 and not a.is_complex
    return _assembled(graph, _by_eigenvalues(graph, matrix) if by_formula else _by_squaring(graph, matrix))


def _by_eigenvalues(graph: ModelGraph, matrix: Matrix) -> Matrix:
    """With the eigenvalues at m ± q, it is e**m (cosh q + (A − m) sinh q / q)."""
    call, ((a, b), (c, d)) = graph.apply, matrix
    mean, half = (a + d) / 2, (a - d) / 2
    square = half * half + b * c
    is_near = abs(square) < _NEARLY_EQUAL
    q, scale = call("sqrt", abs(call("where", is_near, 1.0, square))), call("exp", mean)
    # The slower eigenvalue comes from their product, since m + q cancels in a stiff system.
    slow = call("where", mean < 0, (a * d - b * c) / (mean - q), mean + q)
    high, low = call("exp", slow), call("exp", mean - q)

    def series(first: int) -> Symbol:
        return scale * functools.reduce(
            lambda total, k: total * square + 1 / math.factorial(first + 2 * k), range(5, -1, -1), 0.0
        )

    even = call("where", is_near, series(0), call("where", square > 0, (high + low) / 2, scale * call("cos", q)))
    odd = call("where", is_near, series(1), call("where", square > 0, (high - low) / 2, scale * call("sin", q)) / q)
    return [[even + half * odd, b * odd], [c * odd, even - half * odd]]


def _product(a: Matrix, b: Matrix) -> Matrix:
    return [[functools.reduce(operator.add, map(operator.mul, row, column)) for column in zip(*b)] for row in a]


def _by_squaring(graph: ModelGraph, matrix: Matrix) -> Matrix:
    """Taylor's series of a small part of the matrix, by Paterson and Stockmeyer's scheme. NaN for one too large."""
    call, n = graph.apply, len(matrix)
    norm = functools.reduce(functools.partial(call, "maximum"), (sum(map(abs, row)) for row in matrix))
    halvings = call("maximum", call("ceil", call("log2", norm / _SERIES_NORM)), 0.0)
    shrink = call("where", halvings > _SQUARINGS, np.nan, 0.5**halvings)
    powers = [np.eye(n).tolist(), [[entry * shrink for entry in row] for row in matrix]]
    while len(powers) < 4:
        powers.append(_product(powers[-1], powers[1]))
    result: Matrix = [[entry / math.factorial(_DEGREE) for entry in row] for row in powers[3]]
    for first in range(_DEGREE - 3, -1, -3):
        result = [
            [result[i][j] + sum(powers[k][i][j] / math.factorial(first + k) for k in range(3)) for j in range(n)]
            for i in range(n)
        ]
        result = _product(result, powers[3]) if first else result
    for k in range(_SQUARINGS):
        squared = _product(result, result)
        result = [[call("where", halvings > k, *pair) for pair in zip(*rows)] for rows in zip(squared, result)]
    return result
