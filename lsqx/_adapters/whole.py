"""Arrays in `x` that do not lie along the observations, such as bin edges, and are passed to the model whole."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backend import backend_of
from .._bases.fitting import is_basis
from .._inputs.arrays import ArrayLike, as_array, shape_of
from .._inputs.calls import FitCall
from .._inputs.intake.axis import Layout, Shape
from .._inputs.observations import along_observations
from .._inputs.predictors import Whole, form_of, is_several, is_stack, like, members_of, several
from .._model.arguments.predictors import result_shape
from .starts import first_entry, trial_arguments


def with_whole_predictors(call: FitCall, layout: Layout | None, image: Shape = ()) -> FitCall:
    """If the model gives all the observations from them. They have the shape `image`, if they have been flattened.

    Predictors that are laid out as an image are flattened too, unless the model needs them as they are.
    """
    if call.x is None:
        return call
    y, members = shape_of(call.y, "y"), members_of(call.x)
    shapes, image = [shape_of(member, "x") for member in members], layout.of_observations if layout else image or y[-1:]
    is_whole = [not _lies_along(shape, y, layout, is_several(call.x)) for shape in shapes]
    is_image = layout is not None and len(image) > 1
    if not (y and y[-1] and (any(is_whole) or is_image)) or is_basis(call.model):
        return call
    if not any(is_whole):
        is_whole = [_has_no_batch(shape, y, image) for shape in shapes]
        if not any(is_whole) or _takes_flattened(call, layout):
            return call
        outcome = _outcome(call, is_whole, layout)
    elif isinstance(outcome := _outcome(call, is_whole, layout), Exception) or not _is_complete(outcome, image):
        _refuse(call, is_whole.index(True), layout, outcome)
    if isinstance(outcome, Exception) or not _is_complete(outcome, image):
        return call
    own = outcome if len(outcome) > 1 else ()
    parts = [Whole(as_array(member, "x"), own) if flag else member for member, flag in zip(members, is_whole)]
    return replace(call, x=like(call.x, parts) if is_several(call.x) else parts[0])


def _is_complete(result: Shape, image: Shape) -> bool:
    return result in (image, (math.prod(image),))


def _lies_along(shape: Shape, y: Shape, layout: Layout | None, is_member: bool) -> bool:
    if layout is not None:
        return layout.takes(shape) or (not is_member and shape[1:] == layout.of_observations)
    return all(a in (1, b) or (b == 1 and i) for i, (a, b) in enumerate(zip(shape[::-1], y[::-1]))) or (
        not is_member and is_stack(shape, y)
    )


def _has_no_batch(shape: Shape, y: Shape, image: Shape) -> bool:
    """It is one image's own, or a stack of such."""
    is_stacked = shape[1:] == image and (len(shape) != len(y) or shape[0] not in (1, y[0]))
    return bool(shape) and (len(shape) <= len(image) or is_stacked)


def _takes_flattened(call: FitCall, layout: Layout | None) -> bool:
    assert layout is not None
    call = replace(call, x=layout.predictors(call.x))
    outcome = _outcome(call, [False] * len(members_of(call.x)), layout)
    return not isinstance(outcome, Exception) and len(outcome) < 2


def _outcome(call: FitCall, is_whole: Sequence[bool], layout: Layout | None) -> Shape | Exception:
    """The shape that the model returns at the first problem's start, or what it raises."""

    def first(member: ArrayLike) -> np.ndarray:
        return np.atleast_1d(first_entry(layout.arrange("x", member, ("row",)) if layout else member, 1, "x"))

    parts = [Whole(as_array(m, "x")) if flag else first(m) for m, flag in zip(members_of(call.x), is_whole)]
    placement = call.execution.placement([call.y] if backend_of(call.y).is_gpu else [])
    try:
        model, start = trial_arguments(call)
        return result_shape(model, several(parts, form_of(call.x)), start, placement)
    except Exception as error:
        return error


def _refuse(call: FitCall, place: int, layout: Layout | None, outcome: Shape | Exception) -> None:
    """With the error of a predictor of the wrong length. One whose batch is wrong gets its own later."""
    shape = shape_of(members_of(call.x)[place], "x")
    blank = np.broadcast_to(0.0, shape)
    try:
        if layout is None:
            along_observations(blank, f"x[{place}]" if is_several(call.x) else "x", "y", shape_of(call.y, "y"))
        else:
            layout.arrange("x", blank, ("row",))
    except ValueError as error:
        result = f"raised {outcome!r}" if isinstance(outcome, Exception) else f"returned the shape {outcome}"
        error.add_note(f"Given that array whole, the model {result}.")
        raise
