"""Choosing the answers of a fit at which its fast routes are checked."""

import math
from dataclasses import replace

import numpy as np

from ..._backend import NUMPY, Tile, backend_of, named
from ..._driver import Operand, Solved, sample, telling_rows
from ..._inputs.constraints import within
from ..._linalg.stacks import epsilon
from ..._lm.known.densities import Density
from ..._lm.outer.profile import LIMITS
from ..._lm.problem import Inputs, Problem
from ..._model.checking.comparison import VALUE_POWER, Points, check, has_left_the_range
from ..._model.checking.mismatch import Mismatch, Way
from ..._model.checking.spread import check_widely, has_values_at_hand
from ..._model.context import PreparedModel
from ..._result.status import Fault, has_no_answer
from ..known.gathering import LIKELIHOOD
from ..plan import Work
from .kernel import Reported, reported_difference
from .sides import on_each_side

# Correlated noise is never fused, and none of these changes what is compared.
_UNUSED = {"noise_cov", "whitening", "start", "iterations", "max_iter"}
# Outputs, each with the number of its axes: those for every check, for a kernel's, and for a kernel's own errors.
_ANSWERS = {"params": 1, "status": 0, "fault": 0, "chi2": 0} | dict.fromkeys(LIMITS, 1)
_MISFITS = {"dof": 0, "rank": 0, "iterations": 0}
_ERRORS = {"cov": 2, "cov_units": 1, "scatter": 0}
_OUTPUT = "output "
# The sample and each Jacobian both grow with the unknowns. So values are compared at all of it, and slopes at as many
# of its problems as have this many columns in all. That is every one, up to about six unknowns.
_SLOPE_COLUMNS, _FEWEST_WITH_SLOPES = 240, 4
_OBSERVATIONS = 32  # at which a likelihood is compared
_SHARE_OF_SCATTER = 0.01  # a difference below it, in each of thousands of points, moves no answer by its error


def check_answers(work: Work, solved: Solved, is_joint: bool = False) -> None:
    """Raises `Mismatch`."""
    outputs, objective = solved.outputs, work.objective
    if (host := work.on_host) is not None and 0 not in work.batch:
        if not has_values_at_hand(outputs["status"]):
            check_widely(host.model)
        elif solved.route.name == "fused":
            views = {key: np.asarray(a) for key, a in outputs.items() if key in _ANSWERS | _MISFITS | _ERRORS}
            return check_answers(host, solved._replace(outputs=views), is_joint)
    # A record is compared with the function on the host, so wherever else it ran is compared with the host.
    is_on_gpu = work.setup.placement.backend.is_gpu and not work.model.route.reason and "noise_cov" not in work.operands
    ran_elsewhere = solved.route.name == "fused" or is_on_gpu
    if not any(own.shortcuts for own in (work.model, *_sides(work).values())) or math.prod(work.batch) == 0:
        return
    if not has_values_at_hand(outputs["status"]):
        check_widely(work.model._replace(sides=_sides(work)))
        return
    # A joint fit's errors are not each problem's own.
    axes = _ANSWERS | (_MISFITS if ran_elsewhere else {}) | (_ERRORS if ran_elsewhere and not is_joint else {})
    with work.setup.placement.entered(), NUMPY.working_on(None):
        tile = _sampled(work, outputs, axes)
        count, n = max((array.shape[-1] for array in tile.values()), default=0), len(objective.free)
        has_slopes = np.arange(count) % math.ceil(max(count, 1) / max(_SLOPE_COLUMNS // n, _FEWEST_WITH_SLOPES)) == 0
        for chosen in (part for part in (has_slopes, ~has_slopes) if part.any()):
            _check_some(work, _selected(tile, chosen), solved, ran_elsewhere, is_joint, chosen is has_slopes)


def _sides(work: Work) -> dict[str, PreparedModel]:
    return {**work.model.sides, **({} if work.tying is None else {"ties": work.tying.values})}


def _check_sides(work: Work, points: Points, problem: Problem) -> None:
    for role, side in _sides(work).items():
        if role == LIKELIHOOD:
            own = _at_observations(work, points.params, problem)
        else:
            assert not side.shortcuts or side.context is not None
            own = points._replace(
                tile={}, weights=np.ones((side.context.rows if side.context else 0, 1)), resolution=np.inf
            )
        for shortcut in side.shortcuts if own.params.size else ():
            check(shortcut, own)


def _at_observations(work: Work, params: np.ndarray, problem: Problem) -> Points:
    """A likelihood's arguments, for a few of the observations that count."""
    loss = work.objective.loss
    assert isinstance(loss, Density)
    mean = work.objective.values(params, problem)
    *arguments, root = np.broadcast_arrays(problem.y, mean, *(problem.model[k] for k in loss.keys), _root(problem))
    counted = np.stack([argument[root > 0] for argument in arguments])
    chosen = counted[:, :: max(counted.shape[1] // _OBSERVATIONS, 1)]
    chosen = chosen[:, np.isfinite(chosen).all(axis=0)]
    return Points(chosen, {}, np.ones((1, 1)), None, np.zeros_like(chosen), is_whole=True, is_wild=True)


def _root(problem: Problem) -> np.ndarray:
    return np.ones(1) if problem.root is None else problem.root


def _check_some(work: Work, tile: Tile, solved: Solved, ran_elsewhere: bool, is_joint: bool, with_slopes: bool) -> None:
    objective, keys = work.objective, [key for key in tile if key.startswith(_OUTPUT)]
    found = {key.removeprefix(_OUTPUT): tile[key] for key in keys}
    inputs = Inputs.of({key: array for key, array in tile.items() if key not in keys})
    (problem, weights), rows = objective.prepare(inputs), len(inputs.y)
    params = within(inputs.bounds, np.where(has_no_answer(found["status"]), inputs.p0, found["params"]))
    root = np.ones((rows, 1)) if weights.root is None else weights.root[:rows].astype(float)
    # A likelihood's cost does not tell the scatter.
    resolution = _resolution(problem, found["chi2"] / weights.n_obs if problem.usual_cost is None else np.zeros(1))
    sizes = np.maximum(np.abs(params), np.abs(inputs.p0))
    sizes = np.where(sizes > 0, sizes, 1) * np.array(objective.free)[:, None]
    predictors = {key: problem.model[key] for key in objective.predictors}
    for point in (params, *(_at_limit(params, found[key]) for key in LIMITS if key in found)):
        points = Points(point, predictors, root, problem.bounds, sizes, True, resolution=resolution)
        for shortcut in work.model.shortcuts:
            check(shortcut if with_slopes else replace(shortcut, slopes=None), points._replace(start=inputs.p0))
        _check_sides(work, points, problem)
    if not ran_elsewhere:
        return
    starts_at_p0 = not is_joint and "C" not in work.operands
    reported = named(Reported, found)._replace(had_no_start=starts_at_p0 & (found["iterations"] == 0))
    reported = reported if with_slopes else reported._replace(cov=None)
    if difference := reported_difference(objective, inputs, problem, params, reported, work.setup.precision.result):
        way: Way = "kernel" if solved.route.name == "fused" else "record"
        raise Mismatch(way, f"{'the compiled kernel' if way == 'kernel' else 'the GPU'} found {difference}")


def _selected(tile: Tile, chosen: np.ndarray) -> Tile:
    return tile if chosen.all() else {key: a if a.shape[-1] == 1 else a[..., chosen] for key, a in tile.items()}


def _resolution(problem: Problem, variance: np.ndarray) -> np.ndarray:
    """A share of the scatter or, for data that have none, of their variation without any pedestal."""
    root = _root(problem)
    y = np.where(root > 0, problem.y, np.nan)
    variation = (np.fmax.reduce(y) - np.fmin.reduce(y)) / np.fmax.reduce(np.abs(y)) * np.fmax.reduce(np.abs(y * root))
    return np.maximum(_SHARE_OF_SCATTER * np.sqrt(variance), epsilon(problem.y) ** VALUE_POWER * variation)


def _sampled(work: Work, outputs: Tile, axes: dict[str, int]) -> Tile:
    """The operands and the outputs of some problems, but of none whose data kept the model from being called."""
    operands = {key: operand for key, operand in work.operands.items() if key not in _UNUSED}
    for key in (key for key in axes if key in outputs):
        dtype = backend_of(outputs[key]).numpy_dtype(outputs[key].dtype)
        dtype = work.setup.precision.work if dtype.kind == "f" else dtype
        operands[_OUTPUT + key] = Operand(outputs[key], axes[key], dtype)
    rows = [on_each_side(work, operands[_OUTPUT + "params"], shortcut) for shortcut in work.model.shortcuts]
    rows.append(telling_rows([outputs["params"], outputs["chi2"]], outputs["status"]))
    tile = sample(operands, work.batch, np.unique(np.concatenate(rows)))
    status, fault, params = (tile[_OUTPUT + key] for key in ("status", "fault", "params"))
    is_tried = ~has_no_answer(status) | (fault == int(Fault.MODEL))
    points = np.where(has_no_answer(status), tile["p0"], params)
    is_tried &= ~has_left_the_range(status, points, *(tile[key] for key in work.objective.predictors))
    return _selected(tile, is_tried) if is_tried.any() else {}


def _at_limit(params: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Each problem with one of its unknowns at a confidence limit, where the search for that has been."""
    n, count = params.shape
    return np.where((np.arange(n)[:, None] == np.arange(count) % n) & np.isfinite(limits), limits, params)
