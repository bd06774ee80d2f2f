"""A model's `x`, from the solver's predictors. Those are reals along the observations, but a model may also take whole
arrays, and integers to index with."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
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
from ..called import WrongShape

Result = TypeVar("Result")
_MOST_CHOICES = 64  # of which integers keep their type, before all do: that is every choice among six


@dataclass(frozen=True, eq=False)
class WithPredictors:
    """It takes a tuple of the predictors that lie along the observations."""

    function: Model
    predictors: Predictors
    integers: Collection[str]  # the keys of those that keep their type

    @property
    def __wrapped__(self) -> Model:
        """It gets only copies of the predictors, so nothing else is reached from here."""
        return self.function

    def __call__(self, parts: tuple[Array, ...], *params: Array) -> Array:
        remaining, members, image = iter(parts), [], ()
        for key, member in self.predictors.members.items():
            if isinstance(member, Whole):
                members.append(_beside(member.array, params[0], key in self.integers))
                image = member.image  # type: ignore[assignment]
            else:
                part = next(remaining)
                members.append(_as_given(part, member) if key in self.integers else part)
        result = inside(self.function)(pack(self.predictors.form, members), *params)
        return _flattened(result, image) if image else result


def integers_in(predictors: Predictors) -> list[str]:
    """Booleans count."""
    arrays = {key: member.array if isinstance(member, Whole) else member for key, member in predictors.members.items()}
    return [key for key, array in arrays.items() if dtype_of(array).kind in "biu"]


def _as_given(part: Array, given: Array) -> Array:
    """One number comes without an axis, so that it can be a length or the end of a slice."""
    return (part[0] if tuple(given.shape) == (1,) else part).astype(bool if dtype_of(given).kind == "b" else int)


def _beside(array: Array, param: Array, keeps_type: bool) -> Array:
    """A copy of a whole array, of the kind that the model is being run on."""
    backend, is_delegated = backend_of(array), isinstance(param, StandIn) and param.graph.delegate is not None
    is_plain = isinstance(param, StandIn | np.generic | np.ndarray | float | complex)
    if not backend.compiles or (is_plain and not is_delegated and backend.has_values(array)):
        array = to_numpy(array)
    if not keeps_type:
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


def plain_result(model: Model, predictors: Predictors, start: Sequence[Array], placement: Placement) -> Array:
    """Of a call for one problem, whose predictors these are: on the host, if the model runs there."""
    known = {key: _known(m) if isinstance(m, Whole) else m for key, m in predictors.members.items()}

    def attempt(params: Sequence[Array], integers: Collection[str]) -> Array:
        parts = tuple(_beside(array, params[0], False) for array in predictors.arrays.values())
        with np.errstate(all="ignore"):
            return WithPredictors(model, predictors._replace(members=known), integers)(parts, *params)

    try:
        return with_integers_if_needed(partial(attempt, start), partial(integers_in, predictors))
    except Exception:
        if not placement.backend.is_gpu:
            raise
    return with_integers_if_needed(
        partial(attempt, [placement.place(np.asarray(p)) for p in start]), partial(integers_in, predictors)
    )


def _known(member: Whole) -> Whole:
    """What JAX is tracing is made up, since only a shape is wanted."""
    array, shape = member.array, tuple(member.array.shape)
    if backend_of(array).has_values(array):
        return member
    return Whole(np.linspace(1, 2, math.prod(shape), False).reshape(shape).astype(dtype_of(array)))


def with_integers_if_needed(attempt: Callable[[Collection[str]], Result], integers: Callable[[], list[str]]) -> Result:
    """`attempt` is told which of the `integers` are to keep their type. That is as few as the model needs, since
    `x ** -1`, `x ** 9` and `zeros_like(x)` go wrong on them. A failed attempt may bring more of them to light."""
    errors: dict[tuple[str, ...], Exception] = {}
    while True:
        keys = integers() if errors else []
        choices = (kept for count in range(len(keys)) for kept in itertools.combinations(keys, count))
        kept = next(
            (own for own in (*itertools.islice(choices, _MOST_CHOICES), tuple(keys)) if own not in errors), None
        )
        if kept is None:
            first, last = errors[()], errors[tuple(keys)]
            raise last if isinstance(last, IndexError) else first
        try:
            return attempt(kept)
        except (IndexError, TypeError, ValueError) as error:
            if isinstance(error, WrongShape) and not kept:
                raise
            errors[kept] = error
