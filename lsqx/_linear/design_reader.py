"""Predictions from a linear fit, whose `x` is a design matrix."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, backend_of
from .._inputs.arrays import ArrayLike, as_array, beside, broadcast_batch, dtype_of, is_complex, like_kind
from .._inputs.containers.kinds import is_sparse
from .._inputs.relations import is_by_real_parts
from .._result.reader import Reader, complex_from
from .._result.storage import Stored
from .._stored import stored_as


@stored_as("DesignReader")
@dataclass(frozen=True)
class DesignReader(Reader):
    @property
    def x_form(self) -> str:
        return "single" if hasattr(self, "basis") else "design"

    def design(self, data: Stored, x: ArrayLike) -> Array:
        """(..., m, parameters)."""
        design = as_array(x.toarray() if is_sparse(x) else x, "x")
        if design.ndim == 0 or design.shape[-1] != len(self.names):
            raise ValueError(
                f"x has shape {tuple(design.shape)}, but a design matrix (..., m, {len(self.names)}) was expected"
            )
        return design

    def predict(self, data: Stored, x: ArrayLike) -> Array:
        if is_sparse(x) and data["params"].ndim == 1:
            return x @ self.per_parameter(data["params"])
        params, design = self.per_parameter(data["params"]), self._placed(data, x)
        backend, dtype = backend_of(params), np.result_type(dtype_of(params), dtype_of(design))
        return backend.matmul(backend.cast(design, dtype), backend.cast(params, dtype)[..., None])[..., 0]

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        design = self._placed(data, x)
        xp = backend_of(design).xp
        if design.ndim == 1:
            return self.predict_stderr(data, design[None, :])[..., 0]
        if not any(self.complex_params) and not is_complex(design):
            return self.propagate(data, design)
        real, imaginary = (xp.real(design), xp.imag(design)) if is_complex(design) else (design, 0 * design)
        if any(self.complex_params):
            shape = (*design.shape[:-1], 2 * design.shape[-1])
            pairs = ([real, -imaginary], [imaginary, real])
            real, imaginary = (xp.reshape(xp.stack(pair, axis=-1), shape) for pair in pairs)
        return complex_from(self.propagate(data, real), self.propagate(data, imaginary))

    def _placed(self, data: Stored, x: ArrayLike) -> Array:
        params = data["params"]
        design = beside(self.design(data, x), params)
        broadcast_batch({"x": tuple(design.shape[:-2]), "the fit": tuple(params.shape[:-1])})
        return backend_of(params).cast(design, like_kind(dtype_of(params), design))


@functools.lru_cache(maxsize=16)
def numbered_reader(n: int, as_complex: bool) -> DesignReader:
    return DesignReader(tuple(f"x{i}" for i in range(n)), (as_complex,) * n)


def reading(reader: DesignReader, limits: dict[str, Array]) -> DesignReader:
    """The reader for a fit under these constraints."""
    return replace(reader, has_real_multipliers=True) if is_by_real_parts(limits, reader.complex_params) else reader
