"""What all bases share."""

from dataclasses import dataclass
from typing import Any

from .._backend import Array, Tile, backend_of, batch_first, find_site, namespace, on_its_device
from .._inputs.arrays import as_real, beside, choose_precision, dtype_of
from .._linear.design_reader import DesignReader
from .._result.reader import Stored


class Basis:
    @property
    def _size(self) -> int:
        raise NotImplementedError

    def _design(self, x: Array) -> Array:
        """(m, n, B) from x (m, B). The row of a NaN or an infinity holds the like."""
        raise NotImplementedError

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(f"c{i}" for i in range(self._size))

    @on_its_device
    def __call__(self, x: Any) -> Array:
        """The design matrix, `(*x.shape, n)`."""
        points = as_real(x, "x")
        site = find_site([points])
        work, result = choose_precision(site, None, points, [])
        with site.entered():
            xp = site.backend.xp
            design = batch_first(self._design(xp.reshape(site.place(points, work), (-1, 1))))
            return site.backend.cast(xp.reshape(design, (*points.shape, self._size)), result)


def with_gaps_of(x: Array, design: Array) -> Array:
    """`design` (m, n, B), made from finite stand-ins, with x itself in the rows where x is not finite."""
    xp = namespace(x)
    finite = xp.isfinite(x)
    return design if backend_of(x).surely_all(finite) else xp.where(finite[:, None, :], design, x[:, None, :])


@dataclass(frozen=True)
class Expand:
    """Makes a tile's design from its x."""

    basis: Basis

    def __call__(self, tile: Tile) -> Tile:
        return {"A": self.basis._design(tile["x"])}


def points_beside(data: Stored, x: Any) -> Array:
    """`x` where the fit is, in its precision."""
    params = data["params"]
    points = beside(as_real(x, "x"), params)
    return backend_of(params).cast(points, dtype_of(params))


@dataclass(frozen=True)
class BasisReader(DesignReader):
    basis: Any

    def design(self, data: Stored, x: Any) -> Array:
        return super().design(data, self.basis(x))
