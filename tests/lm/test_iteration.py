"""Each piece of the iteration, against sequences worked by hand. The last axis holds separate problems."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from lsqx._inputs.constraints import Bounds
from lsqx._lm.iteration import stopping
from lsqx._lm.iteration.acceptance import judge
from lsqx._lm.iteration.damping import (
    Damping,
    GaussNewton,
    LevenbergMarquardt,
    Sizes,
    next_damping,
    next_scale,
    relative_scale,
)
from lsqx._lm.iteration.devices import cuts, plateau
from lsqx._lm.iteration.rounding import Rounding
from lsqx._lm.iteration.smoothing import next_smoothing
from lsqx._lm.iteration.state import Trial
from lsqx._lm.iteration.step import bounded_step
from lsqx._lm.iteration.stopping import Pace, Probes
from lsqx._lm.iteration.systems import Normal, Orthogonal, Point, Subproblem
from lsqx._lm.problem import Problem

YES, NO = np.array([True]), np.array([False])


def one(*values):
    """Of one problem."""
    return np.array(values, float)[:, None] if len(values) > 1 else np.array(values, float)


def point(cost, norm=1.0, descent=0.0):
    """Of one unknown, as `Normal` has it."""
    return Point(one(cost), one(norm**2, descent)[None], one(norm)[None])


def judged(old, new, step, predicted, noise=0):
    trial = Trial(one(step)[None], one(predicted), Rounding(one(0), one(noise)), one(1), NO)
    damping = Damping(one(0), one(2))
    state = SimpleNamespace(active=YES, params=one(0)[None], point=old, scale=old.norms, damping=damping, trial=trial)
    return judge(Normal(), state, new, SimpleNamespace(usual_cost=None))


@pytest.mark.parametrize(
    ("cost", "accepted", "gain_ratio"),
    [(7, True, 0.75), (9.9995, True, 1.25e-4), (9.9999, False, 2.5e-5), (11, False, -0.25), (np.inf, False, -np.inf)],
)
def test_acceptance_compares_the_reduction_with_its_prediction(cost, accepted, gain_ratio):
    found = judged(point(10, descent=2), point(cost), step=2, predicted=4)
    assert found.accepted == accepted
    assert_allclose(found.gain_ratio, gain_ratio)


def test_acceptance_goes_by_the_slopes_where_rounding_hides_the_reduction():
    """The cost is 10 + k (p − 0.01 / k)², and seems to rise. For k = 3 the step overshoots."""
    for k, accepted in [(1, True), (3, False)]:
        found = judged(point(10, descent=0.01), point(10.001, descent=0.01 * (1 - k)), 0.01, 1e-4, noise=0.01)
        assert found.accepted == accepted
        assert_allclose([found.gain_ratio, found.curvature], [[2 - k], [k]])


def test_damping_is_nielsens():
    damping, seen = LevenbergMarquardt().first(NO, None, one(0)), []
    history = [(YES, 1), (YES, 0.5), (YES, 0.75), (YES, 0), (NO, -1), (NO, -1), (NO, -1), (YES, 1), (NO, -1)]
    for accepted, gain_ratio in history:
        damping = next_damping(damping, accepted, one(gain_ratio), pivot=one(0), fastest_fall=0.25)
        seen.append(damping.value[0])
    assert_allclose(seen, 1e-3 * np.cumprod([0.25, 1, 7 / 8, 2, 2, 4, 8, 0.25, 2]))


def test_damping_rises_from_where_it_matters_and_ends_at_the_thirteenth_rejection():
    damping = next_damping(LevenbergMarquardt().first(YES, None, one(0)), NO, one(-1), one(0.4), 0.1)
    assert_allclose(damping.value, 0.25 * 0.4 * 2)
    for _ in range(12):
        assert not damping.is_exhausted
        damping = next_damping(damping, NO, one(-1), one(0.4), 0.1)
    assert damping.is_exhausted


def test_gauss_newton_shortens_its_step_after_rejections():
    method, lengths = GaussNewton(), []
    damping, pivot = method.first(NO, None, one(0)), method.pivot(one(1e-9), one(1e-9))
    for accepted in (NO, NO, YES, YES):
        lengths.append(method.shortened(one(1), damping.value)[0])
        damping = next_damping(damping, accepted, one(1), pivot, method.fastest_fall(1 / 3))
    assert_allclose([*lengths, method.shortened(one(1), damping.value)[0]], [1, 1 / 2, 1 / 5, 1 / 1.4, 1])


def test_a_robust_loss_is_trusted_as_far_as_it_predicts():
    floor, seen = one(1), []
    for accepted, gain_ratio in [(YES, 1.2), (YES, 1.2), (YES, 0.9), (YES, 0.3), (NO, -1), (NO, -1)]:
        floor = next_smoothing("huber", floor, accepted, one(gain_ratio), is_start=NO)
        seen.append(floor[0])
    assert_allclose(seen, [1 / 3, 1 / 9, 1 / 9, 1 / 3, 1, 1])


def test_the_scale_remembers_the_largest_norm_until_a_step_is_undamped():
    scale, seen = one(0, 0), []
    for norms, is_undamped in [(one(4, 1), NO), (one(2, 3), NO), (one(0.1, 2), NO), (one(0.1, 2), YES)]:
        scale = next_scale(scale, norms, is_undamped)
        seen.append(scale[:, 0])
    assert_allclose(seen, [[4, 1], [4, 3], [4, 3], [0.8, 3]])


def test_the_relative_scale_prices_equal_percentages_alike():
    # The effects are 2·10, 1·0.5 and, for a parameter at zero that started at 100, 3·1.
    sizes = Sizes(least=one(0.01, 0.01, 1), curve=np.array([5.0]))
    assert_allclose(relative_scale(one(2, 1, 3), one(10, -0.5, 0), sizes), one(2, 40, 20))
    assert_allclose(relative_scale(one(2, 1, 3), one(1e9, -0.5, 0), sizes), one(2, 100, 50))  # far from its origin


@pytest.mark.parametrize(
    ("predicted", "previous", "curvature", "is_last"),
    [
        (2e-10, 0, 1, False),
        (1e-10, 0, 1, True),  # within the goal
        (1e-8, 1e-4, 1, True),  # the next would be 1e-12
        (1e-8, 1e-6, 1, False),  # the next would be 1e-10, which leaves no margin
        (2e-7, 1, 1, False),  # converging fast, but too long a step for the covariance to stand
        (1e-11, 0, 0.1, False),  # the minimum is ten steps away
        (1e-12, 0, 0.1, True),
        (1e-20, 0, -0.1, False),  # past a shoulder
    ],
)
def test_the_last_step(predicted, previous, curvature, is_last):
    with np.errstate(divide="ignore"):
        found = stopping.is_last_step(one(predicted), Pace(one(previous), one(curvature)), one(1e-10), one(1))
    assert found == is_last


def test_the_jacobian_settles_only_in_an_undamped_step():
    probes, seen = Probes(NO, one(1)), []
    for is_similar, was_undamped in [(YES, NO), (YES, YES), (YES, NO), (NO, YES)]:
        probes = probes.after_step(is_similar, was_undamped)
        seen.append(probes.is_steady[0])
    assert seen == [False, True, True, False]


def test_each_probe_waits_for_less_and_the_fifth_is_the_last():
    probes = Probes(NO, one(1))
    for level in (1, 1e-2, 1e-4, 1e-6, 1e-8):
        assert not probes.is_exhausted
        assert probes.needs_probe(one(0.9 * level), goal=one(1), rounding=one(0))
        assert not probes.needs_probe(one(1.1 * level), goal=one(1), rounding=one(0))
        probes = probes.after_probe(NO).after_probe(YES)
    assert probes.is_exhausted


def test_damping_is_slight_or_negligible_beside_the_pivot():
    damping = Damping(np.array([0.2, 0.1, 1e-3, 1e-12]), None)
    pivot = np.array([1, 1, 1, 0])
    assert_array_equal(damping.is_slight(pivot, least=1e-12), [False, True, True, True])
    assert_array_equal(damping.is_negligible(pivot, least=1e-12), [False, False, True, True])


@pytest.mark.parametrize(
    ("system", "matrix"), [(Normal(), [[4, 2, 8], [2, 2, 7]]), (Orthogonal(1e-9), [[2, 1, 4], [0, 1, 3]])]
)
def test_both_systems_give_the_same_step(system, matrix):
    """J = [[2, 1], [0, 1]] and r = (4, 3). With λD² = I, the equations are [[5, 2], [2, 3]] step = (8, 7)."""
    matrix = np.array(matrix, float)[..., None]
    step = system.solve(Subproblem(matrix, scale=one(1, 1), damping=one(1))).step
    assert_allclose(step, one(10 / 11, 19 / 11))
    assert_allclose(system.predicted_reduction(matrix, step), 25 - (5 / 11) ** 2 - (14 / 11) ** 2)


def test_a_step_that_meets_a_bound_is_solved_again_for_the_rest():
    """Unbounded, the same problem's step is (0.5, 3). With the second held at 2, 4 s + 2 · 2 = 8."""
    subproblem = Subproblem(np.array([[4.0, 2, 8], [2, 2, 7]])[..., None], one(1, 1), one(0), held=one(0, 0) > 0)
    found = bounded_step(Normal(), subproblem, params=one(0, 0), bounds=Bounds(one(-9, -9), one(9, 2)))
    assert_allclose(found.step, one(1, 2))
    assert_array_equal(found.held[:, 0], [False, True])
    assert found.optimal


@pytest.mark.parametrize("system", [Normal(), Orthogonal(1e-9)])
def test_a_point_across_a_kink_gives_a_cut(system):
    """The cost is 1 + (1 + |p|)², seen from p = 1e-5 and from −1e-5. Its slope jumps by 4."""
    here, rise = 1e-5, 1 + 1e-5
    best = Point(one(1 + rise**2), one(1, -rise)[None], one(1)[None])
    bundle = cuts.with_point(
        cuts.empty_bundle(one(0)[None]), one(-here)[None], one(rise)[None], best.cost, one(1)[None]
    )
    with np.errstate(invalid="ignore"):
        found = cuts.cuts_of(system, bundle, one(here)[None], best, best.cost, one(0))
    assert_array_equal(found.is_valid[:, 0], [True, False])
    assert_allclose([found.jumps[0, 0, 0], found.gaps[0, 0]], [-2, 4 * here], rtol=1e-4)
    assert cuts.rule_out(found, one(-1)[None], predicted=one(1))
    assert not cuts.rule_out(found, one(-here)[None], predicted=one(2 * here))


def test_the_best_blend_of_two_cuts_is_scipys(rng):
    slope, jumps, gaps = rng.normal(size=(3, 40)), 2 * rng.normal(size=(3, 2, 40)), rng.uniform(0, 1, (2, 40))
    for found, s, j, g in zip(
        cuts.least_on_triangle(slope, jumps, gaps)[1], slope.T, np.moveaxis(jumps, -1, 0), gaps.T
    ):
        best = optimize.minimize(
            lambda w, s=s, j=j, g=g: np.sum((s - j @ w) ** 2) + g @ w,
            [0.3, 0.3],
            bounds=[(0, 1)] * 2,
            constraints=optimize.LinearConstraint([1, 1], ub=1),
            tol=1e-12,
        )
        assert_allclose(found, best.fun, rtol=1e-6)


def futile_steps(growth=1.3, sine_fall=0.6, gain=0.001, upper=np.inf):
    """The second of two parameters grows. A gain of 0.01 would be noticed."""
    flat, seen = plateau.no_plateau(one(1, 1)), []
    problem = Problem(np.zeros((45, 1)), None, None, None, Bounds(one(-np.inf, -np.inf), one(np.inf, upper)), None, {})
    for step in range(10):
        params, where = one(1, growth**step), Point(one(45 - gain * step), None, one(1, 1))
        flat = plateau.extended(flat, one(1, sine_fall**step), NO, params, where, one(1, 1), problem)
        seen.append(plateau.is_futile(flat, NO, NO)[0])
    return list(np.flatnonzero(seen))


def test_a_runaway_is_given_up_after_eight_idle_steps_of_growing_and_degenerating():
    assert futile_steps() == [8, 9]
    assert futile_steps(gain=0.02) == []
    assert futile_steps(sine_fall=1 / 1.3) == []  # a long valley, in which the relative errors stay as they are
    assert futile_steps(growth=0.7) == []  # a minimum at which a column vanishes
    assert futile_steps(upper=1e9) == []
