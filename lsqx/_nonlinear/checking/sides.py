"""Problems whose answers lie on each side of each of a model's branches, which the extremes may all miss."""

import math

import numpy as np

from ..._driver import Operand, sample
from ..._model.checking.comparison import Shortcut
from ..plan import Work

_MOST_ENTRIES = 2**16  # observations of the problems that are searched, so that it takes a few milliseconds
_LEAST_SEARCHED = 256
_MOST_SIDES = 32  # each costs some plain calls, and a model that takes a point at a time has a branch for each


def on_each_side(work: Work, params: Operand, shortcut: Shortcut) -> np.ndarray:
    """Places in the flattened batch, for the rarest sides first."""
    count = math.prod(work.batch)
    if shortcut.sides is None or count == 1:
        return np.zeros(0, int)
    searched = max(_LEAST_SEARCHED, _MOST_ENTRIES // max(1, work.operands["y"].array.shape[-1]))
    rows = np.arange(count) if count <= searched else np.sort(np.random.default_rng(0).choice(count, searched, False))
    operands = {key: work.operands[key] for key in work.objective.predictors if key in shortcut.sides.keys}
    tile = sample(operands | {"p0": params}, work.batch, rows)
    with np.errstate(all="ignore"):
        found = shortcut.sides(tile["p0"], tile | shortcut.constants)
    taken = np.array([np.broadcast_to(np.ravel(test), rows.shape) != 0 for test in found])
    sides = taken & np.isfinite(tile["p0"]).all(axis=0)
    sides = sides[sides.any(axis=1)]
    return rows[np.argmax(sides[np.argsort(sides.sum(axis=1), kind="stable")[:_MOST_SIDES]], axis=1)]
