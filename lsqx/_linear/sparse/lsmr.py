"""One run of the library's LSMR."""

import numpy as np

from ..._backend import Array, Foreign, backend_of, require
from ..._inputs.containers.kinds import library_of
from ..._result.status import Status

# LSMR's tolerances, as powers of the precision. The first, 1e-7, leaves a well-conditioned system six digits.
FIRST_POWER, LAST_POWER = 0.45, 0.85
MOST_CONDITION_POWER = -0.5  # of the precision, beyond which LSMR's answer has no digits
_STEPS_PER_UNKNOWN, _FEWEST_STEPS, _MOST_STEPS = 4, 1000, 50_000
_STATUSES = {3: Status.ILL_CONDITIONED, 6: Status.ILL_CONDITIONED, 7: Status.MAX_ITER}  # by LSMR's `istop`


def lsmr(matrix: Foreign, rhs: Array, tolerance: float, most_steps: int | None = None) -> tuple[Array, Status, int]:
    """For real ones."""
    solvers = require("scipy.sparse.linalg" if library_of(matrix) == "scipy" else "cupyx.scipy.sparse.linalg", "sparse")
    size, transposed = float(backend_of(rhs).xp.max(abs(rhs)) if len(rhs) else 0) or 1.0, matrix.T
    found = solvers.lsmr(
        solvers.LinearOperator(matrix.shape, matrix.__matmul__, transposed.__matmul__, dtype=matrix.dtype),
        rhs / size,
        atol=tolerance,
        btol=tolerance,
        conlim=precision(matrix) ** MOST_CONDITION_POWER,
        maxiter=most_steps or min(max(_STEPS_PER_UNKNOWN * matrix.shape[1], _FEWEST_STEPS), _MOST_STEPS),
    )
    return found[0].astype(matrix.dtype) * size, _STATUSES.get(int(found[1]), Status.SUCCESS), int(found[2])


def with_entries(matrix: Foreign, entries: Array) -> Foreign:
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def precision(matrix: Foreign) -> float:
    return float(np.finfo(matrix.dtype).eps)
