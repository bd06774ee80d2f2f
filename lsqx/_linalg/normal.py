"""The fast inverse: Cholesky on a normal matrix, for problems that turn out to be well conditioned."""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array, namespace
from .cholesky import invert_symmetric
from .stacks import diagonal, epsilon, limits

# These leave the covariance nine digits in float64, and four with a Jacobian that has fewer than eight.
_MOST_INFLATION, _MOST_INFLATION_IF_ROUGH, _ROUGH = 1e7, 1e3, 1e-8


class NormalInverse(NamedTuple):
    cov: Array
    reliable: Array


def most_inflation(error: float) -> float:
    """Of a variance, by collinearity, that normal equations bear for a Jacobian with this relative error."""
    return _MOST_INFLATION if error < _ROUGH else _MOST_INFLATION_IF_ROUGH


def refinable_inflation(like: Array) -> float:
    """The most at which one step of refinement gives a linear solution all the digits that QR would."""
    return 1e5 if epsilon(like) < _ROUGH else _MOST_INFLATION_IF_ROUGH


def in_safe_range(squares: Array) -> Array:
    """Whether a sum of squares is far enough from underflow and overflow for its rounding to be usual."""
    least, most = _safe_range(limits(squares).dtype)
    return (squares > least) & (squares < most)


@functools.cache
def _safe_range(dtype: np.dtype) -> tuple[float, float]:
    bounds = np.finfo(dtype)
    return float(bounds.tiny) / float(bounds.eps) ** 2, float(bounds.max * bounds.eps)


def invert_normal(gram: Array, largest_inflation: float | None = None) -> NormalInverse:
    """The inverse is `reliable` if no variance is inflated, by collinearity, beyond the given factor."""
    xp = namespace(gram)
    largest_inflation = largest_inflation or refinable_inflation(gram)
    squares = diagonal(gram)
    cov = invert_symmetric(gram)
    inflation = diagonal(cov) * squares
    return NormalInverse(cov, xp.all((inflation <= largest_inflation) & in_safe_range(squares), axis=0))
