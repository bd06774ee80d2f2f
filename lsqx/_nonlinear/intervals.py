"""The argument `intervals`, for a model: a second pass over the fitted batch."""

from dataclasses import replace

import numpy as np

from .._backend import namespace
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
    data, objective, setup = solved.outputs, work.objective, work.setup
    xp, real, n = namespace(data["status"]), setup.precision.work, len(objective.free)
    is_known = "sigma" in work.operands or "noise_cov" in work.operands or is_likelihood(objective.loss)
    with setup.placement.entered():
        errors = xp.where(is_minimum(data["status"])[..., None], real_errors(reader, data), xp.nan)
        operands = work.resuming(data["params"]) | {
            "errors": Operand(errors, 1, real),
            "quantile": Operand(quantile(level, data["dof"], is_known, data["chi2"]), 0, real),
            "dof": Operand(data["dof"], 0, np.dtype("int32")),
        }
    operands |= dict.fromkeys(LIMITS, Operand(np.full(n, np.nan), 1, real, expand=True))
    limits = work.run(_profile_plan, operands, is_quiet=True).outputs
    return solved._replace(outputs=data | {key: limits[key] for key in LIMITS})


def _profile_plan(work: Work) -> Plan:
    objective, method, n = work.objective, work.setup.settings.method, len(work.objective.free)
    plan = work.plan(objective)
    sizes = {"carry": (), "counts": (), "passes": 2 * n * _STEPS_PER_LIMIT, "most_passes": 2 * n * MOST_STEPS}
    sizes |= {"is_bounded": False}
    quick = replace(plan.stages[0], kernel=Profile(objective, method, False), **sizes)  # type: ignore[arg-type]
    careful = replace(plan.stages[-1], kernel=Profile(objective, method, True), **sizes)  # type: ignore[arg-type]
    stages = (careful,) if "C" in work.operands else (quick, replace(careful, carry=tuple(zip(LIMITS, LIMITS))))
    return replace(plan, stages=stages, rules=())
