"""Parameters that are arrays. The solver sees each entry as a parameter of its own, named `g[0]`, `g[1]`, ..."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._backend import Array, functions_for
from ..._inputs.calls import Model
from ..._inputs.names import entry_names
from ..._record.running.world import inside
from ..._stored import stored_as
from ..signature import Signature

Shapes = Mapping[str, tuple[int, ...]]  # of all the parameters, in their order


def flat_names(shapes: Shapes) -> tuple[str, ...]:
    return tuple(entry for name, shape in shapes.items() for entry in entry_names(name, shape))


@stored_as("Shaped")
@dataclass(frozen=True, eq=False)
class Shaped:
    """A model, or its Jacobian, that takes the entries one by one."""

    function: Model
    shapes: Shapes

    @property
    def flat_signature(self) -> Signature:
        return Signature.of_names(flat_names(self.shapes))

    def __call__(self, x: Array, *entries: Array) -> Array:
        bound = Signature.of(self.function).bind(inside(self.function), tuple(self.shapes))
        return bound(x, *gathered(entries, self.shapes))


def gathered(entries: tuple[Array, ...], shapes: Shapes) -> list[Array]:
    """Where a model is called for many problems at once, their axes come after an array's own."""
    params, start = [], 0
    for shape in shapes.values():
        own, xp = entries[start : start + math.prod(shape)], functions_for(entries[start])
        params.append(xp.reshape(xp.stack(list(own)), (*shape, *np.shape(own[0]))) if shape else own[0])
        start += len(own)
    return params
