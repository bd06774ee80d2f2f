"""Bounds, constraints, losses, complex models and hard starts; and what a SUCCESS promises."""

import math

import numpy as np
import pytest
from common import (
    RHO,
    START,
    T,
    by_value,
    decay,
    decays,
    double,
    gauss,
    hubers_variance,
    line,
    raised_gauss,
    scipy_fits,
)
from scipy import optimize, special

import lsqx
from benchmarks.reference_data import NONLINEAR
from lsqx import Status
from lsqx._result.outputs import factored_from_root


def decay_slopes(params):
    a, k, _ = params.T[..., None]
    return np.stack([np.exp(-k * T), -a * T * np.exp(-k * T), 1 + 0 * k * T], axis=-1)


@double
@pytest.mark.long_on("cupy-fused")
def test_every_success_meets_the_optimality_conditions(on, rng):
    y = decays(rng, 300, noise=0.2)
    lower = rng.uniform([0, 0.1, -1], [4, 1.5, 0.8], (300, 3))
    upper = lower + rng.uniform(0.1, 3, (300, 3))
    fit = on.run(lsqx.fit, decay, T, y, START, bounds=(lower, upper))
    params, slopes = on.host(fit.params), decay_slopes(on.host(fit.params))
    on.equal(fit.success, True)
    assert np.all((params >= lower) & (params <= upper))
    on.equal(fit.at_bound, (params == lower) | (params == upper))
    residual = y - decay(T, *params.T[..., None])
    cosine = np.vecmat(residual, slopes) / np.linalg.norm(slopes, axis=1) / np.linalg.norm(residual, axis=1)[:, None]
    assert np.all((cosine < 1e-4) | (params == upper))
    assert np.all((cosine > -1e-4) | (params == lower))


@pytest.mark.filterwarnings("ignore:.*does not broadcast")
def test_model_is_never_evaluated_outside_the_bounds(rng):
    seen = []

    def watched(t, a, k, c):
        seen.append([by_value(a), by_value(k), by_value(c)])
        return decay(t, a, k, c)

    lower, upper = [1, 1.2, 0.4], [2, 1.3, 0.4]
    y = np.vstack([decays(rng, 3), 0 * T])
    fit = lsqx.fit(watched, T, y, [9, -1, 0], bounds=(lower, upper))
    assert np.all((np.array(seen) >= lower) & (np.array(seen) <= upper))
    assert fit.success.all()
    np.testing.assert_array_equal(fit.stderr[:, 2], 0)
    np.testing.assert_array_equal(fit.dof, 22)


@double
def test_fixed_parameters(on, rng):
    y = decays(rng, 4)
    fit = on.run(lsqx.fit, decay, T, y, START, fixed=["rate"])
    expected = lsqx.lstsq(np.stack([np.exp(-T), T**0], axis=-1), y)
    on.close(fit.params, np.insert(expected.params, 1, 1, axis=1))
    on.close(fit.stderr, np.insert(expected.stderr, 1, 0, axis=1))
    on.equal(fit.rank, 3)
    on.equal(fit.dof, 22)
    on.equal(fit.success, True)


def test_all_parameters_fixed():
    fit = lsqx.fit(line, [0, 1], [1, 5], [1, 2], fixed=[0, 1])
    assert (fit.success, fit.chi2, fit.dof) == (True, 4, 2)


@double
@pytest.mark.long_on("jax", "cupy-fused")
def test_constraints_agree_with_the_linear_solver(on, rng):
    y, limits = rng.normal(size=(3, 24)), (np.array([[1.0, 2, 3], [2, 4, 6]]), np.array([1.0, 2]))
    fit = on.run(lsqx.fit, lambda t, a, b, c: a + b * t + c * t * t, T, y, [5, 5, 5], constraints=limits)
    expected = lsqx.lstsq(np.vander(T, 3, increasing=True), y, constraints=limits)
    for field in ("params", "cov", "dof", "rank", "status"):
        on.close(getattr(fit, field), getattr(expected, field))
    np.testing.assert_allclose(on.host(fit.multipliers) @ limits[0], expected.multipliers @ limits[0], atol=1e-7)


@pytest.mark.backends("numpy", "jax", "cupy")
@pytest.mark.long_on("cupy-fused")
def test_constraints_with_bounds(on, rng):
    y, total, bounds = decays(rng, 12), np.append(np.full(11, 3.0), 9)[:, None], ([0, 0.2, 0], [2.6, 1.5, 1])
    fit = on.run(lsqx.fit, decay, T, y, START, bounds=bounds, constraints=(np.array([[1.0, 0, 1]]), total))
    on.equal(fit.status, [0] * 11 + [Status.INFEASIBLE])
    reduced = next(
        scipy_fits(lambda t, a, k: decay(t, a, k, 3 - a), T, y[:11], [2.3, 1], bounds=([2, 0.2], [2.6, 1.5]))
    )
    on.close(fit.params[:11, :], np.column_stack([reduced, 3 - reduced[:, 0]]), atol=1e-5)


@double
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(on, loss, rng):
    if on.is_jax and loss != "huber":
        pytest.skip("one robust loss stands for the rest on JAX")
    y = decay(T, *START) + rng.normal(0, 0.05, (6, 24)) + 3 * (np.arange(24) % 7 == 3)
    fit = on.run(lsqx.fit, decay, T, y, START, loss=loss, loss_scale=0.2)
    params, cov = scipy_fits(decay, T, y, START, loss=loss, f_scale=0.2)
    scipys = np.sum(RHO[loss](((y - decay(T, *params.T[..., None])) / 0.2) ** 2), axis=1) / 21
    on.equal(fit.success, True)
    on.close(fit.params, params, atol=2e-5)
    variances = [hubers_variance(loss, (row - decay(T, *p)) / 0.2, 21) / own for row, p, own in zip(y, params, scipys)]
    on.close(fit.cov, cov * np.array(variances)[:, None, None], rtol=2e-3, atol=1e-6)
    on.close(on.run(lsqx.curve_fit, decay, T, y, START, loss=loss, f_scale=0.2)[1], cov, rtol=2e-3, atol=1e-6)
    on.close(fit.chi2, np.sum((decay(T, *params.T[..., None]) - y) ** 2, axis=1), rtol=1e-4)


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("options", [{"loss_scale": 0.05}, {"sigma": 0.05}], ids=["unknown noise", "known noise"])
def test_robust_errors_are_the_true_scatter_however_large_the_outliers(loss, options, rng):
    """Case 66."""
    t = np.linspace(0, 5, 100)
    y = decay(t, *START) + rng.normal(0, 0.05, (600, 100)) + 50 * (rng.random((600, 100)) < 0.05)
    fit = lsqx.fit(decay, t, y, START, loss=loss, **options)
    np.testing.assert_allclose(np.median(fit.stderr, axis=0), fit.params.std(axis=0), rtol=0.15)
    alone = lsqx.least_squares(lambda p: (decay(t, *p) - y[0]) / 0.05, fit.params[0], loss=loss)
    assert "sigma" in options or np.allclose(alone.stderr, fit.stderr[0], rtol=1e-3)


def test_robust_errors_with_known_noise_are_absolute(rng):
    y = decays(rng, 3, noise=1e-4)
    plain, robust = (lsqx.fit(decay, T, y, START, sigma=0.05, loss=loss, loss_scale=9) for loss in ("linear", "huber"))
    np.testing.assert_allclose(robust.cov, plain.cov, rtol=1e-4)


def test_robust_fit_with_a_scale_far_below_the_noise(rng):
    fit = lsqx.fit(decay, T, 1000 * decays(rng, 200), [2000, 1, 500], loss="soft_l1")
    assert fit.success.all()


@double
def test_poisson_from_a_negative_start(on, rng):
    counts = np.vstack([rng.poisson(20 - 3 * T, (3, 24)), -T])
    fit = on.run(lsqx.fit, line, T, counts, [1, -5], loss="poisson")
    on.equal(fit.status, [0, 0, 0, Status.INVALID_INPUT])
    mean, design = line(T, *on.host(fit.params)[0]), np.vander(T, 2, increasing=True)
    np.testing.assert_allclose(design.T @ (counts[0] / mean - 1), 0, atol=1e-3)
    on.close(fit.cov[0, ...], np.linalg.inv(design.T @ (design / mean[:, None])), rtol=1e-3)
    on.close(fit.chi2[0], 2 * special.kl_div(counts[0], mean).sum())


@double
def test_mixed_parameters_with_conj_and_abs(on, rng):
    def model(t, z, k):
        return z * np.exp((1j - k) * t) + 0.2 * np.conj(z) * abs(z)

    def stacked(t, re, im, k):
        return np.concatenate([part(model(t, re + 1j * im, k)) for part in (np.real, np.imag)])

    y = model(T, 1 + 2j, 0.4) + rng.normal(0, 0.05, (3, 24, 2)) @ [1, 1j]
    fit = on.run(lsqx.fit, model, T, y, [1 + 1j, 1], bounds={"k": (0, None)})
    params, cov = scipy_fits(stacked, T, np.hstack([y.real, y.imag]), [1, 1, 1])
    on.close(fit["z"], params[:, 0] + 1j * params[:, 1], rtol=1e-5)
    on.close(fit["k"], params[:, 2], rtol=1e-5)
    on.close(fit.cov, cov, rtol=1e-3, atol=1e-7)
    on.close(fit.stderr[:, 0], np.sqrt(cov[:, 0, 0]) + 1j * np.sqrt(cov[:, 1, 1]), rtol=1e-3)
    on.equal(fit.dof, 45)


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    y = np.vstack([decays(rng, 30), np.ones(24), np.zeros(24)])
    of_x, of_y = 10.0 ** rng.uniform(-1, 1, 2) * 10.0 ** np.array([[9, -9], [-30, 30], [100, -200]][seed])
    units = np.array([of_y, 1 / of_x, of_y])
    plain, scaled = lsqx.fit(decay, T, y, START), lsqx.fit(decay, T * of_x, y * of_y, START * units)
    np.testing.assert_array_equal(scaled.status, [0] * 30 + [Status.RANK_DEFICIENT] * 2)
    np.testing.assert_array_equal(scaled.rank, plain.rank)
    np.testing.assert_allclose(scaled.params[:30] / units, plain.params[:30], atol=1e-5)


def test_batch_equals_single_fits(rng):
    y = np.vstack([decays(rng, 40), np.zeros(24), T == 5, T * np.nan])
    batch = lsqx.fit(decay, T, y, START)
    singles = [lsqx.fit(decay, T, row, START) for row in y]
    np.testing.assert_array_equal(batch.status, [fit.status for fit in singles])
    np.testing.assert_array_equal(batch.iterations[:40], [fit.iterations for fit in singles[:40]])
    np.testing.assert_allclose(batch.params[:40], [fit.params for fit in singles[:40]], atol=1e-10)


def test_scipy_cannot_improve_a_success_from_wild_starts(rng):
    x = np.arange(21.0)
    y = gauss(x, 10, 10, 2) + rng.normal(0, 0.5, (150, 21))
    fit = lsqx.fit(gauss, x, y, rng.uniform([-20, -10, 0.2], [20, 30, 10], (150, 3)))
    assert fit.success.mean() > 0.5
    for row, params, chi2 in zip(y[fit.success], fit.params[fit.success], fit.chi2[fit.success]):
        polished = optimize.least_squares(lambda p, row=row: gauss(x, *p) - row, params, method="lm", x_scale="jac")
        assert 2 * polished.cost > chi2 * (1 - 1e-7)


def test_symmetric_start_on_a_saddle_is_left():
    x = np.arange(-10.0, 11)
    y = gauss(x, 1, -3, 1) + gauss(x, 1, 3, 1)
    fit = lsqx.fit(gauss, x, y, [1, 0, 1], fixed=["A", "s"])
    np.testing.assert_allclose(abs(fit["m"]), 3, atol=1e-2)


def test_tiny_amplitude_at_the_start():
    fit = lsqx.fit(decay, T, decay(T, 3, 2, 1), [1e-12, 1, 0])
    np.testing.assert_allclose(fit.params, [3, 2, 1])


def test_redundant_parameters(rng):
    fit = lsqx.fit(
        lambda t, a, b, k: a * b * np.exp(-k * t),
        T,
        6 * np.exp(-T) + rng.normal(0, 0.01, (20, 24)),
        [1, 2, 2],
    )
    np.testing.assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    np.testing.assert_array_equal(np.isinf(fit.stderr), [[True, True, False]] * 20)
    np.testing.assert_allclose(fit["a"] * fit["b"], 6, rtol=1e-2)


@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_intervals_cover_the_truth(loss, rng):
    x, truth, count = np.arange(25.0), [200, 12, 3, 20], 10_000
    mean = raised_gauss(x, *truth)
    y, options = (
        (rng.poisson(mean, (count, 25)), {}) if loss == "poisson" else (rng.normal(mean, 4, (count, 25)), {"sigma": 4})
    )
    fit = lsqx.fit(raised_gauss, x, y, [150, 11, 2, 10], loss=loss, **options)
    covered = np.mean(np.abs(fit.params - truth) < fit.stderr, axis=0)
    np.testing.assert_allclose(covered, 0.6827, atol=3.5 * np.sqrt(0.6827 * 0.3173 / count))


@pytest.mark.backends("numpy", "jax")
@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.slow_on("fused", "strict")
def test_nist_from_both_starts(on, name, reference):
    if on.is_jax and name not in ("BoxBOD", "MGH10", "MGH17", "Nelson"):
        pytest.skip("the benchmark runs all the sets on JAX; the hardest stand for them here")
    case = reference.nonlinear(name)
    fit = on.run(lsqx.fit, case.model, case.x, case.y, case.starts)
    on.equal(fit.success, True)
    assert reference.digits(fit.params, case.params) >= 4
    assert name == "Lanczos1" or reference.digits(fit.stderr, case.stderr) >= 3
    limit = on.run(lsqx.fit, case.model, case.x, case.y, case.starts, tol=0)
    on.equal(limit.success, True)
    assert reference.digits(limit.params, case.params) >= 9.5


def test_parameters_that_run_away_are_no_minimum():
    fit = lsqx.fit(decay, T, T, START)
    assert fit.status == Status.STALLED
    assert fit.iterations < 300


def test_start_that_is_vastly_too_large():
    fit = lsqx.fit(lambda x, a, k: a + np.exp(k * x), T, 2 + np.exp(T / 2), [0, 12])
    assert fit.success
    np.testing.assert_allclose(fit.params, [2, 0.5])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rate_of_a_flat_curve_is_never_determined(dtype, rng):
    starts = rng.uniform([0.1, 0.2, -3], [9, 4, 3], (300, 3))
    assert not lsqx.fit(decay, T, np.full((300, 24), 1.3), starts, dtype=dtype).success.any()


@pytest.mark.backends("numpy", "strict")
def test_a_small_coefficient_in_a_constraint_does_not_throw_the_start_away(on):
    y, small = decay(T, 3, 1.2, 0.5) + 0.01 * np.sin(40 * T), [0, -0.1, -1e-3, -1e-9, -1e-14, 1e-17]
    C = np.array([[[1, e, 1]] for e in small])
    fit = on.run(lsqx.fit, decay, T, y, [2, 1, 0], constraints=(C, np.array([3.5])))
    on.equal(fit.status, 0)
    for e, found in zip(small, on.host(fit.params)):
        expected = optimize.curve_fit(lambda t, a, k, e=e: decay(t, a, k, 3.5 - a - e * k), T, y, [3, 1])[0]
        np.testing.assert_allclose(found[:2], expected, rtol=1e-5)
    # Here nothing else can meet it.
    fit = on.run(lsqx.fit, decay, T, y, [3, 1, 0.5], constraints=([1, 1e-9, 1], 3.5 + 1.2e-9), fixed=[0, 2])
    on.close(fit.params, [3, 1.2, 0.5], rtol=1e-4)


@double
@pytest.mark.slow_on("fused", "strict")
@pytest.mark.long_on("cupy-fused")
def test_a_weak_direction_is_followed_and_a_free_one_is_not(on, rng):
    """Five seconds of Unix time, and of a later age. The two slopes are truly one."""
    seconds = np.linspace(0, 5, 50)
    y = 1 + 2 * seconds + rng.normal(0, 0.1, (3, 50))
    x = seconds + np.array([[1.7e9], [1e11], [0]])
    fit = on.run(lsqx.fit, lambda x, a, b, c: a + b * x + c * x, x, y, [0.0, 0, 0])
    on.equal(fit.status, [Status.RANK_DEFICIENT] * 3)
    on.equal(fit.rank, [2] * 3)
    on.close(fit.chi2, np.polyfit(seconds, y.T, 1, full=True)[1], rtol=1e-3)


def test_one_too_weak_to_follow_is_not_called_free(rng):
    seconds = np.linspace(0, 5, 100)
    x, y = seconds + 1e11, 1 + 2 * seconds + rng.normal(0, 0.1, 100)
    fit = lsqx.least_squares(lambda p: np.polyval(np.frombuffer(p.tobytes()), x) - y, np.zeros(2))  # by differences
    assert fit.status == Status.ILL_CONDITIONED


@pytest.mark.slow
@pytest.mark.parametrize(("span", "fixed"), [(1, None), (10, ["k"]), (60, None), (600, None)])
def test_a_drift_in_unix_time_changes_nothing_else(span, fixed, rng):
    def model(x, a, b, c, k):
        return a + b * x[0] + c * np.exp(-k * x[1])

    u = np.linspace(0, 1, 100)
    y = model((u, u), 1, 3, 2, 3) + rng.normal(0, 0.01, 100)
    late, plain = (
        lsqx.fit(model, (t, u), y, [0, 0, 1, 2], fixed=fixed, intervals=0.68) for t in (1.7e9 + span * u, span * u)
    )
    assert late.status == Status.SUCCESS
    assert late.iterations < 100
    np.testing.assert_allclose(late.stderr[1:], plain.stderr[1:], rtol=1e-3)
    np.testing.assert_allclose(late.params[1:3], plain.params[1:3], atol=0.01 * plain.stderr[1:3].min())
    np.testing.assert_allclose(late.intervals[2], plain.intervals[2], atol=0.01 * plain.stderr[2])
    # The covariance has too few digits for the height at the start, but for the longest span.
    error = late.derive(lambda a, b: a + 1.7e9 * b)[1]
    np.testing.assert_allclose(error, plain.stderr[0] if span == 600 else np.nan, rtol=0.01)


def test_differences_follow_a_stiff_beam():
    n = 60
    second = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * (n + 1) ** 2
    fourth, expected = second @ second, np.zeros(n)
    for _ in range(8):
        expected -= np.linalg.solve(fourth + np.diag(3 * expected**2), fourth @ expected + expected**3 - 100)
    fit = lsqx.least_squares(lambda u: fourth @ np.frombuffer(u.tobytes()) + u**3 - 100, np.zeros(n))
    assert fit.status == Status.SUCCESS
    assert fit.iterations < 20
    np.testing.assert_allclose(fit.params, expected, rtol=1e-7)


def test_an_error_near_the_least_float32_is_not_zero():
    root = np.array([[3e-33, 4e-33], [0, 1]], np.float32)[..., None]
    np.testing.assert_allclose(factored_from_root(root)["cov_units"][:, 0], [5e-33, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("degree", "origin", "span", "dtype"), [(2, 1.7e9, 600, "f8"), (2, 6540, 50, "f4"), (6, 2000, 20, "f8")]
)
def test_a_term_at_the_limit_of_the_precision_is_not_called_free(degree, origin, span, dtype, rng):
    u = np.linspace(0, 1, 60)
    y = np.polynomial.legendre.legval(2 * u - 1, [1] + [0.1] * degree) + rng.normal(0, 0.01, 60)

    def polynomial(x, c):
        return sum(c[i] * x**i for i in range(degree + 1))

    start = {"c": np.eye(degree + 1)[0]}
    fit = lsqx.fit(polynomial, origin + span * u, y, start, shapes={"c": degree + 1}, dtype=dtype)
    assert fit.status == Status.ILL_CONDITIONED


@pytest.mark.filterwarnings("ignore:the model does not broadcast")
def test_differences_find_a_narrow_line_in_a_model_that_rounds_to_float32(rng):
    x = np.linspace(6560.5, 6565.5, 40, dtype=np.float32)
    y, start = raised_gauss(x.astype(float), 1, 6563, 0.5, 1) + rng.normal(0, 0.02, (20, 40)), [0.8, 6563.15, 0.6, 1]
    fit = lsqx.fit(lambda _, a, m, s, c: raised_gauss(x, float(a), float(m), float(s), float(c)), x, y, start)
    expected, _ = scipy_fits(raised_gauss, x.astype(float) - 6563, y, [1, 0.1, 0.5, 1])
    np.testing.assert_array_equal(fit.status, Status.SUCCESS)
    np.testing.assert_allclose(fit.params[:, 1] - 6563, expected[:, 1], atol=1e-3)


@pytest.mark.filterwarnings("ignore:the model does not broadcast")
@pytest.mark.parametrize(("centre", "width"), [(6563, 0.1), (1.42e9, 1e3), (1.7e9, 1)])
def test_differences_see_through_the_rounding_of_a_small_shift(centre, width, rng):
    u = width * np.linspace(-6, 6, 80)
    y, start = gauss(u, 1, 0, width) + rng.normal(0, 0.02, (20, 80)), [0.8, 0.3 * width, 1.3 * width]
    fit = lsqx.fit(lambda x, a, shift, s: gauss(x, a, centre + math.fsum([shift]), s), centre + u, y, start)
    _, covariances = scipy_fits(lambda x, a, m, s: gauss(x, a, m - width, s), u, y, [1, width, width])
    np.testing.assert_array_equal(fit.status, Status.SUCCESS)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)), rtol=0.02)


@pytest.mark.filterwarnings("ignore:the model does not broadcast")
def test_differences_find_a_step_between_coarse_rounding_and_a_narrow_peak(rng):
    """From a shift of 0, the first step changes nothing and the second is as wide as the peak."""
    u = np.arange(-48, 48) / 8
    y = gauss(u, 1, 0.05, 1) + rng.normal(0, 0.02, (4, 96))
    fit = lsqx.fit(lambda x, a, shift, s: gauss(x, a, 1e12 + math.fsum([shift]), s), 1e12 + u, y, [0.8, 0, 1.3])
    expected, _ = scipy_fits(gauss, u, y, [1, 0.05, 1])
    np.testing.assert_allclose(fit.params, expected, atol=1e-3)
