"""Reading a spline fit from its band factor. The full covariance is formed only when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array, Tile, backend_of, namespace
from .._inputs.arrays import ArrayLike
from .._linalg.band import band_of_inverse
from .._linalg.stacks import epsilon
from .._linear.batched import run_batched
from .._result.reader import Reader, Stored, root_of_variance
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
class _Values:
    basis: SplineBasis

    def __call__(self, fit: Array, x: Array) -> Tile:
        return {"result": combine(*self.basis._local(x), fit) + 0 * x}


@dataclass(frozen=True)
class _Variances:
    basis: SplineBasis

    def __call__(self, fit: Array, x: Array) -> Tile:
        xp, factor = namespace(x), fit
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
        return {
            "result": xp.where(xp.abs(combine(first, values, probe)) > epsilon(size) ** 0.5 * size, xp.inf, variance)
        }


@stored_as("BandReader")
@dataclass(frozen=True)
class BandReader(Reader):
    basis: SplineBasis

    def cov(self, data: Stored) -> Array:
        return self._derive(full_inverse, data, square=True) * data["noise"][..., None, None]

    def variances(self, data: Stored) -> Array:
        return self._derive(band_of_inverse, data)[..., 0] * data["noise"][..., None]

    def null_vectors(self, data: Stored) -> Array | None:
        return None if self._is_full_rank(data) else self._derive(null_space, data, square=True)

    def undetermined(self, data: Stored) -> Array | None:
        return None if self._is_full_rank(data) else self._derive(null_probe, data) != 0

    def predict(self, data: Stored, x: ArrayLike) -> Array:
        return self._at(_Values(self.basis), points_beside(data, x), (data["params"], 1))

    def predict_stderr(self, data: Stored, x: ArrayLike) -> Array:
        xp, points = namespace(data["band"]), points_beside(data, x)
        variance = self._at(_Variances(self.basis), points, (data["band"], 2))
        noise = data["noise"][..., None] if points.ndim else data["noise"]
        return xp.where(variance == xp.inf, xp.inf, root_of_variance(variance * noise))

    def _is_full_rank(self, data: Stored) -> bool:
        return backend_of(data["rank"]).surely_all(data["rank"] == len(self.names))

    def _derive(self, function: Callable[[Array], Array], data: Stored, square: bool = False) -> Array:
        effort = 8 * (len(self.names) if square else 1)
        return run_batched((_OfFactor(function),), {"band": (data["band"], 2)}, effort)["result"]

    def _at(self, kernel: Callable[..., Tile], points: Array, stored: tuple[Array, int]) -> Array:
        result = run_batched((kernel,), {"fit": stored, "x": (points if points.ndim else points[None], 1)})["result"]
        return result if points.ndim else result[..., 0]
