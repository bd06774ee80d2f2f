"""From a solution in the untied unknowns to one that has the tied ones too, with their propagated errors."""

from dataclasses import dataclass

import numpy as np

from ..._backend import Array, Tile, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.pseudo_inverse import orthonormalised
from ..._linalg.stacks import epsilon, identity, join, norms, power_of_two, spread, times, transpose
from ..._model.curve import Curve, with_slopes
from ..._result.outputs import factored
from ..._result.status import has_no_answer


def interleaved(untied: Array, tied: Array, is_tied: tuple[bool, ...], axis: int = 0) -> Array:
    """Each in its place, along this axis."""
    return backend_of(untied).take(join([untied, tied], axis), np.argsort(np.argsort(is_tied, kind="stable")), axis)


@dataclass(frozen=True)
class Propagation:
    curve: Curve  # of the tied unknowns
    is_tied: tuple[bool, ...]  # for each real unknown that is reported

    def __call__(self, tile: Tile) -> Tile:
        xp, is_blank = namespace(tile["params"]), has_no_answer(tile["status"])
        params, units, (values, slopes) = tile["params"], tile["cov_units"], self._linearised(tile)
        # What is fixed passes nothing on, even through a slope that is infinite.
        slopes = xp.where(units == 0, 0.0, slopes) * units
        sizes = power_of_two(norms(transpose(slopes)))
        slopes = slopes / sizes[:, None, :]
        across = times(slopes, tile["cov"])
        upper = interleaved(tile["cov"], transpose(across), self.is_tied, axis=1)
        lower = interleaved(across, times(across, transpose(slopes)), self.is_tied, axis=1)
        cov = interleaved(upper, lower, self.is_tied)
        outputs = factored(cov, interleaved(units, sizes, self.is_tied)) | {
            key: tile[key] for key in ("scatter", "status")
        }
        outputs["params"] = interleaved(params, xp.where(is_blank, xp.nan, values), self.is_tied)
        return outputs

    def null_space(self, tile: Tile) -> Tile:
        """A tie may be determined though its unknowns are not, as their product is. Then only rounding is left."""
        xp, vectors, slopes = namespace(tile["params"]), tile["null_space"], self._linearised(tile)[1]
        moves = times(slopes, vectors)
        moves = xp.where(xp.abs(moves) > epsilon(moves) ** 0.5 * times(xp.abs(slopes), xp.abs(vectors)), moves, 0.0)
        whole = orthonormalised(interleaved(vectors, moves, self.is_tied))[0]
        unused = xp.zeros_like(identity(len(self.is_tied), whole)[:, : sum(self.is_tied), :])
        return {"null_space": join([whole, unused], axis=1)}

    def _linearised(self, tile: Tile) -> tuple[Array, Array]:
        xp, bounds = namespace(tile["params"]), Bounds(tile["lower"], tile["upper"]) if "lower" in tile else None
        point = xp.where(has_no_answer(tile["status"]), tile["p0"], tile["params"])
        point = spread(within(bounds, point), max(array.shape[-1] for array in tile.values()))
        return with_slopes(self.curve, sum(self.is_tied), point, tile, bounds)


@dataclass(frozen=True)
class NullSpace:
    propagation: Propagation

    def __call__(self, tile: Tile) -> Tile:
        return self.propagation.null_space(tile)
