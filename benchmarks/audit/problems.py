"""Models from several fields, and random data, units and starts for them."""

import inspect
import itertools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from lsqx.losses import Likelihood, Poisson, Rician

ROBUST = ("soft_l1", "huber", "cauchy", "arctan")
LOSSES = ("linear", *ROBUST, "poisson")
LIKELIHOODS = ("read noise", "rician", "student")
KNOWN = ("prior", "tie", "inequality")  # under the plain loss
READ_NOISE = 6.0  # counts
_PRIOR_WIDTH = 0.05  # of the truth
_DECADES_OF_Y = {"float64": 30, "float32": 10}  # on either side of 1
_DECADES_OF_X = 6
_NOISE = (1e-4, 0.1)  # of the curve's range
_PEAK_COUNTS = (5, 5000)
_OUTLIERS = 0.05  # of the points, under a robust loss; each is off by 5 to 50 standard deviations
_START_SPREAD = 0.25  # the standard deviation of the logarithm of a start over the truth
_STARTS_AT_ONE = 0.25  # of the fits: their heights start at 1, whatever the unit of y


class Parameter(NamedTuple):
    low: float
    high: float
    of_y: int = 0  # the powers of y's unit and of x's in its own
    of_x: int = 0
    absent: float = 0.0  # the share of the problems in which it is zero


class Field(NamedTuple):
    model: Callable[..., np.ndarray]
    x: np.ndarray
    parameters: list[Parameter]
    has_unit_of_x: bool = True
    free: int = 0  # directions that no data can determine


def _height(low: float, high: float) -> Parameter:
    return Parameter(low, high, of_y=1)


def _length(low: float, high: float) -> Parameter:
    return Parameter(low, high, of_x=1)


def _rate(low: float, high: float) -> Parameter:
    return Parameter(low, high, of_x=-1)


def _flip_angles(angle, s0, t1):
    relaxed = np.exp(-5 / t1)
    return s0 * np.sin(angle) * (1 - relaxed) / (1 - relaxed * np.cos(angle))


FIELDS = {
    "fluorescence decay": Field(
        lambda t, a, tau, c: a * np.exp(-t / tau) + c,
        np.linspace(0, 10, 32),
        [_height(1, 2), _length(0.7, 4), _height(0, 0.3)],
    ),
    "emission line": Field(
        lambda x, a, m, s, c: a * np.exp(-0.5 * ((x - m) / s) ** 2) + c,
        np.linspace(-4, 8, 25),
        [_height(1, 2), _length(1, 3), _length(0.8, 1.6), _height(0, 0.2)],
    ),
    "resonance": Field(
        lambda x, a, m, g, c: a / (1 + ((x - m) / g) ** 2) + c,
        np.linspace(-4, 8, 40),
        [_height(1, 2), _length(1, 3), _length(0.5, 1.5), _height(0, 0.5)],
    ),
    "enzyme kinetics": Field(
        lambda s, v, k: v * s / (k + s), np.geomspace(0.2, 20, 10), [_height(1, 2), _length(1, 30)]
    ),
    "dose response": Field(
        lambda c, low, span, k, h: low + span / (1 + (k / c) ** h),
        np.geomspace(0.01, 100, 16),
        [_height(0.05, 0.3), _height(1, 2), _length(0.3, 5), Parameter(0.7, 2)],
    ),
    "diffusion MRI": Field(
        lambda b, s, f, d, fast: s * (f * np.exp(-b * fast) + (1 - f) * np.exp(-b * d)),
        np.array([0, 10, 20, 40, 80, 110, 150, 200, 300, 500, 650, 800.0]),
        [_height(1, 2), Parameter(0.1, 0.3), _rate(7e-4, 2e-3), _rate(0.01, 0.05)],
    ),
    "inversion recovery": Field(
        lambda t, a, b, t1: np.abs(a - b * np.exp(-t / t1)),
        np.geomspace(0.05, 5, 14),
        [_height(1, 1.1), _height(1.8, 2), _length(0.5, 1.5)],
    ),
    "flip angles": Field(
        _flip_angles, np.radians([2, 3, 5, 8, 12, 16, 22, 30]), [_height(1, 2), Parameter(500, 3000)], False
    ),
    "threshold": Field(
        lambda x, a, b, m: a + b * np.maximum(x - m, 0),
        np.linspace(0, 10, 21),
        [_height(0.5, 1), Parameter(0.2, 0.6, 1, -1), _length(3, 6)],
    ),
    "reaction rate": Field(
        lambda T, a, e: a * np.exp(-e / T), np.linspace(280, 340, 13), [_height(1, 2), _length(3000, 4000)]
    ),
    "growth by year": Field(
        lambda year, a, k: a * np.exp(k * year),
        np.arange(1940.0, 2021, 4),
        [_height(1, 2), Parameter(0.01, 0.02)],
        False,
    ),
    "power law": Field(lambda x, a, g: a * x**-g, np.geomspace(1, 30, 20), [_height(1, 2), Parameter(0.5, 2.5)], False),
    "ringing": Field(
        lambda t, a, k, w, phase, c: a * np.exp(-k * t) * np.sin(w * t + phase) + c,
        np.linspace(0, 5, 40),
        [_height(0.8, 1), _rate(0.3, 0.8), _rate(2, 3), Parameter(0.5, 1.5), _height(1, 1.5)],
    ),
    "peaks, one may be absent": Field(
        lambda x, a, m, w, b, n, v, c: a / (1 + ((x - m) / w) ** 2) + b / (1 + ((x - n) / v) ** 2) + c,
        np.linspace(-6, 6, 60),
        [
            *(_height(1, 2), _length(-2.5, -1.5), _length(0.6, 1)),
            *(Parameter(0.5, 2, of_y=1, absent=0.3), _length(1.5, 2.5), _length(0.6, 1)),
            _height(0.1, 0.3),
        ],
    ),
    "a free gain": Field(
        lambda t, flux, gain, tau, c: gain * (flux * np.exp(-t / tau) + c),
        np.linspace(0, 10, 32),
        [_height(1, 2), Parameter(0.5, 2), _length(0.7, 4), _height(0.1, 0.3)],
        free=1,
    ),
    "a free phase": Field(
        lambda t, a, w, phase, reference, c: a * np.sin(w * t + phase - reference) + c,
        np.linspace(0, 3, 40),
        [_height(0.8, 1), _rate(2, 3), Parameter(1, 2), Parameter(0.3, 0.8), _height(1, 1.5)],
        free=1,
    ),
    "a narrow window": Field(
        lambda x, a, g: a * x**-g, np.arange(1800.0, 1860, 4), [_height(1, 2), Parameter(0.5, 2.5)], False
    ),
}


class Pair(NamedTuple):
    """The second parameter is tied to `ratio` times the first, or may not exceed that."""

    first: int
    second: int
    ratio: float

    def allowed(self, params: np.ndarray, is_tie: bool) -> np.ndarray:
        params, limit = params.copy(), self.ratio * params[..., self.first]
        params[..., self.second] = limit if is_tie else np.minimum(params[..., self.second], limit)
        return params


class Problems(NamedTuple):
    """One for each row. The data are exact in the precision that they are for."""

    model: Callable[..., np.ndarray]
    loss: str
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    p0: np.ndarray
    truth: np.ndarray
    free: int
    prior: np.ndarray | None = None  # the mean and the sd for the second parameter, in two columns
    pair: Pair | None = None

    @property
    def noise(self) -> np.ndarray:
        return np.sqrt(self.y + (1 if self.loss == "poisson" else READ_NOISE**2)) if self.sigma is None else self.sigma

    def allowed(self, params: np.ndarray) -> np.ndarray:
        return params if self.pair is None else self.pair.allowed(params, self.loss == "tie")

    def values(self, params: np.ndarray, row: int | slice = slice(None)) -> np.ndarray:
        return self.model(self.x[row], *self.allowed(params).T[..., None])

    @property
    def options(self) -> dict[str, object]:
        names, plain = list(inspect.signature(self.model).parameters)[1:], {"sigma": self.sigma}
        if self.loss in LOSSES:
            return plain | {"loss": self.loss, "loss_scale": 2.0}
        if self.loss == "prior":
            return plain | {"prior": {names[1]: tuple(self.prior.T)}}
        if self.loss in LIKELIHOODS:
            losses = Poisson(READ_NOISE), Rician(self.sigma), Likelihood(_student, self.sigma)
            return {"loss": losses[LIKELIHOODS.index(self.loss)]}
        (first, second, ratio), units = self.pair, np.eye(len(names))
        if self.loss == "tie":
            return plain | {"tied": {names[second]: lambda **others: ratio * others[names[first]]}}
        return plain | {"constraints": LinearConstraint(units[second] - ratio * units[first], ub=0)}


def _student(y, mean, scale):
    return -2.5 * np.log1p(((y - mean) / scale) ** 2 / 4)


def _pair_of(field: Field) -> Pair | None:
    for (i, a), (j, b) in itertools.combinations(enumerate(field.parameters), 2):
        if a[2:] == b[2:] and a.low >= 0 and b.low >= 0:
            return Pair(i, j, (b.low + b.high) / (a.low + a.high))
    return None


def applies(name: str, loss: str) -> bool:
    """What is known would change the count of free directions, and a tie needs two parameters of one unit."""
    return loss not in KNOWN or (not FIELDS[name].free and (loss == "prior" or _pair_of(FIELDS[name]) is not None))


def draw(name: str, loss: str, dtype: str, count: int, seed: int = 0) -> Problems:
    rng = np.random.default_rng([seed, zlib.crc32(f"{name} {loss} {dtype}".encode())])
    model, x, parameters, has_unit_of_x, free = FIELDS[name]
    low, high, of_y, of_x, absent = np.transpose(parameters)

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

    truth = rng.uniform(low, high, (count, len(low)))
    pair = _pair_of(FIELDS[name]) if loss in ("tie", "inequality") else None
    truth = truth if pair is None else pair.allowed(truth, loss == "tie")
    is_present = rng.random(truth.shape) >= absent if absent.any() else 1
    curve = model(x, *(truth * is_present).T[..., None])
    x_unit = log_uniform(10.0**-_DECADES_OF_X, 10.0**_DECADES_OF_X) ** has_unit_of_x
    if loss in ("poisson", "read noise"):
        y_unit = log_uniform(*_PEAK_COUNTS) / curve.max(axis=1, keepdims=True)
        y, sigma = rng.poisson(curve * y_unit), None
        y = y if loss == "poisson" else y + rng.normal(0, READ_NOISE, y.shape)
    else:
        y_unit = log_uniform(10.0 ** -_DECADES_OF_Y[dtype], 10.0 ** _DECADES_OF_Y[dtype]) / curve.max(axis=1)[:, None]
        sigma = log_uniform(*_NOISE) * np.ptp(curve, axis=1, keepdims=True) * y_unit
        noise = rng.standard_t(4, curve.shape) if loss == "student" else rng.normal(size=curve.shape)
        if loss in ROBUST:
            noise += (rng.random(curve.shape) < _OUTLIERS) * np.sign(noise) * rng.uniform(5, 50, curve.shape)
        y = curve * y_unit + sigma * noise
        y = np.hypot(y, sigma * rng.normal(size=y.shape)) if loss == "rician" else y
    truth = truth * y_unit**of_y * x_unit**of_x
    p0 = truth * np.exp(rng.normal(0, _START_SPREAD, truth.shape))
    p0 = np.where(rng.random((count, 1)) < _STARTS_AT_ONE, np.where(of_y, x_unit**of_x, p0), p0)
    x, y, p0 = (array.astype(dtype).astype(float) for array in (x * x_unit, y, p0))
    sigma = None if sigma is None else sigma.astype(dtype).astype(float)
    width = _PRIOR_WIDTH * np.abs(truth[:, 1])
    prior = (
        np.stack([rng.normal(truth[:, 1], width), width], 1).astype(dtype).astype(float) if loss == "prior" else None
    )
    return Problems(model, loss, x, y, sigma, p0, truth * is_present, free, prior, pair)
