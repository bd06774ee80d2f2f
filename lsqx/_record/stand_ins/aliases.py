"""Which of NumPy's results may share memory with their operand, so that a write to one would show in the other."""

from typing import Any

import numpy as np

_VIEWS = """reshape ravel squeeze expand_dims flip flipud fliplr broadcast_to atleast_1d atleast_2d swapaxes moveaxis
    diagonal sliding_window_view transpose permute_dims real imag conj conjugate einsum asarray asanyarray
    ascontiguousarray"""


class Storage:
    """It is shared by the stand-ins that may be views of each other."""

    writes = 0


def may_be_view(name: str, options: dict[str, Any]) -> bool:
    return not options["copy"] if "copy" in options else name in _VIEWS.split()


def is_basic_index(item: object) -> bool:
    is_position = isinstance(item, int | np.integer) and not isinstance(item, bool)
    return is_position or isinstance(item, slice) or item is None or item is ...
