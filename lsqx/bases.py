"""Models that are linear in their parameters. `basis(x)` is the design matrix, and `fit` needs no start."""

from dataclasses import dataclass

import numpy as np

from ._bases.polynomials import PolynomialBasis
from ._bases.splines import SplineBasis
from ._inputs.arrays import ArrayLike, as_real, check_choice, to_numpy
from ._inputs.containers.masks import masked_as_nan
from ._inputs.containers.quantities import unit_of
from ._inputs.limits import MOST_SPLINE_DEGREE, MOST_UNKNOWNS, check_size

__all__ = ["BSpline", "Chebyshev", "Hat", "Polynomial"]


def _check_degree(degree: object, most: int = MOST_UNKNOWNS - 1) -> int:
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer):
        raise TypeError(f"degree must be an integer, not {degree!r}")
    if degree < 0:
        raise ValueError(f"degree must be at least 0, not {degree}")
    check_size("degree", int(degree), most)
    return int(degree)


@dataclass(frozen=True, init=False)
class Polynomial(PolynomialBasis):
    """Powers of x up to `degree`. The parameters `c0`, `c1`, ... are their coefficients, constant first.

    Fitting and `predict` use Chebyshev polynomials over the range of the data, so a high degree or a far origin
    costs them no accuracy.
    """

    def __init__(self, degree: int) -> None:
        super().__init__(_check_degree(degree), True)


@dataclass(frozen=True, init=False)
class Chebyshev(PolynomialBasis):
    """The Chebyshev polynomials `T0(x)` to `T_degree(x)`, of x as it is given.

    Their coefficients are best conditioned when x spans [−1, 1]. Fitting and `predict` are accurate on any range.
    """

    def __init__(self, degree: int) -> None:
        super().__init__(_check_degree(degree), False)


class BSpline(SplineBasis):
    """B-splines of a degree up to 100, on increasing `knots`: `len(knots) + degree - 1` functions.

    With `ends="clamped"` the end knots are repeated for you. With `ends="uniform"`, evenly spaced knots are
    continued past the ends, so that every function is the same bell. Both span the same curves. Outside the knots,
    the first and last polynomial pieces go on. Time and memory are linear in points and knots.
    """

    def __init__(self, knots: ArrayLike, degree: int = 3, *, ends: str = "clamped") -> None:
        check_choice("ends", ends, ("clamped", "uniform"))
        degree = _check_degree(degree, MOST_SPLINE_DEGREE)
        inner, unit = _check_knots(knots, degree), unit_of(knots)
        self._unit_of_knots = None if unit is None else str(unit)
        spacing = (inner[-1] - inner[0]) / (len(inner) - 1)
        if ends == "uniform" and np.max(np.abs(np.diff(inner) - spacing)) > 1e-4 * spacing:
            raise ValueError("knots must be evenly spaced for ends='uniform'")
        beyond = np.arange(1, degree + 1) * (spacing if ends == "uniform" else 0.0)
        super().__init__(np.concatenate([inner[0] - beyond[::-1], inner, inner[-1] + beyond]), degree)


class Hat(BSpline):
    """One function for each knot, 1 there and 0 at its neighbours: the parameters are the values at the knots."""

    def __init__(self, knots: ArrayLike) -> None:
        super().__init__(knots, 1)


def _check_knots(knots: ArrayLike, degree: int) -> np.ndarray:
    given = as_real(knots, "knots")
    values = np.array(masked_as_nan(to_numpy(given)), float)
    if values.ndim != 1 or len(values) < 2 or not np.all(np.isfinite(values)):
        raise ValueError(f"knots must be at least two finite numbers in a row, but they have shape {values.shape}")
    steps = np.diff(values)
    if np.any(steps < 0):
        i = int(np.argmax(steps < 0))
        raise ValueError(f"knots must be sorted in increasing order, but {values[i]:g} comes before {values[i + 1]:g}")
    if steps[0] == 0 or steps[-1] == 0:
        raise ValueError("knots must name each end once: the repeats that clamp the ends are added for you")
    if np.max(np.unique(values, return_counts=True)[1]) > max(degree, 1):
        raise ValueError(f"knots may repeat at most {max(degree, 1)} times at degree {degree}; they must increase")
    return values
