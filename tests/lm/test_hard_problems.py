"""Absent components, free directions, curved valleys and poor amplitudes: right, and settled without QR."""

import numpy as np
import pytest
from common import START, T, decay, decays, double, opaque, scipy_fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import lsqx
from benchmarks.sizes import band_bounds, bands, lorentzians
from lsqx import Status
from lsqx._lm.careful.stage import Careful

pytestmark = pytest.mark.slow_on("fused", "strict")
WINDOW = np.arange(1800.0, 1829, 4)


@pytest.fixture
def by_qr(monkeypatch):
    """The problems that reach the last stage on arrays."""
    counts, call = [], Careful.__call__

    def counted(stage, tile):
        counts.append(tile["start"].shape[-1] * stage.by_qr)
        return call(stage, tile)

    monkeypatch.setattr(Careful, "__call__", counted)
    return counts


def gains(rng, antennas, count):
    i, j = np.triu_indices(antennas, 1)
    truth = rng.uniform(0.9, 1.1, (count, antennas)) * np.exp(1j * rng.uniform(-1, 1, (count, antennas)))
    y = truth[:, i] * truth[:, j].conj() + rng.normal(0, 0.05, (count, len(i), 2)) @ [1, 1j]
    return (lambda x, g: g[i] * np.conj(g[j]) * x), np.ones(len(i)), y, {"g": 1 + 0j}


@double
def test_a_narrow_window_far_from_zero(on, rng):
    """Case 62."""
    y = 500 * (WINDOW / 1814) ** -2 + rng.normal(0, 22, (40, 8))
    y[0] = 527, 526, 477, 498, 509, 461, 451, 506
    fit = on.run(lsqx.fit, lsqx.models.power_law, WINDOW, y)
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params[0, 1], -6.21736, rtol=1e-5)
    centred = next(scipy_fits(lambda x, a, k: a * (x / 1814) ** k, WINDOW, y, [500, -1]))
    on.close(fit.params[:, 1], centred[:, 1], atol=1e-3)


@pytest.mark.slow
def test_such_a_window_is_no_runaway_without_a_record_either(rng):
    y = 500 * (WINDOW / 1814) ** -2 + rng.normal(0, 22, (40, 8))
    fit = lsqx.fit(opaque(lambda x, a, k: a * x**k), WINDOW, y, [9e5, -1], max_iter=5000)
    assert_array_equal(fit.status, Status.SUCCESS)
    assert np.median(fit.iterations) < 1000  # about one in twenty needs more than that default


@double
@pytest.mark.long_on("cupy-fused", "jax")
def test_a_free_phase(on, rng, by_qr):
    """Case 63."""
    model, x, y, p0 = gains(rng, 6, 300)
    fit = on.run(lsqx.fit, model, x, y, p0, shapes={"g": 6})
    on.equal(fit.status, Status.RANK_DEFICIENT)
    on.equal(fit.rank, 11)
    assert on.name != "numpy" or not any(by_qr)
    g = on.host(fit["g"])[0]
    turn = (1j * g).view(float)
    assert_allclose(np.abs(on.host(fit.null_space)[0, :, 0] @ turn), np.linalg.norm(turn))
    slopes = optimize.approx_fprime(g.view(float), lambda p: model(x, p.view(complex)).view(float))
    on.close(fit.cov[0, ...], np.linalg.pinv(slopes.T @ slopes, 1e-6) * on.host(fit.chi2)[0] / 19, 1e-4, 1e-9)


def test_non_negative_and_collinear():
    """Case 64."""
    t, times = np.arange(10.0, 321, 10), np.geomspace(10, 2000, 30)
    y = 0.2 * np.exp(-t / 20) + 0.8 * np.exp(-t / 80) + 0.005 * (-1) ** np.arange(32)
    fit = lsqx.fit(lambda t: np.exp(-t[:, None] / times), t, y, bounds=(0, np.inf))
    assert fit.status <= Status.RANK_DEFICIENT
    assert_allclose(fit.chi2, 7.76897e-4, rtol=1e-6)
    assert_allclose(fit.params, optimize.nnls(np.exp(-t[:, None] / times), y)[0], atol=1e-7)


@pytest.mark.backends("numpy", "jax")
def test_a_stray_count(on):
    """Case 65."""
    counts = np.array([0.0] * 8 + [1, 22, 131, 251, 355, 199, 52, 13] + [0] * 5 + [1, 0, 0])

    def histogram(edges, n, m, s):
        return n * np.diff(special.ndtr((edges - m) / s))

    fit = on.run(lsqx.fit, histogram, np.arange(-12.0, 13), counts, [800, 0, 1.5], loss="poisson")
    assert on.host(fit.status) in (Status.SUCCESS, Status.ILL_CONDITIONED)
    on.close(fit.params, [1025, 0.27385, 1.19308], rtol=1e-4)


@double
@pytest.mark.long_on("cupy", "cupy-fused")
def test_an_amplitude_on_its_bound_leaves_just_its_own_band_undetermined(on, rng, by_qr):
    x, (lower, upper) = np.linspace(0, 2, 80), band_bounds(2)
    # The dip covers all of the second band's range. Beside a narrower one, a small peak is a lower minimum.
    y = lorentzians(x, 0.1, 2, 0.5, 0.15, -0.5, 1.5, 1.0) + rng.normal(0, 0.02, (5, 80))
    fit = on.run(lsqx.fit, lorentzians, x, y, [0, 2, 0.5, 0.15, 2, 1.5, 0.15], bounds=(lower, upper))
    on.equal(fit.status, Status.RANK_DEFICIENT)
    assert on.name != "numpy" or not any(by_qr)
    assert_array_equal(np.isinf(on.host(fit.stderr)), [[False] * 5 + [True] * 2] * 5)
    on.equal(fit.params[:, 4], 0)
    on.close(fit.params[:, :4], next(scipy_fits(lorentzians, x, y, [0, 2, 0.5, 0.15])), atol=1e-6)


@pytest.mark.backends("numpy")
def test_absent_bands_without_bounds_spoil_neither_the_others_nor_their_errors(on, by_qr):
    work = bands(3, 100, absent=0.2)
    fit = on.run(lsqx.fit, *work)
    assert not np.any(fit.status == Status.MAX_ITER)
    assert on.name != "numpy" or sum(by_qr) < 10
    assert fit.chi2.max() < 0.05**2 * 120 * 1.5
    is_there = np.abs(fit.params[:, 3::3] - 0.15) < 0.04
    is_there &= (fit.params[:, 1::3] > 1) & (np.abs(fit.params[:, 2::3] - [0.5, 1.5, 2.5]) < 0.06)
    centres = fit.stderr[:, 2::3][is_there & ~fit.success[:, None]]
    assert len(centres) > 10 and np.mean(centres < 0.01) > 0.9


@double
@pytest.mark.parametrize("options", [{}, {"loss": "cauchy", "sigma": 0.05}], ids=["linear", "cauchy"])
def test_the_size_of_a_starting_amplitude_does_not_matter(on, options, rng):
    y, factors = decays(rng, 1), np.array([1e-9, 1e-3, 1, -1, 1e3, 1e9])[:, None] ** [1, 0, 1]
    fit = on.run(lsqx.fit, decay, T, y, START * factors, **options)
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, np.tile(on.host(fit.params)[2], (6, 1)), atol=1e-5)
    assert options or np.ptp(on.host(fit.iterations)) <= 1


def test_a_step_that_damping_holds_back_is_no_proof_of_a_minimum_in_float32(rng):
    x = np.arange(1800.0, 1860, 4)
    y = (2e11 * x**-1.6 * (1 + rng.normal(0, 5e-6, (20, 15)))).astype(np.float32)
    fit, exact = (lsqx.fit(lambda x, a, g: a * x**-g, x, y, [1, 1.1], dtype=dtype) for dtype in ("float32", "float64"))
    assert fit.success.all()
    assert np.all(np.abs(fit["g"] - exact["g"]) < 0.5 * exact.errors["g"])


def test_a_loss_that_has_levelled_off_at_every_point_shows_no_minimum():
    fit = lsqx.fit(lambda t, k: np.exp(k * t), T + 9, np.exp(T), [4], loss="arctan", sigma=0.01, dtype="float32")
    assert fit.status == Status.STALLED


def test_no_steps_leave_the_start_alone(rng):
    assert_array_equal(lsqx.fit(decay, T, decays(rng), START, max_iter=0).params, START)


def test_a_smooth_model_gets_no_cuts(monkeypatch):
    monkeypatch.setattr("lsqx._lm.iteration.devices.cuts.cuts_of", None)
    assert lsqx.fit(decay, T, T, START).status == Status.STALLED
    with pytest.raises(TypeError):
        lsqx.fit(lambda t, a, k, c: np.abs(decay(t, a, k, c)), T, T, START)


@pytest.mark.backends("numpy", "fused")
@pytest.mark.parametrize(
    ("dtype", "lifetime", "noise"), [("float32", 50, 3e-3), ("float32", 100, 1e-3), ("float64", 1e3, 1e-6)]
)
def test_a_direction_too_weak_for_normal_equations_is_not_free(on, rng, dtype, lifetime, noise):
    x, truth = np.linspace(1, 10, 25), [100, lifetime, 1]

    def model(x, a, t, c):
        return a * np.exp(-x / t) + c

    y = model(x, *truth) + rng.normal(0, noise * np.ptp(model(x, *truth)), (10, 25))
    fit = on.run(lsqx.fit, model, x, y, [1, 5, 0], dtype=dtype)
    on.equal(fit.status, Status.SUCCESS)
    expected = [optimize.curve_fit(model, x, curve, truth, xtol=1e-14, ftol=1e-14)[0] for curve in y]
    assert (np.abs(on.host(fit.params) - expected) < 0.1 * on.host(fit.stderr)).all()


def test_a_flagged_antenna_does_not_run_away(rng):
    model, x, y, p0 = gains(rng, 20, 4)
    y[:, np.any(np.equal(np.triu_indices(20, 1), 2), axis=0)] = np.nan
    fit = lsqx.fit(model, x, y, p0, shapes={"g": 20}, dtype="float32")
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    assert_array_equal(fit.rank, 37)
    assert_array_equal(np.isfinite(fit.predict_stderr(x)), np.isfinite(y))


def test_a_spare_peak_that_ends_as_a_vast_spike_leaves_the_other_errors():
    """The spike's height and its place are then some 250 decades apart in their effect."""
    x = np.linspace(0, 20, 60)

    def peaks(x, a, m, w, b, n, v):
        return a * np.exp(-0.5 * ((x - m) / w) ** 2) + b * np.exp(-0.5 * ((x - n) / v) ** 2)

    truth = [2, 5, 1.2, 1e250, x[45] + 1e-3 * np.sqrt(2 * np.log(1e251)), 1e-3]
    y = peaks(x, *truth) + 0.05 * (-1) ** np.arange(60) * (np.arange(60) != 45)
    alone = optimize.curve_fit(lambda x, *p: peaks(x, *p, 0, 0, 1), np.delete(x, 45), np.delete(y, 45), truth[:3])
    assert_allclose(lsqx.fit(peaks, x, y, truth).stderr[:3], np.sqrt(np.diag(alone[1])), rtol=0.03)


def test_a_width_that_leaps_past_zero_is_brought_back(rng):
    def voigt(x, area, centre, sigma, gamma):
        sigma = np.maximum(sigma, 1e-15)
        return area * special.wofz((x - centre + 1j * gamma) / sigma / 2**0.5).real / sigma / (2 * np.pi) ** 0.5

    x, truth = np.linspace(0.1, 10, 40), [3, 5, 0.7, 0.3]
    noise = rng.normal(0, 0.06, (100, 40))
    fit = lsqx.fit(voigt, x, voigt(x, *truth) + noise, truth * rng.lognormal(0, 0.15, (100, 4)))
    assert (fit.chi2 <= np.sum(noise**2, axis=1)).all()


@pytest.mark.parametrize("options", [{"bounds": (0, 1e3)}, {"loss": "poisson"}, {"loss": "huber", "loss_scale": 10}])
def test_a_product_of_amplitudes_that_start_at_zero(rng, options):
    y = rng.poisson(decay(T, 300, 1, 50), (8, len(T)))
    fit = lsqx.fit(lambda t, a, b, k, c: decay(t, a * b, k, c), T, y, [0, 0, 0.5, 1], **options)
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    assert_allclose(fit.chi2, lsqx.fit(decay, T, y, [300, 1, 50], **options).chi2, rtol=1e-6)


def test_gauss_newton_follows_a_curved_valley():
    x, truth = np.linspace(101, 110, 25), [1e-3, 2.5, 10]
    fit = lsqx.fit(lambda x, a, b, c: a * x**b + c, x, 1e-3 * x**2.5 + 10, [1, 1, 0], method="gauss-newton")
    assert_allclose(fit.params, truth, rtol=1e-6)
