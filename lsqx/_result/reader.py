"""How the arrays that a solver stored are read as parameters, errors and predictions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._backend import Array, backend_of, namespace
from .._driver import Route
from .._inputs.arrays import ArrayLike
from .._inputs.intake.given import Given
from .._linalg.stacks import epsilon
from .covariance import covariance, propagated_errors, standard_errors, without_scatter
from .storage import BOUNDS, Stored, null_vectors, stored

_OF_THE_WHOLE = ("status", "chi2", "scatter", "cov_scale", "noise", "multipliers")
_PER_UNKNOWN = ("params", "cov", "cov_units", *BOUNDS)
_UNKNOWN = Given()  # what an older pickle finds


def complex_from(real: Array, imaginary: Array) -> Array:
    """real + 1j·imaginary, without the NaN that multiplying an infinity by 1j makes."""
    backend = backend_of(real)
    xp, dtype = backend.xp, np.result_type(backend.numpy_dtype(real.dtype), np.complex64)
    joined = 1j * backend.cast(xp.where(xp.isinf(imaginary), 0.0, imaginary), dtype)
    for infinity in (math.inf, -math.inf):
        joined = xp.where(imaginary == infinity, backend.constant(complex(0, infinity), joined), joined)
    return backend.cast(real, dtype) + joined


@dataclass(frozen=True)
class Reader:
    """The static part of a `Fit`. Stored arrays count real unknowns; a complex parameter is two of them."""

    names: tuple[str, ...]
    complex_params: tuple[bool, ...]
    given: Given = field(default=_UNKNOWN, kw_only=True)
    is_poisson: bool = field(default=False, kw_only=True)  # or has another likelihood, so that chi2 is −2 log L
    has_real_multipliers: bool = field(default=False, kw_only=True)  # though some parameters are complex
    tied: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def x_form(self) -> str:
        """What `predict` takes: a "single" array, a "tuple" or "stacked" predictors, or a "design" matrix."""
        return "single"

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """Of all the parameters that the model takes, if some are arrays."""
        return {}

    @property
    def taken(self) -> int | None:
        """How many of the parameters the model takes, if ties have added others."""
        return None

    @property
    def has_errors(self) -> bool:
        """Whether a table of the fit is to hold its covariance."""
        return True

    @property
    def has_stderr(self) -> bool:
        """The same for its standard errors, and for a printed fit."""
        return True

    @property
    def series(self) -> str | None:
        """The name of the basis, for a polynomial. That is stored in better conditioned unknowns than it reports."""
        return None

    def per_parameter(self, values: Array) -> Array:
        """(..., real unknowns) as (..., parameters)."""
        if not any(self.complex_params):
            return values
        backend = backend_of(values)
        flags = np.array(self.complex_params)
        first = np.cumsum(1 + flags) - 1 - flags
        real, imaginary = (backend.take(values, index, values.ndim - 1) for index in (first, first + flags))
        return complex_from(real, backend.xp.where(backend.constant(flags, values, backend.xp.bool), imaginary, 0.0))

    def structured(self, values: Array, data: Stored) -> Array:
        """(..., parameters) in the form that the caller gave them."""
        return values

    def params(self, data: Stored) -> Array:
        return data["params"]

    def cov(self, data: Stored) -> Array:
        return covariance(data)

    def stderr(self, data: Stored) -> Array:
        return standard_errors(data)

    def null_vectors(self, data: Stored) -> Array | None:
        return null_vectors(data)

    def as_reported(self, data: Stored) -> Stored:
        """The stored arrays, in terms of the parameters that the caller sees, and with a dense covariance."""
        if type(self).cov is Reader.cov:
            return data
        unscaled = {key: array for key, array in data.items() if key not in ("cov_units", "null_space")}
        vectors = self.null_vectors(data)
        reported = unscaled | {"params": self.params(data), "cov": self.cov(without_scatter(data))}
        return reported if vectors is None else reported | {"null_space": vectors}

    def part(self, data: Stored, unknowns: np.ndarray) -> Stored:
        """What is stored of some real unknowns, as they are reported."""
        data = self.as_reported(data)
        backend, axis, vectors = backend_of(data["status"]), data["status"].ndim, null_vectors(data)
        part: Stored = {key: data[key] for key in _OF_THE_WHOLE if key in data}
        part |= {k: backend.take(stored(data, k), unknowns, axis) for k in _PER_UNKNOWN if k in data}
        part["cov"] = backend.take(part["cov"], unknowns, axis + 1)
        return part if vectors is None else part | {"null_space": backend.take(vectors, unknowns, axis)}

    def undetermined(self, data: Stored) -> Array | None:
        vectors = self.null_vectors(data)
        return None if vectors is None else namespace(vectors).any(vectors != 0, axis=-1)

    def predict(self, data: Stored, x: ArrayLike) -> Array:
        raise TypeError("this fit has no model to predict with; evaluate the residual at fit.params instead")

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        return self.predict(data, x)

    def outside_traces(self) -> "Reader":
        """The reader that may outlive a JAX trace."""
        return self

    def propagate(self, data: Stored, gradients: Array) -> Array:
        """The standard errors of quantities with these gradients (..., m, real unknowns, as stored)."""
        xp, vectors = namespace(gradients), null_vectors(data)
        errors = propagated_errors(data, gradients, may_be_exact="multipliers" in data or bool(self.tied))
        return errors if vectors is None else xp.where(self.leaves_the_row_space(gradients, vectors), xp.inf, errors)

    def leaves_the_row_space(self, gradients: Array, vectors: Array) -> Array:
        """Whether the gradients' products with the null vectors exceed the rounding of their terms."""
        backend = backend_of(gradients)
        xp, along = backend.xp, backend.matmul(gradients, vectors)
        magnitude = backend.matmul(xp.abs(gradients), xp.abs(vectors))
        # A fit that worked in float32 may store its results in float64, but they have no more digits for that.
        single = backend.cast(vectors, np.dtype(np.float32))
        is_single = xp.all(xp.astype(single, vectors.dtype) == vectors, axis=-2, keepdims=True)
        rounding = xp.where(is_single, math.sqrt(epsilon(single)) * magnitude, math.sqrt(epsilon(along)) * magnitude)
        return xp.any(xp.abs(along) > rounding, axis=-1)


class Readable(Protocol):
    """A `Fit`, as its report and its tables see it."""

    _reader: Reader
    _route: Route | None

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def route(self) -> str: ...

    def _field(self, name: str) -> Array: ...

    def _has(self, name: str) -> bool: ...

    def _facts(self) -> dict[str, object]: ...
