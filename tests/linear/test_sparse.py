import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

import lsqx
from benchmarks.global_fits import network
from lsqx import Status

MANY = 2500


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_array])
@pytest.mark.parametrize("slab", [1 << 22, 500], ids=["whole", "in slabs"])
def test_few_unknowns_give_all_that_a_dense_matrix_does(form, slab, rng, monkeypatch):
    monkeypatch.setattr("lsqx._inputs.intake.slabs.SLAB_ENTRIES", slab)
    matrix, rhs, _ = network(120, 20)
    rhs[3] = np.nan
    options = {"sigma": rng.uniform(1, 2, 120), "constraints": (np.eye(20)[0], 0)}
    found, expected = lsqx.lstsq(form(matrix), rhs, **options), lsqx.lstsq(matrix.toarray(), rhs, **options)
    for field in ("params", "stderr", "chi2", "dof", "status"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-7, atol=1e-14)
    assert_allclose(found.predict_stderr(form(matrix)), expected.predict_stderr(matrix.toarray()))


@pytest.mark.parametrize("unit", [1, 1j], ids=["real", "complex"])
def test_many_unknowns_with_weights_and_missing_rows(unit, rng):
    matrix, rhs, _ = network(6 * MANY, MANY)
    rhs, sigma, where = rhs * unit, rng.uniform(1, 3, len(rhs)), rng.random(len(rhs)) > 0.02
    kept = where & (np.arange(len(rhs)) > 2)
    weighted = sparse.diags_array(kept / sigma) @ matrix
    lengths = sparse.linalg.norm(weighted, axis=0)
    weighted = weighted / lengths
    expected = cho_solve(cho_factor((weighted.T @ weighted).toarray()), weighted.T @ (rhs * kept / sigma)) / lengths
    matrix.data[0], rhs[1] = np.nan, np.nan
    before = matrix.data.copy()
    tracemalloc.start()
    fit = lsqx.lstsq(matrix, np.ma.array(rhs, mask=np.arange(len(rhs)) == 2), sigma=sigma, where=where)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success
    assert peak < 200 * matrix.nnz
    assert_allclose(fit.params * lengths, expected * lengths, atol=1e-7)
    assert fit.dof == (kept.sum() - MANY) * (1 + (unit != 1))
    assert_allclose(fit.chi2, np.sum(np.abs((fit.predict(matrix) - rhs) / sigma)[kept] ** 2))
    assert np.array_equal(matrix.data, before, equal_nan=True)


def test_there_are_no_errors_to_read_but_it_prints_and_saves():
    fit = pickle.loads(pickle.dumps(lsqx.lstsq(*network(6 * MANY, MANY)[:2])))
    for field in ("cov", "stderr"):
        with pytest.raises(ValueError, match="iteratively"):
            getattr(fit, field)
    assert "SUCCESS" in repr(fit)
    assert_allclose(lsqx.Fit.from_xarray(fit.to_xarray()).params, fit.params)


def test_a_long_traverse_is_solved_in_float64_and_ill_conditioned_in_float32(rng):
    legs = sparse.eye_array(MANY) - sparse.eye_array(MANY, k=-1)
    twice, rises = sparse.vstack([legs, legs]), rng.normal(size=(2, MANY))
    fit = lsqx.lstsq(twice, rises.ravel())
    assert fit.success
    assert_allclose(fit.params, np.cumsum(rises.mean(axis=0)), atol=1e-7)
    assert lsqx.lstsq(twice, rises.ravel(), dtype=np.float32).status == Status.ILL_CONDITIONED


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_twin_of_a_column_is_noticed(dtype):
    matrix, rhs, _ = network(6 * MANY, MANY)
    assert lsqx.lstsq(matrix, rhs, dtype=dtype).success
    for twin in range(40):
        assert lsqx.lstsq(matrix[:, np.r_[: MANY - 1, twin]], rhs, dtype=dtype).status == Status.RANK_DEFICIENT


def test_what_is_not_determined_or_not_converged_is_no_success(rng, monkeypatch):
    pairs = np.r_[np.c_[np.arange(MANY), np.roll(np.arange(MANY), 1)], rng.integers(MANY, size=(4 * MANY, 2))]
    rows = np.repeat(np.arange(len(pairs)), 2)
    levelling = sparse.coo_array((np.tile([1.0, -1], len(pairs)), (rows, pairs.ravel())))  # it has no datum
    assert lsqx.lstsq(levelling, rng.normal(size=len(pairs))).status == Status.RANK_DEFICIENT
    matrix, rhs, _ = network(6 * MANY, MANY)
    assert lsqx.lstsq(matrix * (np.arange(MANY) > 0), rhs).rank == MANY - 1
    assert lsqx.lstsq(matrix, rhs * np.nan).status == Status.NO_DATA
    assert "infinite" in lsqx.lstsq(matrix, rhs * np.inf).message
    assert lsqx.lstsq(matrix[:0], rhs[:0]).status == Status.NO_DATA
    assert lsqx.lstsq(matrix, rhs * 1e200).status == Status.ILL_CONDITIONED
    monkeypatch.setattr("lsqx._linear.sparse.lsmr._MOST_STEPS", 3)
    assert lsqx.lstsq(matrix, rhs).status == Status.MAX_ITER


@pytest.mark.parametrize(
    "option",
    [{"constraints": (np.ones(MANY), 0)}, {"rcond": 0.1}, {"method": "qr"}, {"compile": True}, {"backend": "jax"}],
)
def test_an_option_that_cannot_be_honoured_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        lsqx.lstsq(*network(2 * MANY, MANY)[:2], **option)


@pytest.mark.parametrize(("offset", "tight"), [(6.4e6, 1e-3), (0, 1e-8), (6.4e6, 1e-8), (0, 1e-20)])
def test_an_offset_or_a_tight_row_does_not_end_the_solve_early(offset, tight, rng):
    heights, points = rng.uniform(0, 100, MANY) + offset, sparse.eye_array(MANY, format="csr")
    rises = points[rng.integers(MANY, size=10 * MANY)] - points[np.arange(10 * MANY) % MANY]
    matrix, sigma = sparse.vstack([points[:50], rises]).tocsr(), np.r_[tight, np.full(10 * MANY + 49, 1e-3)]
    noise = rng.normal(size=len(sigma)) * (sigma > 1e-6)
    fit = lsqx.lstsq(matrix, matrix @ heights + noise * sigma, sigma=sigma)
    assert fit.success
    assert np.sum(((fit.predict(matrix) - matrix @ heights) / sigma - noise)[1:] ** 2) < np.sum(noise**2) - 0.9 * MANY
    assert tight < 1e-10 or fit.chi2 < np.sum(noise**2)


@pytest.mark.parametrize("turn", [1, np.exp(0.3j)])
def test_complex_solutions_on_cupy(turn, cupy, rng):
    import cupyx.scipy.sparse

    matrix = (3 * sparse.eye_array(4000, 2100) + sparse.random_array((4000, 2100), density=1e-3, rng=1)).tocsr() * turn
    matrix.sum_duplicates()
    truth = rng.normal(size=(2100, 2)) @ [1, 1j]
    fit = lsqx.lstsq(cupyx.scipy.sparse.csr_matrix(sparse.csr_matrix(matrix)), cupy.asarray(matrix @ truth))
    assert fit.success
    assert_allclose(fit.params.get(), truth, atol=1e-9)
