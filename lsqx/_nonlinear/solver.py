"""The settings of a nonlinear solve, and its plan of stages."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Fusion, Operand, Plan, Route, Site, Stage, backend_of
from .._driver import Solved, solve_batch
from .._inputs.arrays import Precision, as_array, check_choice, check_number, dtype_of
from .._linear.lstsq import tile_size
from .._result.outputs import has_derivatives
from .careful import Careful
from .losses import LOSSES
from .objective import Objective
from .quick import Quick
from .sensitivity import solution_rules
from .verdict import NEEDS_CARE, NEEDS_MORE_STEPS

DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-6}
DEFAULT_MAX_ITER = 1000
# The iterations after which a problem leaves its tile for a pool of stragglers, and then for the careful stage.
_FIRST_ROUND, _SECOND_ROUND = 6, 40
_CAREFUL_ROUND = 140  # on a GPU: nine in ten pixels of noise have ended by then
_CAREFUL_PASSES = 4  # in one step
_CARRY = (("start", "params"), ("spent", "iterations"))
_NOT_ALONG_ROWS = {"p0", "start", "lower", "upper", "C", "d"}
_COUNT = np.dtype("int32")


class Settings(NamedTuple):
    loss: str
    gauss_newton: bool
    numbers: dict[str, Array]  # operands rather than constants, so that a new value compiles nothing


def check_settings(loss: Any, loss_scale: Any, method: Any, tol: Any, max_iter: Any) -> Settings:
    check_choice("loss", loss, LOSSES)
    check_choice("method", method, ("lm", "gauss-newton"))
    numbers = {"loss_scale": check_number("loss_scale", loss_scale, positive=True)}
    if tol is not None:
        numbers["tol"] = check_number("tol", tol)
    if max_iter is not None:
        if dtype_of(as_array(max_iter, "max_iter")).kind not in "iu":
            raise TypeError(f"max_iter must be an integer, not {max_iter!r}")
        numbers["max_iter"] = check_number("max_iter", min(max_iter, 2**30) if isinstance(max_iter, int) else max_iter)
    return Settings(loss, method == "gauss-newton", numbers)


def solve(
    objective: Objective,
    settings: Settings,
    operands: dict[str, Operand],
    batch: tuple[int, ...],
    site: Site,
    precision: Precision,
    fallback: Route,
) -> Solved:
    work = precision.work
    numbers = {
        "tol": np.asarray(DEFAULT_TOL[work.name]),
        "max_iter": np.asarray(DEFAULT_MAX_ITER),
    } | settings.numbers
    operands = operands | {key: Operand(a, 0, _COUNT if key == "max_iter" else work) for key, a in numbers.items()}
    operands["start"] = operands["p0"]._replace(expand=True)
    operands["spent"] = Operand(np.zeros((), _COUNT), 0, _COUNT, expand=True)
    (rows,), n = operands["y"].core_shape, len(objective.wanted)
    real_rows, is_recorded = rows * (1 + objective.as_complex), fallback.reason is None
    stages = _stages(objective, settings.gauss_newton, site, real_rows, work.itemsize, "C" in operands, is_recorded)
    if site.backend.is_gpu:
        stages = _for_warps(stages, int(backend_of(numbers["max_iter"]).to_host(numbers["max_iter"])))
    fusion = Fusion(rows, frozenset(operands) - _NOT_ALONG_ROWS, n, work)
    plan = Plan(
        stages,
        precision.result,
        rules=solution_rules(objective),
        usable=has_derivatives,
        fusion=fusion,
        fallback=fallback,
    )
    return solve_batch(plan, operands, batch, site)


def _for_warps(stages: tuple[Stage, ...], max_iter: int) -> tuple[Stage, ...]:
    """The 32 threads of a warp wait for its slowest fit. So the careful stage first runs for a limited number of steps,
    and the few fits that need more run again together."""
    *quick, careful = stages
    quick = [replace(stage, most_passes=dict(stage.counts)["limit"]) for stage in quick]
    last = replace(careful, most_passes=_CAREFUL_PASSES * max_iter)
    if not quick:
        return (last,)
    brief = replace(careful, most_passes=_CAREFUL_PASSES * _CAREFUL_ROUND, only_fused=True)
    return *quick, replace(brief, counts=(("limit", _CAREFUL_ROUND),)), replace(last, counts=(("limit", max_iter),))


def _stages(
    objective: Objective, gauss_newton: bool, site: Site, rows: int, itemsize: int, constrained: bool, is_recorded: bool
) -> tuple[Stage, ...]:
    n, compiles = len(objective.wanted), site.backend.compiles
    jacobian_bytes = itemsize * (rows + 2 * n) * (n + 2)
    careful_tile = tile_size(site, jacobian_bytes * 8, 32 if site.backend.groups_tiles else 1 << 20)
    careful = Stage(Careful(objective, gauss_newton), careful_tile, group=1, passes=25, factorisations=60)
    if constrained:
        return (careful,)
    last = replace(careful, level=NEEDS_CARE, carry=_CARRY, passes=150)
    # An eager backend evaluates a tile in pieces, so only the data and the small matrices count in full.
    tile = tile_size(site, jacobian_bytes if compiles else itemsize * (4 * rows + 8 * n * n))
    quick = Stage(Quick(objective, gauss_newton), tile, counts=(("limit", _SECOND_ROUND),), passes=5, factorisations=6)
    if site.traced:
        return quick, last
    first = replace(quick, counts=(("limit", _FIRST_ROUND),))
    if not compiles:
        # Most problems need no guards, nor masks for gaps. But only a record is sure to take NaN without raising.
        hopeful = replace(objective, guarded=False, all_finite=objective.all_finite or is_recorded)
        first = replace(first, kernel=Quick(hopeful, gauss_newton))
    return first, replace(quick, level=NEEDS_MORE_STEPS, carry=_CARRY, passes=15), last
