"""The libraries' own shapes whose code cannot be recorded or pickled, written as plain formulas."""

import math
from collections.abc import Callable

import numpy as np

from ..._backend import Array, Foreign, require
from ..._record.running.world import inside
from ..._stored import stored_as

_FIRST_ZERO_OF_J1 = 3.8317059702075125


def _scipy(module: str, name: str) -> Foreign:
    return inside(getattr(require(f"scipy.{module}", "sparse"), name))


@stored_as("level")
def _level(x: Array, c: Array = 0.0) -> Array:
    return c * np.ones_like(x)


@stored_as("complex_level")
def _complex_level(x: Array, re: Array = 0.0, im: Array = 0.0) -> Array:
    return _level(x, re + 1j * im)


@stored_as("power_series")
def _power_series(x: Array, **terms: Array) -> Array:
    total = 0.0 * x
    for power in range(max(int(name[1:]) for name in terms), -1, -1):
        total = total * x + terms.get(f"c{power}", 0.0)
    return total


@stored_as("lmfit_spline")
def spline(knots: np.ndarray, order: int, x: Array, **terms: Array) -> Array:
    count = len(knots) - order - 1
    units = ((knots, np.eye(len(knots))[i], order) for i in range(count))
    return sum(terms[f"s{i}"] * _scipy("interpolate", "splev")(x, unit) for i, unit in enumerate(units))


# By the class that defines the function.
OF_LMFIT: dict[str, Callable[..., Array]] = {
    "ConstantModel": _level,
    "ComplexConstantModel": _complex_level,
    "PolynomialModel": _power_series,
}


@stored_as("level_2d")
def _level_2d(x: Array, y: Array, amplitude: Array) -> Array:
    return _level(x, amplitude)


@stored_as("voigt_by_widths")
def _voigt(x: Array, x_0: Array, amplitude_L: Array, fwhm_L: Array, fwhm_G: Array) -> Array:
    scale = math.sqrt(math.log(2)) / fwhm_G
    shape = np.real(_scipy("special", "wofz")(scale * (2 * (x - x_0) + 1j * fwhm_L)))
    return amplitude_L * math.sqrt(math.pi) * fwhm_L * scale * shape


@stored_as("airy_disk")
def _airy_disk(x: Array, y: Array, amplitude: Array, x_0: Array, y_0: Array, radius: Array) -> Array:
    square = (x - x_0) ** 2 + (y - y_0) ** 2
    is_off_centre = (square > 0) & (radius > 0)
    angle = np.sqrt(np.where(is_off_centre, square, 1.0)) * (_FIRST_ZERO_OF_J1 / radius)
    return amplitude * np.where(is_off_centre, (2 * _scipy("special", "j1")(angle) / angle) ** 2, 1.0)


@stored_as("smooth_break")
def _smooth_break(x: Array, amplitude: Array, x_break: Array, alpha_1: Array, alpha_2: Array, delta: Array) -> Array:
    ratio = x / x_break
    bend = np.logaddexp(0.0, np.log(ratio) / delta) - math.log(2)
    # astropy gives zero where the logarithm is no number.
    return np.where(ratio < 0, 0.0, amplitude * ratio**-alpha_1 * np.exp((alpha_1 - alpha_2) * delta * bend))


@stored_as("plane_rotation")
def _rotation(x: Array, y: Array, angle: Array) -> tuple[Array, Array]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * x - sin * y, sin * x + cos * y


OF_ASTROPY: dict[str, Callable[..., Array]] = {
    "Const1D": _level,
    "Const2D": _level_2d,
    "Voigt1D": _voigt,
    "AiryDisk2D": _airy_disk,
    "SmoothlyBrokenPowerLaw1D": _smooth_break,
    "Rotation2D": _rotation,
}
