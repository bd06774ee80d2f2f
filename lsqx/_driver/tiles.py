"""Reading tiles out of operands, without copying the rest."""

import itertools
import math

import numpy as np

from .._backend import Array, backend_of
from .placement import Placement
from .plan import Operand

Rows = slice | np.ndarray  # positions in the flattened batch


def row_count(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def positions(rows: Rows) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def padded(rows: Rows, size: int) -> Rows:
    """`rows` with the last one repeated up to `size`."""
    lacking = size - row_count(rows)
    return np.pad(positions(rows), (0, lacking), mode="edge") if lacking else rows


def flattened(operand: Operand, batch: tuple[int, ...]) -> Array | None:
    """A view with one row for each problem, if there is one. NumPy and CuPy would copy a strided array whole."""
    array = operand.array
    axes = [pair for pair in zip(operand.batch, array.strides) if pair[0] > 1] if hasattr(array, "flags") else []
    is_view = all(outer == length * inner for (_, outer), (length, inner) in itertools.pairwise(axes))
    if math.prod(operand.batch) != math.prod(batch) or not is_view:
        return None
    return backend_of(array).xp.reshape(array, (math.prod(batch), *operand.core_shape))


def read(operand: Operand, batch: tuple[int, ...], rows: Rows) -> Array:
    """The problems at `rows`, batch first, in the operand's dtype. A shared operand has one row."""
    array, owner = operand.array, backend_of(operand.array)
    xp, core = owner.xp, operand.core_shape
    if operand.shared:
        part = owner.cast(xp.reshape(array, (1, *core)), operand.dtype)
        return xp.broadcast_to(part, (row_count(rows), *core)) if operand.expand else part
    flat = flattened(operand, batch)
    if isinstance(rows, slice) and flat is not None:
        return owner.cast(flat[rows, ...], operand.dtype)
    own = (1,) * (len(batch) - len(operand.batch)) + operand.batch
    index = tuple(i % length for i, length in zip(np.unravel_index(positions(rows), batch), own))
    if hasattr(array, "flags"):
        index = tuple(owner.from_host(part, owner.device_of(array)) for part in index)
        return owner.cast(array[(None,) * (len(batch) - len(operand.batch))][index], operand.dtype)
    part = owner.take(xp.reshape(array, (math.prod(own), *core)), np.ravel_multi_index(index, own), 0)
    return owner.cast(part, operand.dtype)


def tile_size(placement: Placement, bytes_each: int, most: int = 1 << 20) -> int:
    """A power of two of problems that fits the backend's working memory."""
    fitting = min(max(placement.tile_bytes // max(bytes_each, 1), 1), most)
    return 1 << (fitting.bit_length() - 1)
