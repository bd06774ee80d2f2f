"""Likelihoods as losses. Each tells an observation's cost, −2 log L, and how that varies with the model's value."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from ..._backend import Array, Tile, backend_of, namespace
from ..._linalg.stacks import nonzero_or_one
from ..._model.curve import Derivatives
from ..._result.status import Fault
from .bessel import bessel_terms, rice_information

ARRAY = "loss's array "  # before the number of each, in a tile
_LEAST_PRODUCT = 1e-3  # of a magnitude and its signal, in variances, below which the curvature is that at zero


class Slopes(NamedTuple):
    cost: Array
    score: Array  # the slope of log L
    curvature: Array  # of −log L


@dataclass(frozen=True, kw_only=True)
class Density:
    """`y`, the model's values and the `arrays` all broadcast to (m, B)."""

    count: int = 1  # of its arrays
    is_reversible: bool = False  # the backend will differentiate it
    cancels = False  # its cost is a small difference of large terms, for all that is known
    is_named = False  # it is one of ours, whose information is known and whose mean is near to the data
    has_kinks = False
    accuracy = 0.0  # of the score, where that is worse than the working precision

    @property
    def keys(self) -> list[str]:
        return [f"{ARRAY}{i}" for i in range(self.count)]

    def reversible(self) -> Self:
        return replace(self, is_reversible=True)

    def is_present(self, array: Array) -> Array:
        """Where an entry of one of its arrays leaves the observation in. An infinite noise does not."""
        return array < namespace(array).inf

    def faults(self, y: Array, *arrays: Array) -> list[tuple[Array, Fault]]:
        """For each observation."""
        return []

    def slopes(self, tile: Tile, y: Array, mean: Array, *arrays: Array) -> Slopes:
        raise NotImplementedError

    def information(self, mean: Array, *arrays: Array) -> Array | None:
        """Fisher's, which is the curvature's average, if that is known."""
        return None

    def as_gaussian(self, y: Array, mean: Array, *arrays: Array) -> tuple[Array, Array]:
        """If it `is_named`: data, and roots of weights, whose least-squares fit from `mean` is near its own."""
        raise NotImplementedError


@dataclass(frozen=True)
class WithReadNoise(Density):
    """Poisson's deviance, with the read noise's variance added to the counts and to their mean."""

    is_named = True

    def faults(self, y: Array, *arrays: Array) -> list[tuple[Array, Fault]]:
        return [(arrays[0] < 0, Fault.READ_NOISE)]

    def slopes(self, tile: Tile, y: Array, mean: Array, *arrays: Array) -> Slopes:
        xp, variance = namespace(mean), arrays[0] * arrays[0]
        counts, inverse = y + variance, 1 / (mean + variance)
        cost = 2 * (mean - y + counts * xp.log(nonzero_or_one(xp.abs(counts)) * inverse))
        return Slopes(cost, (y - mean) * inverse, counts * inverse * inverse)

    def information(self, mean: Array, *arrays: Array) -> Array:
        return 1 / (mean + arrays[0] * arrays[0])

    def as_gaussian(self, y: Array, mean: Array, *arrays: Array) -> tuple[Array, Array]:
        # Weights that are taken from the counts lower the curve by about one, so the data are raised by as much.
        xp = namespace(y)
        return y + 1, 1 / xp.sqrt(xp.where(y > 0, y, 0.0) + arrays[0] * arrays[0] + 1)


@dataclass(frozen=True)
class Rice(Density):
    """The magnitude of a signal with complex Gaussian noise. The signal's sign makes no difference."""

    is_named = True

    def faults(self, y: Array, *arrays: Array) -> list[tuple[Array, Fault]]:
        return [(arrays[0] <= 0, Fault.SIGMA), (y < 0, Fault.MAGNITUDE)]

    def slopes(self, tile: Tile, y: Array, mean: Array, *arrays: Array) -> Slopes:
        xp, inverse = namespace(mean), 1 / arrays[0]
        signed = xp.where(mean < 0, -inverse, inverse)
        seen, signal = y * inverse, mean * signed
        z, miss = seen * signal, seen - signal
        scale, rest, shortfall = bessel_terms(z)
        # A magnitude of exactly zero has no density, by a factor that no parameter changes. That is left out.
        cost = miss * miss - rest - xp.log(nonzero_or_one(seen * seen) * scale) + 2 * xp.log(arrays[0])
        # The slope of I₁ / I₀ follows from that ratio itself, except near zero, where it is a half.
        is_small = z < _LEAST_PRODUCT
        bend = xp.where(is_small, 0.5, shortfall * (2 - shortfall) - (1 - shortfall) / xp.where(is_small, 1.0, z))
        return Slopes(cost, (miss - seen * shortfall) * signed, (1 - seen * seen * bend) * inverse * inverse)

    def information(self, mean: Array, *arrays: Array) -> Array:
        inverse = 1 / arrays[0]
        return rice_information((mean * inverse) ** 2) * (inverse * inverse)

    def as_gaussian(self, y: Array, mean: Array, *arrays: Array) -> tuple[Array, Array]:
        xp, excess = namespace(y), y * y - arrays[0] * arrays[0]
        signal = xp.sqrt(xp.where(excess > 0, excess, 0.0))
        return xp.where(mean < 0, -signal, signal), 1 / arrays[0]


@dataclass(frozen=True)
class FromFunction(Density):
    """A user's."""

    derivatives: Derivatives
    has_kinks: bool = field(default=True)
    accuracy: float = field(default=0.0)
    cancels = True

    def reversible(self) -> Self:
        own = self.derivatives.reversible() if hasattr(self.derivatives, "reversible") else self.derivatives
        return replace(self, derivatives=own, is_reversible=True)

    def is_present(self, array: Array) -> Array:
        return ~backend_of(array).xp.isnan(array)

    def slopes(self, tile: Tile, y: Array, mean: Array, *arrays: Array) -> Slopes:
        value, slope, bend = self.derivatives(tile, (y, mean, *arrays))
        return Slopes(-2 * value, slope, -bend)
