"""Plain calls that repeat. Each is still checked as a call, held to its model as that is now, and checked at its
answer. All else is taken from an earlier one, and gives the same bits."""

import numpy as np

from ..._backend import NUMPY, Tile, replace
from ..._driver import OFTEN, Recent, Route, check_compile
from ..._inputs.arrays import check_digits
from ..._model.arguments.ties import Tied
from ..._model.called import PlainCall, as_parameters, is_arithmetic
from ..._model.checking.mismatch import Mismatch
from ..._model.context import PreparedModel, Varying
from ..._model.prepare import plain_calls
from ..._model.repeating.again import Recalled, calling, trails_of
from ..._model.repeating.imprint import imprint_of
from ..._result.fit import Result
from ..._result.storage import BOUNDS
from ..call import Checked, reader_of
from ..checking.answers import check_answers
from ..checking.glance import looks_right
from ..plan import Work
from .routine import Routine, is_check_due

_MOST_MODELS = 8  # whose calls look alike
_MOST_ENTRIES = 1 << 18  # of y. A larger call takes long enough to hide its preparation


class Habit:
    """What is known of the calls of one form."""

    def __init__(self) -> None:
        self._calls, self._known = 0, list[tuple[Recalled, Routine]]()
        self.is_trusted = True  # until a check fails; from then on each call gets the whole of it
        self._varying: Varying = frozenset()
        self._latest: tuple[object, PreparedModel, Routine] | None = None  # with the imprint that led to them

    def informed(self, checked: Checked) -> Checked:
        """For a call that takes the whole way, so that what it prepares will serve the next."""
        call, compile = checked.call, check_compile(checked.call.execution.compile)
        execution = replace(call.execution, compile=compile._replace(is_likely=self._calls > OFTEN))
        return checked._replace(call=replace(call, execution=execution), varying=self._varying)

    def learn(self, checked: Checked, work: Work, route: Route) -> None:
        if self._calls < 2:  # most calls come only once
            return
        is_as_checked = work.objective.predictors == tuple(checked.predictors.arrays)
        arrays = _arrays(checked, work) if is_as_checked else None
        if arrays is not None and (recalled := Recalled.of(work.model)) is not None:
            routine = Routine(work._replace(model=recalled.model), route, [*arrays, *work.model.constants])
            self._known = [(recalled, routine), *self._known[: _MOST_MODELS - 1]]

    def repeat(self, checked: Checked) -> Result | None:
        """None if the call must take the whole way, which also raises and warns as it should."""
        self._calls += 1
        if self._calls == OFTEN + 1 and not all(routine.is_compiled for _, routine in self._known):
            self._forget()  # it is now to be recorded for a kernel
        try:
            return self._repeat(checked) if self._known else None
        except Mismatch:
            self.is_trusted = False
            self._forget()
            return None

    def _forget(self) -> None:
        self._known, self._latest = [], None

    @np.errstate(all="ignore")
    def _repeat(self, checked: Checked) -> Result | None:
        work, calls = self._known[0][1].work, plain_calls(*checked.functions, checked.predictors)
        arrays = _arrays(checked, work)
        if (
            arrays is None
            or not _can_start(calls, work, arrays)
            or (found := self._match(checked, calls, arrays)) is None
        ):
            return None
        model, routine = found
        work = routine.work
        arrays |= {key: operand.array for key, operand in model.constants.items()}
        solved = routine.solve(arrays, work.batch)
        if solved.route.name == "fused" and self._calls > OFTEN and not routine.is_compiled:
            self._forget()  # for the next call to make a leaner routine
        is_excused = self.is_trusted and not is_check_due(self._calls)
        if not (is_excused and (work.setup.placement.compile.is_eager or looks_right(calls[0], work, arrays, solved))):
            check_answers(routine.on(arrays, work.batch)._replace(model=calling(model, calls)), solved)
        bounds = {key: arrays[key].astype(work.setup.precision.work) for key in BOUNDS if key in arrays}
        return Result(
            reader_of(checked.call, checked.predictors, work.setup.known), solved.outputs | bounds, solved.route
        )

    def _match(self, checked: Checked, calls: list[PlainCall], arrays: Tile) -> tuple[PreparedModel, Routine] | None:
        context = self._known[0][0].model.context
        assert context is not None
        x, call = {key: arrays[key] for key in context.predictors}, checked.call
        shared = [array for key, array in x.items() if context.operands[key].shared]
        imprint = imprint_of([call.model, call.options.jac, *shared, *checked.predictors.whole])
        if imprint is not None and self._latest is not None and imprint == self._latest[0]:
            return self._latest[1:]
        trails = trails_of(calls, context, x)
        for recalled, routine in self._known if trails else ():
            if (model := recalled.updated(trails or [])) is not None:
                self._latest = imprint, model, routine
                return model, routine
        # A number that has changed is recorded as a constant from now on, so that one kernel serves all its values.
        for earlier, trail in zip(self._known[0][0].trails, trails or ()):
            self._varying |= earlier.changed_numbers(trail)
        if self._varying != context.varying:
            self._forget()
        return None


def _arrays(checked: Checked, work: Work) -> Tile | None:
    """For the operands that a call brings. None if x has gaps, since what a model is then given depends on them."""
    limits, real = checked.unknowns.arrays, work.setup.precision.work
    arrays = {"y": checked.y, **checked.weighting, **limits, "start": limits["p0"]}
    for key, array in checked.predictors.arrays.items():
        if array.dtype != real:
            check_digits(array, key, real)
        arrays[key] = NUMPY.cast(array, work.operands[key].dtype)
        if np.count_nonzero(np.isfinite(arrays[key])) < array.size:
            return None
    return {key: a if type(a) is np.ndarray else NUMPY.cast(a, work.operands[key].dtype) for key, a in arrays.items()}


def _can_start(calls: list[PlainCall], work: Work, arrays: Tile) -> bool:
    """Whether a plain call at the first problem's start goes well. It also fills any cache that the model has."""

    def first(key: str) -> np.ndarray:
        return arrays[key].reshape(-1, arrays[key].shape[-1])[0].astype(work.operands[key].dtype)

    start = np.fmin(np.fmax(first("p0"), first("lower")), first("upper")) if "lower" in arrays else first("p0")
    try:
        for call in calls:
            call(list(map(first, work.objective.predictors)), as_parameters(start, work.objective.complex_params))
    except Exception as error:
        return is_arithmetic(error)
    return True


_habits = Recent[Habit]()


def habit_for(checked: Checked) -> Habit | None:
    """None for a call whose repeats are not worth remembering, or cannot be."""
    call, _, settings, y, predictors, weighting, unknowns, _ = checked
    options, execution, compile = call.options, call.execution, check_compile(call.execution.compile)
    others = options.shared, options.intervals, execution.progress, compile.problems
    if not options.is_ordinary or isinstance(call.model, Tied):
        return None
    if execution.backend not in (None, "numpy") or [o for o in others if o is not None]:
        return None
    arrays = {"y": y, **predictors.arrays, **weighting, **unknowns.arrays}
    on_host = [isinstance(a, np.ndarray) for a in (*arrays.values(), *predictors.whole, *settings.numbers.values())]
    if not all(on_host) or y.size > _MOST_ENTRIES:
        return None
    form = (
        *[(key, array.shape, array.dtype) for key, array in arrays.items()],
        *[(key, number.item()) for key, number in settings.numbers.items()],
        (settings.loss, options.method, settings.starts, settings.has_scipys_errors, options.jac is None),
        (unknowns[:3], predictors.form, len(predictors.members), predictors.ambiguous),
        (repr(execution.dtype), repr(execution.workers), compile),
    )
    return _habits.get(form, Habit)
