"""Linear operations. One whose other arguments are known is learnt by applying the library's own function to each
entry in turn, so every mode and option means what it does there."""

import functools
import operator
from collections.abc import Callable

import numpy as np

from ..._backend import Foreign
from ..symbols import LinearForm, ModelGraph, NotRecordable, Symbol, Value

MOST_ENTRIES = 2048  # of an operand: its matrix takes 34 MB, and as many calls to learn
_MOST_MATRIX = 1 << 23  # entries of that matrix, for a step that gives more values than it takes
_MOST_IN_A_ROW = 64  # of a large sparse matrix, each of which is a lookup
_FFT_ULPS = 8  # of the largest response: what a transform leaves where the exact one is zero


def is_small(taken: int, given: int) -> bool:
    """Whether a linear step from so many values to so many can be learnt as a matrix."""
    return taken <= MOST_ENTRIES and taken * given <= _MOST_MATRIX


def _without_factor(symbol: Symbol) -> tuple[Value, Symbol]:
    """A real number for each problem, which a linear operation lets through, and the rest."""
    if symbol.operation == "multiply":
        for factor, rest in (symbol.operands, symbol.operands[::-1]):
            is_real = isinstance(factor, float) or (isinstance(factor, Symbol) and not factor.is_complex)
            if is_real and np.ndim(factor) == 0 and isinstance(rest, Symbol) and rest.ndim:
                inner, rest = _without_factor(rest)
                return factor if inner is None else factor * inner, rest
    return None, symbol


def is_linear_form(value: Value) -> bool:
    return isinstance(value, Symbol) and _without_factor(value)[1] in value.graph.linear_forms


def _form_of(graph: ModelGraph, symbol: Symbol) -> LinearForm:
    if symbol in graph.linear_forms:
        return graph.linear_forms[symbol]
    if symbol.size > MOST_ENTRIES:
        raise NotRecordable(f"a linear operation on more than {MOST_ENTRIES} values")
    return LinearForm(graph.reshape(symbol, (symbol.size,)), np.eye(symbol.size).reshape(-1, *symbol.shape))


def linearly(graph: ModelGraph, function: Callable[[np.ndarray], Value], value: Value, by_fft: bool = False) -> Symbol:
    """`function` is linear over the reals, apart from a constant."""
    symbol = graph.number(value)
    offset = np.asarray(function(np.zeros(symbol.shape, complex if symbol.is_complex else float)))
    factor, symbol = _without_factor(symbol)
    taken = graph.linear_forms[symbol].source.size if symbol in graph.linear_forms else symbol.size
    if taken * offset.size > _MOST_MATRIX:
        raise NotRecordable(f"a linear operation from {taken:,} values to {offset.size:,}")
    forms = [_form_of(graph, symbol)]
    if symbol.is_complex and symbol not in graph.linear_forms:
        real, imaginary = (_form_of(graph, graph.apply(part, symbol)) for part in ("real", "imag"))
        forms = [real._replace(responses=real.responses + 0j), imaginary._replace(responses=1j * imaginary.responses)]
    terms = []
    for source, responses in forms:
        responses = np.array([function(response) - offset for response in responses])
        terms.append(of_form(graph, LinearForm(source, _denoised(responses) if by_fft else responses)))
    total = functools.reduce(operator.add, terms)
    total = total if factor is None else factor * total
    return total + offset if offset.any() else total


def _denoised(responses: np.ndarray) -> np.ndarray:
    def part(values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values) < _FFT_ULPS * np.finfo(float).eps * np.max(np.abs(responses)), 0.0, values)

    return part(responses.real) + 1j * part(responses.imag) if np.iscomplexobj(responses) else part(responses)


def of_form(graph: ModelGraph, form: LinearForm) -> Symbol:
    source, responses = form
    matrix = responses.reshape(len(responses), -1).T
    made = graph.band_product(matrix.real, source)
    if np.iscomplexobj(matrix):
        made = made + 1j * graph.band_product(matrix.imag, source)
    made = graph.reshape(made, responses.shape[1:])
    graph.linear_forms[made] = form
    return made


def matrix_product(graph: ModelGraph, matrix: np.ndarray, vector: Symbol) -> Symbol:
    """Its responses are at hand, so it may be of any size."""
    factor, rest = _without_factor(vector)
    if rest.is_complex or rest in graph.linear_forms:
        return linearly(graph, lambda values: matrix @ values, vector)
    made = of_form(graph, LinearForm(rest, np.moveaxis(matrix, -1, 0)))
    return made if factor is None else factor * made


def sparse_product(graph: ModelGraph, matrix: Foreign, vector: Symbol) -> Symbol:
    """For a large matrix, as a sum over the first entry of each row, the second, and so on."""
    rows = matrix.tocsr()
    counts = np.diff(rows.indptr)
    if vector.ndim != 1 or not 0 < counts.max() <= _MOST_IN_A_ROW:
        raise NotRecordable("a large sparse matrix with long rows")
    terms = []
    for i in range(counts.max()):
        places = np.minimum(rows.indptr[:-1] + i, rows.nnz - 1)
        terms.append(
            graph.apply("where", i < counts, graph.lookup(vector, rows.indices[places]) * rows.data[places], 0.0)
        )
    return functools.reduce(operator.add, terms)


def convolved(graph: ModelGraph, a: Value, b: Value, start: int, length: int) -> Symbol:
    """A stretch of the full convolution, where both may vary."""
    (factor, a), (other, b) = (_without_factor(graph.number(value)) for value in (a, b))
    if a.ndim != 1 or b.ndim != 1 or 1 in (a.size, b.size, length):
        raise NotRecordable("a convolution that is not of two vectors")

    def parts(value: Symbol) -> list[tuple[complex, Symbol]]:
        return [(1.0, graph.apply("real", value))] + [(1j, graph.apply("imag", value))] * value.is_complex

    terms = [(i * j, graph.convolve(u, v, start, length)) for i, u in parts(a) for j, v in parts(b)]
    total = functools.reduce(operator.add, (term if unit == 1 else unit * term for unit, term in terms))
    return functools.reduce(operator.mul, (f for f in (factor, other) if f is not None), total)
