"""The functions in Rice's distribution, as polynomials that every backend has and a kernel can vectorise.

Each is in t = (z − k) / (z + k), which brings all of z ≥ 0 into [−1, 1). They are worked out when first needed.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import Array
from ..._linalg.stacks import limits

_KNEE, _KNEE_OF_INFORMATION = 4.0, 2.0  # the k that need the fewest terms
_DEGREES = {64: 28, 32: 17}  # by the bits of the precision: good to 1e-10, and to float32's rounding
_DEGREE_OF_INFORMATION = 10  # good to 1e-4
_ANGLES = (np.arange(1024) + 0.5) * (np.pi / 1024)  # the midpoint rule, which is exact to rounding for z up to 1e4
_REACH, _NODES = 12, 200  # of the integral over the magnitudes: standard deviations on each side, and points


def bessel_terms(z: Array) -> tuple[Array, Array, Array]:
    """For z ≥ 0: s and h such that (I₀(z) e⁻ᶻ)² = s eʰ; and 1 − I₁(z) / I₀(z)."""
    scale, degree = 1 / (z + _KNEE), _DEGREES[limits(z).bits]
    t = (z - _KNEE) * scale
    rest, shortfall = (_at(_powers(function, _KNEE, degree), t) for function in (_rest_of_logarithm, _shortfall))
    return scale, rest, shortfall * scale


def rice_information(ratio: Array) -> Array:
    """Fisher's, about the signal, in units of the noise. `ratio` is that of their squares."""
    scale, degree = 1 / (ratio + _KNEE_OF_INFORMATION), _DEGREE_OF_INFORMATION
    powers = _powers(_information, _KNEE_OF_INFORMATION, degree)
    return ratio * scale * _at(powers, (ratio - _KNEE_OF_INFORMATION) * scale)


def _at(powers: list[float], t: Array) -> Array:
    """The even and the odd terms are summed apart, so that a processor need not wait for each product."""
    square = t * t
    even, odd = (functools.reduce(lambda s, c: s * square + c, reversed(powers[i::2])) for i in (0, 1))
    return even + t * odd


@functools.cache
def _powers(function: Callable[[np.ndarray], np.ndarray], knee: float, degree: int) -> list[float]:
    chebyshev: Any = np.polynomial.chebyshev
    series = chebyshev.chebinterpolate(lambda t: function(knee * (1 + t) / (1 - t)), degree)
    return [float(power) for power in chebyshev.cheb2poly(series)]


def _integrals(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """I₀(z) e⁻ᶻ, and 1 − I₁(z) / I₀(z)."""
    versine = 2 * np.sin(_ANGLES / 2) ** 2
    terms = np.exp(-z[..., None] * versine)
    return terms.mean(axis=-1), (terms * versine).sum(axis=-1) / terms.sum(axis=-1)


def _rest_of_logarithm(z: np.ndarray) -> np.ndarray:
    return np.log(_integrals(z)[0] ** 2 * (z + _KNEE))


def _shortfall(z: np.ndarray) -> np.ndarray:
    return _integrals(z)[1] * (z + _KNEE)


def _information(ratio: np.ndarray) -> np.ndarray:
    """The mean of the squared score, over the factor that `rice_information` puts back."""
    signal = np.sqrt(ratio)[:, None]
    low, high = np.maximum(signal - _REACH, 0), signal + _REACH
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    y = low + (high - low) * (nodes + 1) / 2
    scale, rest, shortfall = bessel_terms(y * signal)
    density = y * np.sqrt(scale) * np.exp((rest - (y - signal) ** 2) / 2)
    mean = np.sum(weights * (high - low) / 2 * density * (y - signal - y * shortfall) ** 2, axis=1)
    return mean * (ratio + _KNEE_OF_INFORMATION) / ratio
