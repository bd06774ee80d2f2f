"""Arrays in `x` that are passed to the model whole, such as bin edges or a design matrix.

One that does not broadcast against `y` can be nothing else. A matrix or an image that happens to broadcast is passed
whole only if the model needs that, which a call at the first problem's start tells.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of
from .._bases.fitting import is_basis
from .._inputs.arrays import ArrayLike, as_array, shape_of, to_numpy
from .._inputs.calls import FitCall
from .._inputs.intake.axis import ObservationAxes, Shape
from .._inputs.observations import along_observations
from .._inputs.predictors import Whole, form_of, is_several, is_stack, like, members_of, several
from .._inputs.warn import warn
from .._model.arguments.predictors import plain_result
from .parameters.starts import first_entry, trial_arguments

FEW_ROWS = 16  # of a matrix, which may equal a batch's length by chance
_LARGEST_DOUBTED = 1 << 22  # entries; a larger array that broadcasts is not worth a trial
_AGREEMENT = 1e-4  # of a curve's height: more than float32's rounding, and less than any other function


class _Observations(NamedTuple):
    y: Shape
    layout: ObservationAxes | None
    image: Shape  # their own shape

    def are_along(self, shape: Shape, is_member: bool) -> bool:
        """Whether an array of this shape can be read as predictors for each observation."""
        if self.layout is not None:
            return self.layout.takes(shape) or (not is_member and shape[1:] == self.image)
        pairs = enumerate(zip(shape[::-1], self.y[::-1]))
        return all(a in (1, b) or (b == 1 and i) for i, (a, b) in pairs) or (not is_member and is_stack(shape, self.y))

    def are_doubtful(self, shape: Shape, is_member: bool) -> bool:
        """Whether such an array may yet be meant whole: it has no batch axes, or those could well be its own."""
        axes = (len(self.y) - 1,) if self.layout is None else self.layout.axes
        if len(axes) > 1 and shape and (len(shape) <= len(axes) or (not is_member and shape[1:] == self.image)):
            return len(shape) < len(self.y) or len(shape) <= len(axes) or shape[0] <= FEW_ROWS
        if len(shape) < 2 or (self.layout is None and not is_member) or math.prod(shape) > _LARGEST_DOUBTED:
            return False
        lengths = zip(range(len(self.y) - 1, -len(shape), -1), shape[::-1])
        own = [(length, self.y[axis] if axis >= 0 else 1) for axis, length in lengths if axis not in axes]
        rows = math.prod(length for length, _ in own)
        return 1 < rows < math.prod(shape) and (rows <= FEW_ROWS or any(a not in (1, b) for a, b in own))

    def are_given_by(self, result: Array | Exception) -> bool:
        return not isinstance(result, Exception) and np.shape(result) in (self.image, (math.prod(self.image),))


def with_whole_predictors(call: FitCall, layout: ObservationAxes | None, image: Shape = ()) -> FitCall:
    """`image` is the shape that the observations had, if they have been flattened already."""
    y = shape_of(call.y, "y")
    if call.x is None or not (y and y[-1]):
        return call
    shapes, is_member = [shape_of(member, "x") for member in members_of(call.x)], is_several(call.x)
    observations = _Observations(y, layout, layout.of_observations if layout else image or y[-1:])
    fewest = [not observations.are_along(shape, is_member) for shape in shapes]
    most = [flag or observations.are_doubtful(shape, is_member) for flag, shape in zip(fewest, shapes)]
    if not any(most) or is_basis(call.model):
        return call
    result = _result(call, fewest, layout)
    other = result if most == fewest else _result(call, most, layout)
    is_taken = not isinstance(result, Exception) and np.shape(result) in ((), (1,), (math.prod(observations.image),))
    if observations.are_given_by(result) if any(fewest) else is_taken:
        if most != fewest and observations.are_given_by(other) and _differ(result, other):
            _warn_of_other_reading(call, [a != b for a, b in zip(fewest, most)].index(True), len(observations.image))
        return _marked(call, fewest, result)
    if observations.are_given_by(other):
        return _marked(call, most, other)
    if any(fewest):
        _refuse(call, fewest.index(True), layout, result)
    return call


def _marked(call: FitCall, is_whole: Sequence[bool], result: Array) -> FitCall:
    image = tuple(np.shape(result)) if np.ndim(result) > 1 else ()
    parts = [Whole(as_array(m, "x"), image) if flag else m for m, flag in zip(members_of(call.x), is_whole)]
    return replace(call, x=like(call.x, parts) if is_several(call.x) else parts[0]) if any(is_whole) else call


def _result(call: FitCall, is_whole: Sequence[bool], layout: ObservationAxes | None) -> Array | Exception:
    """What the model returns at the first problem's start, or what it raises."""

    def arranged(name: str, array: ArrayLike) -> ArrayLike:
        return array if layout is None else layout.arrange(name, array, ("row",))

    def first(member: ArrayLike) -> np.ndarray:
        return np.atleast_1d(first_entry(member, 1, "x"))

    x = call.x if layout is None or any(is_whole) else layout.predictors(call.x)
    flags, form = is_whole if any(is_whole) else [False] * len(members_of(x)), form_of(x)
    parts = [Whole(as_array(m, "x")) if flag else arranged("x", m) for m, flag in zip(members_of(x), flags)]
    if form == "single" and not any(flags) and is_stack(shape_of(parts[0], "x"), shape_of(arranged("y", call.y), "y")):
        parts, form = list(first_entry(parts[0], 2, "x")), "stacked"
    predictors = several([part if isinstance(part, Whole) else first(part) for part in parts], form)
    placement = call.execution.placement([call.y] if backend_of(call.y).is_gpu else [])
    try:
        model, start = trial_arguments(call)
        return plain_result(model, predictors, start, placement)
    except Exception as error:
        return error


def _differ(a: Array, b: Array) -> bool:
    if not all(backend_of(result).has_values(result) for result in (a, b)):
        return False
    first, second = (np.ravel(to_numpy(as_array(result, "the model's result"))) for result in (a, b))
    with np.errstate(all="ignore"):
        return bool(np.any(np.abs(first - second) > _AGREEMENT * np.fmax.reduce(np.abs(second))))


def _name(call: FitCall, place: int) -> str:
    return f"x[{place}]" if is_several(call.x) else "x"


def _warn_of_other_reading(call: FitCall, place: int, axes: int) -> None:
    reading = "flattened" if axes > 1 else "one row for each problem"
    remedy = "give one vector for each axis, and make the grid in the model" if axes > 1 else "keep it in the model"
    warn(
        f"{_name(call, place)} has shape {shape_of(members_of(call.x)[place], 'x')}, so the model gets it {reading}, "
        f"and then gives other values than it does with that array whole. If the whole is meant, {remedy}"
    )


def _refuse(call: FitCall, place: int, layout: ObservationAxes | None, result: Array | Exception) -> None:
    """With the error of a predictor of the wrong length. One whose batch is wrong gets its own later."""
    blank = np.broadcast_to(0.0, shape_of(members_of(call.x)[place], "x"))
    try:
        if layout is None:
            along_observations(blank, _name(call, place), "y", shape_of(call.y, "y"))
        else:
            layout.arrange("x", blank, ("row",))
    except ValueError as error:
        outcome = f"raised {result!r}" if isinstance(result, Exception) else f"returned the shape {np.shape(result)}"
        error.add_note(f"Given that array whole, the model {outcome}.")
        raise
