"""What is said of doubtful calls, invalid data and sizes past a limit."""

import numpy as np
import pytest
from common import decay, line

import lsqx
from lsqx import Status

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1])
CURVES, DESIGN = np.outer([1, 2, 3], Y), np.stack([X**0, X], axis=1)
GRID = np.meshgrid(X, X[:3])


def plane(xy, a, b):
    return a * xy[0] + b * xy[1]


@pytest.mark.parametrize(
    ("word", "batch", "call"),
    [
        ("column", (5,), lambda: lsqx.fit(line, X[:, None], Y[:, None], [0, 0])),
        ("column", (5,), lambda: lsqx.fit(line, X[:, None], Y, [0, 0])),
        ("p0", (3, 3), lambda: lsqx.fit(line, X, CURVES, [CURVES.max(1, keepdims=True), 0])),
        ("bounds", (), lambda: lsqx.fit(line, X, Y, [1, 6], bounds=[(0, 5), (1, 10)])),
        ("bounds", (), lambda: lsqx.fit(line, X, Y, [2, 2], bounds=((0, 5), (1, 10)))),
        ("fixed", (), lambda: lsqx.fit(decay, X, Y, [1, 1, 1], fixed=[0, 0, 1])),
        ("where", (), lambda: lsqx.fit(line, X, Y, [0, 0], where=np.arange(5))),
        ("where", (), lambda: lsqx.lstsq(DESIGN, Y, where=np.arange(5))),
        ("noise_cov", (5,), lambda: lsqx.fit(line, X, Y, [0, 0], sigma=1 + np.eye(5))),
        ("noise_cov", (5,), lambda: lsqx.lstsq(DESIGN, Y, sigma=1 + np.eye(5))),
        ("axis", (3,), lambda: lsqx.fit(plane, GRID, CURVES, [0, 0])),
        ("not fitted", (), lambda: lsqx.fit(lambda x, a=1, b=2: a + b * x, X, Y, {"a": 0})),
    ],
)
def test_a_call_with_two_readings_keeps_its_result_and_warns_once(word, batch, call):
    with pytest.warns(UserWarning, match=word) as caught:
        assert call().status.shape == batch
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "call",
    [
        lambda: lsqx.fit(plane, (X, X[:3, None]), CURVES, [0, 0]),
        lambda: lsqx.fit(plane, (CURVES, CURVES**2), CURVES, [0, 0]),
        lambda: lsqx.fit(plane, GRID, CURVES, [0, 0], axis=-1),
        lambda: lsqx.fit(line, X, CURVES, [CURVES.max(1), X[:2, None]]),
        lambda: lsqx.fit(lambda x, a: a * x, X, CURVES, CURVES.max(1, keepdims=True)),
        lambda: lsqx.fit(line, X, Y, [1, 2], bounds=([0, 1], [5, 10])),
        lambda: lsqx.fit(line, X, Y, [1, 2], bounds=[(0, 0), (5, 10)]),
        lambda: lsqx.fit(line, X, Y, [2, 3], bounds=[(0, 1), (5, 10)]),
        lambda: lsqx.fit(decay, X, Y, [1, 1, 1], fixed=[0, 1]),
        lambda: lsqx.fit(decay, X, Y, [1, 1, 1], fixed=[0, 1, 2]),
        lambda: lsqx.fit(line, X, Y, [0, 0], where=[1, 0, 1, 1, 1]),
        lambda: lsqx.fit(line, X, Y, [0, 0], where=np.array([255, 0, 255, 255, 255], np.uint8)),
        lambda: lsqx.fit(line, X, np.outer(Y, Y), [0, 0], sigma=1 + np.eye(5)),
        lambda: lsqx.fit(line, X, Y, [0, 0], sigma=1 + np.tri(5)),
    ],
)
def test_ordinary_calls_that_resemble_them_are_silent(call):
    assert np.all(call().status <= Status.RANK_DEFICIENT)


CAUSES = ["y (or b)", "x (or A)", "sigma", "p0, is", "model or"]


@pytest.mark.long_on("cupy-fused")
def test_each_invalid_problem_is_told_its_own_cause(on):
    x, y, sigma, start = np.tile(X, (6, 1)), np.tile(Y, (6, 1)), np.ones((6, 5)), np.ones((6, 2))
    y[0, 1], x[1, 2], sigma[2, 3], start[3, 0], start[4, 1] = np.inf, np.inf, 0, np.nan, -1
    fit = on.run(lsqx.fit, lambda x, a, b: a + np.log(b) * x, x, y, start, sigma=sigma)
    on.equal(fit.status, [Status.INVALID_INPUT] * 5 + [Status.SUCCESS])
    assert [[cause in message for cause in CAUSES] for message in fit.message[:5]] == np.eye(5, dtype=bool).tolist()
    linear = on.run(lsqx.lstsq, np.stack([x**0, x], axis=-1), y, sigma=sigma)
    assert list(linear.message[:3]) == list(fit.message[:3])


def test_the_other_causes(tmp_path):
    assert "weight" in lsqx.fit(lsqx.bases.Hat(np.linspace(0, 4, 40)), X, Y, weights=X - 1).message
    assert "count" in lsqx.fit(line, X, -Y, [1, 1], loss="poisson").message
    assert "constraints" in lsqx.lstsq(DESIGN, Y, constraints=([1, 1], np.inf)).message
    assert "bounds" in lsqx.fit(line, X, Y, [1, 1], bounds=(np.nan, 5)).message
    sums = lsqx.NormalEquations(2).add(DESIGN, Y, sigma=X)
    (sums + sums).save(tmp_path / "sums")
    assert lsqx.NormalEquations.load(tmp_path / "sums").solve().message.startswith("A sigma")


@pytest.mark.parametrize(
    ("limit", "call"),
    [
        ("20,000", lambda: lsqx.fit(lambda x, *p: x, X, Y, np.ones(20_001))),
        ("20,000", lambda: lsqx.fit(lambda x, *p: x, X, Y, [1.0] * 1_000_000)),
        ("20,000", lambda: lsqx.fit(lambda x, *p: x, X, Y, np.ones(10_001, complex))),
        ("20,000", lambda: lsqx.curve_fit(lambda x, *p: x, X, Y, np.ones(10**6), method="trf")),
        ("20,000", lambda: lsqx.least_squares(lambda p: p, np.ones(10**7))),
        ("20,000", lambda: lsqx.least_squares(lambda p: p, {"a": np.ones(10**7)})),
        ("20,000", lambda: lsqx.lstsq(DESIGN, Y, constraints=(np.ones((10**5, 2)), 0))),
        ("20,000", lambda: lsqx.fit(lsqx.bases.Hat(np.arange(30_000)), X, Y).cov),
        ("20,000", lambda: lsqx.fit(line, 1, np.ones(10**5), [0, 0], noise_cov=np.broadcast_to(1, (10**5,) * 2))),
        ("19,999", lambda: lsqx.bases.Chebyshev(10**6)),
        ("100", lambda: lsqx.bases.BSpline([0, 1], 10**6)),
        ("1,073,741,823", lambda: lsqx.fit(line, 1.0, np.broadcast_to(1.0, 2**31), [0, 0])),
        ("100,000,000", lambda: lsqx.bvp.solve(0, 0, 0, (0, 1), (0, 1), 10**10)),
        ("64", lambda: lsqx.plot.maps(lsqx.lstsq(np.eye(65), np.eye(65)))),
    ],
)
def test_a_size_past_its_limit_is_refused_by_name(limit, call):
    with pytest.raises(ValueError, match=f"limit is {limit}"):
        call()
