"""What a branch writes, and Python's own numbers: each model is recorded rightly, or is not recorded."""

import contextlib
import math
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lsqx

X = np.linspace(0.3, 4, 12)
GAIN = 1.0
CATALOGUE = {i: [float(i), {}] for i in range(5000)}


class Settings:
    gain = 1.0


SETTINGS = Settings()


def flags(k):
    low = high = False
    if k > 1:
        low = True
    if k < 2:
        high = True
    return low + high + (low is True)


def class_attribute(k):
    Settings.gain = 1.0
    if k > 1:
        Settings.gain = k
    return SETTINGS.gain


def module_attribute(k):
    sys.modules[__name__].GAIN = max(k, 1.0)
    return GAIN


def function_attribute(k):
    flags.gain = 0.0
    if k > 1:
        flags.gain = k
    return flags.gain


def array_of_no_axes(k):
    first = second = np.array(k)
    if k > 1:
        second *= 3
    return first


def caught_division(k):
    count = 2
    if k > 1:
        count = 0
    try:
        return 1 / count
    except ZeroDivisionError:
        return 3.0


def types_of_array(k):
    weights = np.zeros(len(X))
    if k > 1:
        weights = np.zeros(len(X), int)
    weights[:] = 0.5
    return weights


def catalogue(k):
    return CATALOGUE[7][0] * k + CATALOGUE.get(8)[0] + len(CATALOGUE) + (3 in CATALOGUE) + next(iter(CATALOGUE))


def counted(k):
    return (float(k) > 1) + (math.exp(k) > 5)


def by_key(k):
    return {0: 0.0}.get(int(k), 1.0)


def suppressed(k):
    root = 3.0
    with contextlib.suppress(ValueError):
        root = math.sqrt(1 - k)
    return root


def numpy_raises(k):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(1 - k)
    except FloatingPointError:
        return 3.0


def series(k):
    values = pd.Series([0.0, 0.0])
    if k > 1:
        values.iloc[0] = 1.0
    return values.iloc[0]


def buffer(k):
    values = bytearray(1)
    if k > 1:
        values[0] = 1
    return values[0]


RECORDED = [flags, class_attribute, module_attribute, function_attribute, array_of_no_axes, caught_division]
RECORDED += [types_of_array, catalogue, buffer]


@pytest.mark.parametrize("term", [*RECORDED, counted, by_key, suppressed, numpy_raises, series])
def test_it_is_right_without_the_help_of_the_check(term):
    def model(x, a, k):
        return a * x + term(k)

    points = np.column_stack([np.ones(40), np.full(40, 0.5)])
    points[[3, 5, 15, 23], 1] = 1.2, 1.7, 2.1, 2.6
    values = np.array([model(X, *point) for point in points])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = lsqx.fit(model, X, values + 1, points, max_iter=0)
    assert_allclose(fit.chi2, len(X))
    assert not [
        warning for warning in caught if "plainer" in str(warning.message) or "other values" in str(warning.message)
    ]
    assert fit.route == ("arrays" if term in RECORDED else "loop")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_shared", [True, False])
def test_the_check_looks_at_a_side_that_one_problem_takes(seed, is_shared):
    def model(x, a, k):
        if 1 < k + 0 * x[0] < 1.001:
            a = a + (a.__class__ is np.float64)  # which no record can follow
        return a * np.exp(-k * x)

    points = np.random.default_rng(seed).uniform(0.2, 2, (300, 2))
    points[170] = 1, 1.0005
    values = np.array([model(X, *point) for point in points])
    noise = np.where(np.arange(300)[:, None] % 2, 9.0, 0.1) * np.ones(len(X))
    noise[170] = 2  # so that its misfit is no extreme either
    with pytest.warns(UserWarning, match="plainer"):
        fit = lsqx.fit(model, X if is_shared else np.tile(X, (300, 1)), values + noise, points, max_iter=0)
    assert_allclose(fit.chi2, (noise**2).sum(axis=1))


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_guard_is_recorded_while_an_exception_is_handled(backend):
    pytest.importorskip(backend)

    def model(x, a, k):
        if k <= 0:
            raise ValueError("a rate must be positive")
        return a * np.exp(-k * x)

    try:
        raise KeyError
    except KeyError:
        fit = lsqx.fit(model, X, [model(X, 2, 0.1)] * 2, [1, 3], backend=backend)
    assert fit.route != "loop"
    assert_allclose(fit.params, [[2, 0.1]] * 2, 1e-4)


def test_what_an_array_of_objects_holds_is_copied_too():
    held = np.empty(2, object)
    held[:] = [], np.cos(X)

    def model(x, a, k):
        held[0].append(a)
        return a * held[1] + k

    fit = lsqx.fit(model, X, [2 * np.cos(X) + 1] * 2, [1, 3])
    assert fit.route == "arrays" and {type(value) for value in held[0]} == {np.float64}
    assert_allclose(fit.params, [[2, 1]] * 2)
