import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import LinearConstraint, nnls

import lsqx
from benchmarks.global_fits import network
from lsqx import Status
from lsqx._linalg.sparse.factor import tight_rows
from lsqx._linalg.sparse.ordering import foretold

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
    assert peak < 200 * matrix.nnz * (1 + (unit != 1))
    assert_allclose(fit.params * lengths, expected * lengths, atol=1e-7)
    assert fit.dof == (kept.sum() - MANY) * (1 + (unit != 1))
    assert_allclose(fit.chi2, np.sum(np.abs((fit.predict(matrix) - rhs) / sigma)[kept] ** 2))
    assert np.array_equal(matrix.data, before, equal_nan=True)


@pytest.fixture
def no_factor(monkeypatch):
    """As for a system that would fill in."""
    monkeypatch.setattr("lsqx._linalg.sparse.ordering._MOST_PRODUCTS", 1e3)


@pytest.fixture
def no_dense_solver(monkeypatch):
    monkeypatch.setattr("lsqx._adapters.walks.calls.has_few_unknowns", lambda shape: False)


def test_without_a_factor_there_are_no_errors_but_it_prints_and_saves(no_factor):
    fit = pickle.loads(pickle.dumps(lsqx.lstsq(*network(6 * MANY, MANY)[:2])))
    for field in ("cov", "stderr"):
        with pytest.raises(ValueError, match="fill in"):
            getattr(fit, field)
    assert "SUCCESS" in repr(fit)
    assert_allclose(lsqx.Fit.from_xarray(fit.to_xarray()).params, fit.params)
    with pytest.raises(ValueError, match="constraints need a factor"):
        lsqx.lstsq(*network(6 * MANY, MANY)[:2], constraints=(np.ones(MANY), 0))


def levelling(side):
    """The differences of neighbours on a square grid. It has no datum."""
    steps, same = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(steps, same), sparse.kron(same, steps)]).tocsr()


def test_a_free_network_has_its_rank_a_datum_and_errors(rng):
    side, matrix = 55, levelling(55)
    rises = rng.normal(size=(3, matrix.shape[0]))
    free = lsqx.lstsq(matrix, rises, sigma=2.0)
    inner = lsqx.lstsq(matrix, rises, sigma=2.0, constraints=(np.ones(side**2), 0))
    assert np.all(free.status == Status.RANK_DEFICIENT) and np.all(free.rank == side**2 - 1) and inner.success.all()
    assert_allclose(inner.params, free.params, atol=1e-10)
    assert_allclose(matrix.T @ (inner.predict(matrix) - rises).T, 0, atol=1e-10)
    # A grid's normal matrix has products of cosines for its eigenvectors.
    waves = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(side)) / side)
    waves, values = waves / np.linalg.norm(waves, axis=0), 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    inverse = 4 / np.where(np.add.outer(values, values) > 0, np.add.outer(values, values), np.inf)
    assert_allclose(inner.stderr[1] ** 2, (waves**2 @ inverse @ waves.T**2).ravel(), rtol=1e-8)
    assert np.all(free.stderr == np.inf) and np.all(free.derive(lambda x0: x0)[1] == np.inf)
    corners = np.outer(waves[0], waves[0]) - np.outer(waves[-1], waves[-1])
    assert_allclose(free.derive(lambda x0, x3024: x0 - x3024)[1] ** 2, np.sum(corners**2 * inverse), rtol=1e-8)
    for copy in (pickle.loads(pickle.dumps(inner)), lsqx.Fit.from_xarray(inner.to_xarray())):
        assert_allclose(copy[1].stderr, inner.stderr[1])


@pytest.mark.parametrize("seed", range(16))
def test_a_factor_gives_what_a_dense_matrix_does(seed, no_dense_solver):
    """Networks in pieces, in mixed units, with gaps, tight rows, and each kind of limit."""
    rng, n = np.random.default_rng(seed), 40
    first, units, points = (
        rng.integers(n, size=(30, 120)[seed % 2]),
        10 ** rng.uniform(-1, 1, n),
        sparse.eye_array(n).tocsr(),
    )
    matrix = sparse.vstack(
        [points[first] - points[(first + rng.integers(1, 5, len(first))) % n], points[: 3 * (seed % 2)]]
    )
    matrix, truth = sparse.csr_array(matrix * units), rng.normal(size=n) / units
    sigma = np.where(rng.random(matrix.shape[0]) < 0.1 * (seed > 7), 1e-5, 1.0)
    rhs, rows = (
        matrix @ truth + sigma * rng.normal(size=(2, len(sigma))),
        sparse.random_array((4, n), density=0.1, rng=rng) * units,
    )
    rhs[1, :3] = np.nan
    limits = [
        {},
        {"constraints": (rows, rows @ truth)},
        {"bounds": (truth - 1 / units, np.inf)},
        {"constraints": LinearConstraint(rows, rows @ truth)},
    ][seed // 2 % 4]
    found, expected = (lsqx.lstsq(A, rhs, sigma=sigma, compile=False, **limits) for A in (matrix, matrix.toarray()))
    fields = ["status", "chi2"] + ["params", "rank", "dof", "stderr", "cov", "at_bound"] * (seed % 8 not in (4, 6))
    for field in fields:
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-4, atol=1e-6, err_msg=field)
    if seed % 8 not in (4, 6):
        points = sparse.vstack([matrix[:9], rows])
        assert_allclose(found.predict_stderr(points), expected.predict_stderr(points.toarray()), rtol=1e-3, atol=1e-6)


def test_complex_equations_with_conjugates_and_constraints(rng, no_dense_solver):
    A, B = (sparse.random_array((30, 8), density=0.4, rng=rng) * turn for turn in (1 + 2j, 0.3j))
    b, limit = rng.normal(size=(30, 2)) @ [1, 1j], (np.arange(8.0), 1j)
    found = lsqx.lstsq(A, b, conjugate=B, constraints=limit)
    expected = lsqx.lstsq(A.toarray(), b, conjugate=B.toarray(), constraints=limit)
    for field in ("params", "stderr", "multipliers", "dof", "chi2"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-8)


def test_impossible_limits_are_infeasible(no_dense_solver):
    for limits in ({"constraints": ([[1, 1], [2, 2]], [1, 3])}, {"constraints": ([1, 1], 3), "bounds": (0, 1)}):
        assert lsqx.lstsq(sparse.eye_array(2).tocsr(), [1.0, 2.0], **limits).status == Status.INFEASIBLE


def test_the_fill_is_foretold(rng):
    rows = sparse.random_array((300, 200), density=0.01, rng=rng).tocsr()
    order, fill, _ = foretold(rows)
    assert fill == np.count_nonzero(np.linalg.cholesky((rows.T @ rows).toarray()[np.ix_(order, order)] + np.eye(200)))


@pytest.mark.parametrize("route", ["no_dense_solver", "no_factor"])
def test_a_long_traverse(rng, route, request):
    request.getfixturevalue(route)
    legs = sparse.eye_array(MANY) - sparse.eye_array(MANY, k=-1)
    twice, rises = sparse.vstack([legs, legs]), rng.normal(size=(2, MANY))
    fit = lsqx.lstsq(twice, rises.ravel())
    assert fit.success
    assert_allclose(fit.params, np.cumsum(rises.mean(axis=0)), atol=1e-7)


@pytest.mark.slow
def test_every_twin_of_a_column_is_noticed(no_factor):
    matrix, rhs, _ = network(6 * MANY, MANY)
    assert lsqx.lstsq(matrix, rhs).success
    for twin in range(40):
        assert lsqx.lstsq(matrix[:, np.r_[: MANY - 1, twin]], rhs).status == Status.RANK_DEFICIENT


def test_what_is_not_determined_or_not_converged_is_no_success(rng, monkeypatch, no_factor):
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
    [{"method": "qr"}, {"compile": True}, {"backend": "jax"}],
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


def test_a_contradiction_of_a_millimetre_is_seen_far_from_the_origin(no_dense_solver, rng):
    matrix, rows = levelling(5), np.eye(25)[[0, 24, 0]] - np.eye(25)[24] * [[0], [0], [1]]
    targets = 6e6 * np.array([1, 1, 0]) + np.outer([0, 1e-3], [0, 0, 1])
    fit = lsqx.lstsq(matrix, rng.normal(0, 0.002, matrix.shape[0]), sigma=0.002, constraints=(rows, targets))
    assert fit.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE]


@pytest.mark.parametrize("width", [1.5, 3])
def test_a_non_negative_deconvolution(no_dense_solver, rng, width):
    blur = sparse.diags_array(
        [np.exp(-0.5 * (k / width) ** 2) for k in range(-12, 13)], offsets=range(-12, 13), shape=(300, 300)
    )
    y = blur @ (rng.random(300) < 0.03) + rng.normal(0, 0.01, 300)
    fit, (expected, misfit) = lsqx.lstsq(blur, y, bounds=(0, np.inf)), nnls(blur.toarray(), y)
    assert_allclose(fit.chi2, misfit**2, rtol=1e-9)
    assert_allclose(fit.params, expected, atol=1e-6)


def test_rcond_is_honoured(no_dense_solver, rng):
    matrix = sparse.vstack([levelling(12), 2e-4 * sparse.eye_array(1, 144)])
    ranks = [lsqx.lstsq(matrix, rng.normal(size=matrix.shape[0]), rcond=rcond).rank for rcond in (None, 3e-3, 1e-2)]
    assert ranks == [144, 143, 143]


@pytest.mark.parametrize("seed", [2, 5, 8])
def test_rows_that_are_long_through_a_unit_press_on_bounds_with_all_their_weight(seed, monkeypatch):
    monkeypatch.setattr("lsqx._linear.sparse.solve._FEW", 0)
    monkeypatch.setattr("lsqx._linear.sparse.solve._SOME", 0)
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(30, 12)) * (rng.random((30, 12)) < 0.3), rng.normal(size=(10, 30))
    fit = lsqx.lstsq(sparse.csr_array(A * np.r_[1e6, np.ones(11)]), b, bounds=(0, np.inf))
    assert fit.success.all()
    assert_allclose(fit.chi2, [nnls(A, own)[1] ** 2 for own in b], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 1500])
def test_a_search_among_bounds_finds_the_face_of_a_wide_blur(no_dense_solver, n):
    rng, offsets = np.random.default_rng(0), np.arange(-50, 51)
    A = sparse.diags_array(list(np.exp(-0.5 * (offsets / 10) ** 2)), offsets=offsets, shape=(n, n)).tocsr()
    b = A @ (100.0 * (rng.random(n) < 0.02)) + rng.normal(size=n)
    fit = lsqx.lstsq(A, b, bounds=(0, np.inf))
    assert fit.status == Status.SUCCESS
    assert_allclose(fit.chi2, nnls(A.toarray(), b, maxiter=10**5)[1] ** 2, rtol=1e-11)


def test_many_bounds_go_to_the_sparse_search_at_any_size(monkeypatch):
    n, z = 240, np.linspace(0, 1, 240)
    slopes, obstacle = sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(n + 1, n)), np.sin(9 * z) * np.sin(3 * z)
    expected = nnls(slopes.toarray(), -slopes @ obstacle)[0] + obstacle
    dense = lsqx.lstsq(slopes, np.zeros(n + 1), bounds=(obstacle, np.inf), method="qr")  # which the sparse one refuses
    monkeypatch.setattr("lsqx._adapters.walks.calls.lstsq_on", None)
    for fit in (dense, lsqx.lstsq(slopes, np.zeros(n + 1), bounds=(obstacle, np.inf))):
        np.testing.assert_allclose(fit.params, expected, atol=1e-9)


@pytest.mark.slow
def test_few_views_of_an_image_have_the_rank_of_their_rows(no_dense_solver):
    rng, (x, y), bins = np.random.default_rng(0), np.mgrid[:26, :26].reshape(2, -1) - 12.5, np.arange(26) - 12.5
    places = [x * np.cos(angle) + y * np.sin(angle) for angle in np.linspace(0, 3, 16)]
    A = np.vstack([np.maximum(0, 1 - np.abs(own - bins[:, None])) for own in places])
    fit = lsqx.lstsq(sparse.csr_array(A), A @ rng.random(676) + rng.normal(0, 1e-3, len(A)), bounds=(0, np.inf))
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, np.linalg.matrix_rank(A))


def test_a_row_with_one_large_entry_is_not_tight():
    rows = sparse.csr_array(np.vstack([np.ones((5, 3)), [1e8, 1, 1], [1e8, 1e8, 0]]))
    assert tight_rows(rows).tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("seed", [0, 1, 14])
def test_tight_rows_are_found_in_mixed_units(no_dense_solver, seed):
    """The datum is free, so a free minimum can be moved into the bounds."""
    rng, each = np.random.default_rng(seed), np.eye(220)
    A = np.r_[each[1:] - each[:-1], each[3:] - each[:-3]]
    sigma = np.full(len(A), 0.05)
    sigma[rng.choice(len(A), 8)] /= 1e6
    b = A @ np.clip(rng.normal(size=220), 0, 1) + rng.normal(0, sigma)
    fit = lsqx.lstsq(sparse.csr_array(A * 10.0 ** rng.integers(-6, 7, 220)), b, sigma=sigma, bounds=(0, np.inf))
    assert_allclose(fit.chi2, np.linalg.lstsq(A[:, 1:] / sigma[:, None], b / sigma)[1], rtol=1e-6)


@pytest.mark.parametrize("tightness", [1e6, 1e9])
@pytest.mark.parametrize("has_datum", [False, True])
def test_the_fitted_value_of_a_tight_row_has_its_own_error(tightness, has_datum):
    """In a chain, no row says anything of another."""
    n, chosen = 2200, np.arange(50, 2199, 100)
    chain, sigma = sparse.csr_array(sparse.eye(n - 1, n, k=1) - sparse.eye(n - 1, n)), np.ones(n - 1)
    sigma[chosen] /= tightness
    datum = (sparse.eye(1, n, format="csr"), 0.0) if has_datum else None
    fit = lsqx.lstsq(chain, np.sin(np.arange(n - 1)), sigma=sigma, constraints=datum)
    np.testing.assert_allclose(fit.predict_stderr(chain), sigma, rtol=1e-2)


@pytest.mark.parametrize("as_bound", [True, False])
def test_a_limit_that_costs_nothing_gives_a_free_network_no_datum(as_bound, rng):
    """The search comes to it from far away, and stops on it."""
    line, lower = sparse.eye(45, 46, k=1) - sparse.eye(45, 46), np.r_[990, np.full(2115, -np.inf)]
    grid = sparse.vstack([sparse.kron(line, sparse.eye(46)), sparse.kron(sparse.eye(46), line)], format="csr")
    rises = grid @ rng.uniform(950, 1050, 2116) + rng.normal(0, 0.002, grid.shape[0])
    limit = {"bounds": (lower, np.inf)} if as_bound else {"constraints": LinearConstraint(np.eye(1, 2116), 990, np.inf)}
    fit = lsqx.lstsq(grid, rises, sigma=0.002, **limit)
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, 2115)
    assert fit.params[0] >= 990 - 1e-9
    assert np.all(fit.stderr == np.inf)


@pytest.mark.slow
def test_constraints_on_a_block_in_wild_units_give_the_dense_answer(rng):
    """Beside the other block, all its rows look tight."""
    for _ in range(8):
        design, rows, units = rng.normal(size=(50, 6)), rng.normal(size=(3, 6)), 10.0 ** rng.choice([-17, -9, 0, 9], 6)
        rhs, limits = rng.normal(size=50), ([1, -1, 0], [1, np.inf, np.inf])
        whole = sparse.block_diag([design / units, sparse.eye(2100)], format="csr")
        padded = LinearConstraint(np.c_[rows / units, np.zeros((3, 2100))], *limits)
        fit = lsqx.lstsq(whole, np.r_[rhs, np.ones(2100)], constraints=padded)
        assert fit.status == Status.SUCCESS
        assert_allclose(fit.chi2, lsqx.lstsq(design, rhs, constraints=LinearConstraint(rows, *limits)).chi2, rtol=1e-6)
