"""Likelihoods, for `fit(..., loss=)`. Their arrays broadcast against `y` as `sigma` does, and NaN in one leaves that
observation out. The errors are absolute, and `aic`, `bic` and `intervals` use −2 log L."""

from collections.abc import Callable

from ._backend import Array
from ._inputs.arrays import ArrayLike
from ._inputs.likelihoods import Noise
from ._lm.known.densities import Rice, WithReadNoise

__all__ = ["Likelihood", "Poisson", "Rician"]


class Likelihood(Noise):
    """Any distribution. `function(y, mean, *arrays)` gives the log-likelihood of each observation, where `mean` is the
    model's value. It is written as a model is, and must treat each observation by itself. `chi2` is −2 log L."""

    def __init__(self, function: Callable[..., Array], *arrays: ArrayLike) -> None:
        if not callable(function):
            raise TypeError(f"Likelihood takes a function f(y, mean, *arrays), not {function!r}")
        self._function, self._arrays = function, arrays


class Poisson(Noise):
    """Counts with Gaussian read noise, whose standard deviation is given in counts. `y + read_noise²` is taken as a
    count whose mean is `model + read_noise²`, and `y` may be negative: nothing is clipped. `chi2` is the deviance."""

    _density = WithReadNoise()

    def __init__(self, read_noise: ArrayLike) -> None:
        self._arrays = (read_noise,)


class Rician(Noise):
    """Magnitudes of complex data, whose real and imaginary parts each have Gaussian noise of this standard deviation.
    The model gives the signal without noise, whose sign makes no difference. `chi2` is −2 log L."""

    _density = Rice()

    def __init__(self, sigma: ArrayLike) -> None:
        self._arrays = (sigma,)
