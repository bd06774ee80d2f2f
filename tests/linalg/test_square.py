"""Indefinite and Toeplitz systems."""

import numpy as np
import pytest
from common import one_of_each
from scipy import linalg

import lsqx


@one_of_each
@pytest.mark.parametrize("turn", [0, 1j], ids=["real", "hermitian"])
def test_indefinite_systems(on, rng, turn):
    half = rng.normal(size=(6, 4, 4)) + turn * rng.normal(size=(6, 4, 4))
    A, b = half + half.conj().mT, rng.normal(size=(6, 4))
    A[0] *= 1 - np.eye(4)  # no pivot of order one will do
    A[1] *= np.outer(*[[1e-4, 1, 1e3, 1]] * 2)
    expected = np.linalg.solve(A, b[..., None])[..., 0]
    A[2, 3], A[2, :, 3] = A[2, 0], A[2, :, 0]
    A[2, 3, 3], A[3, 1, 1], expected[2:4] = A[2, 0, 0], np.inf, np.nan
    on.close(on.run(lsqx.linalg.solve_symmetric, A, b), expected, rtol=1e-9)


@one_of_each
@pytest.mark.parametrize("kind", ["symmetric", "general", "hermitian"])
def test_toeplitz_systems(on, rng, kind):
    check_toeplitz_systems(on, rng, kind, 6)


@pytest.mark.backends("numpy")
@pytest.mark.never_fused
@pytest.mark.parametrize("kind", ["symmetric", "general", "hermitian"])
def test_long_toeplitz_systems(on, rng, kind):
    """These take SciPy's recursion."""
    check_toeplitz_systems(on, rng, kind, 40)


def check_toeplitz_systems(on, rng, kind, n):
    c, r, b = rng.normal(size=(3, 5, n))
    c = c + 1j * r * (np.arange(n) > 0) if kind == "hermitian" else c
    c[0, 0], c[1, 0], c[2], r[2] = 0, 1e-12, 1, 1  # Levinson's recursion fails on two, and the third is singular
    rows = r if kind == "general" else c.conj()
    expected = [
        np.linalg.solve(linalg.toeplitz(*own), rhs) if i != 2 else np.nan * rhs
        for i, (*own, rhs) in enumerate(zip(c, rows, b))
    ]
    on.close(on.run(lsqx.linalg.solve_toeplitz, (c, r) if kind == "general" else c, b), expected, rtol=1e-9)


@pytest.mark.parametrize("n", [1, 300])
def test_one_toeplitz_matrix_needs_no_dense_one(n, rng, monkeypatch):
    monkeypatch.setattr("lsqx._linalg.special.square.toeplitz_matrix", None)
    c, b = 0.9 ** np.arange(n), rng.normal(size=(4, n))
    np.testing.assert_allclose(lsqx.linalg.solve_toeplitz(c, b), np.linalg.solve(linalg.toeplitz(c), b.T).T, rtol=1e-9)


def test_a_large_toeplitz_system_is_refined_or_nan(rng, monkeypatch):
    monkeypatch.setattr("lsqx.linalg._MOST_DENSE_TOEPLITZ", 0)
    c, b = rng.normal(size=(2, 2, 8))
    c[:, 0] = 1e-4, 0
    expected = [np.linalg.solve(linalg.toeplitz(c[0]), b[0]), np.nan * b[1]]
    np.testing.assert_allclose(lsqx.linalg.solve_toeplitz(c, b), expected, rtol=1e-10)


@pytest.mark.parametrize("unit", [1e-30, 1e-14, 1e14])
def test_a_bordered_system_in_any_unit(rng, unit):
    half, C, b = rng.normal(size=(6, 6)), rng.normal(size=(2, 6)), rng.normal(size=8)
    A, units = np.block([[half @ half.T, C.T], [C, np.zeros((2, 2))]]), np.repeat([unit**0.5, unit**-0.5], [6, 2])
    np.testing.assert_allclose(
        lsqx.linalg.solve_symmetric(A * np.outer(units, units), b * units) * units, np.linalg.solve(A, b), rtol=1e-9
    )


def test_an_indefinite_toeplitz_matrix_needs_no_dense_one(rng, monkeypatch):
    monkeypatch.setattr("lsqx._linalg.special.square.toeplitz_matrix", None)
    c, b = rng.normal(size=(2, 600))
    np.testing.assert_allclose(lsqx.linalg.solve_toeplitz(c, b), np.linalg.solve(linalg.toeplitz(c), b), atol=1e-9)


@pytest.mark.slow
def test_a_singular_member_spoils_no_gradient(jax):
    A = np.array([[[2, 1], [1, -3.0]], [[1, 1], [1, 1]]])
    slope = jax.grad(lambda b: lsqx.linalg.solve_symmetric(A, b)[0].sum())(np.ones(2))
    np.testing.assert_allclose(slope, np.linalg.solve(A[0], np.ones(2)))
