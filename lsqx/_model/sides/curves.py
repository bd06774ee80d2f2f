"""The functions of the parameters that a call has beside its model: a prior, ties and constraints.

Each is prepared as a model with no predictors, so it is recorded, differentiated, batched and checked as any model is.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._backend import NUMPY, Array, functions_for
from ..._inputs.predictors import Predictors
from ..context import Context, PreparedModel
from ..prepare import prepare_model

Parts = Callable[..., Sequence[Array]]  # from the parameters, some numbers or arrays


class Part(NamedTuple):
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)


@dataclass(frozen=True, eq=False)
class _AsRows:
    """The entries of the parts as one real vector, with each imaginary part after its real one."""

    function: Parts
    parts: tuple[Part, ...]

    def __call__(self, x: object, *params: Array) -> Array:
        values = self.function(*params)
        # A constant has no library of its own, and JAX code gives its arrays for NumPy's numbers.
        like = next((v for v in (*params[:1], *values) if not isinstance(v, _ON_HOST)), params[0])
        xp, rows = functions_for(like), []
        for value, (_, is_complex) in zip(values, self.parts):
            value = xp.reshape(xp.asarray(value) * 1.0, (-1,))
            rows.append(xp.reshape(xp.stack([xp.real(value), xp.imag(value)], axis=1), (-1,)) if is_complex else value)
        return xp.concat(rows)


_ON_HOST = (int, float, complex, np.generic, np.ndarray)


def parts_at(function: Parts, start: Sequence[Array]) -> tuple[Part, ...]:
    with NUMPY.working_on(None):
        return tuple(Part(tuple(np.shape(value)), bool(np.iscomplexobj(value))) for value in function(*start))


def prepare_side(function: Parts, parts: Sequence[Part], what: str, context: Context) -> PreparedModel:
    """`context` is the model's."""
    own = {key: operand for key, operand in context.operands.items() if key not in context.predictors}
    rows = sum(part.rows for part in parts)
    context = replace(context, operands=own, predictors=(), rows=rows, what=what, varying=frozenset())
    return prepare_model(_AsRows(function, tuple(parts)), None, Predictors({}, "tuple"), context)


def with_sides(model: PreparedModel, sides: Mapping[str, PreparedModel]) -> PreparedModel:
    """The slowest of them decides the route."""
    if not sides:
        return model
    routes = [own.route for own in (model, *sides.values())]
    on_host = {role: side.for_kernels for role, side in sides.items() if side.for_kernels is not None}
    return model._replace(
        constants=model.constants | {key: o for side in sides.values() for key, o in side.constants.items()},
        route=min(routes, key=lambda route: (route.name != "loop", not route.reason)),
        bends=None,
        for_kernels=with_sides(model.for_kernels, on_host)
        if model.for_kernels and len(on_host) == len(sides)
        else None,
        sides=sides,
    )
