"""Least squares for one problem or ten million, on NumPy, CuPy and JAX."""

from . import _old_pickles, bases, bvp, linalg, losses, models, plot
from ._adapters.curve_fit import curve_fit
from ._api import Fitter, fit, least_squares, lstsq
from ._linear.rows import separable
from ._public import Fit, NormalEquations
from ._result.status import Status

_old_pickles.install()

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "Fitter",
    "NormalEquations",
    "Status",
    "bases",
    "bvp",
    "curve_fit",
    "fit",
    "least_squares",
    "linalg",
    "losses",
    "lstsq",
    "models",
    "plot",
    "separable",
]
