"""A `Fitter`'s calls. The first of each form takes the whole way that `fit` does. Later ones only bring their arrays to
what that prepared, since nothing before the solver depends on the values in bare arrays."""

import itertools
import math
import sys
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Tile, backend_of, replace
from ..._bases.fitting import is_basis
from ..._driver import check_compile
from ..._inputs.arrays import ArrayLike, shape_of
from ..._inputs.calls import FitCall, arrays_in
from ..._inputs.containers.deferred import SLAB_ENTRIES
from ..._inputs.containers.kinds import is_list_of_reals
from ..._inputs.intake.axis import ObservationAxes
from ..._inputs.intake.slabs import has_unread
from ..._inputs.observations import Weighting
from ..._inputs.warn import warn
from ..._model.checking.mismatch import Mismatch
from ..._nonlinear.call import check_call, kept_bounds, reported
from ..._nonlinear.checking.answers import check_answers
from ..._nonlinear.fit import fit_anew
from ..._nonlinear.guessing import is_guessed
from ..._nonlinear.plan import Work, batch_of
from ..._nonlinear.repeating.routine import Routine, is_check_due
from ..._result.fit import Result
from ..._result.reader import Reader
from ..._result.status import Status
from ..intake import with_plain_arrays, with_plain_names, with_table
from ..libraries.call import with_start
from ..walks.split import is_lazy
from ..whole import FEW_ROWS
from .held import Held, copied
from .witness import Witness, holds, witness_of

Form = tuple[tuple[Hashable, ...], ...]  # for each array: its name, type, dtype and device, and last its shape
_MOST_FORMS = 4096
_CHANGED = (
    "the model has changed since this Fitter was made, through something of which it has no copy, such as a library's "
    "object, a file, or a module that is imported inside the model. From this call on, the changed model is fitted"
)


class _Way(NamedTuple):
    """What serves one form of data, in batches of any usual length."""

    routine: Routine
    reader: Reader
    bounds: Tile
    may_raise: bool
    calls: "itertools.count[int]"


class _Place(NamedTuple):
    """The same for one shape."""

    way: _Way
    batch: tuple[int, ...]
    reader: Reader


class Forms:
    """`solve` is all of `fit`, for whatever has no way here. Threads that come together may each prepare one."""

    def __init__(self, held: Held, solve: Callable[[FitCall, Any, Any, Any], Result], witness: Witness | None) -> None:
        self.held, self._solve, self.witness = held, solve, witness or witness_of(held.call)
        self._ways: dict[Form, _Way | None] = {}
        self._places: dict[Form, _Place] = {}
        call = held.call
        self._has_ways = held.dim is None and not call.execution.progress and not is_basis(call.model)

    def fit(self, given: dict[str, ArrayLike]) -> Result:
        """`given` holds `y`, and whichever of `p0` and the weighting came with it."""
        arrays, parts, has_devices = {}, list[Any](), "cupy" in sys.modules
        for key, value in given.items():
            array = arrays[key] = value if type(value) is np.ndarray else _bare(value)
            if array is None or not self._has_ways:
                return self._as_fit_does(given)
            parts.append((key, type(value), array.dtype, has_devices and str(array.device), array.shape))
        form: Form = tuple(parts)
        if (place := self._places.get(form)) is None:
            general = self._general(form)
            if general not in self._ways:
                return self._first(general, given, arrays)
            if (way := self._ways.get(general)) is None or (place := _placed(way, arrays)) is None:
                return self._as_fit_does(given)
            _keep(self._places, form, place)
        try:
            is_due = is_check_due(next(place.way.calls))
            fit = None if is_due and self._has_changed() else _again(place, arrays, is_due)
        except Mismatch:
            fit = None
            self._distrust()
        return self._as_fit_does(given) if fit is None else fit

    def _has_changed(self) -> bool:
        """Its fits and their predictions must be of one model, so it then goes on with the new one."""
        if self.witness is None or holds(self.witness, self.held.call):
            return False
        self.witness, self._ways, self._places = witness_of(replace(self.held.call, p0=self.witness[0])), {}, {}
        warn(_CHANGED)
        return True

    def _call(self, given: dict[str, ArrayLike]) -> FitCall:
        """For a way that looks at the model anew."""
        self._has_changed()
        call, weighting = self.held.call, {key: given[key] for key in Weighting._fields if key in given}
        p0 = with_start(call.p0, given["p0"]) if "p0" in given else call.p0
        call = replace(call, y=given["y"], p0=p0, weighting=call.weighting._replace(**weighting))
        if self.witness is None and self.held.call.p0 is None and not self._ways and "p0" in given:
            self.witness = witness_of(replace(call, p0=copied(call.p0)))
        return _on_one_device(call) if backend_of(call.y).is_gpu else call

    def _as_fit_does(self, given: dict[str, ArrayLike]) -> Result:
        return self._solve(self._call(given), *self.held[1:])

    def _first(self, general: Form, given: dict[str, ArrayLike], arrays: Tile) -> Result:
        call, (_, shapes, _, axis) = self._call(given), self.held
        if not (arrays["y"].ndim and arrays["y"].size) or is_lazy(call) or has_unread(call):
            return self._as_fit_does(given)
        plain, as_given = with_plain_arrays(with_table(with_plain_names(call, shapes, may_change_model=True)), axis)
        if has_unread(plain):
            return self._as_fit_does(given)
        fit, work, is_trusted = fit_anew(check_call(plain))
        fit, is_derived = fit._with_given(as_given), is_guessed(plain) or ("p0" in given and shapes is not None)
        if not is_trusted:
            self._distrust()
        _keep(self._ways, general, None if work is None or is_derived else _way(work, fit, arrays))
        return fit

    def _distrust(self) -> None:
        """Once a check has failed, every call gets one, as a plain call does."""
        call, compile = self.held.call, check_compile(self.held.call.execution.compile)
        execution = replace(call.execution, compile=compile._replace(is_eager=False))
        self._has_ways, self.held = False, self.held._replace(call=replace(call, execution=execution))

    def _general(self, form: Form) -> Form:
        """How a call is read depends only on which of its lengths are equal, or short. So any other stands for all."""
        shapes: dict[Hashable, Any] = {part[0]: part[-1] for part in form}
        try:
            held = arrays_in(replace(self.held.call, y=0.0))
            kept = {length for name, value, _ in held for length in shape_of(value, name)}
            rows = [shapes["y"][axis] for axis in np.ravel(-1 if self.held.axis is None else self.held.axis)]
        except (ValueError, TypeError, IndexError):  # it has a table or ragged lists, or `fit` will explain
            return form
        kept |= {*rows, math.prod(rows), *shapes.get("p0", ())[-1:], *range(FEW_ROWS + 1)}
        others = list(dict.fromkeys(length for shape in shapes.values() for length in shape if length not in kept))
        return tuple((*p[:-1], tuple(n if n in kept else ~others.index(n) for n in shapes[p[0]])) for p in form)


def _on_one_device(call: FitCall) -> FitCall:
    """That of the data, which is the current one."""

    def is_elsewhere(value: ArrayLike) -> bool:
        return backend_of(value).is_gpu and value.device != call.y.device

    if not any(is_elsewhere(value) for _, value, _ in arrays_in(call)):
        return call
    return call.map_arrays(lambda _, value, __: backend_of(value).xp.asarray(value) if is_elsewhere(value) else value)


def _keep(known: dict[Form, Any], form: Form, value: object) -> None:
    if len(known) >= _MOST_FORMS:
        known.clear()
    known[form] = value


def _bare(value: ArrayLike) -> Array | None:
    """As the solver would get it, if it can carry nothing but numbers."""
    if is_list_of_reals(value) or is_list_of_reals([value]):
        return np.array(value, ndmin=1)
    return value if backend_of(value).is_gpu else None


def _operands(arrays: Tile, layout: ObservationAxes | None) -> Tile:
    if layout is not None:
        arrays = {key: array if key == "p0" else layout.arrange(key, array, ("row",)) for key, array in arrays.items()}
    return arrays | {"start": arrays["p0"]} if "p0" in arrays else arrays


def _way(work: Work, fit: Result, arrays: Tile) -> _Way | None:
    """None unless the arrays have reached the solver as they were, and nothing has looked at their values."""
    if any(array.dtype.kind not in ("b" if key == "where" else "biufc") for key, array in arrays.items()):
        return None
    if arrays["y"].ndim == 1 and "sigma" in arrays and arrays["sigma"].ndim > 1:  # its values may earn a warning
        return None
    arrays = _operands(arrays, fit._reader.given.layout)
    if any(key not in work.operands or work.operands[key].array.shape != a.shape for key, a in arrays.items()):
        return None
    assert fit._route is not None
    may_raise = any(own.may_raise for own in work.model.records)
    routine = Routine(work._replace(model=work.model._replace(context=None, records=())), fit._route, arrays)
    return _Way(routine, fit._reader, kept_bounds(work), may_raise, itertools.count(2))


def _placed(way: _Way, arrays: Tile) -> _Place | None:
    reader, layout = way.reader, way.reader.given.layout
    if layout is not None:
        if arrays["y"].size > SLAB_ENTRIES:  # it may have to be read in slabs
            return None
        layout = layout._replace(shape=arrays["y"].shape)
        reader = replace(reader, given=reader.given._replace(layout=layout))
    return _Place(way, batch_of(way.routine.on(_operands(arrays, layout), ()).operands), reader)


def _again(place: _Place, arrays: Tile, is_checked: bool) -> Result | None:
    """None if the model may raise at this start, as `fit` would then let it."""
    (routine, _, bounds, may_raise, _), batch, reader = place
    arrays = _operands(arrays, reader.given.layout)
    solved = routine.solve(arrays, batch)
    if may_raise and (solved.outputs["status"] == int(Status.INVALID_INPUT)).any():
        return None
    if is_checked:
        check_answers(routine.on(arrays, batch), solved)
    outputs = solved.outputs | bounds
    return Result(
        reader, outputs if routine.work.tying is None else reported(routine.on(arrays, batch), outputs), solved.route
    )
