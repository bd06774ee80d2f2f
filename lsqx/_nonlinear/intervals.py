"""The argument `intervals`, for a model: a second pass over the fitted batch."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._backend import Array, Tile, backend_of, namespace
from .._driver import Operand, Plan, Solved
from .._lm.losses import is_likelihood
from .._lm.outer.profile import LIMITS, MOST_STEPS, Profile
from .._result.fields import real_errors
from .._result.levels import quantile
from .._result.reader import Reader
from .._result.status import is_minimum
from .plan import Work

_STEPS_PER_LIMIT = 8  # of a well-behaved problem, over all its trials


def with_intervals(work: Work, solved: Solved, reader: Reader, level: float) -> Solved:
    with work.setup.placement.entered():
        errors = real_errors(reader, solved.outputs)
    return solved._replace(outputs=solved.outputs | _limits(work, solved.outputs, errors, level, 0))


def limits_with_ties(work: Work, untied: Tile, reported: Tile, reader: Reader, level: float) -> Tile:
    """Those of all that is reported. `work` has a row of its constraints for each tied unknown."""
    is_tied, backend = work.setup.known.parameters.is_tied, backend_of(untied["status"])
    axis, places = untied["status"].ndim, np.flatnonzero(is_tied)
    with work.setup.placement.entered():
        errors = backend.take(real_errors(reader, reported), places, axis)
    found, order = _limits(work, untied, errors, level, len(places)), np.argsort(np.argsort(is_tied, kind="stable"))
    with work.setup.placement.entered():
        return {key: backend.take(backend.xp.concat([untied[key], found[key]], axis=-1), order, axis) for key in LIMITS}


def _limits(work: Work, data: Tile, errors: Array, level: float, ties: int) -> Tile:
    xp, real = namespace(data["status"]), work.setup.precision.work
    is_known = "sigma" in work.operands or "noise_cov" in work.operands or is_likelihood(work.objective.loss)
    with work.setup.placement.entered():
        operands = work.resuming(data["params"]) | {
            "errors": Operand(xp.where(is_minimum(data["status"])[..., None], errors, xp.nan), 1, real),
            "quantile": Operand(quantile(level, data["dof"], is_known, data["chi2"]), 0, real),
            "dof": Operand(data["dof"], 0, np.dtype("int32")),
        }
    operands |= dict.fromkeys(LIMITS, Operand(np.full(errors.shape[-1], np.nan), 1, real, expand=True))
    limits = work.run(partial(_profile_plan, ties), operands, is_quiet=True).outputs
    return {key: limits[key] for key in LIMITS}


def _profile_plan(ties: int, work: Work) -> Plan:
    objective, method, n = work.objective, work.setup.settings.method, ties or len(work.objective.free)
    plan = work.plan(objective)
    sizes = {"carry": (), "counts": (), "passes": 2 * n * _STEPS_PER_LIMIT, "most_passes": 2 * n * MOST_STEPS}
    sizes |= {"is_bounded": False}
    quick = replace(plan.stages[0], kernel=Profile(objective, method, False), **sizes)  # type: ignore[arg-type]
    careful = replace(plan.stages[-1], kernel=Profile(objective, method, True, ties), **sizes)  # type: ignore[arg-type]
    stages = (careful,) if "C" in work.operands else (quick, replace(careful, carry=tuple(zip(LIMITS, LIMITS))))
    return replace(plan, stages=stages, rules=())
