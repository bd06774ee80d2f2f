import tracemalloc

import numpy as np
import pytest
from common import double, double_and_jit, one_of_each
from scipy import interpolate, optimize

import lsqx
from lsqx import Status
from lsqx.bases import BSpline, Chebyshev, Hat, Polynomial


def clamped(knots, degree):
    return np.pad(knots, degree, mode="edge")


@double
@pytest.mark.parametrize("basis", [Polynomial(30), Chebyshev(30)])
@pytest.mark.long_on("cupy-fused")
@pytest.mark.slow_on("fused")
def test_degree_30(on, basis):
    x, fine = np.linspace(-10, 10, 100), np.linspace(-10, 10, 333)
    fit = on.run(lsqx.fit, basis, x, np.sin(np.pi * x / 5) + x / 5)
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.predict(on.array(fine)), np.sin(np.pi * fine / 5) + fine / 5, rtol=0, atol=1e-10)


def test_filip(reference):
    case = reference.linear("Filip")
    fit = lsqx.fit(Polynomial(10), case.x, case.y)
    assert reference.digits(fit.params, case.params, 15) >= 11
    assert reference.digits(fit.stderr, case.stderr, 15) >= 11


@one_of_each
def test_polynomials_with_their_own_x_weights_and_gaps(on, rng):
    x, y, sigma = rng.uniform(1, 4, (3, 15)), rng.normal(size=(3, 15)), rng.uniform(1, 2, 15)
    x[1, 0] = y[1, 1] = np.nan
    fit = on.run(lsqx.fit, Polynomial(2), x, y, sigma=sigma)
    params, cov = np.polyfit(x[1, 2:], y[1, 2:], 2, w=1 / sigma[2:], cov="unscaled")
    on.close(fit.params[1, :], params[::-1])
    on.close(fit.cov[1, ...], cov[::-1, ::-1])
    on.close(fit.predict_stderr(2.0)[1], np.sqrt([4, 2, 1] @ cov @ [4, 2, 1]))


KNOTS = np.linspace(0, 3, 40)


@pytest.mark.parametrize(
    "basis", [Polynomial(3), Chebyshev(3), Hat([0, 1, 3]), BSpline(KNOTS), lambda x: np.stack([x, x**2], -1)]
)
@pytest.mark.parametrize("option", ["plain", "constrained", "complex", "few points"])
def test_fit_is_lstsq_on_the_design(basis, option, rng):
    x, y = np.sort(rng.uniform(0, 3, 400)), rng.normal(size=(2, 400))
    n = basis(x).shape[-1]
    options = {"constraints": (rng.normal(size=(1, n)), [1.0])} if option == "constrained" else {}
    y = y + 1j * y[::-1] if option == "complex" else y
    x, y = (x[::134], y[:, ::134]) if option == "few points" else (x, y)
    fit, expected = lsqx.fit(basis, x, y, sigma=2, **options), lsqx.lstsq(basis(x), y, sigma=2, **options)
    for field in ("params", "cov", "stderr", "chi2", "dof", "status", "multipliers"):
        np.testing.assert_allclose(getattr(fit, field), getattr(expected, field), rtol=1e-6, atol=1e-8, err_msg=field)
    new = np.append(x[:2], [0.4, 2.9])
    np.testing.assert_allclose(fit.predict(new), expected.predict(basis(new)), atol=1e-8)
    np.testing.assert_allclose(fit.predict_stderr(new), expected.predict_stderr(basis(new)), rtol=1e-6)


@double
@pytest.mark.parametrize("degree", [0, 1, 5])
def test_design_matrices_agree_with_scipy(on, degree, rng):
    knots, x = np.sort(rng.uniform(0, 1, 6)), np.linspace(-0.1, 1.1, 30)
    expected = interpolate.BSpline.design_matrix(x, clamped(knots, degree), degree, extrapolate=True).toarray()
    on.close(on.run(BSpline(knots, degree), x), expected)


def test_uniform_form_is_one_bell():
    expected = [np.roll([1 / 6, 2 / 3, 1 / 6, 0, 0, 0], i) for i in range(4)]
    np.testing.assert_allclose(BSpline(np.arange(4), ends="uniform")(np.arange(4)), expected, atol=1e-15)


@pytest.mark.never_fused
def test_band_fit_agrees_with_scipy(on, rng):
    x, weights = np.linspace(0, 3, 500), rng.uniform(0.5, 2, 500)
    y = np.sin(3 * x) + rng.normal(0, 0.1, (2, 500))
    y[1, 7] = np.nan
    fit = on.run(lsqx.fit, BSpline(KNOTS), x, y, weights=weights)
    kept = np.isfinite(y[1])
    spline = interpolate.make_lsq_spline(x[kept], y[1, kept], clamped(KNOTS, 3), w=np.sqrt(weights[kept]))
    on.equal(fit.success, True)
    on.close(fit.params[1, :], spline.c)
    on.close(fit.predict(on.array(x))[1, :], spline(x))


@double_and_jit
@pytest.mark.always_jitted
@pytest.mark.never_fused
@pytest.mark.stands_for_jax
def test_knot_without_data_is_undetermined(on):
    x = np.linspace(0, 3, 600)
    fit = on.run(lsqx.fit, Hat(KNOTS), x, np.cos(x), where=(x < KNOTS[9]) | (x > KNOTS[11]))
    on.equal(fit.status, Status.RANK_DEFICIENT)
    np.testing.assert_array_equal(np.flatnonzero(np.isinf(on.host(fit.stderr))), [10])


def test_memory_is_linear_in_the_knots():
    x = np.linspace(0, 1, 20_000)
    tracemalloc.start()
    fit = lsqx.fit(BSpline(np.linspace(0, 1, 3000)), x, np.sin(9 * x))
    assert np.isfinite(fit.stderr).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 4


def test_bounds_on_a_basis(rng):
    x = np.linspace(0, 1, 30)
    y = np.sin(6 * x) + rng.normal(0, 0.1, 30)
    basis = Hat(np.linspace(0, 1, 6))
    fit = lsqx.fit(basis, x, y, bounds=(0, np.inf))
    np.testing.assert_allclose(fit.params, optimize.nnls(basis(x), y)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("knots", "message"), [([0, 2, 1], "sorted"), ([0, 0, 1], "each end once"), ([1], "at least two")]
)
def test_bad_knots(knots, message):
    with pytest.raises(ValueError, match=message):
        BSpline(knots)


def test_a_polynomial_of_too_high_a_degree_predicts_what_it_fitted():
    rng = np.random.default_rng(4)
    t = np.sort(rng.uniform(0, 0.8, 70))
    t[t > 0.4] += 0.2
    y = np.sin(7 * t) + rng.normal(0, 0.01, 70)
    fit = lsqx.fit(Polynomial(60), t, y)
    assert fit.rank < 61
    assert np.sum((fit.predict(t) - y) ** 2) < 70 * 0.01**2


@pytest.mark.parametrize("degree", [4, 5, 6, 7])
def test_a_series_on_two_close_points_predicts_their_means(degree):
    x = np.array([4e-4, 4e-4, 5.5e-4, 5.5e-4])
    fit = lsqx.fit(Chebyshev(degree), x, [1, 1.1, 2, 2.1])
    np.testing.assert_allclose(fit.predict(x[::2]), [1.05, 2.05], rtol=1e-4)


@pytest.mark.parametrize("points", [[2003, 2011], [2000, 2001], [0, 1, 3], [4e-4, 5.5e-4]])
@pytest.mark.parametrize("name", ["Polynomial", "Chebyshev"])
def test_a_polynomial_through_too_few_points_has_the_coefficients_of_least_norm(points, name):
    x, y = np.repeat(points, 2).astype(float), np.repeat([1, 2, 1.5][: len(points)], 2)
    design = {"Polynomial": np.polynomial.polynomial.polyvander, "Chebyshev": np.polynomial.chebyshev.chebvander}[name]
    fit = lsqx.fit(getattr(lsqx.bases, name)(5), x, y, sigma=0.1)
    np.testing.assert_allclose(design(x, 5) @ fit.params, y, rtol=1e-7)
    least = np.linalg.lstsq(design(x[::2], 5), y[::2], rcond=1e-15)[0]
    np.testing.assert_allclose(np.linalg.norm(fit.params), np.linalg.norm(least), rtol=1e-4)
    np.testing.assert_allclose(fit.predict_stderr(x), 0.1 / np.sqrt(2))
    is_determined = (np.arange(6) == 0) & (name == "Polynomial" and 0 in points)
    np.testing.assert_allclose(fit.stderr, np.where(is_determined, 0.1 / np.sqrt(2), np.inf))


@pytest.mark.parametrize("origin", [0, 2000])
def test_a_value_derived_from_a_deficient_polynomial_is_determined_only_at_the_data(origin):
    fit = lsqx.fit(lsqx.bases.Polynomial(3), origin + np.repeat([0.0, 10, 20], 4), np.arange(12), sigma=0.1)

    def error_at(x):
        return fit.derive(lambda c0, c1, c2, c3: c0 + c1 * x + c2 * x**2 + c3 * x**3)[1]

    np.testing.assert_allclose([error_at(origin + 10.0), error_at(origin + 4.0)], [0.05, np.inf], rtol=1e-5)


def test_a_derived_error_covers_what_the_coefficients_lose_far_from_the_origin(rng):
    days = 2460000 + np.linspace(-30, 30, 60)
    fit = lsqx.fit(lsqx.bases.Polynomial(3), days, rng.normal(((days - 2460000) / 30) ** 3, 0.01, (20, 60)))
    value, error = fit.derive(lambda c0, c1, c2, c3: c0 + c1 * days[30] + c2 * days[30] ** 2 + c3 * days[30] ** 3)
    assert np.all(np.abs(value - fit.predict(days[30])) < 2 * error)
