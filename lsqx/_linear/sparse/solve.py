"""From a call with a sparse matrix to its `Fit`."""

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._backend import Array, Backend, Foreign, backend_of, batch_first
from ..._driver import Route
from ..._inputs.arrays import as_array, choose_precision, is_complex, like_kind
from ..._inputs.calls import LstsqCall
from ..._inputs.constraints import real_pairs
from ..._inputs.observations import Weighting, Weights, check_weighting, weigh
from ..._linalg.stacks import nonzero_or_one
from ..._result.fit import Fit
from ..._result.outputs import summarise
from ..._result.status import Status
from ..._result.storage import Stored
from ..._stored import stored_as
from ..design_reader import DesignReader
from .probe import probed
from .refinement import refined

# A dense solve gives errors too. It is used for few unknowns, and for some more if its rows · n² operations are few.
_FEW, _SOME, _AFFORDABLE = 200, 2000, 2e11
_SAFE = 1e140  # entries within this factor of 1 can be squared


def has_few_unknowns(shape: tuple[int, int]) -> bool:
    return shape[1] <= _FEW or (shape[1] <= _SOME and shape[0] * shape[1] ** 2 <= _AFFORDABLE)


@stored_as("SparseReader")
@dataclass(frozen=True)
class SparseReader(DesignReader):
    @property
    def has_errors(self) -> bool:
        return False

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise ValueError(
            f"this sparse system of {len(self.names):,} unknowns was solved iteratively, which gives no covariance, "
            "errors or null space: they would take a dense matrix of that size"
        )

    cov = stderr = null_vectors = predict_stderr = _refuse


def _check_options(call: LstsqCall, rhs: Array, backend: Backend) -> None:
    equations, options, execution = call.equations, call.options, call.execution
    refused = {
        "bounds": options.bounds is not None,
        "constraints": options.constraints is not None,
        "rcond": options.rcond is not None,
        f"method={options.method!r}": options.method != "auto",
        "conjugate": equations.conjugate is not None,
        "noise_cov": equations.weighting.noise_cov is not None,
        "compile=True": execution.compile is True,
        f"backend={execution.backend!r}": execution.backend not in (None, backend.name),
        f"a b of shape {tuple(rhs.shape)}": tuple(rhs.shape) != equations.A.shape[:1],
    }
    for name in (name for name, is_given in refused.items() if is_given):
        raise ValueError(
            f"{name} cannot be honoured for a sparse A of shape {equations.A.shape}, which is one problem, and with "
            "so many unknowns is solved iteratively"
        )


class _Scaled(NamedTuple):
    """Weighted rows, and columns of length 1 or 0."""

    matrix: Foreign
    lengths: Array


def _scaled(rows: Foreign, row_of: Array, weights: Weights, dtype: np.dtype) -> _Scaled:
    backend, n = backend_of(rows.data), rows.shape[1]
    xp, values, column_of = backend.xp, backend.cast(rows.data, dtype), rows.indices
    if weights.root is not None:
        root = weights.root[:, 0][row_of]
        values = xp.where(root > 0, values, 0) * root
    sizes = xp.astype(xp.abs(values), xp.float64, copy=False)
    first = xp.ones(n)
    if sizes.size and not _SAFE**-1 < float(xp.min(sizes + (sizes == 0))) <= float(xp.max(sizes) + 1) < _SAFE:
        first = nonzero_or_one(xp.bincount(column_of, sizes, n))
        sizes = sizes / first[column_of]
    lengths = first * xp.sqrt(xp.bincount(column_of, sizes * sizes, n))
    values = backend.cast(values / nonzero_or_one(lengths)[column_of], dtype)
    narrow = np.dtype(np.int32 if max(*rows.shape, rows.nnz) < 2**31 else np.int64)  # it is read at every step
    structure = (backend.cast(array, narrow) for array in (rows.indices, rows.indptr))
    return _Scaled(type(rows)((values, *structure), shape=rows.shape), lengths)


def solve_sparse(call: LstsqCall) -> Fit:
    rows = call.equations.A.tocsr()
    backend, (m, n), rhs = backend_of(rows.data), rows.shape, as_array(call.equations.b, "b")
    _check_options(call, rhs, backend)
    given = check_weighting(call.equations.weighting, "b", rhs)
    placement = call.execution.placement([rows.data, rhs, *given.values()])
    if placement.backend is not backend or any(array.ndim > 1 for array in given.values()):
        raise ValueError(f"with a sparse A, b and its weights must be single rows of {backend.name}'s or NumPy's")
    (work, result), xp = choose_precision(placement, call.execution.dtype, rhs, [rows.data]), backend.xp
    as_complex = is_complex(rhs) or is_complex(rows.data)
    dtype = np.result_type(work, np.complex64) if as_complex else work
    with placement.entered():
        columns = {k: placement.place(a, np.dtype(bool) if k == "where" else work)[:, None] for k, a in given.items()}
        b, like = placement.place(rhs, like_kind(work, rhs))[:, None], placement.place(np.zeros((1, 1)), work)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        row_sizes = rows @ xp.zeros(n, dtype=work)  # NaN for a row with any entry that is not finite
        row_of = rows.tocoo(copy=False).row
        if not backend.surely_all(xp.isfinite(row_sizes)):
            row_sizes = xp.bincount(row_of, xp.astype(xp.abs(rows.data), xp.float64), m)
        weights = weigh(Weighting(**columns), b, [row_sizes[:, None]], m, like)
        scaled, b = _scaled(rows, row_of, weights, dtype), backend.cast(weights.apply(b)[:, 0], dtype)
        hidden, is_well_conditioned = probed(*scaled)
        solution, status, steps = refined(scaled.matrix, b, is_well_conditioned)
        residual, seen = b - scaled.matrix @ solution, int(xp.count_nonzero(scaled.lengths))
        rank = min(seen - (hidden == Status.RANK_DEFICIENT), int(weights.n_obs[0]))
        status = max(status, hidden, Status.RANK_DEFICIENT if rank < n else Status.SUCCESS)
        chi2 = xp.sum(xp.abs(residual) ** 2)[None]
        status = status if xp.isfinite(chi2[0]) else max(status, Status.ILL_CONDITIONED)
        status = Status.INVALID_INPUT if weights.invalid[0] else status if weights.n_obs[0] else Status.NO_DATA
        params = (solution / xp.where(scaled.lengths > 0, scaled.lengths, 1.0))[:, None]
        weights, counts = (
            weights.twice() if as_complex else weights,
            xp.asarray([[status, rank * (1 + as_complex), steps]], dtype=xp.int32),
        )
        outputs = summarise(
            xp.astype(counts[:, 0], xp.int8),
            weights.fault,
            real_pairs(params) if as_complex else params,
            chi2,
            weights.n_obs,
            counts[:, 1],
        )
        outputs |= {"iterations": counts[:, 2], "weight_sum": weights.total(chi2)}
    data: Stored = {key: batch_first(array)[0, ...] for key, array in outputs.items()}
    data = {key: backend.cast(array, result) if array.dtype.kind == "f" else array for key, array in data.items()}
    return Fit(SparseReader(tuple(f"x{i}" for i in range(n)), (as_complex,) * n), data, Route("arrays"))
