import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from common import double, eager

import lsqx
from lsqx import NormalEquations, Status

both_methods = pytest.mark.parametrize("method", ["cholesky", "qr"])


def assert_same(on, fit, expected):
    for field in ("params", "cov", "chi2", "sigma_unit", "dof", "rank", "status"):
        on.close(getattr(fit, field), getattr(expected, field), rtol=1e-8)


@eager
@both_methods
@pytest.mark.parametrize("seed", range(4))
def test_any_split_and_order_of_chunks(on, method, seed):
    rng = np.random.default_rng(seed)
    rows = 3000 if seed == 3 else 40
    design, rhs, weights = rng.normal(size=(rows, 4)), rng.normal(size=(3, rows)), rng.uniform(0, 2, rows)
    if seed == 1:
        design[:, 2] = 2 * design[:, 0]
    if seed >= 2:
        rhs[1, 5] = np.nan
    pieces = np.split(rng.permutation(rows), np.sort(rng.integers(0, rows, 4)))
    empty = NormalEquations(4, method=method)
    parts = [on.run(empty.add, design[i], rhs[:, i], weights=weights[i]) for i in pieces]
    assert_same(on, sum(parts[k] for k in rng.permutation(5)).solve(), lsqx.lstsq(design, rhs, weights=weights))


@both_methods
def test_single_rows_and_solving_then_extending(method, rng):
    design, rhs, equations = rng.normal(size=(6, 3)), rng.normal(size=6), NormalEquations(3, method=method)
    assert equations.solve().status == Status.NO_DATA
    for count, (row, value) in enumerate(zip(design, rhs), 1):
        equations = equations.add(row, value)
        np.testing.assert_allclose(equations.solve().params, np.linalg.lstsq(design[:count], rhs[:count])[0])
    np.testing.assert_allclose(equations.matrix, design.T @ design)
    np.testing.assert_allclose(equations.rhs, design.T @ rhs)
    assert equations.n_obs == 6


@double
@both_methods
def test_sparse_complex_rows_with_constraints(on, method, rng):
    values, rhs = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in ((30, 2), 30))
    columns, dense = rng.integers(0, 5, (30, 2)), np.zeros((30, 5), complex)
    np.add.at(dense, (np.arange(30)[:, None], columns), values)
    limits = (np.ones((1, 5)), np.array([1j]))
    equations = on.run(NormalEquations(5, method=method).add, values, rhs, conjugate=values / 3, columns=columns)
    assert_same(
        on,
        on.run(equations.solve, constraints=limits),
        lsqx.lstsq(dense, rhs, conjugate=dense / 3, constraints=limits),
    )


def test_ill_conditioned_stream():
    design = np.vander(np.linspace(1, 2, 60), 10, increasing=True)
    fits = {
        method: sum(NormalEquations(10, method=method).add(a, a.sum(axis=1)) for a in np.split(design, 6)).solve()
        for method in ("cholesky", "qr")
    }
    assert fits["cholesky"].status == Status.ILL_CONDITIONED
    assert fits["qr"].success
    np.testing.assert_allclose(fits["qr"].params, 1, rtol=1e-3)


@pytest.mark.backends("jax", "jax-32")
@both_methods
def test_carry_of_a_scan(on, method, rng):
    import jax

    design, rhs = rng.normal(size=(5, 8, 3)), rng.normal(size=(5, 8))

    def solve(design, rhs):
        empty = NormalEquations(3, method=method)
        return jax.lax.scan(lambda total, rows: (total.add(*rows), None), empty, (design, rhs))[0].solve()

    assert_same(on, on.run(jax.jit(solve), design, rhs), lsqx.lstsq(design.reshape(40, 3), rhs.ravel()))


@pytest.fixture
def filled(rng):
    return NormalEquations(3, method="qr").add(rng.normal(size=(9, 3)), rng.normal(size=(2, 9)), sigma=0.5)


def test_checkpoint_round_trip(filled, tmp_path):
    filled.save(tmp_path / "sums")
    assert os.listdir(tmp_path) == ["sums"]
    for copy in (NormalEquations.load(tmp_path / "sums"), pickle.loads(pickle.dumps(filled))):
        np.testing.assert_array_equal((copy + copy).solve().cov, (filled + filled).solve().cov)


@both_methods
def test_files_of_format_1_still_open(method):
    """Saved from the line through y = 1.1, 2.9, 5.2, 6.8, 9.1 at x = 0..4, with sigma 0.1. Never regenerate them."""
    fit = NormalEquations.load(Path(__file__).parents[1] / "stored" / f"v1-{method}.npz").solve()
    np.testing.assert_allclose(fit.params, [1.04, 1.99])
    np.testing.assert_allclose(fit.stderr, [0.077460, 0.031623], rtol=1e-4)


def test_a_file_of_format_1_keeps_its_units():
    """1945482 saved it from the same line, with A in seconds and b in metres."""
    units = pytest.importorskip("astropy.units")
    sums = NormalEquations.load(Path(__file__).parents[1] / "stored" / "v1-units.npz")
    np.testing.assert_allclose(sums.solve().params, [1.04, 1.99])
    with pytest.raises(ValueError, match="earlier rows had m"):
        sums.add([[1, 5]] * units.s, [1099] * units.cm, sigma=10 * units.cm)


def test_failed_write_leaves_the_old_file(filled, tmp_path, monkeypatch):
    path = tmp_path / "sums.npz"
    filled.save(path)
    before = path.read_bytes()

    def fail(file, **arrays):
        file.write(b"PK half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="no space"):
        filled.save(path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["sums.npz"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer"),
        ({"format": "other"}, "foreign"),
        ({"n": 10**9}, "limit"),
        ({"gram": np.ones((2, 2))}, "'gram' has shape"),
        ({"moment": np.array([None])}, "dtype object"),
    ],
)
def test_bad_files_are_named(filled, tmp_path, change, message):
    filled.save(tmp_path / "good.npz")
    with np.load(tmp_path / "good.npz") as members:
        np.savez(tmp_path / "bad.npz", **dict(members) | change)
    with pytest.raises(ValueError, match=message):
        NormalEquations.load(tmp_path / "bad.npz")


def test_truncated_and_foreign_files(filled, tmp_path):
    filled.save(path := tmp_path / "sums.npz")
    for content, message in ((path.read_bytes()[:-200], "truncated"), (b"a,b\n1,2\n", "not an .npz")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            NormalEquations.load(path)


def test_mistakes_are_named(filled):
    with pytest.raises(ValueError, match="limit"):
        NormalEquations(10**6)
    with pytest.raises(ValueError, match="some rows came with sigma"):
        filled.add(np.ones((1, 3)), [1])
    with pytest.raises(ValueError, match="columns must lie"):
        filled.add([[1.0]], [1], columns=[[3]], sigma=1)
