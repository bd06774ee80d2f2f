"""Ties, priors, likelihoods and constraints, each against an independent answer."""

import pickle

import numpy as np
import pytest
from common import START, T, decay, decays, double, double_and_jit, gauss, line, one_of_each, opaque, scipy_fits
from scipy import optimize, special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lsqx
from lsqx import Status
from lsqx._lm.known.bessel import bessel_terms, rice_information
from lsqx.losses import Likelihood, Poisson, Rician

INF = np.inf
TIES = {"offset": lambda rate: rate**2 / 4, "area": lambda amplitude, rate: amplitude / rate}


def tied_decay(t, amplitude, rate):
    return decay(t, amplitude, rate, rate**2 / 4)


def minimum_of(cost, start, **options):
    found = optimize.minimize(
        cost, start, method="SLSQP", jac="3-point", tol=1e-14, options={"maxiter": 500}, **options
    )
    return found.x


@one_of_each
def test_ties_have_their_values_and_errors(on, rng):
    y = decays(rng, 3)
    params, covs = scipy_fits(tied_decay, T, y, START[:2])
    fit, (a, k) = on.run(lsqx.fit, decay, T, y, START[:2], tied=TIES), params.T
    assert fit.names == ("amplitude", "rate", "offset", "area")
    slopes = np.moveaxis(np.array([[1 + 0 * a, 0 * a], [0 * a, 1 + 0 * a], [0 * a, k / 2], [1 / k, -a / k**2]]), -1, 0)
    on.close(fit.params, np.stack([a, k, k**2 / 4, a / k], -1), rtol=1e-5)
    on.close(fit.cov, slopes @ covs @ slopes.mT, rtol=1e-4)
    on.equal(fit.dof, len(T) - 2)


def test_a_tie_may_be_determined_though_its_unknowns_are_not():
    fit = lsqx.fit(lambda x, a, b: a * b * x, T, 6 * T + np.cos(9 * T), [1, 2], tied={"slope": lambda a, b: a * b})
    plain = lsqx.lstsq(T[:, None], 6 * T + np.cos(9 * T))
    assert fit.status == Status.RANK_DEFICIENT
    np.testing.assert_allclose([fit["slope"], *fit.stderr], [plain.params[0], INF, INF, plain.stderr[0]], rtol=1e-6)


def test_entries_of_an_array_are_tied_in_their_order():
    def series(x, g):
        return g[0] + g[1] * x + g[2] * x**2

    ties, y = {"g[1]": lambda g: 2 * g[0], "g[2]": lambda g: g[1] + 1}, 1 + 2 * T + 3 * T**2
    np.testing.assert_allclose(lsqx.fit(series, T, y, {"g": 0.0}, shapes={"g": 3}, tied=ties)["g"], [1, 2, 3])
    with pytest.raises(ValueError, match="circle"):
        lsqx.fit(series, T, y, {"g": 0.0}, shapes={"g": 3}, tied=dict(reversed(ties.items())))


def test_interval_of_a_tie_is_that_of_the_model_written_in_it(rng):
    y = decays(rng, 3, noise=0.15)
    fit = lsqx.fit(decay, T, y, START, tied={"area": TIES["area"]}, intervals=0.95)
    other = lsqx.fit(lambda t, area, rate, offset: decay(t, area * rate, rate, offset), T, y, START, intervals=0.95)
    np.testing.assert_allclose(fit.intervals[:, [3, 1, 2]], other.intervals, rtol=1e-3)


@double
@pytest.mark.long_on("cupy-fused", "jax")
def test_a_bound_on_a_tie_is_an_inequality(on, rng):
    y = decay(T, np.array([[3.0], [1.0]]), 1.0, 0.25) + rng.normal(0, 0.02, (2, len(T)))
    fit = on.run(lsqx.fit, decay, T, y, START[:2], tied=TIES, bounds={"area": (0, 2)})
    ((k,),), _ = scipy_fits(lambda t, k: tied_decay(t, 2 * k, k), T, y[:1], [1.0])
    (free,), _ = scipy_fits(tied_decay, T, y[1:], START[:2])
    on.close(fit.params[:, :2], [[2 * k, k], free], rtol=1e-5)
    on.equal(fit.at_bound, [[False, False, False, True], [False] * 4])


@double_and_jit
def test_each_problem_has_its_own_fixed_parameters(on, rng):
    y, fixed = decays(rng, 3), np.array([[False, False, False], [False, False, True], [True, True, True]])
    fit = on.run(lsqx.fit, decay, T, y, START, fixed=fixed)
    (free,), _ = scipy_fits(decay, T, y[:1], START)
    (held,), (cov,) = scipy_fits(lambda t, a, k: decay(t, a, k, 0.5), T, y[1:2], START[:2])
    on.close(fit.params, [free, [*held, 0.5], START], rtol=1e-5)
    on.close(fit.stderr[1:, :], [[*np.sqrt(np.diag(cov)), 0], [0, 0, 0]], rtol=1e-4)
    on.equal(fit.dof, len(T) - np.array([3, 2, 0]))
    on.equal(fit.at_bound, False)


@one_of_each
@pytest.mark.parametrize("is_table", [True, False])
@pytest.mark.slow_on("fused")
@pytest.mark.long_on("cupy-fused", "strict")
def test_a_prior_is_more_observations(on, rng, is_table):
    y, means = decays(rng, 3, noise=0.3), np.array([0.8, 1.2, 1.6])

    def prior(a, k, c, mean):
        return [(k - mean) / 0.1, c / 0.2] if is_table else [(a * k - 2) / 0.5, c / 0.2]

    def function(amplitude, rate, offset):
        return prior(amplitude, rate, offset, None)

    given = {"rate": (means, 0.1), "offset": (0, 0.2)} if is_table else function
    fit = on.run(lsqx.fit, decay, T, y, START, sigma=0.3, prior=given, tol=0)
    for i, mean in enumerate(means):

        def residuals(p, i=i, mean=mean):
            return np.r_[(decay(T, *p) - y[i]) / 0.3, prior(*p, mean)]

        found = optimize.least_squares(residuals, START, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
        on.close(fit.params[i, :], found.x, rtol=1e-5)
        on.close(fit.cov[i, ...], np.linalg.inv(found.jac.T @ found.jac), rtol=1e-4)
        on.close(fit.chi2[i], 2 * found.cost)
    on.equal(fit.dof, len(T) + 2 - 3)


def test_a_robust_loss_does_not_discount_the_prior():
    fit = lsqx.fit(lambda x, a: a + 0 * x, T, 0 * T, [5.0], sigma=1.0, loss="huber", prior={"a": (10, 0.5)})
    # Each far observation pulls with a force of 1, against the prior's (10 − a) / sd².
    np.testing.assert_allclose(fit["a"], 10 - len(T) * 0.25, rtol=1e-6)


def student(y, mean, scale):
    return -2.5 * np.log1p(((y - mean) / scale) ** 2 / 4) - np.log(scale)


def _counts(rng, mean):
    return rng.poisson(mean) + rng.normal(0, 2, mean.shape)


# A loss, a way to draw its data, and the log-likelihood up to a constant.
LIKELIHOODS = {
    "poisson": (Poisson(2.0), _counts, lambda y, m: (y + 4) * np.log(m + 4) - m),
    "rician": (
        Rician(3.0),
        lambda rng, m: stats.rice.rvs(m / 3, scale=3, random_state=rng),
        lambda y, m: stats.rice.logpdf(y, m / 3, scale=3),
    ),
    "student": (
        Likelihood(student, 2.0),
        lambda rng, m: m + 2 * rng.standard_t(4, m.shape),
        lambda y, m: stats.t.logpdf(y, 4, m, 2),
    ),
}
X, SPOT = np.linspace(-4, 4, 48), np.array([25.0, 0.2, 1.3])


@one_of_each
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_is_maximised(on, rng, name):
    loss, draw, density = LIKELIHOODS[name]
    y = draw(rng, np.tile(gauss(X, *SPOT), (3, 1)))
    y[0, 5] = np.nan
    fit = on.run(lsqx.fit, gauss, X, y, [20.0, 0.0, 1.0], loss=loss)
    on.equal(fit.status, Status.SUCCESS)
    on.close(
        fit.params, [minimum_of(lambda p, y=own: -np.nansum(density(y, gauss(X, *p))), SPOT) for own in y], 1e-4, 1e-5
    )
    if name == "rician":
        on.close(fit.aic, [6 - 2 * np.nansum(density(own, gauss(X, *p))) for own, p in zip(y, on.host(fit.params))])


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_error_bars_cover_the_truth(rng, name):
    loss, draw, _ = LIKELIHOODS[name]
    fit = lsqx.fit(gauss, X, draw(rng, np.tile(gauss(X, *SPOT), (2000, 1))), [20.0, 0.0, 1.0], loss=loss, compile=False)
    assert fit.success.all()
    # A share of 2,000 has a standard error of 0.01.
    np.testing.assert_allclose(np.mean(np.abs(fit.params - SPOT) < fit.stderr, axis=0), 0.683, atol=0.035)


def test_a_signal_may_change_its_sign_under_rices_loss(rng):
    t, truth = np.geomspace(50, 4000, 12), [100, 200, 870]

    def recovery(t, a, b, t1):
        return a - b * np.exp(-t / t1)

    y = np.hypot(recovery(t, *truth) + rng.normal(size=(20, 12)), rng.normal(size=(20, 12)))
    fit = lsqx.fit(recovery, t, y, truth, loss=Rician(1.0))
    assert np.all(np.abs(fit.params - truth) < 4 * fit.stderr)


def test_a_likelihood_that_cannot_be_recorded_gives_the_same(rng):
    y = LIKELIHOODS["student"][1](rng, np.tile(gauss(X, *SPOT), (3, 1)))
    fits = [lsqx.fit(gauss, X, y, SPOT, loss=Likelihood(f, 2.0)) for f in (student, opaque(student))]
    np.testing.assert_allclose(fits[1].params, fits[0].params, rtol=1e-4)
    np.testing.assert_allclose(fits[1].stderr, fits[0].stderr, rtol=1e-3)


def test_bessel_terms_and_rices_information():
    z = np.r_[0, np.geomspace(1e-6, 1e7, 300)][:, None]
    scale, rest, shortfall = bessel_terms(z)
    np.testing.assert_allclose(rest + np.log(scale), 2 * np.log(special.i0e(z)), atol=1e-10)
    np.testing.assert_allclose(1 - shortfall, special.i1e(z) / special.i0e(z), atol=1e-10)
    for signal in (0.3, 1.0, 2.5, 8.0):
        score = lambda y, s=signal: y * special.i1e(y * s) / special.i0e(y * s) - s  # noqa: E731
        expected = stats.rice.expect(lambda y, score=score: score(y) ** 2, (signal,), lb=0, ub=signal + 12)
        np.testing.assert_allclose(rice_information(np.array([[signal**2]])), expected, rtol=1e-3)


@double_and_jit
@pytest.mark.long_on("jax", "cupy-fused")
def test_inequalities_hold_for_each_problem_alone(on):
    x = np.arange(5.0)
    y, lowest = np.stack([1 + 2 * x, 3 + 2 * x, 1 + 2 * x]), np.array([[0.0], [0.0], [30.0]])
    fit = on.run(lsqx.fit, line, x, y, [0.0, 0.0], constraints=LinearConstraint([[1, -1]], 0, INF))
    on.close(fit.params, [[19 / 11, 19 / 11], [3, 2], [19 / 11, 19 / 11]])
    on.close(fit.multipliers[:, 0], [-10 / 11, 0, -10 / 11])
    gap = NonlinearConstraint(lambda p: p[0] - p[1], lowest, INF)
    fit = on.run(lsqx.fit, line, x, y, [0.0, 0.0], constraints=gap, bounds=(-10, 10))
    on.equal(fit.status, [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE])


@one_of_each
def test_a_nonlinear_equality(on):
    u, circle = np.arange(12) * np.pi / 6, NonlinearConstraint(lambda p: p[0] ** 2 + p[1] ** 2, 1, 1)
    y = 3 * np.cos(u) + 4 * np.sin(u)
    fit = on.run(
        lsqx.fit, lambda u, a, b: a * np.cos(u) + b * np.sin(u), u, y, [1.0, 0.0], sigma=1.0, constraints=circle
    )
    on.close(fit.params, [0.6, 0.8], rtol=1e-5)
    on.close(fit.cov, np.outer([0.8, -0.6], [0.8, -0.6]) / 6, rtol=1e-4)
    on.equal(fit.dof, 11)


def test_mixed_constraints_agree_with_slsqp(rng):
    y, bounds = decays(rng, 12), ([0, 0, 0.2], [4, 9, 9])
    limits = [
        NonlinearConstraint(lambda p: [p[0] * p[1], p[0] / p[1]], [2, 0], [4, 3]),
        LinearConstraint([1, 0, 3], ub=5),
    ]
    fit = lsqx.fit(decay, T, y, START, bounds=bounds, constraints=limits)
    costs = [lambda p, own=own: np.sum((decay(T, *p) - own) ** 2) for own in y]
    expected = [minimum_of(cost, START, bounds=optimize.Bounds(*bounds), constraints=limits) for cost in costs]
    assert fit.success.all()
    np.testing.assert_allclose(fit.params, expected, rtol=1e-4)


def test_a_null_space_serves_as_a_datum(rng):
    def ratio(x, g, h):
        return g * np.conj(h) * x

    y = (2 + 1j) * T + rng.normal(0, 0.1, len(T))
    free = lsqx.fit(ratio, T, y, [1 + 0j, 1 + 0j])
    C = free.null_space[:, :2].T
    fit = lsqx.fit(ratio, T, y, free.params, constraints=(C, C @ free.params.view(float)))
    assert (free.status, fit.status) == (Status.RANK_DEFICIENT, Status.SUCCESS)
    np.testing.assert_allclose(fit.cov, free.cov, atol=1e-12)
    assert fit.multipliers.shape == (2,)


KNOWN = {
    "tied": {"tied": {"offset": TIES["offset"], "area": TIES["area"]}},
    "prior": {"prior": {"rate": (1.0, 0.05)}, "sigma": 0.05},
    "rician": {"loss": Rician(0.05)},
    "student": {"loss": Likelihood(student, 0.05)},
    "curved": {"constraints": NonlinearConstraint(lambda p: p[0] * p[1], -INF, 1.0)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.long_on("xla")
def test_derivatives_agree_with_differences(jax, route, rng, name):
    y, direction = np.abs(decays(rng, 2)), rng.normal(size=(2, len(T)))

    def total(y):
        fit = lsqx.fit(decay, T, y, {"amplitude": 2.0, "rate": 1.0, "offset": 0.5}, tol=0, **KNOWN[name])
        return fit.params.sum() + 10 * fit.stderr.sum()

    slope = (total(y + 1e-5 * direction) - total(y - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(np.sum(jax.jit(jax.grad(total))(y) * direction), slope, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"tied": {"rate": lambda offset: offset, "offset": lambda rate: rate}}, "circle"),
        ({"tied": {"rate": lambda speed: speed}}, "'speed'"),
        ({"tied": {"rate": lambda offset: offset}, "fixed": ["rate"]}, "both tied and fixed"),
        ({"prior": {"rate": (1, 1)}}, "known noise level"),
        ({"prior": {"speed": (1, 1)}, "sigma": 1}, "'speed'"),
        ({"loss": Rician(1.0), "sigma": 1}, "leave sigma"),
        ({"loss": Likelihood(lambda y, mean: -(np.cumsum(y - mean, axis=-1) ** 2))}, "each observation"),
        ({"constraints": LinearConstraint([1, 0, 0], 0, keep_feasible=True)}, "keep_feasible"),
        ({"fixed": np.eye(3, dtype=bool), "shared": ["rate"]}, "shared cannot be combined with fixed"),
    ],
)
def test_mistakes_are_named(rng, options, match):
    with pytest.raises(ValueError, match=match):
        lsqx.fit(decay, T, decays(rng, 3), {"amplitude": 2.0, "rate": 1.0, "offset": 0.5}, **options)


def test_bad_noise_or_priors_spoil_their_own_problem_alone(rng):
    y, levels = np.abs(decays(rng, 3)), np.array([0.05, -1.0, 0.05])
    for options in (
        {"loss": Rician(levels[:, None])},
        {"loss": Poisson(levels[:, None])},
        {"prior": {"rate": (1, levels)}, "sigma": 1},
    ):
        np.testing.assert_array_equal(lsqx.fit(decay, T, y, START, **options).status, [0, Status.INVALID_INPUT, 0])


def test_a_fit_with_ties_is_pickled_whole(rng):
    fit = lsqx.fit(decay, T, decays(rng, 3), START[:2], tied=TIES)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.cov, fit.cov)
    np.testing.assert_allclose(copy.predict(T), tied_decay(T, fit.params[:, :1], fit.params[:, 1:2]))
