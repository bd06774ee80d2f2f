"""`lstsq`, against mpmath, casacore and the defining conditions."""

import mpmath
import numpy as np
import pytest
from common import double, eager, one_of_each
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, nnls

import lsqx
from benchmarks.reference_data import LINEAR
from lsqx import Status

METHODS = ["auto", "cholesky", "qr", "svd", "refine"]


def exact_solution(design, rhs):
    with mpmath.workdps(80):
        a, b = mpmath.matrix(design.tolist()), mpmath.matrix(rhs.tolist())
        return np.array(mpmath.lu_solve(a.H * a, a.H * b).tolist(), dtype=np.result_type(design, rhs))[:, 0]


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def check_weighted_batch(on, method, rng):
    design, rhs, weights = (
        rng.normal(size=(2, 3, 12, 4)),
        rng.normal(size=(2, 3, 12)),
        rng.uniform(0.5, 2, 12),
    )
    fit = on.run(lsqx.lstsq, design, rhs, weights=weights, method=method)
    a, b = design[1, 2] * np.sqrt(weights)[:, None], rhs[1, 2] * np.sqrt(weights)
    solution = exact_solution(a, b)
    chi2 = np.sum((a @ solution - b) ** 2)
    on.equal(fit.success, np.ones((2, 3), bool))
    on.close(fit.params[1, 2, :], solution, rtol=1e-12)
    on.close(fit.cov[1, 2, ...], np.linalg.inv(a.T @ a) * chi2 / 8, rtol=1e-10)
    on.close(fit.sigma_obs[1, 2], np.sqrt(chi2 / 8))
    on.close(fit.sigma_unit[1, 2], np.sqrt(chi2 / weights.sum() * 12 / 8))
    on.close(fit.predict(on.array(design))[1, 2, :], design[1, 2] @ solution)


@pytest.mark.always_jitted
@pytest.mark.stands_for_jax
def test_weighted_batch(on, rng):
    check_weighted_batch(on, "auto", rng)


@double
@pytest.mark.parametrize("method", METHODS[1:])
def test_every_method(on, method, rng):
    check_weighted_batch(on, method, rng)


@one_of_each
def test_many_right_hand_sides_with_gaps_and_bad_values(on, rng):
    design, rhs = rng.normal(size=(9, 3)), rng.normal(size=(5, 9))
    rhs[1, 4], rhs[2, 0], rhs[3] = np.nan, np.inf, np.nan
    fit = on.run(lsqx.lstsq, design, rhs, sigma=2.0)
    on.equal(fit.status, [0, 0, Status.INVALID_INPUT, Status.NO_DATA, 0])
    for row in (0, 1, 4):
        kept = design[np.isfinite(rhs[row])]
        on.close(fit.params[row, :], exact_solution(kept, rhs[row][np.isfinite(rhs[row])]))
        on.close(fit.cov[row, ...], 4 * np.linalg.inv(kept.T @ kept))
    assert np.isnan(on.host(fit.stderr)[2:4]).all()


@eager
@pytest.mark.parametrize("method", METHODS)
def test_non_finite_designs_flag_their_own_problem(on, method, rng):
    design, rhs = rng.normal(size=(3, 6, 2)), rng.normal(size=(3, 6))
    design[0, 1, 1], design[1, 2, 0] = np.inf, np.nan
    fit = on.run(lsqx.lstsq, design, rhs, method=method)
    on.equal(fit.status, [Status.INVALID_INPUT, 0, 0])
    on.equal(fit.n_obs[1:], [5, 6])
    on.close(fit.params[2, :], exact_solution(design[2], rhs[2]))


DEPENDENT_AND_WEAK = {
    "blur": np.exp(-0.5 * ((np.linspace(0, 23, 40)[:, None] - np.arange(24)) / 6) ** 2),
    "rates": np.exp(-np.linspace(0, 5, 40)[:, None] * np.geomspace(0.1, 10, 24)),
    "repeated power": np.linspace(0, 1, 40)[:, None] ** np.r_[np.arange(13), 5],
}


@one_of_each
@pytest.mark.parametrize("name", DEPENDENT_AND_WEAK)
def test_the_move_to_least_norm_keeps_the_fit_where_the_other_columns_are_weak(on, name, rng):
    design = DEPENDENT_AND_WEAK[name].astype(np.float32 if on.single else float).astype(float)
    rhs, left = rng.normal(size=40), np.linalg.svd(design / np.linalg.norm(design, axis=0))[0]
    fit = on.run(lsqx.lstsq, design, rhs)
    rank, misfit = int(on.host(fit.rank)), np.sum((design @ on.host(fit.params) - rhs) ** 2)
    assert rank < design.shape[1]
    # At the edge of the rank, the last direction that is kept need not be the SVD's.
    assert misfit <= np.sum((left[:, rank - 2 :].T @ rhs) ** 2)


@one_of_each
@pytest.mark.parametrize("rows", [3, 10])
def test_deficient_rank_gives_the_moore_penrose_solution(on, rows, rng):
    design, rhs = (
        rng.integers(-4, 5, (20, rows, 3)) @ rng.integers(-4, 5, (20, 3, 5)) * 1.0,
        rng.normal(size=(20, rows)),
    )
    fit = on.run(lsqx.lstsq, design, rhs, sigma=1.0)
    inverse, rank = np.linalg.pinv(design, 1e-10), np.linalg.matrix_rank(design)
    on.equal(fit.rank, rank)
    on.equal(fit.dof, rows - rank)
    on.equal(fit.status, Status.RANK_DEFICIENT)
    on.close(fit.params, np.matvec(inverse, rhs))
    on.close(fit.cov, inverse @ inverse.mT)
    vectors = on.host(fit.null_space)
    on.close(on.array(vectors @ vectors.mT), np.eye(5) - inverse @ design)


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method, rng):
    design, rhs, units = (
        rng.normal(size=(30, 8, 4)),
        rng.normal(size=(30, 8)),
        10.0 ** rng.uniform(-40, 40, (30, 1, 4)),
    )
    design[::2, :, 3] = design[::2, :, 0] - design[::2, :, 1]
    plain, scaled = (
        lsqx.lstsq(design, rhs, method=method),
        lsqx.lstsq(design * units, rhs * 1e-30, method=method),
    )
    np.testing.assert_array_equal(scaled.rank, [3, 4] * 15)
    np.testing.assert_array_equal(scaled.status, plain.status)
    np.testing.assert_allclose(scaled.params[1::2] * units[1::2, 0] * 1e30, plain.params[1::2], rtol=1e-9)
    np.testing.assert_allclose(scaled.chi2 * 1e60, plain.chi2, rtol=1e-8)
    np.testing.assert_array_equal(np.isinf(scaled.stderr[0]), [True, True, False, True])


@one_of_each
@pytest.mark.always_jitted
@pytest.mark.stands_for_jax
def test_constraints_agree_with_the_bordered_system(on, rng):
    design, rhs, matrix, targets = (rng.normal(size=shape) for shape in ((9, 4), 9, (2, 4), 2))
    bordered = np.linalg.inv(np.block([[design.T @ design, matrix.T], [matrix, np.zeros((2, 2))]]))
    expected = bordered @ np.concatenate([design.T @ rhs, targets])
    fit = on.run(lsqx.lstsq, design, rhs, sigma=1.0, constraints=(matrix, targets))
    on.close(fit.params, expected[:4])
    on.close(fit.multipliers, expected[4:])
    on.close(fit.cov, bordered[:4, :4])
    on.equal(fit.dof, 7)


@double
@pytest.mark.long_on("cupy-fused")
def test_an_unknown_in_no_row_and_no_constraint_stays_free(on, rng):
    design, rhs, matrix = (rng.normal(size=shape) for shape in ((40, 9, 6), (40, 9), (40, 3, 6)))
    design[..., 1] = matrix[..., 1] = 0
    fit = on.run(lsqx.lstsq, design, rhs, constraints=(matrix, np.zeros(3)))
    allowed = np.linalg.svd(matrix)[2][:, 3:].mT
    on.equal(fit.status, Status.RANK_DEFICIENT)
    on.close(fit.params, (allowed @ np.linalg.pinv(design @ allowed, 1e-10) @ rhs[..., None])[..., 0])


@double
@pytest.mark.long_on("cupy-fused")
def test_constraints_that_cure_repeat_or_contradict(on):
    design = np.array([[-1.0, 1, 0, 0], [0, -1, 1, 0], [-1, 0, 1, 0]])
    matrix = np.array([[[1.0, 0, 0, 0], [0, 0, 0, 1]], [[1, 0, 0, 0], [2, 0, 0, 0]], [[1, 0, 0, 0], [2, 0, 0, 0]]])
    fit = on.run(
        lsqx.lstsq,
        design,
        np.array([1, 2, 3.3]),
        constraints=(matrix, np.array([[5.0, 7], [5, 10], [5, 11]])),
    )
    on.equal(fit.status, [Status.SUCCESS, Status.RANK_DEFICIENT, Status.INFEASIBLE])
    on.close(fit.params[:2, :], [[5, 6.1, 8.2, 7], [5, 6.1, 8.2, 0]])
    on.equal(fit.dof[:2], [1, 1])
    np.testing.assert_array_equal(np.isinf(on.host(fit.stderr)[1]), [False, False, False, True])


@one_of_each
def test_complex_unknowns(on, rng):
    design, rhs = complex_normal(rng, 8, 3), complex_normal(rng, 8)
    fit = on.run(lsqx.lstsq, design, rhs, sigma=1.0)
    on.close(fit.params, exact_solution(design, rhs))
    on.close(fit.stderr, np.sqrt(np.diag(np.linalg.inv(design.conj().T @ design)).real) * (1 + 1j))
    assert [int(on.host(v)) for v in (fit.n_obs, fit.rank, fit.dof)] == [16, 6, 10]


@double
def test_conjugates_separable_terms_and_complex_constraints(on, rng):
    a_re, a_im, truth = complex_normal(rng, 8, 2), complex_normal(rng, 8, 2), complex_normal(rng, 2)
    design, conjugate = on.run(lsqx.separable, a_re, a_im)
    rhs = a_re @ truth.real + 1j * a_im @ truth.imag
    on.close(on.run(lsqx.lstsq, design, rhs, conjugate=conjugate).params, truth)
    twice, rhs = np.concatenate([a_re, 1j * a_re[:, :1]], axis=1), complex_normal(rng, 8)
    on.close(on.run(lsqx.lstsq, twice, rhs).params, np.linalg.pinv(twice, 1e-10) @ rhs)
    cured = on.run(lsqx.lstsq, twice, rhs, constraints=(np.array([[0, 0, 2j]]), np.array([2.0])))
    on.close(cured.params, [*exact_solution(a_re, rhs + 1j * twice[:, 2]), -1j])


def test_agreement_with_casacore(rng):
    fitting, functionals = (
        pytest.importorskip("casacore.fitting"),
        pytest.importorskip("casacore.functionals"),
    )
    x, weights = np.linspace(-1, 1, 12), rng.uniform(0.5, 2, 12)
    y, fitter = np.exp(x) + rng.normal(0, 0.1, 12), fitting.fitserver()
    fitter.addconstraint(x=[1, 1, 1], y=2.5)
    fitter.linear(functionals.poly(2), x, y, wt=weights)
    fit = lsqx.lstsq(np.vander(x, 3, increasing=True), y, weights=weights, constraints=([1, 1, 1], 2.5))
    np.testing.assert_allclose(fit.params, fitter.solution(), rtol=1e-10)


def test_a_method_that_cannot_vouch_says_so():
    design = np.vander(np.linspace(1, 2, 40), 11, increasing=True)
    rhs = np.sin(design[:, 1])
    assert lsqx.lstsq(design, rhs, method="cholesky").status == Status.ILL_CONDITIONED
    fit = lsqx.lstsq(design, rhs)
    assert fit.success
    np.testing.assert_allclose(fit.params, exact_solution(design, rhs), rtol=1e-12)


@pytest.mark.backends("numpy", "jax")
@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.slow_on("fused")
def test_nist(on, name, reference):
    if on.is_jax and name not in ("Filip", "Longley", "Wampler5"):
        pytest.skip("the three hardest sets stand for the rest on JAX")
    case = reference.linear(name)
    fits = {method: on.run(lsqx.lstsq, case.model, case.y, method=method) for method in ("refine", "auto")}
    digits = {method: reference.digits(fit.params, case.params, 15) for method, fit in fits.items()}
    lengths = np.linalg.norm(case.model, axis=0)
    q, upper = np.linalg.qr(case.model / lengths)
    assert digits["refine"] >= (7 if name == "Filip" else 13)
    assert digits["auto"] >= reference.digits(np.linalg.solve(upper, q.T @ case.y) / lengths, case.params, 15) - 0.5
    assert fits["auto"].success
    assert reference.digits(fits["auto"].stderr, case.stderr) >= 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.ones((5, 2)), "b": np.ones((5, 3))}, "transpose b"),
        ({"A": np.ones((5, 2)), "b": np.ones(4)}, r"\(5, 2\).*\(4,\)"),
        ({"A": np.ones((2, 5, 2)), "b": np.ones((3, 5))}, "do not broadcast"),
        ({"A": np.ones((5, 2)), "b": np.ones(5), "method": "lu"}, "method must be"),
        ({"A": np.ones((5, 2)), "b": np.ones(5), "constraints": ([1, 2, 3], 0)}, "constraints' C"),
        ({"A": np.broadcast_to(1.0, (5, 10**6)), "b": np.ones(5)}, "limit for a dense problem"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lsqx.lstsq(**arguments)


@pytest.mark.parametrize("designs", [(), (3, 2000)], ids=["shared", "own"])
def test_the_covariances_of_a_large_batch(designs, rng):
    design, rhs = rng.normal(size=(*designs, 8, 3)), rng.normal(size=(3, 2000, 8))
    fit = lsqx.lstsq(design, rhs, compile=False)
    expected = np.linalg.inv(design.mT @ design) * (fit.chi2 / 5)[..., None, None]
    np.testing.assert_allclose(fit.cov, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.backends("numpy", "strict", "cupy")
@pytest.mark.slow_on("fused")
@pytest.mark.parametrize("datum", [None, (np.eye(9)[:1], [0.5]), (np.eye(9)[:2] - np.eye(9)[2:4], [0.1, 0.2])], ids=str)
@pytest.mark.long_on("cupy-fused")
def test_free_directions_with_gaps_need_no_qr_and_give_what_it_does(on, datum, rng, monkeypatch):
    i, j = np.triu_indices(9, 1)
    design, b = (np.eye(9)[i] - np.eye(9)[j]) * np.geomspace(1e-3, 1e3, 9), rng.normal(size=(6, 36))
    b[rng.random(b.shape) < 0.1] = np.nan
    b[1, (i == 4) | (j == 4)] = b[2, (i < 5) & (j >= 5)] = np.nan  # an unknown is lost; the network falls in two
    expected = lsqx.lstsq(design, b, constraints=datum, method="refine")
    monkeypatch.setattr("lsqx._linear.kernels.Complete.__call__", None)
    fit = on.run(lsqx.lstsq, design, b, constraints=datum)
    for field in ("params", "chi2", "cov", "stderr", "rank", "dof", "status", *["multipliers"] * bool(datum)):
        on.close(getattr(fit, field), getattr(expected, field), rtol=1e-9, atol=1e-9)
    vectors = on.host(fit.null_space)
    np.testing.assert_allclose(vectors @ vectors.mT, expected.null_space @ expected.null_space.mT, atol=1e-12)


@pytest.mark.parametrize("sine", [1e-4, 1e-8, 1e-12])
def test_a_small_sine_is_not_taken_for_none_in_a_batch(sine, rng):
    design = rng.normal(size=(3, 20, 4))
    design[..., 3] = design[..., 0] + sine * design[..., 3]
    design[1, :, 2] *= 1e-170  # its squares underflow
    np.testing.assert_array_equal(lsqx.lstsq(design, rng.normal(size=20)).rank, 4)


def bells_with_a_gap(rng, rows, n, width):
    """Those in the gap have columns that are next to zero, but are not zero."""
    t = rng.uniform(0, 0.7, rows)
    t[t > 0.3] += 0.3
    return t, np.exp(-0.5 * ((t[:, None] - np.linspace(0, 1, n)) * n / width) ** 2)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_least_norm_gives_way_where_columns_are_many_decades_apart(dtype, rng):
    for _ in range(3):
        t, design = bells_with_a_gap(rng, 150, 100, 1)
        design, rhs = design.astype(dtype), (np.sin(7 * t) + rng.normal(0, 0.01, 150)).astype(dtype)
        fit = lsqx.lstsq(design, rhs)
        assert fit.chi2 < 2 * np.sum((design @ np.linalg.lstsq(design, rhs, 1e-5)[0] - rhs) ** 2)


def test_least_norm_gives_way_in_a_stream_of_raw_powers():
    rng = np.random.default_rng(0)
    t = rng.uniform(1, 10, 80)
    design, rhs = t[:, None] ** np.arange(20), np.sin(t / 2) + rng.normal(0, 0.01, 80)
    params = lsqx.NormalEquations(20).add(design, rhs).solve().params
    assert np.sum((design @ params - rhs) ** 2) < 80 * 0.01**2


def test_qr_reaches_the_minimum_of_nearly_exact_data(rng):
    design = np.exp(-0.5 * ((np.linspace(0, 119, 180)[:, None] - np.arange(120)) / 2.3) ** 2)
    rhs = design @ rng.random(120) + rng.normal(0, 1e-8, 180)
    least = np.sum((np.linalg.qr(design, "complete")[0][:, 120:].T @ rhs) ** 2)
    for fit in lsqx.lstsq(design, rhs, method="qr"), lsqx.NormalEquations(120, method="qr").add(design, rhs).solve():
        np.testing.assert_allclose(np.sum((design @ fit.params - rhs) ** 2), least, rtol=1e-3)


@pytest.mark.slow
def test_constraints_hold_the_unknowns_of_tiny_columns(rng):
    rises, total = np.diff(np.eye(50), axis=0), np.ones(50)
    for _ in range(4):
        design = bells_with_a_gap(rng, 70, 50, 0.8)[1]
        rhs = design @ np.linspace(0.1, 1, 50) + rng.normal(0, 0.01, 70)
        fit = lsqx.lstsq(design, rhs, constraints=LinearConstraint(rises, 0, np.inf))
        assert fit.status <= Status.RANK_DEFICIENT
        assert np.min(rises @ fit.params) > -1e-9
        np.testing.assert_allclose(fit.chi2, nnls(design @ np.c_[np.tri(50), -total], rhs)[1] ** 2, rtol=1e-8)
        fit = lsqx.lstsq(design, rhs, bounds=(0, np.inf), constraints=(total, 27.5))
        assert fit.status <= Status.RANK_DEFICIENT
        np.testing.assert_allclose(fit.params.sum(), 27.5, rtol=1e-8)
        straight = np.diff(rises, axis=0)[12:31]
        within = design @ null_space(straight)
        least = np.sum((within @ np.linalg.lstsq(within, rhs)[0] - rhs) ** 2)
        options = {"constraints": (straight, 0.0)}
        for fit in lsqx.lstsq(design, rhs, **options), lsqx.NormalEquations(50).add(design, rhs).solve(**options):
            assert fit.status == Status.SUCCESS
            np.testing.assert_allclose(fit.chi2, least, rtol=1e-7)


def test_an_svd_leaves_a_determined_unknown_its_error(rng):
    base = rng.normal(size=(1000, 30, 4))
    design = np.concatenate([base, base[..., :1], base[..., 1:2] + base[..., 2:3]], axis=-1)[..., [4, 5, 1, 3, 0, 2]]
    fit = lsqx.lstsq(design, np.ones(30), sigma=1.0, method="svd")
    np.testing.assert_allclose(fit.stderr[:, 3] ** 2, np.linalg.inv(base.mT @ base)[:, 3, 3])


def test_least_norm_under_a_sum_rule(rng):
    design, rule = rng.integers(1, 6, (200, 1, 4)) * 1.0, np.array([[1.0, 0, 1, 1]])
    whole = np.concatenate([design, np.broadcast_to(rule, design.shape)], axis=1)
    fit = lsqx.lstsq(design, [4.0], constraints=(rule, 1.0))
    np.testing.assert_allclose(fit.params, np.linalg.pinv(whole) @ [4, 1], atol=1e-12)
