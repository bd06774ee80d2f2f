import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsqx

T = np.linspace(0, 5, 40)
START, BOUNDS = [1, 2, 0], ([0, 0.5, -np.pi], [5, 13, np.pi])


def wave(t, a, w, phase):
    return a * np.sin(w * t + phase)


def waves(rng, count):
    truth = rng.uniform([0.5, 1, -3], [2, 12, 3], (count, 3))
    return truth[:, 1], wave(T, *truth.T[..., None]) + rng.normal(0, 0.1, (count, len(T)))


@pytest.mark.always_jitted
@pytest.mark.long_on("jax-jit", "cupy-fused", "cupy", "strict", "jax-32-jit")
def test_a_frequency_is_found_anywhere_within_its_bounds(on, rng):
    w, y = waves(rng, 6 if on.is_cupy else 60)
    fit = on.run(lsqx.fit, wave, T, y, START, bounds=BOUNDS, starts=64)
    assert np.mean(np.abs(on.host(fit["w"]) - w) < 0.2) >= 0.98


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": {"w": (0, None)}}, {"fixed": ["a"]}, {"constraints": ([1, 0, 0], 1)}, {"loss": "cauchy"}],
    ids=str,
)
@pytest.mark.slow
def test_it_is_never_worse_than_p0_alone_and_the_same_in_every_run(options, rng):
    y = waves(rng, 30)[1]
    fits = [lsqx.fit(wave, T, y, START, starts=k, **options) for k in (None, 12, 12)]
    squares = [(fit.predict(T) - y) ** 2 for fit in fits]
    alone, several, again = (np.sum(np.log1p(s) if "loss" in options else s, axis=1) for s in squares)
    assert np.all(several <= alone * (1 + 1e-7))
    assert np.mean(several < 0.9 * alone) > 0.2
    assert np.array_equal(several, again)
    if "fixed" in options or "constraints" in options:
        assert_allclose(fits[1]["a"], 1)


def test_bounds_that_span_decades_are_searched_by_their_logarithm():
    x, centres = np.geomspace(1e-4, 1e4, 200), np.array([3e-4, 0.05, 700])

    def peak(x, centre):
        return np.exp(-20 * np.log(x / centre) ** 2)

    assert_allclose(lsqx.fit(peak, x, peak(x, centres[:, None]), [1], bounds=(1e-4, 1e4), starts=40)["centre"], centres)


def test_a_start_at_which_the_model_fails_and_an_empty_pixel():
    fit = lsqx.fit(lambda x, a: np.log(a) * x, T, [T, T * np.nan], [-1], bounds=(-2, 5), starts=8)
    assert list(fit.status) == [lsqx.Status.SUCCESS, lsqx.Status.NO_DATA]
    assert_allclose(fit["a"][0], np.e)


def test_least_squares_and_mistakes():
    found = lsqx.least_squares(lambda p: wave(T, *p) - wave(T, 1, 9, 1), np.array(START), bounds=BOUNDS, starts=64)
    assert_allclose(found.params, [1, 9, 1])
    for starts in (0, 2.5, True, 10**6):
        with pytest.raises(ValueError, match="starts"):
            lsqx.fit(wave, T, T, START, starts=starts)
