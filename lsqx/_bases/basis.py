"""What all bases share."""

from dataclasses import dataclass

from .._backend import Array, backend_of, batch_first, namespace, on_its_device
from .._driver import find_placement
from .._inputs.arrays import ArrayLike, as_array, as_real, beside, choose_precision, dtype_of
from .._inputs.calls import Model
from .._inputs.containers.masks import masked_as_nan
from .._inputs.containers.tables import Table
from .._inputs.predictors import pack
from .._linear.design_reader import DesignReader
from .._linear.rows import LinearInputs
from .._result.storage import Stored
from .._stored import stored_as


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
    def __call__(self, x: ArrayLike) -> Array:
        """The design matrix, `(*x.shape, n)`."""
        points = as_real(x, "x")
        placement = find_placement([points])
        work, result = choose_precision(placement, None, points, [])
        with placement.entered():
            xp = placement.backend.xp
            design = batch_first(self._design(xp.reshape(placement.place(points, work), (-1, 1))))
            return placement.backend.cast(xp.reshape(design, (*points.shape, self._size)), result)


def with_gaps_of(x: Array, design: Array) -> Array:
    """`design` (m, n, B), made from finite stand-ins, with x itself in the rows where x is not finite."""
    xp = namespace(x)
    finite = xp.isfinite(x)
    return design if backend_of(x).surely_all(finite) else xp.where(finite[:, None, :], design, x[:, None, :])


@dataclass(frozen=True)
class Expand:
    """Makes a tile's design from its x."""

    basis: Basis

    def __call__(self, inputs: LinearInputs) -> LinearInputs:
        return inputs._replace(A=self.basis._design(inputs.x))


def design_at(basis: Model, x: ArrayLike) -> Array:
    """A user's function would drop a mask, so it gets NaN there."""
    if not isinstance(x, tuple):
        return basis(masked_as_nan(as_array(x, "x")))
    parts = [masked_as_nan(as_array(part, "x")) if hasattr(part, "shape") else part for part in x]
    return basis(pack(x.names if isinstance(x, Table) else "tuple", parts))


def points_beside(data: Stored, x: ArrayLike) -> Array:
    """`x` where the fit is, in its precision."""
    params = data["params"]
    points = beside(as_real(x, "x"), params)
    return backend_of(params).cast(points, dtype_of(params))


@stored_as("BasisReader")
@dataclass(frozen=True)
class BasisReader(DesignReader):
    basis: Model

    def design(self, data: Stored, x: ArrayLike) -> Array:
        return super().design(data, design_at(self.basis, x))
