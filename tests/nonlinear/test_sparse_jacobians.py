"""`least_squares` with a sparse Jacobian, against the dense solver and SciPy."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, spatial

import lsqx
from benchmarks.large import bundle, network
from lsqx import Status
from lsqx._model.sparse.rounding import LENGTHS, rounding_along

SIDE = 6
N = 2 * SIDE * SIDE


@pytest.fixture(autouse=True)
def always_sparse(monkeypatch):
    monkeypatch.setattr("lsqx._nonlinear.residuals.sparse._FEW", 0)
    monkeypatch.setattr("lsqx._nonlinear.residuals.sparse._BRISK", 0)
    monkeypatch.setattr("lsqx._nonlinear.residuals.sparse._BEARABLE", 0)


def assert_same(found, expected, rtol=1e-4):
    for field in ("status", "rank", "dof", "n_obs", "at_bound"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field), err_msg=field)
    assert_allclose(found.chi2, expected.chi2, rtol=rtol)
    assert_allclose(found.stderr, expected.stderr, rtol=10 * rtol)
    assert np.all(np.abs(found.params - expected.params) <= 0.01 * np.abs(expected.stderr) + 1e-9)


def options_for(truth):
    rows = sparse.eye_array(N, k=9).tocsr()[:30:3] - sparse.eye_array(N, k=20).tocsr()[:30:3]
    return {
        "plain": {},
        "sigma": {"sigma": np.where(np.arange(116) == 7, np.nan, np.linspace(1e-3, 3e-3, 116))},
        "fixed": {"fixed": [10, 11, 40]},
        "bounds": {"bounds": (truth - 5e-4, np.inf)},
        "loss": {"loss": "soft_l1", "loss_scale": 5e-4},
        "equalities": {"constraints": (rows, rows @ truth)},
        "inequalities": {
            "constraints": optimize.LinearConstraint(rows, rows @ truth),
            "bounds": (truth - 1e-3, np.inf),
        },
    }


@pytest.mark.parametrize("name", options_for(np.zeros(N)))
def test_a_pattern_changes_only_the_speed(name):
    residual, p0, pattern, truth = network(SIDE)
    options = options_for(truth)[name]
    lower = options.get("bounds", [-np.inf])[0]

    def guarded(p):
        assert np.all(p >= lower)
        return residual(p)

    found, expected = (
        lsqx.least_squares(guarded, p0, jac_sparsity=pattern, **options),
        lsqx.least_squares(residual, p0, **options),
    )
    assert found.success
    assert_same(found, expected)
    assert_allclose(found.multipliers, expected.multipliers, rtol=1e-2, atol=1e-6)
    assert_allclose(found.derive(lambda p10, p50: p10 * p50), expected.derive(lambda p10, p50: p10 * p50), rtol=1e-3)


@pytest.mark.parametrize("offset", [0, 6.4e6])
def test_a_free_network_has_its_rank_in_any_frame(offset):
    residual, p0, pattern, _ = network(SIDE, known=0)
    fit = lsqx.least_squares(lambda p: residual(p / 100), 100 * p0 + offset, jac_sparsity=pattern)
    expected = optimize.least_squares(residual, p0, method="trf", ftol=1e-14)
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, N - 3)
    assert_allclose(fit.chi2, 2 * expected.cost, rtol=1e-6)
    datum = fit.null_space[:, :3].T
    held = lsqx.least_squares(
        lambda p: residual(p / 100), fit.params, jac_sparsity=pattern, constraints=(datum, datum @ fit.params)
    )
    slopes = optimize.approx_fprime((fit.params - offset) / 100, residual)
    cov = np.linalg.pinv(slopes.T @ slopes, rcond=1e-10) * fit.chi2 / fit.dof * 100**2
    assert held.success
    assert_allclose(held.stderr, np.sqrt(np.diag(cov)), rtol=1e-2)
    assert_allclose(pickle.loads(pickle.dumps(held)).stderr, held.stderr)


def test_a_bundle_lacks_seven_directions():
    residual, p0, pattern, _ = bundle(5, 30, 4)
    fit = lsqx.least_squares(residual, p0, jac_sparsity=pattern)
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, len(p0) - 7)
    assert_allclose(fit.chi2, 2 * optimize.least_squares(residual, p0, x_scale="jac", ftol=1e-12).cost, rtol=1e-7)


def test_a_sparse_jacobian_of_complex_unknowns(rng):
    mixing = (sparse.random_array((40, 12), density=0.2, rng=rng) * (1 + 1j) + sparse.eye_array(40, 12)).tocsr()
    y, start = mixing @ (rng.uniform(1, 2, (12, 2)) @ [1, 0.3j]) ** 2 + rng.normal(0, 0.01, 40), np.ones(12, complex)

    def residual(z):
        return mixing @ z**2 - y

    expected = lsqx.least_squares(residual, start, sigma=0.01)
    assert_same(lsqx.least_squares(residual, start, sigma=0.01, jac=lambda z: mixing * (2 * z)), expected)
    assert_same(lsqx.least_squares(residual, start, sigma=0.01, jac_sparsity=mixing), expected)


def test_few_unknowns_take_a_sparse_jacobian_too(monkeypatch):
    monkeypatch.undo()
    fit = lsqx.least_squares(lambda p: p**2 - [4, 9], [1.0, 1.0], sigma=0.5, jac=lambda p: sparse.diags_array(2 * p))
    assert_allclose([fit.params, fit.stderr], [[2, 3], [0.5 / 4, 0.5 / 6]], rtol=1e-5)


@pytest.mark.parametrize("entry", [0, 101, 300, 445])
def test_a_pattern_that_leaves_out_an_entry_is_refused(entry):
    residual, p0, pattern, _ = network(SIDE)
    pattern.data[entry] = 0
    with pytest.raises(ValueError, match="leaves out an entry"):
        lsqx.least_squares(residual, p0, jac_sparsity=pattern)


@pytest.mark.parametrize(("known", "origin", "spacing"), [(0, 6.4e6, 1), (3, 1.7e9, 100), (0, 1.7e9, 100)])
def test_a_network_is_solved_for_corrections_to_far_coordinates(known, origin, spacing):
    residual, p0, pattern, _ = network(10, known)
    fit = lsqx.least_squares(
        lambda shift: residual((origin + spacing * p0 + shift - origin) / spacing),
        np.full(len(p0), 1e-3),
        jac_sparsity=pattern,
    )
    expected = optimize.least_squares(residual, p0, "3-point", ftol=1e-14)
    assert (fit.status, fit.rank) == ((Status.SUCCESS, len(p0)) if known else (Status.RANK_DEFICIENT, len(p0) - 3))
    assert_allclose(fit.chi2, 2 * expected.cost, rtol=1e-6)
    if known:
        assert_allclose(fit.stderr / spacing, errors_of(expected), rtol=1e-4)


def errors_of(result):
    m, n = result.jac.shape
    return np.sqrt(np.diag(np.linalg.inv(result.jac.T @ result.jac)) * 2 * result.cost / (m - n))


def lorentzians(noise, centre=0.0, baseline=0.0):
    u = np.linspace(-6, 6, noise.shape[1])

    def residual(p):
        height, shift, width = p.reshape(-1, 3).T[..., None]
        line = baseline + height / (1 + ((centre + u - (centre + shift)) / width) ** 2)
        return np.ravel(line - (baseline + 1 / (1 + (u - 0.3) ** 2) + noise))

    return residual, sparse.kron(sparse.eye_array(len(noise)), np.ones((len(u), 3)))


@pytest.mark.parametrize("height", [0, 1, 1e4])
@pytest.mark.parametrize("far", [{"centre": 2459000.5}, {"centre": 1.7e9}, {"baseline": 1e10}], ids=str)
def test_differences_allow_for_rounding_that_the_parameters_do_not_show(rng, far, height):
    noise = rng.normal(0, 0.01, (12, 49))
    residual, pattern = lorentzians(noise, **far)
    fit = lsqx.least_squares(residual, np.tile([height, 0, 1.3], 12), jac_sparsity=pattern)
    expected = optimize.least_squares(lorentzians(noise)[0], np.tile([1, 0.3, 1], 12), "3-point", ftol=1e-14)
    assert fit.success
    assert np.all(np.abs(np.abs(fit.params) - expected.x) < 0.02 * errors_of(expected))
    assert_allclose(fit.stderr, errors_of(expected), rtol=1e-2)


@pytest.mark.parametrize("far", [{"centre": 1e14}, {"baseline": 1e14}], ids=str)
def test_an_unknown_that_is_lost_in_rounding_is_not_called_free(rng, far):
    residual, pattern = lorentzians(rng.normal(0, 0.01, (12, 49)), **far)
    fit = lsqx.least_squares(residual, np.tile([100, 0, 1.3], 12), jac_sparsity=pattern, max_iter=100)
    assert fit.status == Status.ILL_CONDITIONED


def test_rounding_that_leaves_no_slopes_is_not_blamed_on_the_pattern(rng):
    residual, pattern = lorentzians(rng.normal(0, 0.01, (12, 49)), centre=1e15)
    fit = lsqx.least_squares(residual, np.tile([1, 0, 1.3], 12), jac_sparsity=pattern, max_iter=50)
    assert fit.status in (Status.ILL_CONDITIONED, Status.MAX_ITER, Status.STALLED)


@pytest.mark.parametrize("rows", [slice(49, 98), slice(75, 76)], ids=["a column", "an entry"])
@pytest.mark.parametrize(("centre", "unit"), [(2459000.5, 1), (1.7e9, 1), (0, 1e-12)])
def test_an_omission_is_found_behind_rounding_and_in_any_unit(rng, centre, unit, rows):
    residual, pattern = lorentzians(rng.normal(0, 0.01, (12, 49)), centre)
    pattern, units = pattern.toarray(), np.tile([unit, 1, 1], 12)
    pattern[rows, 4] = 0
    with pytest.raises(ValueError, match="leaves out an entry"):
        lsqx.least_squares(lambda p: unit * residual(p / units), units * np.tile([1, 0, 1.3], 12), jac_sparsity=pattern)


def test_slopes_against_a_minute_of_unix_time_are_not_called_free(rng):
    seconds, y = np.linspace(0, 60, 20), rng.normal(np.linspace(1, 2, 20), 0.01, (60, 20))
    fit = lsqx.least_squares(
        lambda p: np.ravel(p[::2, None] + p[1::2, None] * (1.7e9 + seconds) - y),
        np.zeros(120),
        jac_sparsity=sparse.kron(sparse.eye_array(60), np.ones((20, 2))),
    )
    least = np.polyfit(seconds, y.T, 1, full=True)[1].sum()
    assert fit.status > Status.RANK_DEFICIENT or fit.chi2 == pytest.approx(least, rel=1e-5)


def test_the_kinks_of_a_table_are_no_omission_and_no_reason_to_crawl(rng):
    grid, x = np.linspace(-8, 8, 161), np.linspace(-4, 4, 40)

    def templates(p):
        height, shift, width = p.reshape(-1, 3).T[..., None]
        return np.ravel(height * np.interp((x - shift) / width, grid, np.exp(-(grid**2) / 2)))

    truth = rng.uniform([1, -0.5, 0.8], [2, 0.5, 1.2], (80, 3)).ravel()
    y, pattern = rng.normal(templates(truth), 0.05), sparse.kron(sparse.eye_array(80), np.ones((40, 3)))
    fit = lsqx.least_squares(lambda p: templates(p) - y, np.tile([1, 0, 1.0], 80), jac_sparsity=pattern)
    expected = optimize.least_squares(lambda p: templates(p) - y, truth, jac_sparsity=pattern)
    assert fit.status in (Status.SUCCESS, Status.STALLED) and fit.iterations < 100
    assert_allclose(fit.chi2, 2 * expected.cost, rtol=1e-4)


def test_a_free_graph_of_poses_has_its_rank_on_a_national_grid(rng):
    first, second = np.r_[0:99, 0:97], np.r_[1:100, 3:100]

    def relative(p):
        place, angle = p[::3] + 1j * p[1::3], p[2::3]
        seen = (place[second] - place[first]) * np.exp(-1j * angle[first])
        return np.c_[seen.real, seen.imag, 5 * (angle[second] - angle[first])].ravel()

    angles = np.cumsum(rng.normal(0, 0.4, 100))
    truth = np.c_[5 * np.cumsum(np.cos(angles)), 5 * np.cumsum(np.sin(angles)), angles].ravel()
    y, pattern = rng.normal(relative(truth), 0.05), np.kron(np.eye(100)[first] + np.eye(100)[second], np.ones((3, 3)))
    fit = lsqx.least_squares(lambda p: relative(p) - y, truth + np.tile([5e5, 5.4e6, 0], 100), jac_sparsity=pattern)
    expected = optimize.least_squares(lambda p: relative(p) - y, truth, ftol=1e-12)
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, 297)
    assert_allclose(fit.chi2, 2 * expected.cost, rtol=1e-6)


@pytest.mark.parametrize(
    "smooth", [lambda x: np.hypot(x, 1e-3), lambda x: x + 1e-6 * np.sin(1e4 * x), lambda x: np.abs(x - 1e-9), np.sign]
)
def test_no_bend_ripple_kink_or_jump_is_taken_for_rounding(rng, smooth):
    """Half of these rows round a parameter to stairs of 1e-9, which leaves errors of 1e-9 / √12."""
    start, direction = np.zeros(400), 10 * rng.uniform(0.5, 1.5, 400)

    def values(p):
        return np.r_[smooth(p[:200]), p[200:].round(9)]

    found = rounding_along(values, start, (length * direction for length in LENGTHS), np.full(400, 1e-14))
    assert not found[:200].any()
    assert_allclose(np.median(found[200:]), 1e-9 / 12**0.5, rtol=0.4)


@pytest.mark.parametrize(("unit", "bounds"), [(1, None), (1e4, (0, np.inf))])
def test_doublets_leave_a_splitting_of_zero(unit, bounds):
    t, truth = np.linspace(-2.5, 2.5, 40) * unit, np.tile([1.5, 0.5 * unit, 0.5 * unit], 20)

    def doublets(p):
        a, split, width = p.reshape(-1, 3).T[..., None]
        return np.ravel(a * (np.exp(-(((t - split) / width) ** 2)) + np.exp(-(((t + split) / width) ** 2))))

    start, pattern = np.tile([1, 0, unit], 20), sparse.kron(sparse.eye_array(20), np.ones((40, 3)))
    fit = lsqx.least_squares(lambda p: doublets(p) - doublets(truth), start, bounds=bounds, jac_sparsity=pattern)
    assert_allclose(np.abs(fit.params), truth)


def test_a_start_of_zero_is_not_taken_for_a_residual_that_rounds():
    """There the terms vanish, or are far smaller than a step of the usual length makes them."""
    steps = sparse.eye_array(49, 50, k=1) - sparse.eye_array(49, 50)
    rows, y = sparse.vstack([sparse.eye_array(50), 3 * steps]).tocsr(), np.r_[np.sin(np.arange(50) / 4), np.zeros(49)]
    fit = lsqx.least_squares(lambda p: rows @ p - y, np.zeros(50), bounds=(0, np.inf), jac_sparsity=rows)
    assert_allclose(fit.params, optimize.nnls(rows.toarray(), y)[0], atol=1e-7)

    t, truth = np.linspace(-3, 3, 20), np.tile([5e-16, 0.2, 1.2], 20)

    def lines(p):
        height, centre, width = p.reshape(-1, 3).T[..., None]
        return np.ravel(height * np.exp(-0.5 * ((t - centre) / width) ** 2))

    pattern, lower = sparse.kron(sparse.eye_array(20), np.ones((20, 3))), np.tile([0, -1, 0.5], 20)
    fit = lsqx.least_squares(
        lambda p: lines(p) - lines(truth), np.tile([0, 0, 1.0], 20), bounds=(lower, np.inf), jac_sparsity=pattern
    )
    assert_allclose(fit.params, truth, rtol=1e-6)


def test_an_entry_that_is_zero_at_the_start_is_missed_no_less():
    with pytest.raises(ValueError, match="leaves out an entry"):
        lsqx.least_squares(
            lambda p: np.r_[p - 1, p[0] * np.maximum(p[1] - 0.5, 0)],
            np.zeros(2),
            jac_sparsity=np.eye(3, 2) + np.eye(3, 2, -2),
        )


def test_statuses_mean_what_they_do_for_dense_problems():
    same = sparse.eye_array(3)

    def solved(residual, p0, **options):
        return lsqx.least_squares(residual, np.array(p0, float), jac_sparsity=same, **options)

    assert solved(lambda p: np.log(p), [1, -1, 1]).status == Status.INVALID_INPUT
    assert solved(lambda p: p**3 - 8, [9, 9, 9], max_iter=2).status == Status.MAX_ITER
    assert solved(lambda p: p, [1, 1, 1], sigma=np.nan).status == Status.NO_DATA
    assert solved(lambda p: p, [1, 1, 1], bounds=(0, 1), constraints=([1, 1, 1], 4)).status == Status.INFEASIBLE
    assert not solved(lambda p: 1 + np.exp(-p), [1, 2, 3]).success
    assert not solved(lambda p: 1 + 1 / p, [1, 2, 3]).success
    off_a_saddle = solved(lambda p: p**2 - 4, [0, 1, 1])
    assert off_a_saddle.success
    assert_allclose(np.abs(off_a_saddle.params), 2)


def test_on_jax(jax):
    residual, p0, pattern, _ = network(SIDE, xp=jax.numpy)
    expected = lsqx.least_squares(network(SIDE).residual, p0)

    def of_tree(p):
        return residual(jax.numpy.concatenate([p["first"], p["rest"].ravel()]))

    start = {"first": jax.numpy.asarray(p0[:2]), "rest": jax.numpy.asarray(p0[2:]).reshape(-1, 2)}
    fit = lsqx.least_squares(of_tree, start, jac_sparsity=pattern)
    assert fit.success and isinstance(fit.params["rest"], jax.Array)
    assert_allclose(fit.stderr["rest"].ravel(), expected.stderr[2:], rtol=1e-4)
    assert_allclose(fit.params["rest"].ravel(), expected.params[2:], atol=1e-7)
    pattern.data[101] = 0
    with pytest.raises(ValueError, match="leaves out an entry"):
        lsqx.least_squares(of_tree, start, jac_sparsity=pattern)


def test_what_needs_a_dense_solver_says_so():
    with pytest.warns(UserWarning, match="several starts"):
        fit = lsqx.least_squares(lambda p: p**2 - 4, [1.0, 1.0], jac_sparsity=np.eye(2), starts=2, bounds=(0, 5))
    assert_allclose(fit.params, 2)


def test_the_last_step_does_not_drift_along_a_free_frame():
    residual, p0, pattern, _ = bundle()
    expected = optimize.least_squares(residual, p0, jac_sparsity=pattern, x_scale="jac", ftol=1e-12)
    assert lsqx.least_squares(residual, p0, jac_sparsity=pattern).chi2 <= 2 * expected.cost * (1 + 1e-10)


def test_a_mode_weaker_than_the_differences_error_is_followed():
    """A beam on a soft bed, whose fourth derivative makes its smoothest mode look free."""
    n = 250
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr") * (n + 1) ** 2
    fourth, expected = second @ second, np.zeros(n)
    for _ in range(8):
        slopes = (fourth + sparse.diags_array(3 * expected**2)).toarray()
        expected -= np.linalg.solve(slopes, fourth @ expected + expected**3 - 100)
    fit = lsqx.least_squares(lambda u: fourth @ u + u**3 - 100, np.zeros(n), jac_sparsity=fourth)
    assert (fit.status, fit.rank) == (Status.ILL_CONDITIONED, n)
    assert_allclose(fit.params, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_dense_constraints_on_a_free_network_hold_to_rounding(seed):
    residual, p0, pattern, truth = network(12, known=0)
    C = np.random.default_rng(seed).normal(size=(seed + 1, len(p0)))
    fit = lsqx.least_squares(residual, p0, jac_sparsity=pattern, constraints=(C, C @ truth))
    assert fit.status <= Status.RANK_DEFICIENT
    assert_allclose(C @ fit.params, C @ truth, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_direction_too_weak_for_normal_equations_is_followed():
    """Bratu's problem, whose solution is 0.1405392 in the middle."""
    n = 9999
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    fit = lsqx.least_squares(
        lambda u: second @ u + np.exp(u), np.zeros(n), jac=lambda u: second + sparse.diags_array(np.exp(u))
    )
    assert fit.success and fit.iterations < 30
    assert_allclose(fit.params[n // 2], 0.1405392, rtol=1e-6)


@pytest.mark.parametrize("rounded", [lambda f, p: f(p.astype(np.float32)), lambda f, p: f(p).round(7)])
def test_a_residual_that_rounds_keeps_its_pattern(rounded):
    residual, p0, pattern, _ = network(SIDE)
    fit, expected = (
        lsqx.least_squares(f, p0, jac_sparsity=pattern) for f in (lambda p: rounded(residual, p), residual)
    )
    assert fit.success
    assert np.all(np.abs(fit.params - expected.params) < 0.05 * expected.stderr)


def linear_in_units(seed, shape):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=shape) * (rng.random(shape) < 0.4), rng.normal(size=shape[0])
    return A, b, 10.0 ** rng.uniform(-3, 3, shape[1]), rng


@pytest.mark.parametrize("seed", [634, 680, 1153])
def test_a_search_among_bounds_that_cycles_is_no_minimum(seed):
    A, b, units, _ = linear_in_units(seed, (6, 11))
    fit = lsqx.least_squares(lambda p: A * units @ p - b, np.zeros(11), jac_sparsity=A != 0, bounds=(0, np.inf))
    assert fit.status <= Status.RANK_DEFICIENT
    assert_allclose(fit.chi2, optimize.nnls(A, b)[1] ** 2, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_constraints_on_unknowns_in_any_units(seed):
    """One of them is in no residual."""
    A, b, units, rng = linear_in_units(seed, (14, 8))
    A[:, 0], C, d = 0, rng.normal(size=(4, 8)) * (rng.random((4, 8)) < 0.5) + np.eye(4, 8), rng.normal(size=4)
    units = units**2
    fit = lsqx.least_squares(lambda p: A * units @ p - b, np.zeros(8), jac_sparsity=A != 0, constraints=(C * units, d))
    expected = np.linalg.solve(np.block([[A.T @ A, C.T], [C, np.zeros((4, 4))]]), np.r_[A.T @ b, d])[:8]
    assert fit.success and fit.iterations < 20
    assert_allclose(fit.params * units, expected, atol=1e-6)


def test_the_dense_solver_finishes_a_small_problem_on_a_kink(monkeypatch):
    """The corner is pulled onto a data point, which lies below the lines' crossing."""
    t = np.linspace(0, 4, 21)
    y = np.abs(t - 2) - 0.3 * (t == 2) + np.random.default_rng(0).normal(0, 0.02, 21)

    def residual(p):
        return p[0] * np.abs(t - p[1]) + p[2] - y

    def solved():
        return lsqx.least_squares(residual, np.array([1, 2.3, 0]), jac_sparsity=np.ones((21, 3)), max_iter=100)

    assert solved().status in (Status.MAX_ITER, Status.STALLED)
    monkeypatch.setattr("lsqx._nonlinear.residuals.sparse._BRISK", 3)
    fit, design = solved(), np.stack([np.abs(t - 2), np.ones(21)], axis=1)
    assert fit.success
    assert_allclose(fit.chi2, np.linalg.lstsq(design, y)[1], rtol=1e-7)


@pytest.mark.parametrize("pattern", [None, sparse.kron(sparse.eye(12), np.ones((40, 3)))], ids=["dense", "sparse"])
def test_a_difference_that_takes_a_peak_out_of_the_data_is_shortened(pattern, rng):
    """At a Julian date, the first step is many widths long."""

    def dips(x, p):
        depth, centre, width = np.frombuffer(p.tobytes()).reshape(-1, 3).T[..., None]
        return 100 - depth * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x, noise = np.linspace(-0.1, 0.1, 40), rng.normal(0, 0.02, (12, 40))
    late, early = (
        lsqx.least_squares(
            lambda p, day=day: (dips(x + day, p) - dips(x, np.array([1, 0, 0.02])) - noise).ravel(),
            np.tile([0.8, day + 0.006, 0.024], 12),
            jac_sparsity=pattern,
        )
        for day in (2459000.5, 0)
    )
    assert late.status == Status.SUCCESS
    assert_allclose(late.chi2, early.chi2, rtol=1e-5)
    assert_allclose(late.stderr, early.stderr, rtol=1e-3)


def test_a_mesh_comes_free_of_its_bounds_at_once():
    n = 600
    pattern = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n))
    bounded, free = (
        lsqx.least_squares(
            lambda u: np.diff(np.r_[0, u, 0], 2) * (n + 1) ** 2 + 2 * np.exp(u),
            np.zeros(n),
            jac_sparsity=pattern,
            bounds=(lower, np.inf),
        )
        for lower in (0, -np.inf)
    )
    assert_allclose(bounded.params, free.params, rtol=1e-6)
    assert bounded.iterations <= free.iterations + 2


def test_a_cusp_on_a_bound_is_left():
    t, heights = np.linspace(0.1, 10, 20), np.linspace(1, 3, 5)[:, None]

    def residual(p):
        return (p[1:, None] * np.exp(-(t**2) / (9 + p[0] ** 2)) - heights * np.exp(-(t**2) / 10)).ravel()

    def jac(p):
        bell = np.exp(-(t**2) / (9 + p[0] ** 2))
        by_width = p[1:, None] * bell * t**2 * 2 * p[0] / (9 + p[0] ** 2) ** 2
        return sparse.hstack([by_width.reshape(-1, 1), sparse.kron(sparse.eye(5), bell[:, None])])

    fit = lsqx.least_squares(residual, np.r_[0, np.ones(5)], jac=jac, bounds=(0, np.inf))
    assert fit.status == Status.SUCCESS
    assert_allclose(fit.params, np.r_[1, heights[:, 0]], rtol=1e-6)


@pytest.mark.parametrize(("seed", "box"), [(1, np.inf), (3, 1e4), (3, 1e5)])
def test_a_distance_is_not_differenced_where_it_is_straight_again(seed, box):
    """Kilometres out it has another slope, and its corner near the start could pass for rounding."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0, 100 * 200**0.5, (200, 2)) + np.array([5e5, 5e6])
    first, second = np.repeat(np.arange(200), 8), spatial.KDTree(truth).query(truth, 9)[1][:, 1:].ravel()
    y = rng.normal(np.hypot(*(truth[first] - truth[second]).T), 0.002)
    start, signs = rng.normal(truth, 0.2).ravel(), np.eye(200)[first] - np.eye(200)[second]
    start[:4] = truth[:2].ravel()

    def sides(p):
        return p.reshape(-1, 2)[first] - p.reshape(-1, 2)[second]

    def residual(p):
        return np.hypot(*sides(p).T) - y

    def slopes(p):
        return sparse.csr_array((signs[..., None] * (sides(p) / (residual(p) + y)[:, None])[:, None]).reshape(-1, 400))

    solved = partial(lsqx.least_squares, residual, start, sigma=0.002, fixed=[0, 1, 2, 3])
    assert_same(
        solved(jac_sparsity=slopes(start), bounds=(start - box, start + box)), solved(jac=slopes, bounds=(0, 1e8))
    )


@pytest.mark.parametrize(("day", "rtol"), [(1.7e9, 1e-3), (1e11, 1e-2)])
def test_a_first_step_from_a_bound_may_be_longer_than_the_whole_bend(rng, day, rtol):
    t = np.linspace(-5, 15, 30)

    def hyperbolas(p, origin):
        speed, moment = p.reshape(-1, 2).T[..., None]
        return np.ravel(speed * np.hypot(origin + t - moment, 2))

    y, pattern = rng.normal(hyperbolas(np.tile([1, 1.0], 20), 0), 0.01), np.kron(np.eye(20), np.ones((30, 2)))
    late, early = (
        lsqx.least_squares(
            lambda p, origin=origin: hyperbolas(p, origin) - y,
            np.tile([1, origin], 20),
            bounds=(np.tile([0, origin], 20), np.inf),
            jac_sparsity=pattern,
        )
        for origin in (day, 0.0)
    )
    assert late.success and early.success
    assert_allclose([late.chi2, *late.stderr], [early.chi2, *early.stderr], rtol=rtol)


@pytest.mark.parametrize(
    ("day", "depth", "lower"), [(1.7e9, 8e3, 0), (0, 0, 0), pytest.param(0, 0, -np.inf, marks=pytest.mark.slow)]
)
def test_earthquakes_are_not_left_at_the_surface(day, depth, lower):
    """A depth has no slope there, and is drawn there while the other unknowns are still far off."""
    rng, count = np.random.default_rng(4), 40
    stations = rng.uniform(-3e4, 3e4, (15, 2))
    truth = rng.uniform([-2e4, -2e4, 0, 0], [2e4, 2e4, 1e4, 1e6], (count, 4))

    def arrivals(p):
        east, north, down, moment = p[1:].reshape(-1, 4).T[..., None]
        return np.ravel(moment + np.sqrt((east - stations[:, 0]) ** 2 + (north - stations[:, 1]) ** 2 + down**2) / p[0])

    y = rng.normal(arrivals(np.r_[5800, truth.ravel()]), 0.03)
    start = rng.normal(truth, [1e3, 1e3, 0, 0.5]) * [1, 1, 0, 1] + np.array([0, 0, depth, day])
    fit = lsqx.least_squares(
        lambda p: arrivals(p) - (y + day),
        np.r_[6000, start.ravel()],
        bounds=(np.r_[0, np.tile([-np.inf, -np.inf, lower, -np.inf], count)], np.inf),
        jac_sparsity=np.c_[np.ones(15 * count), np.kron(np.eye(count), np.ones((15, 4)))],
    )
    expected = optimize.least_squares(
        lambda shift: arrivals(np.r_[5800, truth.ravel()] + shift) - y,
        np.zeros(4 * count + 1),
        "cs",
        x_scale="jac",
        max_nfev=60,
    )
    assert fit.status <= Status.RANK_DEFICIENT
    assert fit.chi2 < 2 * expected.cost * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_the_slopes_of_a_wild_step_do_not_spoil_the_next(seed):
    """A negative frequency factor makes the decays grow to 1e70."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 600, 20)
    kelvin = rng.uniform(500, 560, (130, 1))

    def decays(p):
        height, offset = p[:-2].reshape(-1, 2).T[..., None]
        return np.ravel(height * np.exp(-p[-2] * np.exp(-p[-1] / 8.314 / kelvin) * t) + offset)

    truth = np.r_[np.c_[rng.uniform(1, 2, 130), rng.normal(0, 0.1, 130)].ravel(), 1e13, 1.55e5]
    y, pattern = rng.normal(decays(truth), 0.01), np.c_[np.kron(np.eye(130), np.ones((20, 2))), np.ones((2600, 2))]
    fit = lsqx.least_squares(lambda p: decays(p) - y, np.r_[np.tile([1, 0], 130), 3e12, 1.5e5], jac_sparsity=pattern)
    slopes = np.transpose([decays(fit.params * (1 + 1e-20j * unit)).imag * 1e20 for unit in np.eye(262)])
    step = np.linalg.lstsq(slopes, y - decays(fit.params))[0]
    assert fit.success and np.sum((slopes @ step) ** 2) < 1e-7 * fit.chi2


@pytest.mark.parametrize("unit", [1e-11, 1e30])
def test_a_start_of_zero_tells_no_unit(unit, rng):
    t, truth = np.linspace(0, 2, 30), np.c_[rng.uniform(0.3, 2, 20) * unit, np.full(20, 2)].ravel()

    def decays(p):
        return np.ravel(p[1::2, None] * np.exp(-p[::2, None] / unit * t))

    pattern = np.kron(np.eye(20), np.ones((30, 2)))
    fit = lsqx.least_squares(lambda p: decays(p) - decays(truth), np.tile([0, 1.0], 20), jac_sparsity=pattern)
    assert fit.success
    assert_allclose(fit.params, truth)


def test_a_rows_own_bend_does_not_hide_an_omission(rng):
    """Ranges to satellites are differenced over many metres, and the omitted term levels off within centimetres."""
    truth, satellites = rng.normal(0, 4e6, (20, 1, 3)), rng.normal(0, 1.5e7, (8, 3))
    y = np.linalg.norm(truth - satellites, axis=-1).ravel()

    def residual(p):
        misfits = np.linalg.norm(p.reshape(-1, 1, 3) - satellites, axis=-1).ravel() - y
        return misfits + 1e-4 * np.tanh((p[-1] - truth[-1, 0, -1]) / 0.01) * (np.arange(160) == 0)

    with pytest.raises(ValueError, match="leaves out an entry"):
        lsqx.least_squares(residual, truth.ravel() + 1, jac_sparsity=np.kron(np.eye(20), np.ones((8, 3))))


def test_a_frequency_that_trades_with_the_phases_is_not_called_free(rng):
    """By the exact Jacobian, the scaled condition number is only 2e4."""
    t = 2459000 + rng.uniform(0, 1000, (20, 40))

    def waves(p):
        return np.ravel(p[1::2, None] * np.sin(4 * np.pi * p[0] * t + p[2::2, None]))

    truth = np.r_[1, rng.uniform([1, -3], [2, 3], (20, 2)).ravel()]
    y, pattern = rng.normal(waves(truth), 0.05), np.c_[np.ones(800), np.kron(np.eye(20), np.ones((40, 2)))]
    assert lsqx.least_squares(lambda p: waves(p) - y, truth, jac_sparsity=pattern).status == Status.ILL_CONDITIONED


def many_curves(model, x, truth, sigma, count=40):
    """Their residual, its pattern, and the least χ² that SciPy finds for them one by one."""
    rng, n = np.random.default_rng(0), len(truth)
    truths = truth * np.exp(rng.normal(0, 0.15, (count, n)))
    y = model(np, x, *truths.T[..., None]) + rng.normal(0, sigma, (count, len(x)))

    def residual(p, xp=np):
        return ((model(xp, x, *p.reshape(count, n).T[..., None]) - y) / sigma).ravel()

    each = [
        optimize.least_squares(lambda p, own=own: (model(np, x, *p) - own) / sigma, start, x_scale=np.abs(truth)).cost
        for own, start in zip(y, truths)
    ]
    return residual, sparse.kron(sparse.eye(count), np.ones((len(x), n))), 2 * sum(each)


def binding(xp, t, a, k):
    return a * (1 - xp.exp(-k * t))


def logistic(xp, t, a, middle, k):
    return a / (1 + xp.exp(-k * (t - middle)))


@pytest.mark.parametrize(
    ("model", "end", "truth", "start"),
    [
        (binding, 600, [100, 0.005], [1, 0.1]),
        (binding, 600, [100, 0.005], [0, 0]),
        (logistic, 10, [100, 5, 1.5], [1, 5, 1]),
    ],
)
def test_amplitudes_that_start_far_too_small_do_not_leave_the_rates_on_a_plateau(model, end, truth, start):
    residual, pattern, least = many_curves(model, np.linspace(0, end, 20), truth, 2)
    fit = lsqx.least_squares(residual, np.tile(start, 40) * 1.0, jac_sparsity=pattern)
    assert fit.status == Status.SUCCESS
    assert_allclose(fit.chi2, least, rtol=1e-6)


def test_a_difference_from_a_plateau_does_not_take_an_explosion_for_a_slope():
    """A time constant of 1 has no effect, but a step to a negative one has. The amplitudes must still be solved for."""
    t = np.geomspace(50, 3000, 10)
    residual, pattern, _ = many_curves(lambda xp, t, a, T: a * (1 - 2 * xp.exp(-t / T)), t, [1000, 900], 10)
    fit = lsqx.least_squares(residual, np.ones(80), jac_sparsity=pattern)
    assert fit.status == Status.STALLED
    assert fit.rank >= 40
    assert fit.chi2 < np.sum(residual(np.ones(80)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "truth", "is_wide"),
    [
        (
            lambda xp, x, a, m, k, c: logistic(xp, x, a, m, k) + c,
            np.r_[-500, np.linspace(0, 10, 40)],
            [1, 5, 3, 1],
            True,
        ),
        (
            lambda xp, x, a, m, w: a * w * w / ((x - m) ** 2 + w * w),
            np.linspace(1e10, 9e10, 40),
            [1, 5e10, 1e10],
            False,
        ),
    ],
    ids=["a row of NaN", "a divisor with no square"],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_differences_stand_in_where_jaxs_slopes_leave_the_range(model, x, truth, is_wide, jax):
    residual, pattern, least = many_curves(model, x, truth, 0.01)
    with jax.enable_x64(is_wide):
        start = jax.numpy.asarray(np.tile(truth, 40) * 1.0)
        fit = lsqx.least_squares(partial(residual, xp=jax.numpy), start, jac_sparsity=pattern)
    assert fit.status == Status.SUCCESS
    assert_allclose(fit.chi2, least, rtol=1e-5)


def test_a_float32_residual_keeps_the_error_of_a_parameter_on_a_bound_of_zero(rng):
    t = np.linspace(0, 5, 40)
    y, pattern = np.exp(-t) + rng.normal(0, 0.01, (12, 40)), sparse.kron(sparse.eye(12), np.ones((40, 3)))

    def residual(p, dtype):
        a, k, background = p.reshape(12, 3).T[..., None]
        return (a * np.exp(-k * t) + background - y).ravel().astype(dtype)

    single, double = (
        lsqx.least_squares(residual, np.tile([1, 1, 0.1], 12), args=(dtype,), bounds=(0, np.inf), jac_sparsity=own)
        for dtype, own in (("f4", pattern), ("f8", None))
    )
    assert single.at_bound.any()
    assert single.status == Status.SUCCESS
    assert_allclose(single.stderr, double.stderr, rtol=1e-3)


def test_a_result_for_jax_keeps_its_counts_and_flags(jax):
    jnp, pattern = jax.numpy, sparse.vstack([sparse.eye(5)] * 2)
    fit = lsqx.least_squares(
        lambda p: jnp.r_[jnp.exp(p) - 2, p - 0.7], jnp.ones(5), jac_sparsity=pattern, bounds=(0, 9)
    )
    assert (fit.status.dtype, fit.rank.dtype, fit.at_bound.dtype) == (np.int8, np.int32, bool)
    assert "SUCCESS" in str(fit)
    assert_allclose(np.asarray(fit.corr), np.eye(5), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_runaway_that_trades_with_other_parameters_earns_a_restart(seed, jax):
    """From saturation currents that are far too small, the ideality grows until each diode is a resistor."""
    volts, rng = np.linspace(0.2, 0.6, 30), np.random.default_rng(seed)

    def currents(p, xp):
        saturation, leak, offset = p[1:].reshape(30, 3).T[..., None]
        return (saturation * (xp.exp(volts / (p[0] * 0.02585)) - 1) + leak * volts + offset).ravel()

    truth = np.r_[1.3, rng.uniform([1e-11, 0, -1e-6], [9e-11, 1e-5, 1e-6], (30, 3)).ravel()]
    y, start = currents(truth, np) + rng.normal(0, 1e-6, 900), jax.numpy.asarray(np.r_[1.2, np.tile([1e-17, 0, 0], 30)])
    pattern = sparse.hstack([np.ones((900, 1)), sparse.kron(sparse.eye(30), np.ones((30, 3)))])
    fit = lsqx.least_squares(lambda p: currents(p, jax.numpy) - y, start, sigma=1e-6, jac_sparsity=pattern)
    assert fit.status == Status.SUCCESS
    assert abs(fit.params[0] - 1.3) < 4 * fit.stderr[0] < 0.01


@pytest.mark.parametrize("term", [np.sqrt, np.square])
def test_the_others_errors_allow_for_a_parameter_on_a_cusp(term, rng):
    x = np.linspace(0, 10, 40)
    design = np.c_[np.exp(-x / 3), np.sqrt(x), np.ones(40)]
    y = design @ [55, 0, 7] + rng.normal(size=(12, 40))

    def residual(p):
        a, k, c = p.reshape(12, 3).T
        return (np.c_[a, term(k), c] @ design.T - y).ravel()

    bounds, pattern = (np.tile([-np.inf, 0, -np.inf], 12), np.inf), sparse.block_diag([np.ones((40, 3))] * 12)
    fit = lsqx.least_squares(residual, np.tile([50, 1, 5], 12), sigma=1.0, bounds=bounds, jac_sparsity=pattern)
    is_held = np.linalg.lstsq(design, y.T)[0][1] < 0
    assert (fit.status, fit.rank) == (Status.RANK_DEFICIENT, 36 - is_held.sum())
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        errors = own.stderr.reshape(12, 3)
        assert_allclose(errors[:, ::2], [np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[::2]] * 12, rtol=2e-3)
        assert np.array_equal(np.isinf(errors[:, 1]), is_held)


@pytest.mark.slow
def test_a_parameter_that_runs_away_slowly_is_given_up():
    """One of these weak peaks goes beyond the last point, and is ever taller there."""
    x, rng = np.linspace(-5, 6, 25), np.random.default_rng(0)

    def peaks(p):
        a, centre, width = p.reshape(40, 3).T[..., None]
        return (a * np.exp(-0.5 * ((x - centre) / width) ** 2)).ravel()

    y = peaks([0.3, 0.5, 1] * np.exp(rng.normal(0, 0.4, (40, 3)))) + rng.normal(0, 0.1, 1000)
    options = {
        "bounds": (np.tile([0, -5, 0.2], 40), np.inf),
        "jac_sparsity": sparse.block_diag([np.ones((25, 3))] * 40),
    }
    fit = lsqx.least_squares(lambda p: (peaks(p) - y) / 0.1, np.tile([1.0, 0, 2], 40), sigma=1.0, **options)
    assert fit.status == Status.STALLED
    assert fit.iterations < 500
