"""Polynomials: fitted and stored as Chebyshev series over the data's range, and reported in the caller's basis."""

from dataclasses import dataclass, field

import numpy as np

from .._backend import Array, Tile, backend_of, batch_first, batch_last, namespace
from .._inputs.arrays import ArrayLike, broadcast_batch
from .._linalg.pseudo_inverse import orthonormalised
from .._linalg.stacks import apply, epsilon, finite_or_zero, identity, nonzero_or_one, times, transpose
from .._linear.design_reader import DesignReader
from .._linear.rows import LinearInputs
from .._result.covariance import covariance, propagated_errors, standard_errors, without_scatter
from .._result.storage import Stored, null_vectors
from .._stored import stored_as
from .basis import Basis, points_beside, with_gaps_of

_MOST_HARM = 1e-4  # of the data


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
        backend, n = backend_of(middle), self._size
        times_x = np.eye(n, k=-1) if self._in_powers else (np.eye(n, k=-1) + np.eye(n, k=1)) / 2
        times_x[1:2, 0] = 1
        operator = backend.constant(times_x[..., None], middle)
        columns = [identity(n, middle)[:, 0, :] + 0 * middle]
        for k in range(self.degree):
            product = (apply(operator, columns[-1]) - middle * columns[-1]) / reach
            columns.append(2 * product - columns[-2] if k else product)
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

    def _maps(self, data: Stored) -> tuple[Array, Array | None, Array | None]:
        """From stored to reported parameters; the reported null space; and what least norm takes from the stored."""
        backend, n = backend_of(data["params"]), data["params"].shape[-1]
        xp, stored = backend.xp, null_vectors(data)
        conversion = self.basis._conversion(xp.reshape(data["middle"], (-1,)), xp.reshape(data["reach"], (-1,)))
        if any(self.complex_params):
            conversion = xp.reshape(
                conversion[:, None, :, None, :] * identity(2, conversion)[None, :, None, ...], (n, n, -1)
            )
        conversion = xp.reshape(batch_first(conversion), (*data["middle"].shape, n, n))
        if stored is None or backend.surely_all(data["rank"] == n):
            return conversion, None, None
        vectors, mixing = orthonormalised(batch_last(xp.reshape(backend.matmul(conversion, stored), (-1, n, n))))
        free = times(batch_last(xp.reshape(stored, (-1, n, n))), mixing)
        along, vectors, free = (xp.reshape(batch_first(a), stored.shape) for a in (transpose(vectors), vectors, free))
        along, terms = backend.matmul(along, conversion), backend.matmul(xp.abs(along), xp.abs(conversion))
        along = xp.where(_is_harmless(data, backend.matmul(xp.abs(free), terms))[..., None, None], along, 0.0)
        return conversion - backend.matmul(vectors, along), vectors, backend.matmul(free, along)


def _is_harmless(data: Stored, terms: Array) -> Array:
    """Whether the move to least norm, which adds up these terms, leaves the fit as it is. The null vectors' rounding
    grows with the condition number, and so do the coefficients. A column of ones has the weights' sum as its square."""
    xp, errors = namespace(terms), standard_errors(without_scatter(data))
    weight = data["weight_sum"] if "weight_sum" in data else xp.astype(data["dof"] + data["rank"], terms.dtype)
    squared_condition = xp.max(errors * errors, axis=-1) * weight
    return epsilon(terms) * squared_condition * xp.max(terms, axis=(-2, -1)) < _MOST_HARM
