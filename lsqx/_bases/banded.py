"""Fitting a spline through its band of normal equations, in time and memory linear in points and knots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of, named, namespace
from .._inputs.observations import weigh
from .._linalg.pseudo_inverse import orthonormalised, to_front
from .._linalg.special.band import band_backward, band_cholesky, band_solve, shifted
from .._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    count,
    dot,
    epsilon,
    identity,
    norms,
    power_of_two,
    spread,
    times,
)
from .._linear.rows import LinearInputs
from .._result.outputs import scatter_of, summarise
from .._result.status import Status, first_status
from .splines import SplineBasis, combine

MOST_PROJECTED = 2000  # unknowns; making a solution the one of least norm takes their square in memory
_PIECE = 1 << 15  # points of one long curve that are worked on together, in cache


@dataclass(frozen=True)
class BandFit:
    basis: SplineBasis
    least_norm: bool  # or else leave pending the problems that need it

    def __call__(self, tile: Tile) -> Tile:
        inputs, n = named(LinearInputs, tile), self.basis._size
        backend = backend_of(inputs.b)
        xp, rows = backend.xp, inputs.b.shape[0]
        x = xp.broadcast_to(inputs.x, (rows, inputs.x.shape[-1]))
        weights = weigh(inputs.weighting, inputs.b, [x], rows, x)
        y = weights.apply(inputs.b)
        # In its own unit, the sum of squares neither overflows nor underflows on the way.
        unit = power_of_two(xp.max(xp.abs(y), axis=0))
        size = _PIECE if backend is NUMPY else rows
        pieces = []
        for start in range(0, rows, size):
            part = slice(start, min(start + size, rows))
            first, values = self.basis._local(x[part, :])
            weighted = values if weights.root is None else [value * weights.root[part, :] for value in values]
            pieces.append((first, weighted, y[part, :] / unit))

        band: Array = sum(self._band(first, values) for first, values, _ in pieces)
        factor = band_cholesky(band, 30 * epsilon(band) ** 0.5)
        params = band_solve(factor, sum(self._moment(*piece) for piece in pieces))
        # One step of refinement removes the error of forming the normal equations.
        residuals = [(first, values, rhs - combine(first, values, params)) for first, values, rhs in pieces]
        gradient = sum(self._moment(*piece) for piece in residuals)
        correction = band_solve(factor, gradient)
        chi2 = sum(dot(residual, residual) for _, _, residual in residuals) - dot(correction, gradient)
        params, chi2 = (params + correction) * unit, xp.where(chi2 > 0, chi2, 0.0)

        dropped = factor[:, 0, :] == 0
        coupled = xp.any(dropped & (band[:, 0, :] > 0), axis=0)
        if self.least_norm:
            vectors = null_space(factor)
            params = params - apply(vectors, apply_transposed(vectors, params))
        unsettled = ~(norms(correction) * unit <= 1e-3 * norms(params) + epsilon(band) * unit)
        cases = [
            (weights.invalid, Status.INVALID_INPUT),
            (weights.n_obs == 0, Status.NO_DATA),
            (unsettled, Status.ILL_CONDITIONED),
            (xp.any(dropped, axis=0), Status.RANK_DEFICIENT),
        ]
        status = first_status(cases, chi2)
        outputs = summarise(status, weights.fault, params, chi2 * unit * unit, weights.n_obs, count(~dropped))
        pending = coupled & (status == int(Status.RANK_DEFICIENT)) & (not self.least_norm and n <= MOST_PROJECTED)
        return outputs | {
            "band": factor,
            "scatter": scatter_of(chi2, outputs["dof"], inputs.sigma is not None, unit),
            "weight_sum": spread(weights.total(chi2), chi2.shape[0]),
            "pending": xp.astype(pending, xp.int8),
        }

    def _add_up(self, first: Array, terms: list[Array]) -> Array:
        """Sums in which term j of each point goes to the function `first + j`."""
        backend = backend_of(first)
        parts = [shifted(backend.scatter_add(first, term, self.basis._size), j) for j, term in enumerate(terms)]
        return sum(parts[1:], parts[0])

    def _band(self, first: Array, values: list[Array]) -> Array:
        diagonals = [self._add_up(first, [a * b for a, b in zip(values, values[k:])]) for k in range(len(values))]
        return namespace(first).stack(diagonals, axis=1)

    def _moment(self, first: Array, values: list[Array], rhs: Array) -> Array:
        return self._add_up(first, [value * rhs for value in values])


def for_each_column(solve: Callable[[Array, Array], Array], factor: Array, columns: Array) -> Array:
    """`solve(factor, column)` for each column of (n, k, B)."""
    xp, (n, width, batch), k = namespace(factor), factor.shape, columns.shape[1]
    repeated = (
        factor
        if batch == 1
        else xp.reshape(xp.broadcast_to(factor[:, :, None, :], (n, width, k, batch)), (n, width, -1))
    )
    return xp.reshape(solve(repeated, xp.reshape(spread(columns, batch), (n, k * batch))), (n, k, batch))


def _continued(factor: Array, free: Array) -> Array:
    return band_backward(factor, namespace(free).zeros_like(free), free)


def null_probe(factor: Array) -> Array:
    """One null vector in general position: not zero at just the unknowns that the data leave free."""
    backend, n = backend_of(factor), factor.shape[0]
    xp = backend.xp
    vector = _continued(factor, backend.constant(1 + np.sqrt(np.arange(2.5, n + 2))[:, None] * 7 % 1, factor))
    return xp.where(xp.abs(vector) > epsilon(factor) ** 0.5, vector, 0.0)


def null_space(factor: Array) -> Array:
    """An orthonormal basis in the first columns of (n, n, B)."""
    vectors = for_each_column(_continued, factor, to_front(as_number(factor[:, 0, :] == 0, factor)))
    return orthonormalised(vectors / power_of_two(norms(vectors)))[0]


def full_inverse(factor: Array) -> Array:
    """The Moore–Penrose inverse of RᵀR."""
    xp, n = namespace(factor), factor.shape[0]
    if backend_of(factor).surely_all(factor[:, 0, :] != 0):
        return for_each_column(band_solve, factor, identity(n, factor))
    vectors = null_space(factor)
    projector = identity(n, factor) - times(vectors, xp.permute_dims(vectors, (1, 0, 2)))
    return times(projector, for_each_column(band_solve, factor, projector))
