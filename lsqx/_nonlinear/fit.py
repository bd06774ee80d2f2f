"""`fit` for a nonlinear model, in memory."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._driver import check_compile
from .._inputs.calls import FitCall
from .._inputs.warn import as_one_call, warn_once
from .._model.checking.mismatch import Distrust, by_plainer_routes
from .._result.fit import Result
from .call import Checked, check_call, fit_of, shared_flags, work_of
from .checking.answers import check_answers
from .checking.glance import passes_at_a_glance
from .intervals import limits_with_ties, with_intervals
from .joint import Block
from .known.constraints import is_everywhere
from .model_reader import ModelReader
from .plan import Work, solve_nonlinear
from .repeating.habit import habit_for
from .repeating.routine import can_be_routine

_NOT_COMPILED = "this batch is not compiled, and is many times slower for it: {}. compile=False silences this warning"


class Done(NamedTuple):
    fit: Result
    work: Work | None  # if it could be done for other data by a `Routine`
    is_trusted: bool  # no check has failed


def fit_model(call: FitCall) -> Result:
    checked = check_call(call)
    if (habit := habit_for(checked)) is None:
        return fit_anew(checked).fit
    if (fit := habit.repeat(checked)) is not None:
        return fit
    fit, work, is_trusted = fit_anew(habit.informed(checked))
    habit.is_trusted &= is_trusted
    if work is not None and fit._route is not None:
        habit.learn(checked, work, fit._route)
    return fit


def fit_anew(checked: Checked) -> Done:
    with as_one_call({}):
        return by_plainer_routes(partial(_fit_and_check, checked), must_compile(checked.call))


def must_compile(call: FitCall) -> bool:
    return bool(check_compile(call.execution.compile).requested)


def _fit_and_check(checked: Checked, distrust: Distrust) -> Done:
    call, (work, reader) = checked.call, work_of(checked, distrust)
    is_shared = _shared_unknowns(call, work)
    is_joint = any(is_shared) and math.prod(work.batch) > 0
    solved, level = Block(work, is_shared).solved() if is_joint else solve_nonlinear(work), call.options.intervals
    solved = solved if level is None else with_intervals(work, solved, reader, level)
    if is_joint or level is not None or not passes_at_a_glance(work, solved):
        check_answers(work, solved, is_joint)
    # A route gives its reason only where a kernel would have paid.
    is_slow = solved.route.name == "arrays" and solved.route.reason and solved.route == work.model.route
    if is_slow and not distrust:
        warn_once("slow", _NOT_COMPILED.format(solved.route.reason))
    is_routine = not (distrust or is_joint) and level is None and can_be_routine(work)
    fit = fit_of(work, reader, solved)
    if level is not None and work.tying is not None:
        limits = limits_with_ties(work_of(checked, distrust, True)[0], solved.outputs, fit._data, reader, level)
        fit = Result(reader, fit._data | limits, solved.route)
    return Done(fit, work if is_routine else None, not distrust)


def joint_block(call: FitCall, distrust: Distrust) -> tuple[Block, ModelReader]:
    """For a part of a joint fit's batch."""
    work, reader = work_of(check_call(call), distrust)
    return Block(work, _shared_unknowns(call, work)), reader


def _shared_unknowns(call: FitCall, work: Work) -> tuple[bool, ...]:
    options, constraints = call.options, work.setup.known.constraints
    is_shared = tuple(flag for flags in shared_flags(options, work.setup.unknowns) for flag in flags)
    if not any(is_shared):
        return is_shared
    parameters = work.setup.known.parameters
    bounded = np.repeat(parameters.ties.names, 1 + np.array(parameters.complex_params))[list(constraints.of_ties)]
    on_ties = f"a bound on the tied {', '.join(bounded)}. If that is the model's own, remove it there"
    others = {on_ties: bool(constraints.of_ties), "constraints": bool(constraints.arrays)}
    # An empty batch stands for a lazy one, whose blocks will each be asked.
    if (masks := work.setup.unknowns.arrays.get("fixed")) is not None and 0 not in masks.shape:
        others["fixed that differs between problems, for a shared parameter"] = not is_everywhere(masks, False)[
            list(is_shared)
        ].all()
    others["starts"] = work.setup.settings.starts > 1
    for name, is_given in (others | {"intervals": options.intervals is not None}).items():
        if is_given:
            raise ValueError(f"shared cannot be combined with {name}")
    return is_shared
