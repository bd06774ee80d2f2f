"""Each piece of the iteration, against sequences worked by hand. The last axis holds separate problems."""

import numpy as np
import pytest
from lsqx._lm.iteration.scaling import next_scale, relative_scale
from numpy.testing import assert_allclose, assert_array_equal

from lsqx._inputs.constraints import Bounds
from lsqx._lm.iteration import no_signal, stopping
from lsqx._lm.iteration.acceptance import judge
from lsqx._lm.iteration.damping import Damping, GaussNewton, LevenbergMarquardt, next_curvature_floor, next_damping
from lsqx._lm.iteration.step import bounded_step
from lsqx._lm.iteration.stopping import Rounding, Settling
from lsqx._lm.iteration.systems import Normal, Orthogonal, Point, Subproblem

YES, NO = np.array([True]), np.array([False])


def one(*values):
    """Of one problem."""
    return np.array(values, float)[:, None] if len(values) > 1 else np.array(values, float)


def point(cost, norms):
    return Point(np.array(cost, float), None, np.array(norms, float))


def test_acceptance_compares_the_reduction_with_its_prediction():
    old, ones = point([10] * 6, [[1] * 6]), np.ones((1, 6))
    new = point([7, 9.9995, 9.9999, 11, np.nan, 10.001], ones)
    predicted, noise = np.array([4, 4, 4, 4, 4, 0.001]), np.array([0, 0, 0, 0, 0, 0.01])
    found = judge(old, new, ones, ones, predicted, noise)
    # 3, 5e-4 and 1e-4 against a least reduction of 4e-4; a rise; NaN; and a rise within the rounding.
    assert_array_equal(found.accepted, [True, True, False, False, False, True])
    assert_allclose(found.gain_ratio, [0.75, 1.25e-4, 2.5e-5, -0.25, np.nan, 1])


def test_acceptance_refuses_a_leap_along_a_column_that_was_noise():
    old, new = point([4, 4], [[1e-9, 1e-9]]), point([3, 3], [[1, 1]])
    found = judge(old, new, np.array([[3000.0, 1000]]), old.norms, np.ones(2), np.zeros(2))
    assert_array_equal(found.leaps, [[True, False]])  # the limit is 1000 √4
    assert_array_equal(found.accepted, [False, True])


def test_damping_is_nielsens():
    damping, seen = LevenbergMarquardt().first(NO, one(0)), []
    history = [(YES, 1), (YES, 0.5), (YES, 0.75), (YES, 0), (NO, -1), (NO, -1), (NO, -1), (YES, 1), (NO, -1)]
    for accepted, gain_ratio in history:
        damping = next_damping(damping, accepted, one(gain_ratio), pivot=one(0), fastest_fall=0.25)
        seen.append(damping.value[0])
    assert_allclose(seen, 1e-3 * np.cumprod([0.25, 1, 7 / 8, 2, 2, 4, 8, 0.25, 2]))


def test_damping_rises_from_where_it_matters_and_ends_at_the_thirteenth_rejection():
    damping = next_damping(LevenbergMarquardt().first(YES, one(0)), NO, one(-1), one(0.4), 0.1)
    assert_allclose(damping.value, 0.25 * 0.4 * 2)
    for _ in range(12):
        assert not damping.is_exhausted
        damping = next_damping(damping, NO, one(-1), one(0.4), 0.1)
    assert damping.is_exhausted


def test_gauss_newton_shortens_its_step_after_rejections():
    method, lengths = GaussNewton(), []
    damping, pivot = method.first(NO, one(0)), method.pivot(one(1e-9), one(1e-9))
    for accepted in (NO, NO, YES, YES):
        lengths.append(method.shortened(one(1), damping.value)[0])
        damping = next_damping(damping, accepted, one(1), pivot, method.fastest_fall(1 / 3))
    assert_allclose([*lengths, method.shortened(one(1), damping.value)[0]], [1, 1 / 2, 1 / 5, 1 / 1.4, 1])


def test_a_robust_loss_is_trusted_as_far_as_it_predicts():
    floor, seen = one(1), []
    for accepted, gain_ratio in [(YES, 1.2), (YES, 1.2), (YES, 0.9), (YES, 0.3), (NO, -1), (NO, -1)]:
        floor = next_curvature_floor(floor, accepted, one(gain_ratio), is_start=NO)
        seen.append(floor[0])
    assert_allclose(seen, [0.3, 0.09, 0.09, 0.27, 0.81, 1])


def test_the_scale_remembers_the_largest_norm_until_a_step_is_undamped():
    scale, seen = one(0, 0), []
    for norms, is_undamped in [(one(4, 1), NO), (one(2, 3), NO), (one(0.1, 2), NO), (one(0.1, 2), YES)]:
        scale = next_scale(scale, norms, norms, is_undamped)
        seen.append(scale[:, 0])
    assert_allclose(seen, [[4, 1], [4, 3], [4, 3], [0.8, 3]])


def test_the_relative_scale_prices_equal_percentages_alike():
    # The effects are 2·10, 1·0.5 and, for a parameter at zero that started at 100, 3·1.
    assert_allclose(relative_scale(one(2, 1, 3), one(10, -0.5, 0), one(1, 1, 100)), one(2, 40, 20))


@pytest.mark.parametrize(
    ("predicted", "previous", "is_last"),
    [
        (2e-10, 0, False),
        (1e-10, 0, True),  # within the goal
        (1e-8, 1e-4, True),  # the next would be 1e-12
        (1e-8, 1e-6, False),  # the next would be 1e-10, which leaves no margin
        (2e-7, 1, False),  # converging fast, but too long a step for the covariance to stand
    ],
)
def test_the_last_step(predicted, previous, is_last):
    with np.errstate(divide="ignore"):
        found = stopping.is_last_step(one(predicted), one(previous), one(1e-10), Rounding(one(0), one(0)), one(1))
    assert found == is_last


def test_rounding_ends_a_run_that_asks_for_more():
    rounding, goal, cost = Rounding(reduction=one(1e-30), noise=one(1e-15)), one(0), one(1)
    steps = [(1e-17, 1e-16), (0.99e-16, 1e-16), (1e-14, 1e-14), (1e-31, 1e-16)]
    found = [stopping.is_last_step(one(now), one(before), goal, rounding, cost)[0] for now, before in steps]
    assert found == [False, True, False, True]
    assert_allclose(
        stopping.goal_for(1e-10, np.full(4, 2.0), np.array([10, 11, 100, 101])), [2e-10, 2e-13, 2e-13, 2e-10]
    )


def test_the_jacobian_settles_only_in_an_undamped_step():
    settling, seen = Settling(NO, one(1)), []
    for new, was_undamped in [(1.05, NO), (1.05, YES), (1.0, NO), (1.2, YES)]:
        settling = settling.after_step(one(1, 1), one(1, new), was_undamped, is_start=NO)
        seen.append(settling.is_steady[0])
    assert seen == [False, True, True, False]


def test_each_probe_waits_for_less_and_the_fifth_is_the_last():
    settling = Settling(NO, one(1))
    for level in (1, 1e-2, 1e-4, 1e-6, 1e-8):
        assert not settling.is_exhausted
        assert settling.needs_probe(one(0.9 * level), goal=one(1), noise=one(0))
        assert not settling.needs_probe(one(1.1 * level), goal=one(1), noise=one(0))
        settling = settling.after_probe(NO).after_probe(YES)
    assert settling.is_exhausted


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


def test_noise_is_given_up_after_eight_idle_steps_of_drift():
    baseline = no_signal.Baseline(cost=one(50), is_white=YES, dof=one(45), gain_by_chance=one(12))
    plateau, seen = no_signal.Plateau(one(1, 1), one(np.inf), one(0)), []
    for step in range(10):
        params = one(1, 1 + step)
        plateau = no_signal.extended(plateau, params, one(45 - 0.001 * step), baseline)  # 0.01 would be noticed
        seen.append(no_signal.is_hopeless(plateau, params, one(1e-6), baseline)[0])
    assert seen == [False] * 8 + [True] * 2
    assert not no_signal.is_hopeless(plateau, params, one(1e-6), baseline._replace(cost=one(58)))  # a gain of 13
    assert not no_signal.is_hopeless(plateau, params, one(1e-6), baseline._replace(is_white=NO))
    assert not no_signal.is_hopeless(plateau, params, one(0.1), baseline)
