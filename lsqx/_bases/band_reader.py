"""Reading a spline fit from its band factor. The full covariance is formed only when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array, Tile, backend_of, namespace
from .._inputs.arrays import ArrayLike
from .._inputs.limits import check_dense
from .._linalg.special.band import band_of_inverse
from .._linalg.stacks import epsilon, power_of_two
from .._linear.batched import run_batched
from .._result.covariance import scaled_covariance, times_scatter
from .._result.outputs import root_of_variance
from .._result.reader import Reader
from .._result.storage import Stored
from .._stored import stored_as
from .banded import full_inverse, null_probe, null_space
from .basis import points_beside
from .splines import SplineBasis, combine, gather


@dataclass(frozen=True)
class _OfFactor:
    function: Callable[[Array], Array]

    def __call__(self, band: Array) -> Tile:
        return {"result": self.function(band)}


@dataclass(frozen=True)
class _BandValues:
    basis: SplineBasis

    def __call__(self, fit: Array, x: Array) -> Tile:
        return {"result": combine(*self.basis._local(x), fit) + 0 * x}


@dataclass(frozen=True)
class _BandErrors:
    basis: SplineBasis

    def __call__(self, fit: Array, x: Array) -> Tile:
        xp, (factor, unit) = namespace(x), _in_own_unit(fit)
        (first, values), inverse, probe = (
            self.basis._local(x),
            band_of_inverse(factor),
            null_probe(factor),
        )
        variance = 0 * x
        for i, a in enumerate(values):
            for k, b in enumerate(values[i:]):
                variance = variance + (2 if k else 1) * a * b * gather(inverse[i:, k, :], first)
        size = combine(first, [xp.abs(value) for value in values], xp.abs(probe))
        is_free = xp.abs(combine(first, values, probe)) > epsilon(size) ** 0.5 * size
        return {"result": xp.where(is_free, xp.inf, root_of_variance(variance) / unit)}


def _in_own_unit(factor: Array) -> tuple[Array, Array]:
    """In which its inverse neither overflows nor underflows."""
    unit = power_of_two(namespace(factor).max(factor[:, 0, :], axis=0))
    return factor / unit, unit


def _unit_errors(band: Array) -> Array:
    factor, unit = _in_own_unit(band)
    return root_of_variance(band_of_inverse(factor)[:, 0, :]) / unit


@stored_as("BandReader")
@dataclass(frozen=True)
class BandReader(Reader):
    basis: SplineBasis

    def cov(self, data: Stored) -> Array:
        units = namespace(data["params"]).ones_like(data["params"])
        return scaled_covariance(data, self._derive(full_inverse, data, square=True), units)

    def stderr(self, data: Stored) -> Array:
        return times_scatter(data, self._derive(_unit_errors, data))

    def null_vectors(self, data: Stored) -> Array | None:
        return None if self._is_full_rank(data) else self._derive(null_space, data, square=True)

    def undetermined(self, data: Stored) -> Array | None:
        return None if self._is_full_rank(data) else self._derive(null_probe, data) != 0

    def predict(self, data: Stored, x: ArrayLike) -> Array:
        return self._at(_BandValues(self.basis), points_beside(data, x), (data["params"], 1))

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        xp, points = namespace(data["band"]), points_beside(data, x)
        errors = self._at(_BandErrors(self.basis), points if points.ndim else points[None], (data["band"], 2))
        errors = xp.where(errors == xp.inf, xp.inf, times_scatter(data, xp.where(errors == xp.inf, 0.0, errors)))
        return errors if points.ndim else errors[..., 0]

    def _is_full_rank(self, data: Stored) -> bool:
        return backend_of(data["rank"]).surely_all(data["rank"] == len(self.names))

    def _derive(self, function: Callable[[Array], Array], data: Stored, square: bool = False) -> Array:
        if square:
            check_dense("the number of coefficients for a full covariance", len(self.names))
        effort = 8 * (len(self.names) if square else 1)
        return run_batched((_OfFactor(function),), {"band": (data["band"], 2)}, effort)["result"]

    def _at(self, kernel: Callable[..., Tile], points: Array, stored: tuple[Array, int]) -> Array:
        result = run_batched((kernel,), {"fit": stored, "x": (points if points.ndim else points[None], 1)})["result"]
        return result if points.ndim else result[..., 0]
