"""Names for what the array libraries give no common type."""

from collections.abc import Callable
from typing import Any, Protocol

Array = Any  # of NumPy, CuPy, JAX or any library that follows the array API
DType = Any  # in an array's own library
Nest = Any  # arrays in tuples, dicts or a JAX pytree
Device = Any
Namespace = Any  # a library's functions, as the array API names them
Foreign = Any  # an object of an optional library that is not imported: a Dask array, a DataArray, a mesh, a figure

Scalar = bool | int | float | complex


class Ufunc(Protocol):
    """An elementwise function beyond the standard's: NumPy's, SciPy's, Numba's or CuPy's."""

    @property
    def __name__(self) -> str: ...

    def __call__(self, *operands: Array) -> Array: ...


# A kernel is a pure, hashable function of a tile. Inside it the batch is the *last* axis, and has length 1 for an array
# that all problems share. Outside, batch axes come first.
Tile = dict[str, Array]
Kernel = Callable[[Tile], Tile]
