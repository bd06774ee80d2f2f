"""Ready models. Each is an ordinary function with a `guess(x, y)`, which `fit` uses when `p0` is left out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from ._backend import Array, functions_for
from ._guesses import curves, peaks
from ._guesses.tools import Guess

__all__ = [
    "double_exponential",
    "exponential",
    "exponential_offset",
    "gaussian",
    "gaussian2d",
    "gaussian2d_elliptic",
    "gaussian2d_rotated",
    "logistic",
    "lorentzian",
    "power_law",
    "vogel_fulcher",
]

_Model = TypeVar("_Model", bound=Callable[..., Array])


def _guessed(
    estimate: Callable[..., Sequence[Array]], predictors: int = 1, needs_model: bool = False
) -> Callable[[_Model], _Model]:
    def attach(model: _Model) -> _Model:
        vars(model)["guess"] = Guess(partial(estimate, model) if needs_model else estimate, predictors)
        return model

    return attach


def _exp(value: Array) -> Array:
    return functions_for(value).exp(value)


@_guessed(curves.exponential)
def exponential(x: Array, amplitude: Array, rate: Array) -> Array:
    """`amplitude · exp(−rate · x)`."""
    return amplitude * _exp(-rate * x)


@_guessed(curves.exponential_offset)
def exponential_offset(x: Array, amplitude: Array, rate: Array, offset: Array) -> Array:
    """`amplitude · exp(−rate · x) + offset`."""
    return amplitude * _exp(-rate * x) + offset


@_guessed(curves.double_exponential)
def double_exponential(x: Array, amplitude1: Array, rate1: Array, amplitude2: Array, rate2: Array) -> Array:
    """`amplitude1 · exp(−rate1 · x) + amplitude2 · exp(−rate2 · x)`. The guess puts the faster rate first."""
    return amplitude1 * _exp(-rate1 * x) + amplitude2 * _exp(-rate2 * x)


@_guessed(peaks.line_peak, needs_model=True)
def gaussian(x: Array, amplitude: Array, center: Array, sigma: Array, offset: Array) -> Array:
    """`amplitude · exp(−(x − center)² / 2 sigma²) + offset`."""
    return amplitude * _exp((x - center) ** 2 * (-0.5 / sigma**2)) + offset


@_guessed(peaks.line_peak, needs_model=True)
def lorentzian(x: Array, amplitude: Array, center: Array, gamma: Array, offset: Array) -> Array:
    """`amplitude / (1 + ((x − center) / gamma)²) + offset`. `gamma` is the half width at half height."""
    return amplitude / (1 + ((x - center) / gamma) ** 2) + offset


@_guessed(peaks.round_spot, 2, needs_model=True)
def gaussian2d(xy: Array, amplitude: Array, x0: Array, y0: Array, sigma: Array, offset: Array) -> Array:
    """A round Gaussian spot on an offset. `xy` is `(x, y)`, the coordinates of each pixel."""
    return amplitude * _exp(((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) * (-0.5 / sigma**2)) + offset


@_guessed(peaks.elliptic_spot, 2, needs_model=True)
def gaussian2d_elliptic(
    xy: Array, amplitude: Array, x0: Array, y0: Array, sigma_x: Array, sigma_y: Array, offset: Array
) -> Array:
    """A Gaussian spot with its own width along each axis."""
    return amplitude * _exp(-0.5 * (((xy[0] - x0) / sigma_x) ** 2 + ((xy[1] - y0) / sigma_y) ** 2)) + offset


@_guessed(peaks.rotated_spot, 2, needs_model=True)
def gaussian2d_rotated(
    xy: Array, amplitude: Array, x0: Array, y0: Array, sigma_x: Array, sigma_y: Array, angle: Array, offset: Array
) -> Array:
    """An elliptic spot whose `sigma_x` axis is turned by `angle` radians from x toward y."""
    xp, dx, dy = functions_for(angle), xy[0] - x0, xy[1] - y0
    along, across = dx * xp.cos(angle) + dy * xp.sin(angle), dy * xp.cos(angle) - dx * xp.sin(angle)
    return amplitude * _exp(-0.5 * ((along / sigma_x) ** 2 + (across / sigma_y) ** 2)) + offset


@_guessed(curves.logistic)
def logistic(x: Array, amplitude: Array, center: Array, width: Array, offset: Array) -> Array:
    """`amplitude / (1 + exp(−(x − center) / width)) + offset`."""
    half = (x - center) / (2 * width)
    # Unlike exp, tanh cannot overflow.
    return amplitude / 2 * (1 + functions_for(half).tanh(half)) + offset


@_guessed(curves.power_law)
def power_law(x: Array, amplitude: Array, exponent: Array) -> Array:
    """`amplitude · x ** exponent`."""
    return amplitude * x**exponent


@_guessed(curves.vogel_fulcher)
def vogel_fulcher(T: Array, A: Array, E: Array, T0: Array) -> Array:
    """`A · exp(E / (T − T0))`, for T above `T0`."""
    return A * _exp(E / (T - T0))
