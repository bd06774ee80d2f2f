"""A call of `fit` or `curve_fit`, made plain: what its containers carry is honoured here, or refused by name."""

import contextlib
from collections.abc import Collection
from typing import Any

import numpy as np

from .._backend import Foreign, replace
from .._inputs.arrays import as_array, shape_of
from .._inputs.calls import FitCall, Masks, is_for_each_problem
from .._inputs.containers.kinds import derives_from, is_bare_argument, is_bare_array, is_dask
from .._inputs.containers.quantities import conversion, expressed, unit_of
from .._inputs.containers.tables import Columns, Table, column_names, picked
from .._inputs.intake.axis import ObservationAxes, Shape, check_axis
from .._inputs.intake.given import Given, unit_names
from .._inputs.intake.labels import warn_of_other_order
from .._inputs.intake.ragged import with_equal_lengths
from .._inputs.intake.readings import warn_of_readings_of_fit
from .._inputs.intake.units import units_named, warn_of_stated_units, without_units
from .._inputs.predictors import Whole, has_whole, is_several, is_stack, members_of
from .._model.arguments.predictors import with_integers_if_needed
from .libraries.call import is_of_library, with_own_arguments
from .model_units import check_model_units
from .parameters.shapes import as_given, with_flat_parameters
from .parameters.starts import first_entry, parameter_count, trial_arguments, with_plain_bounds, with_plain_start
from .parameters.ties import with_every_name, with_ties
from .whole import with_whole_predictors


def is_bare_call(call: FitCall) -> bool:
    """Whether its arguments are NumPy's own arrays and plain numbers, apart from `x`. Then there are no containers to
    take apart, which in a small call would take longer than the fit."""
    y, options = call.y, call.options
    if not (is_bare_array(y) and y.size and y.ndim and options.is_ordinary) or is_of_library(call.model):
        return False
    return all(map(is_bare_argument, call.weighting)) and has_bare_starts(call)


def has_bare_starts(call: FitCall) -> bool:
    """And bounds."""
    return all(map(is_bare_argument, [item for own in (call.p0, *_items(call.options.bounds)) for item in _items(own)]))


def _items(value: Any) -> Collection[Any]:
    return value.values() if type(value) is dict else value if type(value) in (list, tuple) else [value]


def has_bare_vectors(call: FitCall) -> bool:
    """Whether `x` is one or more vectors along the observations, which can be read in only one way."""
    members, shape = call.x if type(call.x) is tuple and call.x else [call.x], call.y.shape[-1:]
    return all(is_bare_array(member) and member.shape == shape for member in members)


def with_bare_names(call: FitCall) -> FitCall:
    """All that the functions below would do to a call that `is_bare_call`, and has no shapes and no axis."""
    call.weighting.check_choice()
    call = with_plain_start(call)
    warn_of_readings_of_fit(call, parameter_count(call), axis_is_known=True)
    return call


def with_plain_names(call: FitCall, shapes: object = None, may_change_model: bool = False) -> FitCall:
    """With its starts and bounds in plain forms. This comes before xarray's labels are taken off."""
    call.weighting.check_choice()
    model, call = call.model, with_own_arguments(_with_masks(call))
    if not may_change_model and (call.model is not model or call.options.tied is not None):
        raise ValueError("an expr in p0, and a model of lmfit or astropy, are for lsqx.fit and not for curve_fit")
    call = call if call.options.tied is None else with_every_name(call)
    call = call if shapes is None else with_flat_parameters(call, shapes)
    call = with_plain_bounds(with_plain_start(call if call.options.tied is None else with_ties(call)))
    warn_of_stated_units(call)
    warn_of_other_order(call)
    return call


def _with_masks(call: FitCall) -> FitCall:
    if isinstance(fixed := call.options.fixed, Masks) or not is_for_each_problem(fixed):
        return call
    flags = as_array(fixed, "fixed") if isinstance(fixed, list | tuple) else as_given(fixed)
    return replace(call, options=replace(call.options, fixed=Masks(flags)))


def with_table(call: FitCall) -> FitCall:
    """Only the columns that the model reads count, so that a gap in another leaves its row in."""
    names = column_names(call.x)
    if names is None or _is_one_row_for_each_problem(call):
        return call
    read: dict[str, np.ndarray] = {}
    model, start = trial_arguments(call)

    def attempt(integers: Collection[str]) -> None:
        class Noting(Columns):
            def __getitem__(self, name: str) -> Foreign:
                read[name] = first_entry(super().__getitem__(name), 1, f"x[{name!r}]")
                return read[name].copy() if name in integers else read[name] * 1.0

        with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError):
            model(Noting({name: call.x[name] for name in names}), *(as_array(entry, "p0")[()] for entry in start))

    with_integers_if_needed(attempt, lambda: [name for name, column in read.items() if column.dtype.kind in "biu"])
    return replace(call, x=picked(call.x, tuple(read) or names[:1]))


def _is_one_row_for_each_problem(call: FitCall) -> bool:
    """A DataFrame that is laid out as `y` is."""
    if not derives_from(call.x, "DataFrame") or call.x.shape[1] == 1:
        return False
    shape = shape_of(with_equal_lengths(call).y, "y")
    return shape[-1:] == call.x.shape[1:] and (len(shape) > 1 or call.x.shape[0] != shape[0])


def with_plain_arrays(given: FitCall, axis: object, image: Shape | None = ()) -> tuple[FitCall, Given]:
    """Without units, and with the observations on the last axis. `image` is their shape, if they have been flattened
    already. With None, no predictor is passed whole."""
    call, units = without_units(with_equal_lengths(given))
    layout = None
    if axis is not None:
        shape = shape_of(call.y, "y")
        axes = check_axis(axis, len(shape))
        if axes != (len(shape) - 1,):
            layout = ObservationAxes(axes, shape)
    call = call if image is None else with_whole_predictors(call, layout, image)
    if layout is not None:
        call = replace(call, x=layout.predictors(call.x)).map_arrays(layout.arrange)
    x_units, (y_unit,) = units_named(units, "x"), units_named(units, "y")
    _check_knots(call.model, x_units)
    if x_units and any(unit is not None for unit in units_named(units, "x", "y", "p0")):
        check_model_units(given, call, x_units, y_unit)
    call = _with_plain_loss_scale(call, y_unit)
    # The bounds as they were spelt, and a start in the batch's own shape.
    spelt = replace(call, options=replace(call.options, bounds=given.options.bounds))
    warn_of_readings_of_fit(spelt, parameter_count(call), axis_is_known=axis is not None or has_whole(call.x))
    columns = call.x.names if isinstance(call.x, Table) else ()
    found = Given(unit_names(x_units), unit_names([y_unit]), layout, columns)
    if not has_whole(call.x):
        return call, found
    members = members_of(call.x)
    image_axes = max(len(member.image) for member in members if isinstance(member, Whole))
    return call, found._replace(whole=tuple(isinstance(member, Whole) for member in members), image_axes=image_axes)


def with_settled_stack(call: FitCall) -> FitCall:
    """Whether the rows of x are predictors must not be judged from the shape of a block."""
    if is_several(call.x) or has_whole(call.x) or not is_stack(shape_of(call.x, "x"), shape_of(call.y, "y")):
        return call
    x = call.x if is_dask(call.x) else as_array(call.x, "x")
    return replace(call, x=tuple(x[i, ...] for i in range(x.shape[0])))


def _check_knots(model: object, x_units: list[Foreign]) -> None:
    own, unit = getattr(model, "_unit_of_knots", None), x_units[0] if x_units else None
    if own is not None and unit is not None and conversion(unit, own) != (1, 0):
        raise ValueError(f"x has the unit {unit}, but the knots have {own}; convert x with .to({own!r})")


def _with_plain_loss_scale(call: FitCall, y_unit: Foreign) -> FitCall:
    scale = call.options.loss_scale
    if unit_of(scale) is None:
        return call
    if y_unit is None or call.weighting.is_weighted:
        raise ValueError(f"loss_scale has the unit {unit_of(scale)}, but the weighted residuals have none; remove it")
    return replace(call, options=replace(call.options, loss_scale=expressed(scale, y_unit, "loss_scale", True)))
