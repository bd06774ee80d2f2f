"""Statuses and error bars where they are hardest to get right. benchmarks/audit does the same at scale."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from common import START, T, decay, decays, double, eager, line, opaque, plain_decay, raised_gauss
from scipy import optimize

import lsqx
from benchmarks.audit import problems, verdicts
from lsqx import Status

# Each test builds a careful stage of its own.
pytestmark = pytest.mark.slow_on("fused", "strict")

ONE_TO_FIVE = np.arange(1.0, 6)
B_VALUES = np.array([0, 10, 20, 40, 80, 150, 300, 500, 800.0])


def diffusion(b, s, f, d, fast):
    return s * (f * np.exp(-b * fast) + (1 - f) * np.exp(-b * d))


def broken_line(x, a, b, m):
    return a + b * np.maximum(x - m, 0)


def saturation(x, v, k):
    return v * x / (k + x)


@pytest.mark.always_jitted
@pytest.mark.long_on("jax-jit")
def test_the_verdict_is_the_same_however_far_the_answer_is_from_the_start(on):
    heights = np.array([3e-12, 3e-6, 3, 3e6, 3e12] if on.single else [3e-100, 3e-44, 3e-20, 3, 3e20, 3e100])
    fit = on.run(lsqx.fit, plain_decay, ONE_TO_FIVE, plain_decay(ONE_TO_FIVE, heights[:, None], 0.5), [1, 1])
    on.equal(fit.status, Status.SUCCESS)
    np.testing.assert_allclose(on.host(fit["a"]), heights, rtol=2e-3 if on.single else 1e-6)
    on.close(fit["k"], 0.5)


@double
@pytest.mark.long_on("jax", "cupy-fused")
def test_a_tiny_slope_and_growth_over_calendar_years(on):
    fit = on.run(lsqx.fit, lambda x, a: a * x, ONE_TO_FIVE, 2e-44 * ONE_TO_FIVE, [1])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [2e-44], atol=0)
    years = np.arange(2000.0, 2021)
    fit = on.run(lsqx.fit, plain_decay, -years, 100 * np.exp(0.03 * (years - 2000)), [1, 0.01])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [100 * np.exp(-60), 0.03], atol=0)


def test_errors_in_float32_hold_where_their_squares_leave_its_range(on):
    y, units = np.array([1.1, 2.9, 5.2, 6.8, 9.1]), np.array([[1e-25], [1], [1e25]])
    x = np.arange(5, dtype=np.float32)
    fit = on.run(lsqx.fit, line, x, (y * units).astype(np.float32), (units * [1, 1]).astype(np.float32))
    linear = on.run(lsqx.lstsq, np.stack([x**0, x], axis=1), (y * units).astype(np.float32))
    for found in (fit, linear):
        np.testing.assert_allclose(on.host(found.stderr) / units, [[0.146287, 0.059722]] * 3, rtol=1e-3)


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
@eager
def test_a_vast_outlier_leaves_the_errors_as_a_large_one_does(on, loss, rng):
    x = np.arange(20.0)
    y = np.tile(line(x, 1, 2) + rng.normal(0, 0.1, 20), (3, 1))
    y[:, 7] = 1e6, 1e37, 1e200
    fit = on.run(lsqx.fit, line, x, y, [1, 2], sigma=0.1, loss=loss)
    on.equal(fit.status, Status.SUCCESS)
    for field in (fit.params, fit.stderr):
        on.close(field, np.tile(on.host(field)[0], (3, 1)), rtol=1e-3)


@pytest.mark.long_on("jax-32", "cupy-fused")
def test_an_empty_bin_carries_no_infinite_information(on):
    counts = np.array([0, 2, 3, 6, 5, 2, 0.0])
    fit = on.run(lsqx.fit, raised_gauss, np.arange(7.0), counts, [5, 3, 1.5, 0.1], loss="poisson")
    on.equal(fit.status, Status.SUCCESS)
    assert 0.2 < on.host(fit.stderr)[1] < 0.45


@pytest.mark.backends("numpy", "jax", "jax-32")
@pytest.mark.long_on("jax-32")
def test_peaks_of_a_few_counts_have_errors_that_cover_the_truth(on, rng):
    x = np.arange(21.0)
    counts = rng.poisson(raised_gauss(x, 6, 10, 2, 0.2), (600, 21)).astype(float)
    fit = on.run(lsqx.fit, raised_gauss, x, counts, [5, 9.5, 2.5, 0.3], loss="poisson")
    success = on.host(fit.success)
    centre, error = on.host(fit["m"])[success], on.host(fit.stderr)[success, 1]
    assert success.mean() > 0.97
    assert 0.92 < np.mean(np.abs(centre - 10) < 2 * error) < 0.98
    assert error.min() > 0.2 * np.median(error)


def test_a_minimum_on_a_kink(on):
    y = np.array([4, 3, 2, 1, -0.5, 1, 2, 3, 4])
    fit = on.run(lsqx.fit, lambda x, a, m: a * np.abs(x - m), np.arange(9.0), y, [1, 3.5])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [1, 4])


@pytest.mark.backends("numpy", "jax", "jax-32", "cupy")
@pytest.mark.parametrize("options", [{}, {"bounds": (-100, 100)}, {"method": "gauss-newton"}], ids=str)
@pytest.mark.long_on("jax-32")
def test_broken_lines_succeed_with_the_smooth_parameters_at_their_minimum(on, options, rng):
    if options and not on.is_numpy:
        pytest.skip("the options are tried on NumPy")
    x = np.linspace(0, 10, 21)
    y = broken_line(x, 1, 0.5, 5) + rng.normal(0, 0.2, (200, 21))
    fit = on.run(lsqx.fit, broken_line, x, y, [0.5, 1, 4.2], **options)
    params, success = on.host(fit.params).astype(float), on.host(fit.success)
    assert success.mean() >= 0.99
    assert np.mean(np.abs(params[:, 2:] - x).min(axis=1) < 1e-5) > 0.03  # many rest on a kink
    hinges = np.maximum(x - params[:, 2:], 0)
    best = np.array([np.polyfit(hinge, curve, 1)[::-1] for hinge, curve in zip(hinges, y)])
    np.testing.assert_allclose(params[success, :2], best[success], rtol=2e-3 if on.single else 1e-5)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (opaque(broken_line), [1, 0.5, 5], [0.5, 1, 4.2]),
        (lambda x, a, b, c: np.maximum(a, b * x + c), [1, 0.5, -1.5], [0.8, 0.6, -1.6]),
        (lambda x, a, b, m, n: a + b * np.clip(x, m, n), [1, 1, 3, 7], [0.8, 1.1, 2.7, 7.2]),
    ],
    ids=["differenced", "oblique", "two kinks"],
)
def test_kinks_of_other_kinds(model, truth, start, rng):
    x = np.linspace(0, 10, 21)
    y = model(x, *truth) + rng.normal(0, 0.2, (200, 21))
    fit = lsqx.fit(model, x, y, start)
    assert fit.success.mean() >= 0.99
    nearby = fit.params + 1e-4 * fit.stderr * rng.normal(size=(300, *fit.params.shape))
    lowest = np.sum((model(x, *np.moveaxis(nearby, -1, 0)[..., None]) - y) ** 2, axis=-1).min(axis=0)
    assert np.all((lowest > fit.chi2 * (1 - 1e-9))[fit.success])


def test_a_model_that_rounds_more_than_its_data(on):
    rate = 1e-3 if on.single else 1e-5
    fit = on.run(lsqx.fit, lambda x, k: 1 - np.exp(-k * x), ONE_TO_FIVE, -np.expm1(-rate * ONE_TO_FIVE), [1])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [rate], atol=0)


def test_a_residual_that_rounds_more_than_its_size(on):
    fit = on.run(lsqx.least_squares, lambda p: array_namespace(p).log(1 + p) - 1e-3, np.ones(1))
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [np.expm1(1e-3)])


@pytest.mark.backends("numpy", "jax-32")
@pytest.mark.parametrize("bounds", [None, (0, 3)], ids=["free", "bounded"])
@pytest.mark.long_on("jax-32")
def test_a_constraint_that_pulls_hard_is_no_stall_at_any_tolerance(on, bounds, rng):
    fit = on.run(lsqx.fit, decay, T, decays(rng, 100), START, constraints=([[1, 0.5, 1]], [4]), bounds=bounds, tol=0)
    assert on.host(fit.success).mean() >= 0.99


def test_a_minimum_where_a_column_vanishes(on):
    fit = on.run(lsqx.fit, lambda x, a, s: a + s**2 * x, np.arange(5.0), np.array([5.0, 4, 3, 2, 1]), [1, 1])
    assert on.host(fit.status) <= Status.RANK_DEFICIENT
    on.close(fit.params, [3, 0], atol=1e-2 if on.single else 1e-4)


def test_a_wrong_jacobian_is_not_taken_for_a_kink_or_for_rounding(rng):
    def wrong(x, a, k):
        return np.stack([np.exp(-k * x), a * x * np.exp(-k * x)], axis=-1)

    y = plain_decay(ONE_TO_FIVE, 3, 0.5) + rng.normal(0, 0.01, (20, 5))
    assert not lsqx.fit(plain_decay, ONE_TO_FIVE, y, [1, 1], jac=wrong).success.any()


@pytest.mark.backends("numpy", "jax", "jax-32", "cupy")
@pytest.mark.long_on("cupy", "cupy-fused")
def test_no_shoulder_is_a_minimum_in_float32(on, rng):
    y = diffusion(B_VALUES, 1000, 0.15, 1.3e-3, 0.02) + rng.normal(0, 20, (300, 9))
    y[0] = 1042, 906, 996, 862, 828, 713, 578, 383, 273
    fit = on.run(lsqx.fit, diffusion, B_VALUES, y, [1000, 0.1, 1e-3, 0.02], dtype="float32")
    params, success = on.host(fit.params).astype(float), on.host(fit.success)
    assert success.mean() > 0.9
    for curve, found in zip(y[success], params[success]):
        misfit = diffusion(B_VALUES, *found) - curve
        with np.errstate(all="ignore"):
            refit = optimize.leastsq(lambda p, y=curve: diffusion(B_VALUES, *p) - y, found, factor=1e-3, full_output=1)
        assert np.sum(refit[2]["fvec"] ** 2) > 0.99 * misfit @ misfit


@pytest.mark.always_jitted
@pytest.mark.long_on("jax-32-jit")
def test_the_message_names_what_runs_away(on):
    y = np.array([[2, 4, 6, 8, 10.5], saturation(ONE_TO_FIVE, 3, 2)])
    fit = on.run(lsqx.fit, saturation, ONE_TO_FIVE, y, [1, 1])
    on.equal(fit.status, [Status.STALLED, Status.SUCCESS])
    assert fit.message[0].startswith("v and k are running away")
    assert "running" not in fit.message[1]


@eager
def test_curve_fit_warns_of_what_runs_away(on):
    with pytest.warns(Warning, match="v and k are running away") as caught:
        on.run(lsqx.curve_fit, saturation, ONE_TO_FIVE, np.array([2, 4, 6, 8, 10.5]), [1, 1])
    assert len(caught) == 1


def test_only_what_runs_away_is_named():
    x = np.linspace(0, 5, 24)
    assert lsqx.fit(decay, x, x, [2, 1, 0.5]).message.startswith("amplitude and offset are running away")
    for model in (lambda x, a, b: a * x, lambda x, a, b: a * b * x, lambda x, a, b: (a + b) * x):
        assert "running" not in lsqx.fit(model, x, 200 * x + np.sin(x), [1, 1]).message
    assert "running" not in lsqx.fit(decay, x, decay(x, 300, 1, 50), [2, 1, 0.5], max_iter=2).message


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("name", "loss"), list(zip(problems.FIELDS, problems.LOSSES * 3)))
@pytest.mark.slow
def test_a_sample_of_the_audit(name, loss, dtype):
    drawn = problems.draw(name, loss, dtype, 20)
    fit = lsqx.fit(drawn.model, drawn.x, drawn.y, drawn.p0, dtype=dtype, **drawn.options)
    found = verdicts.judge(drawn, fit, dtype)
    assert not found.false_success.any()
    assert found.false_alarm.sum() <= 1


@pytest.mark.parametrize(
    ("name", "loss", "dtype", "row"),
    [
        ("a free phase", "cauchy", "float64", 686),
        ("flip angles", "arctan", "float32", 514),
    ],
)
def test_a_shoulder_is_no_minimum(name, loss, dtype, row):
    drawn = problems.draw(name, loss, dtype, 981)
    near = drawn._replace(**{key: getattr(drawn, key)[row - 4 : row + 4] for key in ("x", "y", "sigma", "p0", "truth")})
    fit = lsqx.fit(near.model, near.x, near.y, near.p0, dtype=dtype, **near.options)
    assert not verdicts.judge(near, fit, dtype).false_success.any()


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("emission line", "read noise"),
        ("flip angles", "rician"),
        ("growth by year", "student"),
        ("power law", "prior"),
        ("resonance", "tie"),
        ("fluorescence decay", "inequality"),
    ],
)
def test_what_is_known_holds_from_starts_in_another_unit(name, loss):
    drawn = problems.draw(name, loss, "float64", 109)
    fit = lsqx.fit(drawn.model, drawn.x, drawn.y, drawn.p0, compile=False, **drawn.options)
    assert not verdicts.judge(drawn, fit, "float64").false_success.any()
    assert fit.success.mean() > 0.95


def test_the_audit_catches_a_fit_that_stops_early():
    drawn = problems.draw("dose response", "linear", "float64", 20)
    early = lsqx.fit(drawn.model, drawn.x, drawn.y, drawn.p0, max_iter=2, **drawn.options)
    claimed = type("Claimed", (), {"success": np.full(20, True), "params": early.params, "stderr": early.stderr})
    assert verdicts.judge(drawn, claimed, "float64").false_success.mean() > 0.8


def test_a_point_that_is_rounded_onto_a_pole_between_stages_is_no_invalid_input(rng):
    """The results are float32, and so is what one stage hands on: a width of 0, with the centre on a data point."""

    def fano(x, a, centre, width, q, c):
        return a * (q * width / 2 + x - centre) ** 2 / (width**2 / 4 + (x - centre) ** 2) + c

    x, truth = (
        np.linspace(4.99e9, 5.01e9, 80),
        rng.uniform([0.1, 4.998e9, 1e6, -3, 1], [1, 5.002e9, 3e6, 3, 1], (60, 5)),
    )
    y, bounds = fano(x, *truth.T[..., None]) + rng.normal(0, 0.03, (60, 80)), {"centre": x[[0, -1]], "width": (0, None)}
    fit = lsqx.fit(fano, x.astype("f4"), y.astype("f4"), [1, 5e9, 2e6, 0, 0], bounds=bounds | {"a": (0, None)})
    assert np.all(fit.status <= Status.STALLED)


@double
@pytest.mark.backends("numpy")
@pytest.mark.slow_on("fused")
def test_slopes_that_are_only_rounding_are_not_taken_for_kinks(on, rng):
    """The lag makes a kink. Where the rates merge the formula is 0 / 0, and neither rate has a small error."""

    def bateman(t, a, rise, fall, lag):
        since = np.maximum(t - lag, 0)
        return a * rise / (rise - fall) * (np.exp(-fall * since) - np.exp(-rise * since))

    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    y = bateman(t, 10, 0.4, 0.25, 0.3) * rng.normal(1, 0.1, (600, 11))
    fit = on.run(lsqx.fit, bateman, t, y, [5, 1, 0.1, 0], bounds=(0, np.inf))
    is_merged = np.abs(fit["rise"] / fit["fall"] - 1) < 1e-7
    is_wrong = is_merged & fit.success
    assert is_merged.sum() > 30 and fit.success.sum() > 300
    assert is_wrong.sum() <= 1  # one in a hundred of them rounds alike at both points
