"""Polynomials: fitted and stored as Chebyshev series over the data's range, and reported in the caller's basis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, Tile, backend_of, batch_first, batch_last, namespace
from .._inputs.arrays import ArrayLike, broadcast_batch
from .._linalg.pseudo_inverse import default_rcond, orthonormalised, pseudo_inverse
from .._linalg.stacks import apply, count, epsilon, finite_or_zero, identity, nonzero_or_one, norms, times, transpose
from .._linear.design_reader import DesignReader
from .._linear.rows import LinearInputs
from .._linear.solution import MOST_LOSS
from .._result.covariance import covariance, propagated_errors
from .._result.storage import Stored, null_vectors
from .._stored import stored_as
from .basis import Basis, points_beside, with_gaps_of

_ULPS = 30  # by which the stored null vectors may be wrong


def chebyshev(u: Array, degree: int) -> list[Array]:
    columns = [namespace(u).ones_like(u), u]
    while len(columns) <= degree:
        columns.append(2 * u * columns[-1] - columns[-2])
    return columns[: degree + 1]


@dataclass(frozen=True)
class PolynomialBasis(Basis):
    degree: int
    _in_powers: bool = field(repr=False)

    @property
    def _size(self) -> int:
        return self.degree + 1

    def _design(self, x: Array) -> Array:
        u = finite_or_zero(x)
        columns = [u**k for k in range(self._size)] if self._in_powers else chebyshev(u, self.degree)
        return with_gaps_of(x, namespace(x).stack(columns, axis=1))

    def _conversion(self, middle: Array, reach: Array) -> Array:
        """(n, n, B), whose column k is T_k((x − middle) / reach) in this basis."""
        return _expansions(self._size, False, self._in_powers, -middle, reach)

    def _back(self, middle: Array, reach: Array) -> Array:
        """Its inverse, which is as accurate."""
        return _expansions(self._size, self._in_powers, False, middle / reach, 1 / reach)


def _expansions(n: int, of_powers: bool, in_powers: bool, offset: Array, unit: Array) -> Array:
    """The powers, or Chebyshev's polynomials, of (t + offset) / unit, as columns of the coefficients of those of t."""
    backend = backend_of(offset)
    times_t = np.eye(n, k=-1) if in_powers else (np.eye(n, k=-1) + np.eye(n, k=1)) / 2
    times_t[1:2, 0] = 1
    operator = backend.constant(times_t[..., None], offset)
    columns = [identity(n, offset)[:, 0, :] + 0 * offset]
    for k in range(n - 1):
        product = (apply(operator, columns[-1]) + offset * columns[-1]) / unit
        columns.append(2 * product - columns[-2] if k and not of_powers else product)
    return backend.xp.stack(columns, axis=1)


def data_range(x: Array, where: Array | None = None) -> Tile:
    """The middle of each problem's x, and half its extent. They only condition the fit, so they carry no derivative."""
    xp = namespace(x)
    usable = xp.isfinite(x) if where is None else xp.isfinite(x) & where
    low, high = xp.min(xp.where(usable, x, xp.inf), axis=0), xp.max(xp.where(usable, x, -xp.inf), axis=0)
    middle = finite_or_zero(low / 2 + high / 2)
    return {
        "middle": middle,
        "reach": xp.where(high > low, high / 2 - low / 2, nonzero_or_one(xp.abs(middle))),
    }


@dataclass(frozen=True)
class ExpandOverRange:
    """Makes a tile's design, and its constraints, for the stored form."""

    basis: PolynomialBasis

    def __call__(self, inputs: LinearInputs) -> LinearInputs:
        xp, x, middle, reach, C = namespace(inputs.x), inputs.x, inputs.middle, inputs.reach, inputs.C
        u = xp.where(xp.isfinite(x), (finite_or_zero(x) - middle) / reach, 0.0)
        return inputs._replace(
            A=with_gaps_of(x, xp.stack(chebyshev(u, self.basis.degree), axis=1)),
            C=None if C is None else self._converted(C, xp.astype(self.basis._conversion(middle, reach), C.dtype)),
        )

    def _converted(self, C: Array, conversion: Array) -> Array:
        """C may have a column for each real part."""
        if C.shape[1] == self.basis._size:
            return times(C, conversion)
        parts = namespace(C).stack([times(C[:, i::2, :], conversion) for i in (0, 1)], axis=2)
        return namespace(C).reshape(parts, (*C.shape[:2], parts.shape[-1]))


@stored_as("PolynomialReader")
@dataclass(frozen=True)
class PolynomialReader(DesignReader):
    basis: PolynomialBasis

    @property
    def series(self) -> str:
        return "Polynomial" if self.basis._in_powers else "Chebyshev"

    def conversion(self, data: Stored) -> Array:
        """The matrices that take the stored unknowns to the reported ones."""
        return self._maps(data)[0]

    def params(self, data: Stored) -> Array:
        return backend_of(data["params"]).matmul(self.conversion(data), data["params"][..., None])[..., 0]

    def cov(self, data: Stored) -> Array:
        backend, conversion = backend_of(data["params"]), self.conversion(data)
        return backend.matmul(backend.matmul(conversion, covariance(data)), backend.xp.matrix_transpose(conversion))

    def stderr(self, data: Stored) -> Array:
        return propagated_errors(data, self.conversion(data))

    def null_vectors(self, data: Stored) -> Array | None:
        return self._maps(data)[1]

    def design(self, data: Stored, x: ArrayLike) -> Array:
        points = points_beside(data, x)
        if points.ndim == 0:
            return self.design(data, points[None])
        broadcast_batch({"x": tuple(points.shape[:-1]), "the fit": tuple(data["status"].shape)})
        u = (points - data["middle"][..., None]) / data["reach"][..., None]
        return namespace(u).stack(chebyshev(u, self.basis.degree), axis=-1) + 0 * u[..., None]

    def predict(self, data: Stored, x: ArrayLike) -> Array:
        # Where the data leave the curve free, it must still be the curve that `params` describe.
        shift = self._maps(data)[2]
        if shift is not None:
            data = data | {
                "params": data["params"] - backend_of(shift).matmul(shift, data["params"][..., None])[..., 0]
            }
        values = super().predict(data, x)
        return values if np.ndim(x) else values[..., 0]

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        errors = super().predict_stderr(data, x)
        return errors if np.ndim(x) else errors[..., 0]

    def leaves_the_row_space(self, gradients: Array, vectors: Array) -> Array:
        """The stored coefficients have one unit, so a term that should be zero is told by the others' size."""
        xp = namespace(gradients)
        along, size = xp.abs(backend_of(gradients).matmul(gradients, vectors)), xp.sum(xp.abs(gradients), axis=-1)
        is_clear = xp.max(along, axis=-1) > _ULPS * epsilon(vectors) * size
        return is_clear & super().leaves_the_row_space(gradients, vectors)

    def errors_of(self, data: Stored, unknowns: np.ndarray, gradients: Array) -> Array:
        """Of quantities with these gradients by some of the reported coefficients. Among those, what a free direction
        does to a quantity may cancel to nothing, so that is judged among the stored ones."""
        backend, vectors = backend_of(gradients), null_vectors(data)
        xp, plain = backend.xp, self._square(data, self.basis._conversion)
        least, plain = (backend.take(matrix, unknowns, matrix.ndim - 2) for matrix in (self.conversion(data), plain))
        errors, stored = propagated_errors(data, backend.matmul(gradients, least)), backend.matmul(gradients, plain)
        # Far from the origin, the terms of a quantity may cancel so far that their rounding outweighs the noise.
        terms = backend.matmul(backend.matmul(xp.abs(gradients), xp.abs(least)), xp.abs(data["params"])[..., None])
        blur = backend.stop_gradient(epsilon(terms) * terms[..., 0])
        errors = xp.where((errors > 0) & (errors < blur), blur, errors)
        if vectors is None:
            return errors
        rounding = _ULPS * epsilon(vectors) * xp.sum(backend.matmul(xp.abs(gradients), xp.abs(plain)), axis=-1)
        along = xp.max(xp.abs(backend.matmul(stored, vectors)), axis=-1)
        is_free = (along > rounding) & self.leaves_the_row_space(stored, vectors)
        has_no_digits = (along > 0) & (rounding > MOST_LOSS * xp.sum(xp.abs(stored), axis=-1))
        return xp.where(is_free | has_no_digits, xp.inf, errors)

    def _square(self, data: Stored, of_range: Callable[[Array, Array], Array]) -> Array:
        """A change of basis for each problem's range, on the real unknowns."""
        xp, n = namespace(data["params"]), data["params"].shape[-1]
        matrix = of_range(xp.reshape(data["middle"], (-1,)), xp.reshape(data["reach"], (-1,)))
        if any(self.complex_params):
            matrix = xp.reshape(matrix[:, None, :, None, :] * identity(2, matrix)[None, :, None, ...], (n, n, -1))
        return xp.reshape(batch_first(matrix), (*data["middle"].shape, n, n))

    def _maps(self, data: Stored) -> tuple[Array, Array | None, Array | None]:
        """From stored to reported parameters; the reported null space; and what least norm takes from the stored."""
        backend, n = backend_of(data["params"]), data["params"].shape[-1]
        xp, stored = backend.xp, null_vectors(data)
        conversion = self._square(data, self.basis._conversion)
        if stored is None or backend.surely_all(data["rank"] == n):
            return conversion, None, None
        given = xp.broadcast_arrays(conversion, self._square(data, self.basis._back), stored)
        plain, back, free = (batch_last(xp.reshape(matrix, (-1, n, n))) for matrix in given)
        first = _Maps(xp.any(free != 0, axis=(0, 1)), plain, xp.zeros_like(free), xp.zeros_like(free))
        # A loop of one turn spares the problems of full rank, but JAX cannot differentiate it.
        maps = (_least_norm if backend.compiles else partial(backend.iterate, _least_norm))(first, (back, free))
        conversion, vectors, shift = (xp.reshape(batch_first(matrix), given[0].shape) for matrix in maps[1:])
        return conversion, vectors, shift


class _Maps(NamedTuple):
    active: Array
    conversion: Array
    null_space: Array
    shift: Array


def _least_norm(plain: _Maps, given: tuple[Array, Array]) -> _Maps:
    """The reported coefficients are fitted to what the data determine of the stored ones. To convert those first, and
    then take the free part away, would cancel all their digits."""
    (back, free), conversion = given, plain.conversion
    xp, n, eps = namespace(free), free.shape[0], epsilon(free)
    loose, nullity = times(free, transpose(free)), count(norms(free) > 0)
    seen, rcond = back - times(loose, back), xp.full_like(free[0, 0, :1], default_rcond(n, n, _ULPS * eps, eps))
    inverse = pseudo_inverse(xp.where(norms(seen) > rcond * norms(back), seen, 0.0), rcond)
    least = times(inverse.w, transpose(inverse.q - times(loose, inverse.q)))
    # The reported basis may be too ill-conditioned to show even the directions that are determined.
    is_least = (nullity > 0) & (inverse.rank == n - nullity)
    is_tidy = is_least & (inverse.condition * rcond < MOST_LOSS)  # else a true coupling may have passed for rounding
    vectors = xp.where(is_tidy, inverse.null_space, orthonormalised(times(conversion, free))[0])
    shift = xp.where(is_least, loose - times(loose, times(back, least)), 0.0)
    return _Maps(nullity < 0, xp.where(is_least, least, conversion), vectors, shift)
