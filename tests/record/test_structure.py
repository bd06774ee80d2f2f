"""What a record says of its model: linear parameters, kinks, mixing, and the Jacobian's zeros."""

import itertools
from collections import namedtuple
from unittest import mock

import numpy as np
import pytest
from scipy import special

import lsqx
from lsqx._model.recorded import RecordedCurve
from lsqx._record.structure import may_be_nonzero, mixes

X, LINES = np.linspace(0.1, 3, 12), np.array([0.2, 0.9, 1.4])
I, J = np.triu_indices(4, 1)  # noqa: E741
Structure = namedtuple("Structure", "is_linear has_kinks mixes pattern")


def structure_of(model, p0, x=X, **options):
    with mock.patch.object(RecordedCurve, "of", wraps=RecordedCurve.of) as made:
        lsqx.fit(model, x, np.ones((2, np.shape(x)[-1])), p0, max_iter=0, compile=False, **options)
    record, free, _ = made.call_args.args
    parts = may_be_nonzero([record.graph.symbol(term.whole()) for term in record.slopes(free)[0]])
    pattern = np.stack(np.broadcast_arrays(*map(np.atleast_1d, parts)), axis=1)
    is_mixing = mixes(record.written[0], record.predictors, list(itertools.compress(record.unknowns, free)))
    return Structure(record.is_linear(free), record.has_kinks(free), is_mixing, pattern)


# Each with its linear parameters, whether it has kinks, and whether it mixes.
MODELS = [
    (lambda x, a, b, c: a * np.exp(-b * x) + c, "ac", False, False),
    (lambda x, a, b, c: a * b * x + c * special.erf(x), "ac", False, False),
    (lambda x, a, b, c: (a + c * x) / b + np.where(x > 1, a, c), "ac", False, False),
    (lambda x, a, b, c: a * a * x + b**1.5 + c * (x - b) ** -2, "c", False, False),
    (lambda x, a, b, c: a * np.abs(x - b) + c, "ac", True, False),
    (lambda x, a, b, c: a * np.sqrt((x - b) ** 2) + c, "ac", True, False),
    (lambda x, a, b, c: a * x + c if b > 0 else a * x * x, "ac", True, False),
    (lambda x, a, b, c: a * np.interp(x - b, X, X**2) + np.maximum(c, x), "a", True, False),
    (lambda x, a, b, c: a * (LINES @ np.exp(-((x - LINES[:, None] - b) ** 2))) + c, "ac", False, False),
    (lambda x, a, b, c: np.convolve(a * np.exp(-b * x), LINES, "same") + c, "ac", False, True),
    (lambda x, a, b, c: np.cumsum(a * x + b) * c, "ab", False, True),
    (lambda x, a, b, c: a * x**b / np.sum(x**b) + c, "ac", False, True),
    (lambda x, a, b, c: np.max(a * x + b) + c * x, "c", True, True),
    (lambda x, a, b, c: np.exp(a * x)[::-1] * b + c, "bc", False, True),
]


@pytest.mark.parametrize(("model", "linear", "has_kinks", "is_mixing"), MODELS)
@pytest.mark.parametrize("x", [X, np.stack([X, X])], ids=["one x", "an x for each"])
def test_linear_parameters_kinks_and_mixing(model, linear, has_kinks, is_mixing, x):
    found = structure_of(model, [1, 0.7, 1], x)
    assert found[:3] == (tuple(name in linear for name in "abc"), has_kinks, is_mixing)


def test_a_fixed_parameter_is_a_constant():
    found = structure_of(lambda x, a, b, c: a * np.abs(x - b) * c, [1, 1, 1], fixed=["a", "b"])
    assert found[:3] == ((False, False, True), False, False)
    assert found.pattern.any(axis=0).tolist() == [False, False, True]


def segments(x, a, b, c):
    y = np.where(x < 1, a * x, np.exp(b * x))
    y[8:] += np.cumsum(c * x)[:4] * (x[8:] < 2.9)
    return y + np.convolve(b * (x < 0.2), [1, 2, 1], "same")


@pytest.mark.parametrize(
    ("model", "x", "p0", "shapes"),
    [
        (segments, X, [1, 0.5, 2], None),
        (lambda x, g: g[I] * g[J] * x, X[:6], [[1, 2, 3, 4]], {"g": 4}),
        (lambda x, g: (g[I] * np.conj(g[J])).real * x, X[:6], [np.arange(1, 5) + 1j], {"g": 4}),
    ],
)
def test_the_zeros_are_those_of_a_jacobian_by_differences(model, x, p0, shapes):
    start = np.ravel(p0) * 1.0
    steps = [unit * row for row in np.eye(len(start)) for unit in (1, 1j)[: 1 + np.iscomplexobj(start)]]
    values = [model(x, *([point] if shapes else point)) for point in (start, *(start + 1e-3 * step for step in steps))]
    moves = np.abs(np.transpose(values[1:] - values[0])) > 1e-12
    np.testing.assert_array_equal(structure_of(model, p0, x, shapes=shapes).pattern, moves)


def test_a_model_that_is_written_with_jax(jax):
    found = structure_of(lambda x, a, b, c: jax.numpy.where(x < 1, a * jax.numpy.exp(-b * x), c), [1, 1, 1])
    assert found[:3] == ((True, False, True), False, False)
    np.testing.assert_array_equal(found.pattern, np.stack([X < 1, X < 1, X >= 1], axis=1))
