"""The argument `intervals`: from a confidence level to a number of standard errors."""

import numbers
from statistics import NormalDist

import numpy as np

from .._backend import Array, backend_of, require

_MOST_TABULATED = 2000  # degrees of freedom. Beyond, Student's quantile nears the normal one as 1 / dof, to within 1e-6


def check_level(level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"intervals must be a confidence level between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def quantile(level: float, dof: Array, is_absolute: bool, like: Array) -> Array:
    """The half-width of a linear fit's interval, in standard errors: normal for known noise, and else Student's.

    Its square is the quantile of χ² or of F. It comes from a table, since `dof` may be traced or on a device.
    """
    backend, tail = backend_of(like), (1 + level) / 2
    xp, normal = backend.xp, NormalDist().inv_cdf(tail)
    if is_absolute:
        return xp.full_like(like, normal)
    excess = require("scipy.special", "intervals").stdtrit(np.arange(1, _MOST_TABULATED + 1), tail) - normal
    row = xp.clip(dof, 1, _MOST_TABULATED)
    found = xp.reshape(xp.take(backend.constant(excess, like), xp.reshape(row - 1, (-1,))), dof.shape)
    share = xp.astype(row, like.dtype) / xp.astype(xp.maximum(dof, row), like.dtype)
    return xp.where(dof > 0, normal + found * share, xp.nan)
