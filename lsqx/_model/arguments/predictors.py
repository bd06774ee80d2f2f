"""A model's `x`, from the solver's predictors. Those are reals along the observations, but a model may also take whole
arrays, and integers to index with."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ..._backend import Array, backend_of, functions_for
from ..._driver import Placement
from ..._inputs.arrays import beside, dtype_of, to_numpy
from ..._inputs.calls import Model
from ..._inputs.containers.masks import masked_as_nan
from ..._inputs.predictors import Predictors, Whole, pack
from ..._record.running.world import inside
from ..._record.stand_ins.array import StandIn

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class WithPredictors:
    """It takes a tuple of the predictors that lie along the observations."""

    function: Model
    predictors: Predictors
    keeps_integers: bool

    def __call__(self, parts: tuple[Array, ...], *params: Array) -> Array:
        remaining, members, image = iter(parts), [], ()
        for member in self.predictors.members.values():
            if isinstance(member, Whole):
                members.append(_beside(member.array, params[0], self.keeps_integers))
                image = member.image  # type: ignore[assignment]
            else:
                part = next(remaining)
                members.append(_as_given(part, dtype_of(member)) if self.keeps_integers else part)
        result = inside(self.function)(pack(self.predictors.form, members), *params)
        return _flattened(result, image) if image else result


def has_integers(predictors: Predictors) -> bool:
    return any(dtype_of(array).kind in "biu" for array in (*predictors.arrays.values(), *predictors.whole))


def _as_given(part: Array, dtype: np.dtype) -> Array:
    return part.astype(int if dtype.kind in "iu" else bool) if dtype.kind in "biu" else part


def _beside(array: Array, param: Array, keeps_integers: bool) -> Array:
    """A copy of a whole array, of the kind that the model is being run on."""
    backend, is_delegated = backend_of(array), isinstance(param, StandIn) and param.graph.delegate is not None
    is_plain = isinstance(param, StandIn | np.generic | np.ndarray | float | complex)
    if not backend.compiles or (is_plain and not is_delegated and backend.has_values(array)):
        array = to_numpy(array)
    if not (keeps_integers and dtype_of(array).kind in "biu"):
        array = masked_as_nan(array)
        array = array.astype(np.promote_types(array.dtype, float)) if isinstance(array, np.ndarray) else array * 1.0
    if not isinstance(array, np.ndarray):
        return StandIn(param.graph, array) if is_delegated else inside(array)
    return inside(array.copy()) if is_plain or backend_of(param).compiles else beside(array, param)


def _flattened(result: Array, image: tuple[int, ...]) -> Array:
    """A Jacobian has one more axis, or is a tuple of images."""
    if isinstance(result, tuple):
        return tuple(_flattened(column, image) for column in result)
    shape = tuple(getattr(result, "shape", ()))
    return functions_for(result).reshape(result, (-1, *shape[len(image) :])) if shape[: len(image)] == image else result


def result_shape(model: Model, predictors: Predictors, start: Sequence[Array], placement: Placement) -> tuple[int, ...]:
    """By a call for one problem, whose predictors these are: on the host, if the model runs there."""
    known = {key: _known(m) if isinstance(m, Whole) else m for key, m in predictors.members.items()}

    def attempt(params: Sequence[Array], keeps_integers: bool) -> tuple[int, ...]:
        parts = tuple(_beside(array, params[0], False) for array in predictors.arrays.values())
        with np.errstate(all="ignore"):
            result = WithPredictors(model, predictors._replace(members=known), keeps_integers)(parts, *params)
        return tuple(np.shape(result))

    try:
        return with_integers_if_needed(partial(attempt, start), predictors)
    except Exception:
        if not placement.backend.is_gpu:
            raise
    return with_integers_if_needed(partial(attempt, [placement.place(np.asarray(p)) for p in start]), predictors)


def _known(member: Whole) -> Whole:
    """What JAX is tracing is made up, since only a shape is wanted."""
    array, shape = member.array, tuple(member.array.shape)
    if backend_of(array).has_values(array):
        return member
    return Whole(np.linspace(1, 2, math.prod(shape), False).reshape(shape).astype(dtype_of(array)))


def with_integers_if_needed(attempt: Callable[[bool], Result], predictors: Predictors) -> Result:
    """Integers are given as reals, on which `x ** -1` and `zeros_like(x)` work, unless the model then fails."""
    try:
        return attempt(False)
    except (IndexError, TypeError) as error:
        if not has_integers(predictors):
            raise
        failure = error
    try:
        return attempt(True)
    except TypeError:
        raise failure from failure.__cause__
