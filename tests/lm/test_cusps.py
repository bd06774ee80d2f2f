"""A bound on which the slope is infinite, or zero, is not a minimum for that."""

import numpy as np
import pytest
from common import double, opaque
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import lsqx
from lsqx import Status

T = np.linspace(0.1, 10, 40)
HEIGHTS = np.array([[1.2], [2.0], [2.9]])


def hill(t, a, k):
    return a / (1 + (k / t) ** 0.8)


def diffusion(t, a, k):
    return a + np.sqrt(2 * k * t)


def broadened(t, a, k):
    return a * np.exp(-0.5 * (t - 5) ** 2 / (1 + k**2))


@double
@pytest.mark.long_on("cupy-fused", "jax")
def test_a_step_that_lands_on_a_cusp(on):
    fit = on.run(lsqx.fit, hill, T, hill(T, HEIGHTS, 0.02), [1, 5], bounds=(0, np.inf))
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, np.c_[HEIGHTS, [0.02] * 3])


@pytest.mark.parametrize("shared", [None, ["k"]])
@pytest.mark.parametrize("variant", ["plain", "differences", "prior", "tiny bound", "upper bound"])
@pytest.mark.parametrize(("model", "k", "start"), [(diffusion, 0.01, 0), (hill, 0.1, 5), (broadened, 0.3, 0)])
@pytest.mark.slow
def test_the_minimum_beside_the_bound_is_found(model, k, start, variant, shared, rng):
    y, sign = model(T, HEIGHTS, k) + rng.normal(0, 0.02, (3, 40)), -1 if variant == "upper bound" else 1

    def signed(t, a, k):
        return model(t, a, sign * k)

    options = {"bounds": {"k": (1e-15 * (variant == "tiny bound"), None) if sign > 0 else (None, 0)}, "shared": shared}
    options["prior"] = {"k": (0, 1e4)} if variant == "prior" else None  # too wide to move the answer
    given = opaque(signed) if variant == "differences" else signed
    fit = lsqx.fit(given, T, y, {"a": 1, "k": sign * start}, sigma=0.02, **options)
    first = np.r_[HEIGHTS[:, 0], [k] * (1 if shared else 3)]
    expected = optimize.least_squares(lambda p: (model(T, p[:3, None], p[3:, None]) - y).ravel(), first, gtol=1e-14).x
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(sign * fit["k"], np.broadcast_to(expected[3:], 3), rtol=1e-4)


@pytest.mark.parametrize("shared", [None, ["k"]])
def test_a_minimum_on_the_cusp_is_one(shared):
    fit = lsqx.fit(diffusion, T, HEIGHTS - 0.01 * T, [1, 1], bounds=(0, np.inf), shared=shared)
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    assert_allclose(fit.params, np.c_[HEIGHTS - 0.01 * T.mean(), np.zeros(3)])


def scatter(x, floor, gain):
    return np.sqrt(floor + gain * x)


@double
@pytest.mark.long_on("cupy-fused", "jax")
@pytest.mark.slow_on("fused")
def test_a_cusp_holds_an_unknown_that_the_rest_of_its_column_pulls_away(on):
    """The first observation is negative, and its slope alone is infinite."""
    x = np.linspace(0, 10, 20)
    y = np.where(x == 0, -0.3, scatter(x, 0.05, HEIGHTS))
    fit = on.run(lsqx.fit, scatter, x, y, [1, 1], bounds=(0, np.inf))
    on.equal(fit.status, Status.RANK_DEFICIENT)
    on.close(fit.params, np.c_[np.zeros(3), (y @ np.sqrt(x) / x.sum()) ** 2])


def two_cusps(t, a, k, s, c):
    return a * np.exp(-t / 3) + np.sqrt(k * t) + s * s * np.sin(t) + c


@double
@pytest.mark.long_on("cupy-fused", "jax")
@pytest.mark.slow_on("fused")
def test_the_others_errors_allow_for_the_unknowns_on_cusps(on):
    """The model is linear in √k and s²."""
    design = np.c_[np.exp(-T / 3), np.sqrt(T), np.sin(T), np.ones(40)]
    y, bounds = HEIGHTS * (design @ [50, -1, -1, 7]), ([-np.inf, 0, 0, -np.inf], np.inf)
    fit = on.run(lsqx.fit, two_cusps, T, y, [50, 1, 1, 5], sigma=1.0, bounds=bounds)
    on.equal(fit.status, Status.RANK_DEFICIENT)
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert_allclose(on.host(fit.stderr), [[expected[0], np.inf, np.inf, expected[3]]] * 3, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "start"), [("f8", 1), ("f4", 1), ("f8", 1e-8)])
def test_the_others_errors_allow_for_a_square_that_ends_at_zero_with_no_bound(dtype, start, rng):
    design = np.c_[np.exp(-T / 3), np.sin(T), np.ones(40)]
    y = design @ [50, -0.1, 7] + rng.normal(0, 0.1, (50, 40))
    fit = lsqx.fit(lambda t, a, s, c: two_cusps(t, a, 0, s, c), T, y, [50, start, 5], sigma=1.0, dtype=dtype)
    assert_allclose(fit.stderr[:, ::2], [np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[::2]] * 50, rtol=1e-3)


@pytest.mark.parametrize("shared", [["c"], ["k"], ["k", "c"]])
@pytest.mark.parametrize("is_lazy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_joint_fits_errors_allow_for_a_cusp(shared, is_lazy):
    """Against the whole design of the three curves, which is linear in √k."""
    columns = {"a": np.exp(-T / 3), "k": np.sqrt(T), "c": np.ones(40)}
    blocks = [np.kron(np.ones((3, 1)) if name in shared else np.eye(3), own[:, None]) for name, own in columns.items()]
    errors = np.sqrt(np.diag(np.linalg.inv(np.hstack(blocks).T @ np.hstack(blocks))))
    y = 50 * HEIGHTS * columns["a"] - columns["k"] + 7
    y = pytest.importorskip("dask.array").from_array(y, (2, 40)) if is_lazy else y
    options = {"sigma": 1.0, "bounds": {"k": (0, None)}, "shared": shared}
    fit = lsqx.fit(lambda t, a, k, c: two_cusps(t, a, k, 0, c), T, y, [50, 1, 5], **options)
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    assert_allclose(fit.stderr, [[errors[0], np.inf, errors[-1]]] * 3, rtol=1e-5)


@pytest.mark.parametrize("shared", [None, [1], [2]])
@pytest.mark.parametrize(("width", "is_differenced"), [(1e-9, False), pytest.param(1e6, True, marks=pytest.mark.slow)])
def test_the_errors_beside_a_cusp_need_no_unit_from_the_start(width, is_differenced, shared):
    def line(x, a, c, v):
        return a * np.exp(-0.5 * x**2 / (width**2 + v)) + c

    def broadened(x, a, c, s):
        return line(x, a, c, s * s)

    x, options = width * np.linspace(-3, 3, 61), {"sigma": 0.01, "bounds": (0, np.inf)}
    y = line(x, HEIGHTS, 1, -0.02 * width**2)
    fit = lsqx.fit(opaque(broadened) if is_differenced else broadened, x, y, [2, 1, 0], shared=shared, **options)
    expected = lsqx.fit(line, x, y, [2, 1, 0], shared=shared, **options)
    assert max(fit.status) == Status.RANK_DEFICIENT
    assert_allclose(fit.stderr[:, :2], expected.stderr[:, :2], rtol=1e-2)


@pytest.mark.parametrize("start", [1, 1e-6])
@pytest.mark.parametrize("square", [-0.01, 1e-3])
def test_a_shared_square_with_no_bound_stops_at_zero_only_if_that_is_its_minimum(square, start):
    y = 50 * HEIGHTS * np.exp(-T / 3) + square * np.sin(T) + 7 + 0.01 * (-1) ** np.arange(40)
    fit = lsqx.fit(lambda t, a, s, c: two_cusps(t, a, 0, s, c), T, y, [50, start, 5], shared=["s"])
    least = np.linalg.lstsq(np.c_[np.sin(T), np.exp(-T / 3), np.ones(40)], y.mean(axis=0))[0][0]
    assert_array_equal(fit.status, Status.SUCCESS if square > 0 else Status.RANK_DEFICIENT)
    assert_allclose(fit["s"] ** 2, max(least, 0), rtol=1e-4)


def test_a_dip_of_a_few_ulps_beside_a_bound_is_no_minimum_on_it():
    def line(x, a, centre, variance):
        return a * np.exp(-0.5 * (x - centre) ** 2 / (0.2 + variance)) / np.sqrt(0.2 + variance)

    x = np.linspace(0, 4, 30)
    y, options = line(x, 2, 2, 6.5e-4), {"sigma": 0.03, "bounds": {"r": (0, 1)}, "dtype": "f4"}
    fit = lsqx.fit(lambda x, a, centre, r: line(x, a, centre, np.sqrt(1 - r * r)), x, y, [1.5, 1.8, 0.99], **options)
    assert fit.chi2 < 0.02  # it is 0.17 on the bound


def test_the_others_errors_allow_for_a_slope_that_cancels_beside_its_bound():
    """At zero, the model is linear in w²."""
    fit = lsqx.fit(lambda t, a, w: a * np.sinc(w * t), T, 5 + 0.01 * T**2, [4, 0.05], bounds=(0, np.inf), sigma=1.0)
    design = np.c_[np.ones(40), T**2]
    assert_allclose(fit.stderr, [np.linalg.inv(design.T @ design)[0, 0] ** 0.5, np.inf], rtol=1e-4)


def test_a_cusp_far_from_the_origin_is_read_within_its_bounds():
    edge, seen = 1e9, []

    def model(t, a, k, c):
        seen.extend(np.ravel(k))
        return two_cusps(t, a, k - edge, 0, c)

    design = np.c_[np.exp(-T / 3), np.sqrt(T), np.ones(40)]
    y, bounds = design @ [50, -1, 7], {"p1": (edge, edge + 1)}
    fit = lsqx.fit(opaque(model), T, y, [50, edge + 0.5, 5], bounds=bounds, sigma=1.0)
    assert edge <= np.min(seen) <= np.max(seen) <= edge + 1
    assert_allclose(fit.stderr[::2], np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[::2], rtol=1e-2)


def test_a_shared_root_leaves_its_bound_though_the_cost_is_too_coarse_to_show_it():
    y = two_cusps(T, 55, 0.01, 0, 7) + np.random.default_rng(1).normal(size=(3000, 40))
    fit = lsqx.fit(two_cusps, T, y, [50, 0, 0, 5], fixed=["s"], bounds={"k": (0, None)}, shared=["k"], dtype="f4")
    root = np.linalg.lstsq(np.c_[np.sqrt(T), np.exp(-T / 3), np.ones(40)], y.mean(axis=0))[0][0]
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(fit["k"], root**2, rtol=1e-2)


def test_a_dip_beside_the_bound_is_not_stepped_over_in_float32():
    """In a few of these, the cost at the first distance is just what the slope predicts, or what it was."""
    x = np.linspace(0, 10, 60)
    y = np.cbrt(1e-4 + x) + np.random.default_rng(0).normal(0, 0.1, (2000, 60))
    y = y[(y[:, 0] > 0.04) & (y[:, 0] < 0.09)]
    fit = lsqx.fit(lambda x, a, b: (a + b * x) ** (1 / 3), x, y, [1, 1], bounds=(0, np.inf), dtype="f4")
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(np.cbrt(fit["a"]), y[:, 0], rtol=0.2)


@pytest.mark.parametrize(("model", "k"), [(diffusion, 0.01), (broadened, 0.3)])
def test_a_shared_start_on_a_cusp_needs_no_bound(model, k):
    fit = lsqx.fit(model, T, model(T, HEIGHTS, k), [1, 0], shared=["k"])
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(np.abs(fit["k"]), k)


@pytest.mark.parametrize(("start", "shared"), [([0, 0, 0], None), ([1, 0, 0], None), ([1, 0.5, 0], ["a"])])
def test_a_cusp_in_one_part_of_a_column(start, shared, rng):
    """The rest of the column presses on the bound, as if it held a minimum."""

    def mixed(t, a, share, c):
        return a * (np.sqrt(share) * np.sin(t) + np.sqrt(1 - share) * np.cos(t)) + c

    y = mixed(T / 2, 1, 0.99, 0) + rng.normal(0, 0.03, (30, 40))
    fit = lsqx.fit(mixed, T / 2, y, start, bounds=([0, 0, -np.inf], [np.inf, 1, np.inf]), shared=shared)
    (sine, cosine, _), *_ = np.linalg.lstsq(np.c_[np.sin(T / 2), np.cos(T / 2), np.ones(40)], y.T)
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(fit["share"], sine**2 / (sine**2 + cosine**2), atol=1e-3 if shared else 1e-6)


@pytest.mark.parametrize("shape", [lambda u: np.exp(-u), lambda u: 1 - np.exp(-u), np.tanh])
def test_a_shared_height_and_rate_leave_a_start_of_zeros(shape, rng):
    y = 2 * shape(0.4 * T) + HEIGHTS + rng.normal(0, 0.01, (3, 40))
    fit = lsqx.fit(lambda t, a, k, c: a * shape(k * t) + c, T, y, [0, 0, 0], shared=["a", "k"])
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(np.abs(fit.params[:, :2]), [[2, 0.4]] * 3, rtol=0.02)


def test_shared_factors_leave_zero_together():
    y = HEIGHTS * np.exp(-T / 3)
    fit = lsqx.fit(lambda t, a, k, j: a * np.exp(-k * j * t), T, y, [1, 0, 0], shared=["k", "j"], bounds=(0, np.inf))
    assert_allclose(fit["k"] * fit["j"], 1 / 3)


def doublet(t, a, centre, split, width):
    return a * (np.exp(-(((t - centre - split) / width) ** 2)) + np.exp(-(((t - centre + split) / width) ** 2)))


@pytest.mark.parametrize("shared", [None, [2, 3]])
@pytest.mark.parametrize(
    ("unit", "lower", "dtype", "is_differenced"),
    [
        (1, None, "f8", False),
        pytest.param(1e-3, 0, "f4", False, marks=pytest.mark.slow),
        pytest.param(1e4, 1e-12, "f8", False, marks=pytest.mark.slow),
        pytest.param(1e-9, None, "f8", True, marks=pytest.mark.slow),
        pytest.param(1e9, 1e-12, "f8", True, marks=pytest.mark.slow),
    ],
)
def test_a_saddle_that_is_flat_to_fourth_order(unit, lower, dtype, is_differenced, shared):
    """A small splitting only broadens the line, which the width has already done."""
    t, bounds = (T * unit).astype(dtype), None if lower is None else ([0, 0, lower * unit, 0], np.inf)
    y, start = doublet(T, HEIGHTS, 5, 1, 1).astype(dtype), [1, 5 * unit, 0, 2 * unit]
    fit = lsqx.fit(opaque(doublet) if is_differenced else doublet, t, y, start, bounds=bounds, shared=shared)
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(np.abs(fit.params) / [1, unit, unit, unit], np.c_[HEIGHTS, [[5, 1, 1]] * 3], rtol=1e-4)


def test_a_shared_restart_that_gains_nothing_is_dropped():
    y = HEIGHTS / (1 + (T - 5) ** 2)  # more pointed than any doublet
    fit = lsqx.fit(doublet, T, y, [1, 5, 0, 2], shared=["split", "width"], bounds=(0, np.inf))
    single = optimize.least_squares(lambda p: (doublet(T, HEIGHTS * p[0], p[1], 0, p[2]) - y).ravel(), [1, 5, 2])
    assert_array_equal(fit.status, Status.RANK_DEFICIENT)
    assert_array_equal(fit["split"], 0)
    assert_allclose(fit.chi2.sum(), 2 * single.cost, rtol=1e-7)


@pytest.mark.parametrize(("centre", "width", "dtype"), [(4.74e14, 4e3, "f8"), (2.87e9, 4e6, "f4")])
def test_a_restart_is_not_held_still_by_a_centre_far_from_the_origin(centre, width, dtype, rng):
    """Its rounding also hides the fall beside the bound. In some of these the restart comes back to that bound."""

    def pair(x, a, middle, split, w):
        return a / (1 + ((x - middle - split / 2) / w) ** 2) + a / (1 + ((x - middle + split / 2) / w) ** 2)

    u, (middle, split, w) = np.linspace(-7.5, 7.5, 50), rng.uniform([-0.5, 0.6, 0.7], [0.5, 2, 1.2], (100, 3)).T
    y = pair(u, 1, middle[:, None], split[:, None], w[:, None]) + rng.normal(0, 0.003, (100, 50))
    fit = lsqx.fit(pair, centre + width * u, y, [1, centre, 0, width], bounds={"split": (0, None)}, dtype=dtype)
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(fit["split"] / width, split, atol=0.03)


def test_a_restart_does_not_hold_an_unknown_to_the_size_of_its_nudge(rng):
    def floored(t, a, lifetime, floor):
        return np.sqrt((a * np.exp(-t / lifetime)) ** 2 + floor**2)

    t = np.arange(1, 17) * 0.01
    y = floored(t, 790, 0.07, 50) + rng.normal(0, 10, (10, 16))
    fit = lsqx.fit(opaque(floored), t, y, [700, 0.05, 0], bounds=(0, np.inf), dtype="f4")
    assert_allclose(fit.params, [optimize.curve_fit(floored, t, own, [790, 0.07, 50])[0] for own in y], rtol=1e-2)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_start_of_all_zeros_has_no_units(unit):
    def rise(t, a, k, b):
        return a * (1 - np.exp(-k * t)) + b

    fit = lsqx.fit(rise, T * unit, rise(T, HEIGHTS, 0.3, 0.05), [0, 0, 0], bounds=(0, np.inf))
    assert_allclose(fit.params * [1, unit, 1], np.c_[HEIGHTS, [[0.3, 0.05]] * 3], rtol=1e-6)


def test_a_height_that_does_no_harm_does_not_spoil_the_way_down_for_a_width():
    """With a width of zero the second line is absent, so any centre or height is as good as another."""

    def lines(x, a, m, s, b, n, w, c):
        return a * np.exp(-0.5 * ((x - m) / s) ** 2) + b / (1 + ((x - n) / w) ** 2) + c

    x, noise = np.linspace(6540, 6600, 80), np.random.default_rng(0).normal(0, 0.3, (13279, 80))[-1]
    y, bounds = (
        lines(x, 3, 6563, 2, 0, 6583, 2, 1) + noise,
        np.array([[0, 6555, 0, 0, 6578, 0, -np.inf], [np.inf, 6570, 10, np.inf, 6588, 10, np.inf]]),
    )
    fit = lsqx.fit(lines, x, y, [0, 6563, 2, 0, 6583, 2, 0], bounds=tuple(bounds))
    beside = np.clip(fit.params + 0.01 * np.eye(7)[5], *bounds)
    assert fit.status == Status.SUCCESS
    assert_allclose(fit.chi2, 2 * optimize.least_squares(lambda p: lines(x, *p) - y, beside, bounds=bounds).cost)


BREAKPOINTS = {
    "minimum": lambda t, a, b, c: a + b * np.minimum(t, c),
    "swapped": lambda t, a, b, c: a + b * np.minimum(c, t),
    "where": lambda t, a, b, c: np.where(t > c, a + b * c, a + b * t),
}


@pytest.mark.parametrize("shared", [None, ["c"]])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("origin", [0, -15, 6500])
@pytest.mark.parametrize("name", BREAKPOINTS)
@pytest.mark.slow
def test_a_breakpoint_that_starts_on_the_edge_of_the_data_comes_in(name, origin, side, shared):
    """Beyond that edge it has no effect, and a tie may take its slope from there."""

    def model(t, a, b, c):
        return BREAKPOINTS[name](side * t - origin, a, b, side * c - origin)

    t = side * (T + origin)
    fit = lsqx.fit(model, t, model(t, HEIGHTS, 2, side * (origin + 6)), [1, 1, t[-1]], shared=shared)
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(side * fit["c"] - origin, 6)


@double
@pytest.mark.long_on("cupy-fused", "jax")
@pytest.mark.slow_on("fused")
def test_the_edge_of_a_plateau_is_no_minimum(on):
    model = BREAKPOINTS["minimum"]
    fit = on.run(lsqx.fit, model, T, model(T, HEIGHTS, 2, 6), [1, 1, T[-1]])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, np.c_[HEIGHTS, [[2, 6]] * 3])


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
def test_a_shared_breakpoint_that_only_rounding_has_moved_off_the_edge_comes_in(side, rng):
    """Beyond the first point it trades with the offset."""

    def hinge(x, a, b, c):
        return a + b * np.maximum(side * (x - c), 0)

    x = side * np.linspace(0, 10, 21)
    for y in rng.normal(hinge(x, 1, 2, side * 5.2), 0.1, (6, 7, 21)):
        fit = lsqx.fit(hinge, x, y, [1, 1, 0], shared=["c"])
        assert_array_equal(fit.status, Status.SUCCESS)
        assert_allclose(side * fit["c"], 5.2, atol=0.1)


@pytest.mark.slow
def test_a_kink_holds_a_curves_own_breakpoint_while_a_shared_slope_moves(rng):
    """The corner is pulled onto a data point, which lies below the lines' crossing. The rest is then linear."""
    x = np.linspace(0, 10, 21)
    y = rng.normal(1 + 2 * np.abs(x - 3) - 1.5 * (x == 3), 0.1, (4, 21))
    fit = lsqx.fit(lambda x, a, b, c: a + b * np.abs(x - c), x, y, [1, 1, 4], shared=["b"])
    assert_array_equal(fit.status, Status.SUCCESS)
    assert_allclose(fit["c"], 3)
    assert_allclose(fit["b"], np.polyfit(np.abs(x - 3), y.mean(axis=0), 1)[0], rtol=1e-6)


@pytest.mark.parametrize(("unit", "root", "start"), [(1, 0.045, 100), (1e-6, 1, 1)])
def test_a_shallow_or_a_tiny_dip_beside_a_root_is_found_in_float32(unit, root, start, rng):
    """The other parameters make up for most of the root, so alone it gains a hundredth of what there is."""
    x = np.linspace(0, 10, 30)
    design = np.c_[np.sqrt(x), x, np.ones(30)]
    y = unit * (design @ [root, 1, 1] + rng.normal(0, 0.1, (40, 30)))
    least = [optimize.lsq_linear(design, own / unit, ([0, -np.inf, -np.inf], np.inf), "bvls").cost for own in y]
    options = {"bounds": {"k": (0, None)}, "sigma": 0.1 * unit, "dtype": "f4"}
    fit = lsqx.fit(lambda x, k, v, c: np.sqrt(k * x) + v * x + c, x, y, [start, 1, 0], **options)
    assert_allclose(fit.chi2, 200 * np.array(least), atol=0.01)
