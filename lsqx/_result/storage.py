"""The arrays that a solver stored. They lead with the batch axes, unless all the problems share one."""

from .._backend import Array, namespace
from .._driver import densify

Stored = dict[str, Array]
BOUNDS = ("lower", "upper")
# With the number of axes that follow the batch.
SHAREABLE = {"cov": 2, "cov_units": 1, "null_space": 2} | dict.fromkeys(BOUNDS, 1)


def stored(data: Stored, key: str) -> Array:
    """One array, with all the batch axes."""
    batch = tuple(data["status"].shape)
    array = densify(data[key], batch)
    if key not in SHAREABLE:
        return array
    shape = batch + tuple(array.shape[array.ndim - SHAREABLE[key] :])
    return array if tuple(array.shape) == shape else namespace(array).broadcast_to(array, shape)


def spelt_out(data: Stored) -> Stored:
    return {key: stored(data, key) for key in data}


def null_vectors(data: Stored) -> Array | None:
    """The null space, or None if no problem has one."""
    vectors = stored(data, "null_space") if "null_space" in data else None
    return vectors if vectors is not None and vectors.shape[-1] else None
