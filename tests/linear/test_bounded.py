"""`lstsq` and bases within bounds and inequalities."""

import itertools

import numpy as np
import pytest
from common import double, double_and_jit, one_of_each
from scipy import linalg, optimize, sparse
from scipy.optimize import LinearConstraint

import lsqx
from lsqx import Status

INF = np.inf
ECHOES = np.arange(10, 321, 10.0)
DECAYS = 0.2 * np.exp(-ECHOES / 20) + 0.8 * np.exp(-ECHOES / 80)


def spectrum(count):
    return np.exp(-ECHOES[:, None] / np.geomspace(10, 2000, count))


def bvls(A, b, bounds):
    return np.array(
        [optimize.lsq_linear(A[np.isfinite(own)], own[np.isfinite(own)], bounds, "bvls", 1e-14).x for own in b]
    )


def test_collinear_basis_is_determined_by_its_bounds():
    y = DECAYS + 0.005 * (-1.0) ** np.arange(32)
    fit = lsqx.fit(lambda t: np.exp(-t[:, None] / np.geomspace(10, 2000, 30)), ECHOES, y, bounds=(0, INF))
    expected = optimize.nnls(spectrum(30), y)[0]
    free = spectrum(30)[:, expected > 0]
    assert (fit.status, fit.dof) == (Status.SUCCESS, 32 - free.shape[1])
    np.testing.assert_allclose(fit.chi2, 7.76897e-4, rtol=1e-6)
    np.testing.assert_allclose(fit.params, expected, atol=1e-10)
    np.testing.assert_array_equal(fit.at_bound, expected == 0)
    np.testing.assert_allclose(
        fit.stderr[expected > 0] ** 2, np.diag(np.linalg.inv(free.T @ free)) * fit.chi2 / fit.dof
    )
    np.testing.assert_array_equal(fit.stderr[expected == 0], 0)


@double
@pytest.mark.slow_on("strict")
def test_more_columns_than_rows(on, rng):
    b = np.vstack([DECAYS + rng.normal(0, 0.005, (5, 32)), np.zeros(32)])
    fit = on.run(lsqx.lstsq, spectrum(40), b, bounds=(0, INF))
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [optimize.nnls(spectrum(40), own)[0] for own in b], atol=1e-8)


@one_of_each
@pytest.mark.parametrize("method", ["auto", "qr"])
@pytest.mark.long_on("cupy-fused")
def test_full_rank_keeps_the_errors_of_the_free_problem(on, rng, method):
    A, b, bounds = (
        rng.normal(size=(12, 3)),
        rng.normal(size=(8, 12)),
        (np.array([-0.1, -INF, 0]), np.array([0.1, 0.2, INF])),
    )
    b[1, 3] = np.nan
    fit, free = on.run(lsqx.lstsq, A, b, sigma=0.5, bounds=bounds, method=method), lsqx.lstsq(A, b, sigma=0.5)
    on.close(fit.params, bvls(A, b, bounds))
    on.close(fit.cov, free.cov)
    on.equal(fit.dof, free.dof)
    on.equal(fit.status, Status.SUCCESS)


def test_a_bound_that_holds_nothing_determines_nothing():
    fit = lsqx.lstsq(np.array([[1.0, 1, 1], [1, 1, -1], [1, 1, 0]]), [1.0, 3, 2.5], bounds=(0, INF))
    assert fit.status == Status.RANK_DEFICIENT
    np.testing.assert_allclose(fit.params, [13 / 12, 13 / 12, 0])
    np.testing.assert_array_equal(fit.stderr, [INF, INF, 0])
    corner = lsqx.lstsq(np.ones((3, 2)), [1.0, 3, 2.5], bounds=(0, 1), constraints=([1, 1], 1))
    assert corner.status == Status.RANK_DEFICIENT


@double_and_jit
def test_inequalities_and_impossible_ones(on):
    A, b = np.stack([np.ones(5), np.arange(5.0)], 1), np.array([[1.0], [3], [3]]) + 2 * np.arange(5.0)
    limits = LinearConstraint([[1, -1]], 0, INF)
    upper = np.array([[9.0, 9], [9, 9], [-1, 9]])
    fit = on.run(lsqx.lstsq, A, b, constraints=limits, bounds=(np.array([-9.0, 0]), upper))
    on.close(fit.params[:2, :], [[19 / 11, 19 / 11], [3, 2]])
    on.close(fit.multipliers[:2, 0], [-10 / 11, 0])
    on.equal(fit.status, [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE])


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_meet_the_conditions_of_a_minimum(seed):
    """Small integers make dependent columns and degenerate corners common."""
    rng = np.random.default_rng(seed)
    (m, n), units = rng.integers(2, 7, 2), 10.0 ** rng.integers(-3, 4)
    A, b = np.round(rng.normal(size=(20, m, n))) * units, rng.normal(size=(20, m))
    C = np.vstack([np.ones(n), rng.normal(size=n)])[: seed % 3] * units
    lower, upper = np.array([1.0, -INF])[: len(C)], np.array([1.0, C[-1:].mean() / units if len(C) else 0])[: len(C)]
    fit = lsqx.lstsq(A, b, bounds=(0, 1 / units), constraints=LinearConstraint(C, lower, upper) if len(C) else None)
    assert np.all(fit.status <= Status.RANK_DEFICIENT)
    for design, rhs, x in zip(A, b, fit.params):
        assert np.all((x >= 0) & (x <= 1 / units)) and np.all((C @ x > lower - 1e-12) & (C @ x < upper + 1e-12))
        normals = [-np.eye(n)[x == 0], np.eye(n)[x == 1 / units], C[C @ x > upper - 1e-12], -C[C @ x < lower + 1e-12]]
        slope = design.T @ (rhs - design @ x) / units
        assert optimize.nnls(np.vstack([*normals, np.zeros(n)]).T, slope)[1] < 1e-10


@pytest.mark.parametrize("seed", [55, 130, 292])
def test_a_quick_search_that_frees_a_dependent_column_is_not_followed(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(20, 8, 10)) * (rng.random((20, 8, 10)) < 0.3), rng.normal(size=(20, 8))
    fit = lsqx.lstsq(A, b, bounds=(np.where(np.arange(10) < 4, 0, -INF), INF), compile=False)
    expected = [optimize.nnls(np.c_[design, -design[:, 4:]], rhs)[1] ** 2 for design, rhs in zip(A, b)]
    np.testing.assert_allclose(fit.chi2, expected, atol=1e-9)


@pytest.mark.parametrize("by", ["bounds", "sums", "fit"])
def test_fluxes_that_balance_leave_the_corner_where_all_are_zero(rng, by):
    """There more limits meet than there are unknowns. Each face is tried for the answer."""
    for _ in range(3 if by == "fit" else 12):
        A, b, C = (
            rng.normal(size=(8, 5)),
            rng.normal(size=(60, 8)),
            rng.normal(size=(2, 5)) * (rng.random((2, 5)) < 0.6),
        )
        expected = np.sum(b**2, axis=1)
        for is_free in itertools.product([False, True], repeat=5):
            basis = linalg.null_space(np.vstack([C, np.eye(5)[~np.array(is_free)]]))
            x = b @ (basis @ np.linalg.pinv(A @ basis)).T
            expected = np.fmin(expected, np.where(x.min(axis=1) > -1e-12, np.sum((x @ A.T - b) ** 2, axis=1), INF))
        limits = {"bounds": (0, INF), "constraints": (C, 0), "compile": False}
        if by == "sums":
            rows = LinearConstraint(np.vstack([np.eye(5), C]), 0, [INF] * 5 + [0] * 2)
            fit = lsqx.NormalEquations(5).add(A, b).solve(constraints=rows)
        elif by == "fit":
            fit = lsqx.fit(lambda _, *p, A=A: sum(a * x for a, x in zip(A.T, p)), 0, b, np.zeros(5), **limits)
        else:
            fit = lsqx.lstsq(A, b, **limits)
        assert fit.success.all()
        np.testing.assert_allclose(fit.chi2, expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["cholesky", "qr"])
def test_accumulated_rows_take_bounds_and_inequalities(rng, method):
    A, b, limits = rng.normal(size=(40, 4)), rng.normal(size=(3, 40)), LinearConstraint(np.eye(4), 0, 0.1)
    expected, summed = bvls(A, b, (0, 0.1)), lsqx.NormalEquations(4, method=method).add(A, b).solve(constraints=limits)
    tall = pytest.importorskip("dask.array").from_array(b, (3, 10))
    for fit in (summed, lsqx.lstsq(A, tall, bounds=(0, 0.1), method=method).compute()):
        np.testing.assert_allclose(fit.params, expected, atol=1e-12)
        np.testing.assert_allclose(fit.chi2, np.sum((b - expected @ A.T) ** 2, axis=1))


@pytest.mark.parametrize("count", [12, 20, 40])
def test_a_normal_matrix_of_like_columns(count):
    y = DECAYS + 0.005 * (-1.0) ** np.arange(32)
    fit = lsqx.NormalEquations(count).add(spectrum(count), y).solve(constraints=LinearConstraint(np.eye(count), 0))
    np.testing.assert_allclose(fit.chi2, optimize.nnls(spectrum(count), y)[1] ** 2, rtol=1e-5)
    np.testing.assert_allclose(fit.chi2, np.sum((spectrum(count) @ fit.params - y) ** 2), rtol=1e-9)


@pytest.mark.parametrize("basis", [lsqx.bases.Polynomial(3), lsqx.bases.BSpline(np.linspace(1, 4, 4), 2)], ids=repr)
def test_bases_are_solved_directly(rng, basis):
    x, y = np.linspace(1, 4, 30), rng.normal(size=(4, 30))
    fit, expected = lsqx.fit(basis, x, y, bounds=(0, INF)), bvls(basis(x), y, (0, INF))
    np.testing.assert_allclose(fit.params, expected, atol=1e-12)
    assert fit.params.min() == 0 and not fit.iterations.any()
    np.testing.assert_allclose(
        lsqx.Fit.from_xarray(fit.to_xarray(), basis).predict(x), expected @ basis(x).T, atol=1e-11
    )
    limits = LinearConstraint(np.eye(expected.shape[1]), 0)
    np.testing.assert_allclose(lsqx.fit(basis, x, y, constraints=limits).params, expected, atol=1e-10)


def test_real_and_imaginary_parts_take_their_own_limits(rng):
    A, b = rng.normal(size=(9, 2, 2)) @ [1, 1j], rng.normal(size=(9, 2)) @ [1, 1j]
    real = np.block(
        [
            [A.real[:, :1], -A.imag[:, :1], A.real[:, 1:], -A.imag[:, 1:]],
            [A.imag[:, :1], A.real[:, :1], A.imag[:, 1:], A.real[:, 1:]],
        ]
    )
    expected = optimize.nnls(real, np.r_[b.real, b.imag])[0]
    for limits in ({"bounds": (0, INF)}, {"constraints": LinearConstraint(np.eye(4), 0)}):
        np.testing.assert_allclose(lsqx.lstsq(A, b, **limits).params.view(float), expected, atol=1e-12)
    fit = lsqx.lstsq(A, b, constraints=([[0, 1, 0, 0]], [0]))
    np.testing.assert_allclose(
        fit.params.view(float)[[0, 2, 3]], np.linalg.lstsq(real[:, [0, 2, 3]], np.r_[b.real, b.imag])[0]
    )
    assert fit.multipliers.shape == (1,) and fit.dof == 15
    x = np.linspace(2, 3, 9)
    series = lsqx.fit(lsqx.bases.Polynomial(1), x, b, constraints=([[0, 1, 0, 0]], [0]))
    np.testing.assert_allclose(series.params.imag, [0, x @ b.imag / (x @ x)], atol=1e-12)


def test_a_null_space_serves_as_a_datum(rng):
    A, b = np.array([[1, -1, 0], [0, 1j, -1j], [1, 0, -1], [1, -1, 0]]), rng.normal(size=(4, 2)) @ [1, 1j]
    free = lsqx.lstsq(A, b)
    fit = lsqx.lstsq(A, b, constraints=(free.null_space[:, :2].T, [0, 0]))
    assert (free.status, fit.status) == (Status.RANK_DEFICIENT, Status.SUCCESS)
    np.testing.assert_allclose(fit.params, np.linalg.pinv(A) @ b)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [None, ([[1, 1, 1]], [0.3]), LinearConstraint([1, 1, 1], 0.3)])
@pytest.mark.long_on("xla")
def test_derivatives_agree_with_differences(jax, route, rng, limits):
    given = rng.normal(size=(8, 3)), rng.normal(size=(4, 8)), np.array([0.0, -0.1, 0.05])
    directions = [rng.normal(size=a.shape) for a in given]

    def total(step):
        A, b, lower = (a + step * direction for a, direction in zip(given, directions))
        fit = lsqx.lstsq(A, b, bounds=(lower, INF), constraints=limits)
        return (fit.params * np.arange(1, 4)).sum() + fit.stderr.sum() + fit.chi2.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-6)


def test_what_cannot_be_honoured_is_named():
    with pytest.raises(ValueError, match="NonlinearConstraint"):
        lsqx.lstsq(np.eye(2), np.ones(2), constraints=optimize.NonlinearConstraint(sum, 0, 1))
    fit = lsqx.lstsq(np.eye(2), np.ones(2), bounds=(np.array([[0, 0], [0, np.nan], [0, 2.0]]), np.array([INF, 2])))
    np.testing.assert_array_equal(fit.status, [Status.SUCCESS, Status.INVALID_INPUT, Status.SUCCESS])
    np.testing.assert_array_equal(fit.params[2], [1, 2])


def test_an_endmember_that_is_a_mixture_but_for_float32_rounding(rng):
    design = rng.random((30, 5))
    design[:, 4] = (design[:, 0] + design[:, 1]) / 2
    y = rng.dirichlet([0.3] * 5, 20) @ design.T + rng.normal(0, 0.02, (20, 30))
    fit = lsqx.lstsq(design.astype("f4"), y.astype("f4"), bounds=(0, INF), constraints=(np.ones(5), 1))
    assert np.all(fit.status <= Status.RANK_DEFICIENT)
    heavy = [optimize.nnls(np.vstack([design, [1e4] * 5]), np.r_[own, 1e4])[1] ** 2 for own in y]
    np.testing.assert_allclose(fit.chi2, heavy, rtol=1e-4)


@double
@pytest.mark.long_on("cupy-fused")
@pytest.mark.slow_on("fused", "jax")
@pytest.mark.parametrize(("columns", "noise"), [(40, 1e-8), (12, 1e-10)])
def test_nearly_exact_spectra_reach_the_minimum(on, columns, noise, rng):
    """A column that the normal matrix cannot tell from the free ones has a tiny pull, and much to gain."""
    b = rng.uniform(size=(4, columns)) @ spectrum(columns).T + rng.normal(0, noise, (4, 32))
    fit = on.run(lsqx.lstsq, spectrum(columns), b, bounds=(0, INF))
    assert np.all(on.host(fit.status) <= Status.RANK_DEFICIENT)
    least = [optimize.nnls(spectrum(columns), own, maxiter=10_000)[1] ** 2 for own in b]
    np.testing.assert_allclose(on.host(fit.chi2), least, rtol=1e-3)


@double
@pytest.mark.slow_on("fused")
@pytest.mark.long_on("cupy-fused", "jax")
def test_spectra_with_columns_that_are_alike_are_judged_as_on_all_their_columns(on, rng):
    """The fastest decays are seen by the first echo alone."""
    design = np.exp(-np.linspace(0.01, 1, 32)[:, None] / np.logspace(-3.5, 1, 40))
    b = design[:, 25] + rng.normal(0, 0.01, (6, 32)) + 0.05 * np.eye(32)[0]
    fit, whole = on.run(lsqx.lstsq, design, b, bounds=(0, INF)), lsqx.lstsq(design, b, bounds=(0, INF), method="qr")
    assert set(on.host(fit.status)) == set(whole.status) == {Status.SUCCESS, Status.RANK_DEFICIENT}
    on.close(fit.chi2, [optimize.nnls(design, own)[1] ** 2 for own in b])
    np.testing.assert_allclose(on.host(fit.stderr)[:, 15:], whole.stderr[:, 15:], rtol=1e-2)


@pytest.mark.slow
def test_a_convex_fit_that_needs_vast_coefficients_is_right_or_flagged(rng):
    """Beyond the data, each bell's coefficient may be as large as it likes. The ramps are a basis of convex rows."""
    x, bends = np.sort(rng.uniform(0, 0.7, 100)), np.diff(np.eye(30), 2, axis=0)
    design, b = np.exp(-0.5 * (30 * (x[:, None] - np.linspace(0, 1, 30))) ** 2), rng.normal(x**2, 0.05, (30, 100))
    ramps = np.maximum(np.arange(30)[:, None] - np.arange(29), 0)
    columns = design @ np.c_[ramps, np.ones(30), -ramps[:, 0], -np.ones(30)]
    least = np.array([optimize.nnls(columns / np.linalg.norm(columns, axis=0), own)[1] ** 2 for own in b])
    fit = lsqx.lstsq(design, b, constraints=LinearConstraint(bends, 0, INF))
    assert set(fit.status) == {Status.SUCCESS, Status.ILL_CONDITIONED}
    np.testing.assert_allclose(fit.chi2[fit.success], least[fit.success], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_whether_a_bound_holds_does_not_depend_on_its_unknowns_unit(unit):
    """The third column would go negative. The fourth only repeats the second, so it may leave its bound for nothing."""
    design, b = np.array([[1, 0, unit, 0], [0, 1, unit, unit], [0, 0, unit, 0]]), np.array([1.0, 2, -1])
    assert lsqx.lstsq(design[:, [0, 1, 2, 2]], b, bounds=(0, INF), method="qr").status == Status.SUCCESS
    assert lsqx.lstsq(design, b, bounds=(0, INF), method="qr").status == Status.RANK_DEFICIENT


@pytest.mark.parametrize("route", ["lstsq", "stream", pytest.param("sparse", marks=pytest.mark.slow), "nonlinear"])
@pytest.mark.parametrize(("unit", "weight"), [(1e18, 1.0), (1e-15, 1.0), (1.0, 1e18)])
def test_constraints_bridge_a_gap_in_any_unit(route, unit, weight, rng):
    """Some knots have no data, nor any neighbour that has. `weight` multiplies the constraints."""
    n = 2100 if route == "sparse" else 12
    design = np.repeat(np.delete(np.eye(n), np.s_[4:9], axis=0), 2, axis=0)
    y, bends = rng.normal(5, 1, len(design)), np.diff(np.eye(11, n), 2, axis=0)[2:]
    within = design[:12, :11] @ linalg.null_space(bends[:, :11])
    least = np.sum((within @ np.linalg.lstsq(within, y[:12])[0] - y[:12]) ** 2) + np.sum(np.diff(y[12:])[::2] ** 2) / 2
    options = {"constraints": (weight * bends, 0.0)}
    if route == "stream":
        fit = lsqx.NormalEquations(n).add(design, unit * y, sigma=unit).solve(**options)
    elif route == "nonlinear":
        fit = lsqx.least_squares(lambda p: design @ p - unit * y, np.full(n, unit), sigma=unit, **options)
    else:
        fit = lsqx.lstsq(sparse.csr_array(design) if route == "sparse" else design, unit * y, sigma=unit, **options)
    assert fit.status == Status.SUCCESS
    np.testing.assert_allclose(fit.chi2, least)


@pytest.mark.parametrize(
    "route", ["lstsq", "nonlinear", *(pytest.param(n, marks=pytest.mark.slow) for n in (2100, 150))]
)
@pytest.mark.parametrize(("faint", "unit"), [(1e-7, 1), (1e-25, 1), (0, 1e-18)])
def test_a_sum_rule_gives_an_unknown_that_is_hardly_seen_its_value_and_error(route, faint, unit, rng):
    """It is what the first three leave. A number stands for a sparse problem of that size, which is linear if large."""
    n = route if isinstance(route, int) else 6
    design, rule = np.repeat(np.diag(np.where(np.arange(n) == 3, faint, 1.0)), 2, axis=0), 1.0 * (np.arange(n) < 4)
    y, options = unit * rng.normal(0.2, 0.01, 2 * n), {"sigma": 0.01 * unit, "constraints": (rule, unit)}
    y[6:8] = 0
    if route in ("lstsq", 2100):
        fit = lsqx.lstsq(design if n == 6 else sparse.csr_array(design), y, **options)
    else:
        pattern = None if n == 6 else sparse.csr_array(design)
        fit = lsqx.least_squares(lambda p: design @ p - y, np.zeros(n), jac_sparsity=pattern, **options)
    assert fit.status == Status.SUCCESS
    np.testing.assert_allclose(fit.params[3], unit - y[:6].sum() / 2, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr[3], 0.01 * unit * 1.5**0.5, rtol=1e-3)


@pytest.mark.parametrize("has_bounds", [False, True])
def test_the_faint_tail_of_a_constraint_lends_the_other_unknowns_no_unit(has_bounds, rng):
    """The curve is pinned at one end, where most of the bells are next to zero."""
    design = np.exp(-0.5 * (20 * (np.linspace(0, 1, 80)[:, None] - np.linspace(0, 1, 20))) ** 2)
    y, within = rng.normal(1, 0.01, 80), design @ linalg.null_space(design[:1])
    rest = y - design[:, 0] / design[0, 0]
    fit = lsqx.lstsq(design, y, constraints=(design[0], 1.0), bounds=(-9, 9) if has_bounds else None, method="qr")
    assert fit.status == Status.SUCCESS
    np.testing.assert_allclose(fit.chi2, np.linalg.lstsq(within, rest)[1][0])
