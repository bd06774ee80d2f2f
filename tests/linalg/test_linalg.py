"""The public factorisations and the boundary problem, against SciPy and closed forms."""

import re

import numpy as np
import pytest
import scipy.linalg
from common import double, one_of_each

from lsqx import bvp, linalg


@double
@pytest.mark.parametrize(("count", "n", "kind"), [(3, 4, complex), (40, 5, float), (2, 30, float)])
def test_cholesky_with_one_bad_member(on, count, n, kind, rng):
    root = rng.normal(size=(count, n, 2 * n)) + (1j * rng.normal(size=(count, n, 2 * n)) if kind is complex else 0)
    matrices, rhs = root @ root.conj().mT, rng.normal(size=(count, n))
    matrices[0, -1, -1] = -1
    factor = on.run(linalg.cholesky, matrices)
    assert np.isnan(on.host(factor)[0]).all()
    on.close(factor[1:, ...], np.linalg.cholesky(matrices[1:]))
    on.close(on.run(linalg.cho_solve, factor, rhs)[1:, :], np.linalg.solve(matrices[1:], rhs[1:, :, None])[..., 0])


@one_of_each
def test_penrose_conditions(on, rng):
    matrices = rng.integers(-3, 4, (12, 5, 2)) @ rng.integers(-3, 4, (12, 2, 4)) * 1.0
    matrices[0, 0, 0] = np.inf
    inverse, rank = on.run(linalg.pinv, matrices, return_rank=True)
    a, g = matrices[1:], on.host(inverse)[1:]
    assert np.isnan(on.host(inverse)[0]).all()
    on.equal(rank[1:], np.linalg.matrix_rank(a))
    for left, right in ((a @ g @ a, a), (g @ a @ g, g), (a @ g, (a @ g).mT), (g @ a, (g @ a).mT)):
        on.close(on.array(left), right)


@one_of_each
@pytest.mark.parametrize(("lower", "bands"), [(False, 4), (True, 2), (True, 1)])
def test_band_cholesky(on, lower, bands, rng):
    ab, rhs = rng.uniform(-1, 1, (3, bands, 12)), rng.normal(size=(3, 12))
    ab[:, 0 if lower else -1] += [[-8], [8], [8]]
    factor = on.run(linalg.cholesky_banded, ab, lower=lower)
    solution = on.run(linalg.cho_solve_banded, factor, rhs, lower=lower)
    assert np.isnan(on.host(solution)[0]).all()
    on.close(solution[2, :], scipy.linalg.solveh_banded(ab[2], rhs[2], lower=lower))
    on.close(factor[2, :, 3:-3], scipy.linalg.cholesky_banded(ab[2], lower=lower)[:, 3:-3])


@double
@pytest.mark.parametrize("n", [1, 2, 12])
def test_tridiagonal_with_and_without_exchanges(on, n, rng):
    below, above, rhs = rng.uniform(1, 2, n - 1), rng.uniform(1, 2, n - 1), rng.normal(size=n)
    middle = np.stack([np.full(n, 5.0), np.arange(n) % 2 + (n == 1)])
    expected = [np.linalg.solve(np.diag(d) + np.diag(below, -1) + np.diag(above, 1), rhs) for d in middle]
    on.close(on.run(linalg.solve_tridiagonal, below, middle, above, rhs), expected)


def test_gershgorin(on):
    centers, radii = on.run(
        linalg.gershgorin, np.array([[10, -1, 0, 1], [0.2, 8, 0.2, 0.2], [1, 1, 2, 1], [-1, -1, -1, -11]])
    )
    on.close(centers, [10, 8, 2, -11])
    on.close(radii, [2, 0.6, 3, 3])


def test_boundary_problem_converges_at_second_order():
    def source(x):
        return -np.sin(x) - x * np.cos(x) - 2 * np.sin(x)

    errors = []
    for n in (19, 39, 79):
        x, y = bvp.solve(lambda x: x, 2, source, (0, 2), (0, np.sin(2)), n)
        assert x.shape == y.shape == (n + 2,)
        errors.append(np.max(np.abs(y - np.sin(x))))
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.02)


@pytest.mark.backends("numpy", "strict", "jax-jit", "cupy")
@pytest.mark.always_jitted
@pytest.mark.stands_for_jax
def test_batch_under_strong_drift(on):
    drift = np.array([3000.0, -3000.0])
    x, y = on.run(lambda p: bvp.solve(p, 1.0, 0.0, (0, 1), (1, 1), 16382), drift)
    x, fast = on.host(x), (3000 + np.sqrt(3000**2 + 4)) / 2
    exact = np.exp(-x / fast) + (1 - np.exp(-1 / fast)) * np.exp(fast * (x - 1))
    on.close(y, [exact, exact[::-1]], atol=1e-6)


def test_coarse_mesh_says_how_many_points_are_needed():
    def solve(n):
        return bvp.solve(lambda x: 200 * x, 1, 0, (0, 1), (0, 1), n)

    with pytest.raises(ValueError, match="too coarse") as error:
        solve(10)
    needed = int(re.search(r"at least (\d+)", str(error.value))[1])
    assert np.isfinite(solve(needed)[1]).all()
    with pytest.raises(ValueError, match="too coarse"):
        solve(needed - 1)
