"""Ready models. Each is an ordinary function with a `guess(x, y)`, which `fit` uses when `p0` is left out."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ._backend import functions_for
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

_Model = TypeVar("_Model", bound=Callable[..., Any])


def _guessed(estimate: Any, predictors: int = 1, needs_model: bool = False) -> Callable[[_Model], _Model]:
    def attach(model: _Model) -> _Model:
        vars(model)["guess"] = Guess(partial(estimate, model) if needs_model else estimate, predictors)
        return model

    return attach


def _exp(value: Any) -> Any:
    return functions_for(value).exp(value)


@_guessed(curves.exponential)
def exponential(x: Any, amplitude: Any, rate: Any) -> Any:
    """`amplitude · exp(−rate · x)`."""
    return amplitude * _exp(-rate * x)


@_guessed(curves.exponential_offset)
def exponential_offset(x: Any, amplitude: Any, rate: Any, offset: Any) -> Any:
    """`amplitude · exp(−rate · x) + offset`."""
    return amplitude * _exp(-rate * x) + offset


@_guessed(curves.double_exponential)
def double_exponential(x: Any, amplitude1: Any, rate1: Any, amplitude2: Any, rate2: Any) -> Any:
    """`amplitude1 · exp(−rate1 · x) + amplitude2 · exp(−rate2 · x)`. The guess puts the faster rate first."""
    return amplitude1 * _exp(-rate1 * x) + amplitude2 * _exp(-rate2 * x)


@_guessed(peaks.line_peak, needs_model=True)
def gaussian(x: Any, amplitude: Any, center: Any, sigma: Any, offset: Any) -> Any:
    """`amplitude · exp(−(x − center)² / 2 sigma²) + offset`."""
    return amplitude * _exp((x - center) ** 2 * (-0.5 / sigma**2)) + offset


@_guessed(peaks.line_peak, needs_model=True)
def lorentzian(x: Any, amplitude: Any, center: Any, gamma: Any, offset: Any) -> Any:
    """`amplitude / (1 + ((x − center) / gamma)²) + offset`. `gamma` is the half width at half height."""
    return amplitude / (1 + ((x - center) / gamma) ** 2) + offset


@_guessed(peaks.round_spot, 2, needs_model=True)
def gaussian2d(xy: Any, amplitude: Any, x0: Any, y0: Any, sigma: Any, offset: Any) -> Any:
    """A round Gaussian spot on an offset. `xy` is `(x, y)`, the coordinates of each pixel."""
    return amplitude * _exp(((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) * (-0.5 / sigma**2)) + offset


@_guessed(peaks.elliptic_spot, 2, needs_model=True)
def gaussian2d_elliptic(xy: Any, amplitude: Any, x0: Any, y0: Any, sigma_x: Any, sigma_y: Any, offset: Any) -> Any:
    """A Gaussian spot with its own width along each axis."""
    return amplitude * _exp(-0.5 * (((xy[0] - x0) / sigma_x) ** 2 + ((xy[1] - y0) / sigma_y) ** 2)) + offset


@_guessed(peaks.rotated_spot, 2, needs_model=True)
def gaussian2d_rotated(
    xy: Any, amplitude: Any, x0: Any, y0: Any, sigma_x: Any, sigma_y: Any, angle: Any, offset: Any
) -> Any:
    """An elliptic spot whose `sigma_x` axis is turned by `angle` radians from x toward y."""
    xp, dx, dy = functions_for(angle), xy[0] - x0, xy[1] - y0
    along, across = dx * xp.cos(angle) + dy * xp.sin(angle), dy * xp.cos(angle) - dx * xp.sin(angle)
    return amplitude * _exp(-0.5 * ((along / sigma_x) ** 2 + (across / sigma_y) ** 2)) + offset


@_guessed(curves.logistic)
def logistic(x: Any, amplitude: Any, center: Any, width: Any, offset: Any) -> Any:
    """`amplitude / (1 + exp(−(x − center) / width)) + offset`."""
    half = (x - center) / (2 * width)
    # Unlike exp, tanh cannot overflow.
    return amplitude / 2 * (1 + functions_for(half).tanh(half)) + offset


@_guessed(curves.power_law)
def power_law(x: Any, amplitude: Any, exponent: Any) -> Any:
    """`amplitude · x ** exponent`."""
    return amplitude * x**exponent


@_guessed(curves.vogel_fulcher)
def vogel_fulcher(T: Any, A: Any, E: Any, T0: Any) -> Any:
    """`A · exp(E / (T − T0))`, for T above `T0`."""
    return A * _exp(E / (T - T0))
