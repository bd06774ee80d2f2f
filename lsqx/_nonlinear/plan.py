"""The set-up that `fit` and `least_squares` share: from checked arguments to a plan of stages, and its outputs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of
from .._driver import Fusion, Operand, Placement, Plan, Solved, Stage, solve_batch, tile_size
from .._inputs.arrays import (
    ArrayLike,
    Precision,
    as_array,
    broadcast_batch,
    check_choice,
    check_number,
    choose_precision,
    dtype_of,
)
from .._inputs.calls import Execution, SolverOptions
from .._inputs.constraints import check_constraints, check_real_constraints, constraint_operands
from .._inputs.correlation import COPIES, NOT_FUSED
from .._lm.careful import Careful
from .._lm.diagnosis import NEEDS_CARE, NEEDS_MORE_STEPS
from .._lm.iteration.damping import METHODS, Method
from .._lm.losses import LOSSES
from .._lm.objective import Objective
from .._lm.problem import PER_UNKNOWN
from .._lm.quick import Quick
from .._lm.sensitivity import solution_rules
from .._model.context import PreparedModel
from .._result.outputs import has_derivatives
from .unknowns import Unknowns

DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-8}
_DEFAULT_MAX_ITER = 1000
_MOST_ITER = 2**30  # counts are 32-bit
# The iterations after which a problem leaves its tile for a pool of stragglers, and then for the careful stage.
_FIRST_ROUND, _SECOND_ROUND = 6, 40
_CAREFUL_ROUND = 140  # on a GPU: nine in ten pixels of noise have ended by then
_CAREFUL_PASSES = 4  # in one step
_CAREFUL_COPIES = 8  # of the Jacobian, that its factorisations hold at once
_CAREFUL_XLA_TILE = 32  # problems that wait for each other on a CPU; their steps differ a hundredfold
_CARRY = (("start", "params"), ("iterations", "iterations"))
_COUNT = np.dtype("int32")


class Settings(NamedTuple):
    loss: str
    method: Method
    numbers: dict[str, Array]  # operands rather than constants, so that a new value compiles nothing


class Setup(NamedTuple):
    """All of a nonlinear problem but its model and its data."""

    settings: Settings
    unknowns: Unknowns
    placement: Placement
    precision: Precision
    operands: dict[str, Operand]  # the start, and any bounds and constraints


def check_settings(options: SolverOptions) -> Settings:
    check_choice("loss", options.loss, LOSSES)
    check_choice("method", options.method, METHODS)
    numbers, max_iter = {"loss_scale": check_number("loss_scale", options.loss_scale, positive=True)}, options.max_iter
    if options.tol is not None:
        numbers["tol"] = check_number("tol", options.tol)
    if max_iter is not None:
        if dtype_of(as_array(max_iter, "max_iter")).kind not in "iu":
            raise TypeError(f"max_iter must be an integer, not {max_iter!r}")
        max_iter = min(max_iter, _MOST_ITER) if isinstance(max_iter, int) else max_iter
        numbers["max_iter"] = check_number("max_iter", max_iter)
    return Settings(options.loss, METHODS[options.method], numbers)


def set_up(
    settings: Settings,
    unknowns: Unknowns,
    constraints: ArrayLike,
    execution: Execution,
    data: Sequence[Array],
    others: Sequence[Array],
) -> Setup:
    """The `data` decide the precision of the results. All the arrays decide where the work is done."""
    limits = check_constraints(constraints, len(unknowns.names))
    if not any(unknowns.complex_params):
        check_real_constraints(limits)
    arrays = [*data, *others, *unknowns.arrays.values(), *limits.values(), *settings.numbers.values()]
    placement = execution.placement(arrays)
    precision = choose_precision(placement, execution.dtype, data[0], data[1:])
    operands = {key: Operand(array, 1, precision.work) for key, array in unknowns.arrays.items()}
    return Setup(settings, unknowns, placement, precision, operands | constraint_operands(limits, precision.work))


def solve_nonlinear(
    setup: Setup, model: PreparedModel, data: dict[str, Operand], predictors: tuple[str, ...], all_finite: bool
) -> Solved:
    """`data` holds `y`, and any predictors and weighting."""
    (loss, method, numbers), unknowns, placement, (work, result), operands = setup
    numbers = {"tol": np.asarray(DEFAULT_TOL[work.name]), "max_iter": np.asarray(_DEFAULT_MAX_ITER)} | numbers
    batch = batch_of(data | operands)
    operands = data | operands | model.constants
    operands |= {key: Operand(array, 0, _COUNT if key == "max_iter" else work) for key, array in numbers.items()}
    operands["start"] = operands["p0"]._replace(expand=True)
    operands["iterations"] = Operand(np.zeros((), _COUNT), 0, _COUNT, expand=True)

    (rows,), as_complex = data["y"].core_shape, model.is_complex or data["y"].dtype.kind == "c"
    objective = Objective(
        model.curve,
        loss,
        predictors,
        as_complex,
        unknowns.complex_params,
        unknowns.free,
        all_finite,
        fills_gaps=model.fills_gaps,
    )
    stages, route = (
        _stages(
            objective, method, setup, max(rows * (1 + as_complex), model.curve.largest), model.route.reason is None
        ),
        model.route,
    )
    if "noise_cov" in data:
        stages, route = _for_correlated_noise(stages, data, placement), route._replace(reason=route.reason or NOT_FUSED)
    if placement.backend.is_gpu:
        stages = _for_warps(stages, int(backend_of(numbers["max_iter"]).to_host(numbers["max_iter"])))
    fusion = Fusion(rows, frozenset(operands) - PER_UNKNOWN, len(unknowns.free), work, frozenset(model.constants))
    rules = solution_rules(objective)
    plan = Plan(stages, result, rules=rules, usable=has_derivatives, fusion=fusion, fallback=route)
    return solve_batch(plan, operands, batch, placement)


def batch_of(operands: dict[str, Operand]) -> tuple[int, ...]:
    shown = {"lower": "the lower bound", "upper": "the upper bound", "C": "constraints' C", "d": "constraints' d"}
    return broadcast_batch({shown.get(key, key): operand.batch for key, operand in operands.items()})


def _stages(objective: Objective, method: Method, setup: Setup, rows: int, is_recorded: bool) -> tuple[Stage, ...]:
    n, placement = len(objective.free), setup.placement
    jacobian_bytes = setup.precision.work.itemsize * (rows + 2 * n) * (n + 2)
    tile = tile_size(placement, _CAREFUL_COPIES * jacobian_bytes)
    tile = min(tile, _CAREFUL_XLA_TILE) if placement.backend.groups_tiles else tile
    careful = Stage(Careful(objective, method), tile, group=1, passes=25, factorisations=60)
    if "C" in setup.operands:
        return (careful,)
    last = replace(careful, level=NEEDS_CARE, carry=_CARRY, passes=150)
    tile = tile_size(placement, jacobian_bytes)
    if "tol" not in setup.settings.numbers:
        objective = replace(objective, curve=objective.curve.cheaper())
    quick = Stage(Quick(objective, method), tile, counts=(("limit", _SECOND_ROUND),), passes=5, factorisations=6)
    if placement.traced:
        return quick, last
    first = replace(quick, counts=(("limit", _FIRST_ROUND),))
    if not placement.backend.compiles:
        # Most problems need no guards, nor masks for gaps. But only a record is sure to take NaN without raising.
        unguarded = replace(objective, guarded=False, all_finite=objective.all_finite or is_recorded)
        first = replace(first, kernel=Quick(unguarded, method))
    return first, replace(quick, level=NEEDS_MORE_STEPS, carry=_CARRY, passes=15), last


def _for_correlated_noise(
    stages: tuple[Stage, ...], data: dict[str, Operand], placement: Placement
) -> tuple[Stage, ...]:
    """A problem with gaps of its own factorises a matrix of its own. So the first stage leaves those to the others."""
    covariance, first = data["noise_cov"], stages[0]
    is_shared = all(data[key].shared for key in ("noise_cov", "where") if key in data)
    most = tile_size(placement, COPIES * covariance.dtype.itemsize * math.prod(covariance.core_shape))
    if isinstance(first.kernel, Quick) and placement.backend.compiles:
        unguarded = replace(first.kernel.objective, guarded=False, all_finite=True)
        first = replace(first, kernel=replace(first.kernel, objective=unguarded))

    def sized(stage: Stage) -> Stage:
        assert isinstance(stage.kernel, Quick | Careful)
        return stage if is_shared and stage.kernel.objective.all_finite else replace(stage, tile=min(stage.tile, most))

    return tuple(map(sized, (first, *stages[1:])))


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
