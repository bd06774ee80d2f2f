"""The fast inverse: Cholesky on a normal matrix, for problems that turn out to be well conditioned."""

from typing import NamedTuple

from .._backend import Array, namespace
from .cholesky import invert_symmetric
from .stacks import diagonal, epsilon, limits


class NormalInverse(NamedTuple):
    cov: Array
    reliable: Array


def in_safe_range(squares: Array) -> Array:
    """Whether a sum of squares is far enough from underflow and overflow for its rounding to be usual."""
    bounds = limits(squares)
    return (squares > float(bounds.tiny) / float(bounds.eps) ** 2) & (squares < float(bounds.max * bounds.eps))


def invert_normal(gram: Array, largest_inflation: float | None = None) -> NormalInverse:
    """The inverse is `reliable` if no variance is inflated, by collinearity, beyond the given factor."""
    xp = namespace(gram)
    if largest_inflation is None:
        largest_inflation = 1e5 if epsilon(gram) < 1e-10 else 1e3
    squares = diagonal(gram)
    cov = invert_symmetric(gram)
    inflation = diagonal(cov) * squares
    return NormalInverse(cov, xp.all((inflation <= largest_inflation) & in_safe_range(squares), axis=0))
