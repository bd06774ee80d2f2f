"""Seeded random models, data, options and memory layouts."""

from typing import NamedTuple

import numpy as np
from scipy import special

# Each is smooth for u in about 0.1 to 4, and is no power of u, so that its rate and its amplitude are distinct.
SHAPES = [
    lambda u: np.exp(-u),
    lambda u: np.exp(-((u - 1.5) ** 2)),
    lambda u: 1 / (1 + u * u),
    lambda u: np.sin(u),
    lambda u: np.cos(u) ** 2,
    lambda u: np.tanh(u - 1),
    lambda u: np.log1p(u * u),
    lambda u: np.arctan(u),
    lambda u: np.expm1(-u) / u,
    lambda u: 1 / np.cosh(u),
    lambda u: np.hypot(u, 1),
    lambda u: u**-u,
    lambda u: np.where(u < 2, (u - 2) ** 4, 0),
    lambda u: np.maximum(u - 1, 0) ** 3,
    lambda u: np.sinc(u / 2),
    lambda u: special.erf(u - 1),
    lambda u: special.expit(2 - 3 * u),
    lambda u: special.j0(u),
    lambda u: special.gammaln(u + 1),
]
STORED_AS = ["<f8", ">f8", "<f4", ">f4", "<i2", ">i4", "<i8", "<u2"]
HOSTILE = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e-310, 1e-200, 1e200, 1.7e308, -1.7e308]
HEIGHT, NOISE = 1000, 2  # large enough for integer data to hold the signal


class Problem(NamedTuple):
    model: object
    x: object
    y: np.ndarray
    p0: object
    options: dict


def choose(rng, items):
    return items[rng.integers(len(items))]


def random_model(rng):
    """A model, and parameters at which it is positive."""
    first, second = choose(rng, SHAPES), choose(rng, SHAPES)
    return choose(
        rng,
        [
            (lambda x, k: HEIGHT * (2 + first(k * x)), [1]),
            (lambda x, a, k: a * (2 + first(k * x)), [HEIGHT, 1]),
            (lambda x, a, k, c: a * first(k * x) + c, [HEIGHT, 1, 2 * HEIGHT]),
            (lambda x, a, k, c: a * first(k * x) * second(x) + c * (9 + x), [HEIGHT, 1, HEIGHT]),
            (lambda x, a, k, b, c: a * first(k * x) + b * np.cos(7 * x) + c, [HEIGHT, 1, HEIGHT / 2, 2 * HEIGHT]),
        ],
    )


def laid_out(rng, array):
    """The same values, somewhere else in memory."""

    def every_other():
        wide = np.zeros(tuple(2 * length for length in array.shape), array.dtype)
        view = wide[(slice(None, None, -2),) * array.ndim]
        view[...] = array
        return view

    def unaligned():
        return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)

    return choose(rng, [array.copy, lambda: np.asfortranarray(array), every_other, unaligned])()


def random_problem(rng):
    model, p0 = random_model(rng)
    batch, points = choose(rng, [(), (1,), (2,), (7,), (33,), (3, 5), (2, 1, 9)]), int(rng.integers(12, 200))
    x = np.linspace(0.15, 3, points) + rng.uniform(0, 0.01, choose(rng, [(), (*batch, 1), (*batch, points)]))
    truth = p0 * rng.uniform(0.9, 1.1, (*batch, len(p0)))
    y = model(x, *np.moveaxis(truth, -1, 0)[..., None]) + rng.normal(0, NOISE, (*batch, points))
    y, options = y.astype(choose(rng, STORED_AS)), random_options(rng, np.array(p0, float), y.shape)
    if y.dtype.kind == "f" and rng.random() < 0.5:
        y[rng.random(y.shape) < 0.05] = np.nan
    start = choose(rng, [p0, laid_out(rng, truth * 1.02)])
    if "fixed" in options:  # at a value far from the truth, the rest may have no minimum
        start = truth * [*[1.02] * (len(p0) - 1), 1]
    return Problem(model, laid_out(rng, x), laid_out(rng, y), start, options)


def random_options(rng, p0, shape):
    along = choose(rng, [shape, shape[-1:], (*shape[:-1], 1)])
    weighting = [{}, {"sigma": NOISE}, {"loss": "poisson"}]
    weighting += [{name: laid_out(rng, rng.uniform(1, 3, along))} for name in ("sigma", "weights")]
    weighting += [{"loss": choose(rng, ["huber", "soft_l1", "cauchy", "arctan"]), "loss_scale": 5 * NOISE}]
    limits = [{}, {}, {"bounds": (0.5 * p0, 1.05 * p0)}, {"bounds": (0.5 * p0, p0 * np.full((*shape[:-1], 1), 2))}]
    limits += [{"fixed": [len(p0) - 1]}] * (len(p0) > 1)
    masks = [{}, {"where": laid_out(rng, rng.random(shape) < 0.9)}]
    return choose(rng, weighting) | choose(rng, limits) | choose(rng, masks)


def spoilt(rng, array, share):
    """With hostile values in about this share of the places."""
    return np.where(rng.random(array.shape) < share, rng.choice(HOSTILE, array.shape), array)
