"""Reading a sparse fit. Its errors are worked out from a factor when they are first asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._backend import Array, backend_of
from ..._inputs.arrays import ArrayLike, dtype_of, output_beside, to_numpy
from ..._inputs.containers.kinds import is_sparse
from ..._inputs.intake.sparse_limits import on_host
from ..._inputs.limits import check_dense
from ..._linalg.sparse.factor import in_own_units
from ..._linalg.sparse.inverse import Inverse
from ..._linalg.sparse.matrices import Matrix, by_rows, real_form, scipy
from ..._linalg.sparse.ordering import TooMuchFill, foretold
from ..._result.covariance import scaled_covariance, times_scatter
from ..._result.reader import Reader, complex_from
from ..._result.storage import Stored
from ..._stored import stored_as
from ..design_reader import DesignReader

SYSTEM, SAVED_ERRORS = "system", "saved errors"  # keys: which of the reader's systems a problem has; and from a dataset
_BRIEF = 3e9  # multiply-adds: a second or so, which a printed fit may spend on its errors
_COLUMNS = 256  # of a dense covariance, at a time


@stored_as("SparseSystem")
@dataclass(frozen=True, eq=False)
class System:
    """The weighted rows at a solution. A pickle holds these, and not their factor."""

    A: Matrix
    C: Matrix
    held: np.ndarray
    rcond: float
    lost: np.ndarray | bool = False  # see `Inverse`

    @cached_property
    def inverse(self) -> Inverse:
        try:
            with np.errstate(all="ignore"):
                return Inverse(self.A, self.C, self.held, self.rcond, lost=self.lost)
        except TooMuchFill as error:
            raise ValueError(f"this sparse system has no covariance, errors or null space: {error}") from None

    @cached_property
    def is_at_hand(self) -> bool:
        try:
            return "inverse" in vars(self) or foretold(in_own_units(self.A, self.C).sparse_rows).work <= _BRIEF
        except TooMuchFill:
            return False

    @cached_property
    def errors(self) -> np.ndarray:
        return self.inverse.errors(by_rows(scipy().identity(len(self.held))))

    def with_inverse(self, inverse: Inverse) -> "System":
        vars(self)["inverse"] = inverse
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return System, (self.A, self.C, self.held, self.rcond, self.lost)

    def columns(self, chosen: np.ndarray) -> np.ndarray:
        return self.inverse.times(1.0 * (np.arange(len(self.held))[:, None] == chosen))

    def covariance(self) -> np.ndarray:
        """Moore and Penrose's."""
        n, null = len(self.held), self.inverse.null_space()
        matrix = np.hstack([self.columns(np.arange(i, min(i + _COLUMNS, n))) for i in range(0, n, _COLUMNS)])
        for _ in range(2):
            matrix = (matrix - null @ (null.T @ matrix)).T
        return matrix

    def null_space(self) -> np.ndarray:
        vectors = np.zeros((len(self.held),) * 2)
        vectors[:, : self.inverse.nullity] = self.inverse.null_space()
        return vectors


@dataclass(frozen=True)
class FromSystems(Reader):
    systems: tuple[System, ...] = field(default=(), kw_only=True)  # none in a fit that was read from a dataset
    has_saved_errors: bool = field(default=False, kw_only=True)

    @property
    def has_errors(self) -> bool:
        return False

    @property
    def has_stderr(self) -> bool:
        return self.has_saved_errors or (bool(self.systems) and all(system.is_at_hand for system in self.systems))

    def _each(self, data: Stored, function: Callable[[System], np.ndarray]) -> Array:
        """For each problem, where the fit's arrays are."""
        if not self.systems:
            raise ValueError("this sparse fit was saved without its matrix, so it has no covariance or null space")
        which = to_numpy(data[SYSTEM])
        used, places = np.unique(np.r_[which.ravel(), [0] * (not which.size)].astype(int), return_inverse=True)
        with np.errstate(all="ignore"):
            found = [function(self.systems[i]) for i in used]
        whole = found[0] if len(used) == 1 else np.stack(found)[places.reshape(which.shape)]
        whole = output_beside(whole, dtype_of(data["params"]), data["params"])
        return backend_of(whole).xp.broadcast_to(whole, which.shape + found[0].shape)

    def _scaled(self, data: Stored, errors: Array) -> Array:
        xp = backend_of(errors).xp
        return xp.where(errors == xp.inf, xp.inf, times_scatter(data, xp.where(errors == xp.inf, 0.0, errors)))

    def stderr(self, data: Stored) -> Array:
        return (
            data[SAVED_ERRORS]
            if self.has_saved_errors
            else self._scaled(data, self._each(data, lambda own: own.errors))
        )

    def undetermined(self, data: Stored) -> Array | None:
        if self.has_saved_errors or not self.has_stderr:
            return backend_of(data["params"]).xp.isinf(data[SAVED_ERRORS]) if self.has_saved_errors else None
        return self._each(data, lambda own: np.any(own.inverse.probes != 0, axis=1))

    def cov(self, data: Stored) -> Array:
        check_dense("the number of unknowns for a full covariance", data["params"].shape[-1])
        return scaled_covariance(
            data, self._each(data, System.covariance), backend_of(data["params"]).xp.ones_like(data["params"])
        )

    def null_vectors(self, data: Stored) -> Array | None:
        if backend_of(data["rank"]).surely_all(data["rank"] == data["params"].shape[-1]):
            return None
        check_dense("the number of unknowns for a whole null space", data["params"].shape[-1])
        return self._each(data, System.null_space)

    def part(self, data: Stored, unknowns: np.ndarray) -> Stored:
        backend, kept = (
            backend_of(data["params"]),
            {key: data[key] for key in ("status", "chi2", "scatter") if key in data},
        )
        return kept | {
            "params": backend.take(data["params"], unknowns, data["status"].ndim),
            "cov": self._each(data, lambda own: own.columns(unknowns)[unknowns]),
            "null_space": self._each(data, lambda own: _square(own.inverse.probes[unknowns])),
        }


def _square(vectors: np.ndarray) -> np.ndarray:
    """As a null space is stored."""
    return np.hstack([vectors, np.zeros((len(vectors), len(vectors)))])[:, : len(vectors)]


@stored_as("SparseReader")
@dataclass(frozen=True)
class SparseReader(FromSystems, DesignReader):
    def predict(self, data: Stored, x: ArrayLike) -> Array:
        if not is_sparse(x) or data["params"].ndim == 1:
            return super().predict(data, x)
        params, xp = self.per_parameter(data["params"]), backend_of(data["params"]).xp
        return xp.reshape((x @ xp.reshape(params, (-1, params.shape[-1])).T).T, (*params.shape[:-1], x.shape[0]))

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        given = x if is_sparse(x) else on_host(x, "x")
        if given.ndim not in (1, 2) or given.shape[-1] != len(self.names):
            raise ValueError(f"x has shape {given.shape}, but a design matrix (m, {len(self.names)}) was expected")
        rows, as_complex = by_rows(given.reshape(-1, given.shape[-1])), any(self.complex_params)
        is_paired = as_complex or np.iscomplexobj(rows)
        rows = real_form(rows)[:, :: 2 - as_complex] if is_paired else rows
        errors = self._scaled(data, self._each(data, lambda own: own.inverse.errors(rows)))
        errors = complex_from(errors[..., ::2], errors[..., 1::2]) if is_paired else errors
        return errors[..., 0] if given.ndim == 1 else errors
