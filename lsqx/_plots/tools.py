"""What every picture needs."""

from collections.abc import Callable

import numpy as np

from .._backend import NUMPY, Foreign, backend_of
from .._inputs.arrays import ArrayLike, as_array


def check_axes(ax: Foreign, counts: tuple[int, int]) -> list[Foreign]:
    found = list(np.ravel(ax))
    if len(found) not in counts or not all(hasattr(axes, "plot") for axes in found):
        raise ValueError(f"ax must hold {counts[0]} or {counts[1]} of matplotlib's Axes, not {ax!r}")
    return found


def on_host(values: ArrayLike) -> np.ndarray:
    array = as_array(values, "the data")
    if isinstance(array, np.ma.MaskedArray):
        return NUMPY.cast(array, np.result_type(array.dtype, float))
    return backend_of(array).to_host(array)


def real_parts(values: np.ndarray) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """The parts to draw, by the suffix of their labels."""
    return {" (real)": np.real, " (imaginary)": np.imag} if np.iscomplexobj(values) else {"": np.real}
