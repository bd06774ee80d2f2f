"""The set-up that `fit` and `least_squares` share: from checked arguments to a plan of stages, and its outputs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, namespace, replace
from .._driver import (
    Always,
    Fusion,
    HostPlan,
    Operand,
    Placement,
    Plan,
    Rule,
    Solved,
    Stage,
    Through,
    solve_batch,
    tile_size,
)
from .._inputs.arrays import (
    Precision,
    as_array,
    broadcast_batch,
    check_choice,
    check_number,
    choose_precision,
    dtype_of,
    to_numpy,
)
from .._inputs.calls import Execution, SolverOptions
from .._inputs.correlation import COPIES, NOT_FUSED
from .._inputs.likelihoods import Noise
from .._inputs.limits import MOST_STARTS, check_size
from .._lm.careful.stage import Careful
from .._lm.diagnosis import NEEDS_CARE, NEEDS_CONSTRAINTS, NEEDS_MORE_STEPS, NEEDS_QR
from .._lm.hessian import Hessian, is_finite
from .._lm.iteration.damping import METHODS, Method
from .._lm.known.deferring import Deferring
from .._lm.known.densities import Density, FromFunction, WithReadNoise
from .._lm.losses import LOSSES, ROBUST, Loss
from .._lm.objective import Objective
from .._lm.outer.search import MOST_TURNS, STEPS, Search
from .._lm.problem import PER_UNKNOWN, PRIOR_KEYS
from .._lm.quick import Quick
from .._lm.sensitivity import solution_rules
from .._model.checking.mismatch import Distrust
from .._model.context import Context, PreparedModel
from .._result.outputs import folded, has_derivatives
from .._result.storage import BOUNDS
from .known.gathering import LIKELIHOOD, PRIOR, RELATIONS, Known
from .known.ties import Tying
from .unknowns import Unknowns

DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-8}
DEFAULT_MAX_ITER = 1000
_MOST_ITER = 2**30  # counts are 32-bit
# The iterations after which a problem leaves its tile for a pool of stragglers, then for more care, and then for QR.
_FIRST_ROUND, _SECOND_ROUND, _THIRD_ROUND = 6, 40, 240
_QUICK_PAUSE, _CAREFUL_PAUSE = 3, 6  # steps that take as long as all else in the stage
_CAREFUL_PASSES = 4  # in one step
_HESSIAN_PASSES = 2  # its one pass has about twice the work of a step's
_CAREFUL_COPIES = 8  # of the Jacobian, that its factorisations hold at once
_CAREFUL_XLA_TILE = 32  # problems in one call on a CPU
_CARRY = (("start", "params"), ("iterations", "iterations"))
_COUNT = np.dtype("int32")


class Controls(NamedTuple):
    loss: Loss  # a likelihood with a function has only its stand-in here
    method: Method
    numbers: dict[str, Array]  # operands rather than constants, so that a new value compiles nothing
    starts: int
    has_scipys_errors: bool


class Setup(NamedTuple):
    """All of a nonlinear problem but its model and its data."""

    settings: Controls
    unknowns: Unknowns
    placement: Placement
    precision: Precision
    operands: dict[str, Operand]  # the start, any bounds, and the arrays of what is known
    known: Known


def check_loss(loss: object) -> Loss:
    if not isinstance(loss, Noise):
        check_choice("loss", loss, LOSSES)
        return str(loss)
    if isinstance(loss._density, WithReadNoise) and np.isscalar(noise := loss._arrays[0]) and noise == 0:
        return "poisson"  # whose wall lets an empty bin's mean rest at zero
    return loss._density or Density(count=len(loss._arrays))


def check_settings(options: SolverOptions) -> Controls:
    check_choice("method", options.method, METHODS)
    numbers, max_iter = {"loss_scale": check_number("loss_scale", options.loss_scale, positive=True)}, options.max_iter
    if options.tol is not None:
        numbers["tol"] = check_number("tol", options.tol)
    if max_iter is not None:
        if dtype_of(as_array(max_iter, "max_iter")).kind not in "iu":
            raise TypeError(f"max_iter must be an integer, not {max_iter!r}")
        max_iter = min(max_iter, _MOST_ITER) if isinstance(max_iter, int) else max_iter
        numbers["max_iter"] = check_number("max_iter", max_iter)
    starts = 1 if options.starts is None else options.starts
    if isinstance(starts, bool) or not isinstance(starts, int | np.integer) or starts < 1:
        raise ValueError(f"starts must be a positive integer, the number of starts to try, not {starts!r}")
    check_size("starts", int(starts), MOST_STARTS)
    return Controls(
        check_loss(options.loss),
        METHODS[options.method],
        numbers,
        int(starts),
        options.has_scipys_errors and options.loss in ROBUST,
    )


def set_up(
    settings: Controls, known: Known, execution: Execution, data: Sequence[Array], others: Sequence[Array]
) -> Setup:
    """The `data` decide the precision of the results. All the arrays decide where the work is done."""
    unknowns = known.parameters.unknowns
    arrays = [*data, *others, *unknowns.arrays.values(), *known.arrays.values(), *settings.numbers.values()]
    placement = execution.placement([*arrays, *(known.prior.on_shared or ())])
    work, _ = precision = choose_precision(placement, execution.dtype, data[0], data[1:])
    operands = {key: Operand(a, 1, np.dtype(bool) if key == "fixed" else work) for key, a in unknowns.arrays.items()}
    return Setup(settings, unknowns, placement, precision, operands | known.operands(work), known)


def context_for(setup: Setup, xs: dict[str, Operand], batch: tuple[int, ...], rows: int, distrust: Distrust) -> Context:
    own, unknowns = {key: setup.operands[key] for key in ("p0", *BOUNDS) if key in setup.operands}, setup.unknowns
    return Context(
        setup.placement, xs | own, tuple(xs), batch, rows, unknowns.complex_params, unknowns.free, distrust=distrust
    )


class Work(NamedTuple):
    """A nonlinear problem that is ready to run."""

    setup: Setup
    objective: Objective
    model: PreparedModel
    operands: dict[str, Operand]
    batch: tuple[int, ...]
    on_host: "Work | None" = None  # the same for fused kernels, where the arrays are JAX's
    tying: Tying | None = None

    def plan(self, objective: Objective) -> Plan:
        setup, operands, route = self.setup, self.operands, self.model.route
        (rows,), (work, result) = operands["y"].core_shape, setup.precision
        longest = max(rows * (1 + objective.as_complex), objective.curve.largest)
        stages = _stages(objective, setup.settings.method, setup, longest, is_recorded=route.reason is None)
        if "noise_cov" in operands:
            stages = _for_correlated_noise(stages, operands, setup.placement)
            route = route._replace(reason=route.reason or NOT_FUSED)
        if setup.placement.backend.is_gpu:
            stages = with_most_passes(stages, int(to_numpy(operands["max_iter"].array)))
        if setup.known.constraints.may_be_idle:
            stages = (*(replace(s, kernel=Deferring(s.kernel, objective)) for s in stages[:-1]), stages[-1])
        own = frozenset(self.model.constants) | (operands.keys() & PRIOR_KEYS)
        curves = [objective.curve, *(side.curve for side in self.model.sides.values())]
        fusion = Fusion(
            rows,
            frozenset(operands) - PER_UNKNOWN,
            len(objective.free),
            work,
            own,
            sum(curve.operations for curve in curves),
            sum(curve.steps for curve in curves),
        )
        return Plan(
            stages,
            result,
            rules=solution_rules(objective, result),
            usable=has_derivatives,
            fusion=fusion,
            fallback=route,
            has_subroutine=self.model.curve.is_subroutine,
        )

    def run(self, planner: Callable[["Work"], Plan], changes: dict[str, Operand], is_quiet: bool = False) -> Solved:
        """With some operands changed or added. Only one run of a call reports its progress."""

        def placement_of(work: Work) -> Placement:
            return replace(work.setup.placement, progress=None) if is_quiet else work.setup.placement

        plan, operands = planner(self), self.operands | changes
        if (host := self.on_host) is not None:
            keys, operands = frozenset(host.operands | changes), operands | host.model.constants
            plan = replace(plan, on_host=HostPlan(Always(planner(host)), keys, placement_of(host)))
        return solve_batch(plan, operands, self.batch, placement_of(self))

    def resuming(self, params: Array | None) -> dict[str, Operand]:
        """The operands that start the solver from there, or else from `p0` in a form that needs no other kernel."""
        start, is_resumed = self.operands["start"], params is not None
        if params is None:
            params = namespace(start.array).broadcast_to(start.array, self.batch + start.core_shape)
        steps = Operand(np.asarray(is_resumed, _COUNT), 0, _COUNT, expand=True)
        return {"start": start._replace(array=params), "iterations": steps}


def work_for(
    setup: Setup, model: PreparedModel, data: dict[str, Operand], predictors: tuple[str, ...], all_finite: bool
) -> Work:
    """`data` holds `y`, and any predictors and weighting."""
    settings, unknowns, work = setup.settings, setup.unknowns, setup.precision.work
    numbers = {"tol": np.asarray(DEFAULT_TOL[work.name]), "max_iter": np.asarray(DEFAULT_MAX_ITER)} | settings.numbers
    operands = data | setup.operands | model.constants
    operands |= {key: Operand(array, 0, _COUNT if key == "max_iter" else work) for key, array in numbers.items()}
    operands["start"] = operands["p0"]._replace(expand=True)
    operands["iterations"] = Operand(np.zeros((), _COUNT), 0, _COUNT, expand=True)
    as_complex, flags = model.is_complex or data["y"].dtype.kind == "c", unknowns.complex_params
    objective = Objective(
        model.curve,
        _loss_with(settings.loss, model.sides.get(LIKELIHOOD)),
        predictors,
        as_complex,
        flags,
        unknowns.free,
        all_finite,
        fills_gaps=model.fills_gaps,
        has_scipys_errors=settings.has_scipys_errors,
        prior=model.sides[PRIOR].curve if PRIOR in model.sides else None,
        relations=model.sides[RELATIONS].curve if RELATIONS in model.sides else None,
    )
    on_host = None
    if model.for_kernels is not None and (host := setup.placement.host) is not None and "noise_cov" not in data:
        on_host = work_for(setup._replace(placement=host), model.for_kernels, data, predictors, False)
    return Work(setup, objective, model, operands, batch_of(data | setup.operands), on_host)


def _loss_with(loss: Loss, function: PreparedModel | None) -> Loss:
    if function is None or function.derivatives is None or not isinstance(loss, Density):
        return loss
    return FromFunction(
        function.derivatives, function.curve.has_kinks, function.curve.accuracy.jacobian, count=loss.count
    )


def solve_nonlinear(work: Work) -> Solved:
    """With several starts, the fit from `p0` is one candidate, and the best of them all is then fitted again."""
    if work.setup.settings.starts == 1 or not any(work.objective.free):
        return work.run(whole_plan, {})
    from_p0 = work.run(_inner_plan, {}, is_quiet=True).outputs["params"]
    best = work.run(_search_plan, work.resuming(from_p0)).outputs["params"]
    return work.run(whole_plan, work.resuming(best), is_quiet=True)


def whole_plan(work: Work) -> Plan:
    plan = folded(work.plan(work.objective), work.setup.placement)
    if (host := work.on_host) is None or host.model.bends is None:
        return plan
    keys, own = frozenset(host.operands) | {"params"}, _hessian_plan(host, Hessian(host.objective, host.model.bends))
    by_xla = _hessian_plan(work, Hessian(work.objective.reversible()))
    first = replace(by_xla, on_host=HostPlan(Always(own), keys, host.setup.placement))
    return replace(plan, rules=(replace(plan.rules[0], first=first), *plan.rules[1:]))


def _hessian_plan(work: Work, kernel: Hessian) -> Plan:
    plan = work.plan(work.objective)
    stage = Stage(kernel, plan.stages[0].tile, passes=_HESSIAN_PASSES, is_bounded=True)
    return replace(plan, stages=(stage,), rules=(Rule(("hessian",), Through(kernel)),), usable=is_finite)


def _inner_plan(work: Work) -> Plan:
    """Its parameters are only a start for another."""
    return replace(whole_plan(work), result_dtype=work.setup.precision.work, rules=())


def _search_plan(work: Work) -> Plan:
    plan, settings = _inner_plan(work), work.setup.settings
    quick = [
        stage
        for stage in work.plan(work.objective).stages
        if isinstance(getattr(stage.kernel, "kernel", stage.kernel), Quick)
    ]
    passes = settings.starts * (STEPS + 1)
    stage = replace((quick or plan.stages)[-1], kernel=Search(work.objective, settings.method), carry=(), level=1)
    stage = replace(stage, counts=(("limit", settings.starts),), passes=passes, most_passes=MOST_TURNS * passes)
    stage = replace(stage, is_bounded=False)
    return replace(plan, stages=(stage,))


def batch_of(operands: dict[str, Operand]) -> tuple[int, ...]:
    shown = {"lower": "the lower bound", "upper": "the upper bound", "C": "constraints' C", "d": "constraints' d"}
    shown |= {"d_upper": "constraints' ub"} | dict(zip(PRIOR_KEYS, ("the prior's mean", "the prior's sd")))
    return broadcast_batch({shown.get(key, key): operand.batch for key, operand in operands.items()})


def _stages(objective: Objective, method: Method, setup: Setup, rows: int, is_recorded: bool) -> tuple[Stage, ...]:
    n, placement = len(objective.free), setup.placement
    jacobian_bytes = setup.precision.work.itemsize * (rows + 2 * n) * (n + 2)
    tile = tile_size(placement, _CAREFUL_COPIES * jacobian_bytes)
    tile = min(tile, _CAREFUL_XLA_TILE) if placement.backend.groups_tiles else tile
    careful = Stage(Careful(objective, method), tile, group=1, passes=25, factorisations=60, pause=_CAREFUL_PAUSE)
    if "C" in setup.operands and not setup.known.constraints.may_be_idle:
        return (careful,)
    last = replace(careful, level=NEEDS_QR, carry=_CARRY, passes=150)
    if placement.backend.groups_tiles:
        # Hard problems' steps differ a hundredfold, so none waits for another. XLA also compiles that sooner.
        last = replace(last, tile=1, group=tile)
    # A problem that meets an inequality starts again, since its free fit may have gone anywhere.
    ending: tuple[Stage, ...] = (last,)
    if "C" in setup.operands:
        constrained = replace(last, level=NEEDS_CONSTRAINTS, carry=(), passes=careful.passes)
        ending = (constrained,) if placement.backend.compiles else (last, constrained)
    tile = tile_size(placement, jacobian_bytes)
    plain = objective if "tol" in setup.settings.numbers else replace(objective, curve=objective.curve.cheaper())
    quick = Stage(
        Quick(plain, method), tile, counts=(("limit", _SECOND_ROUND),), passes=5, factorisations=6, is_bounded=True
    )
    if placement.traced and placement.backend.compiles:
        return quick, *ending
    first = replace(quick, counts=(("limit", _FIRST_ROUND),))
    second = replace(quick, level=NEEDS_MORE_STEPS, carry=_CARRY, passes=15, pause=_QUICK_PAUSE)
    # Most problems need no guards, nor masks for gaps. But only a record is sure to take NaN without raising.
    unguarded = replace(plain, curve=plain.curve.unguarded(), guarded=False, all_finite=plain.all_finite or is_recorded)
    if placement.backend.compiles:  # there, one more stage takes longer to compile than it saves
        return replace(first, kernel=Quick(unguarded, method)) if plain.all_finite else first, second, *ending
    third = replace(last, kernel=Careful(objective, method, by_qr=False), level=NEEDS_CARE, tile=-(-tile // 2))
    third = replace(third, counts=(("limit", _THIRD_ROUND),), passes=60, factorisations=20)
    return replace(first, kernel=Quick(unguarded, method)), second, third, *ending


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


def with_most_passes(stages: tuple[Stage, ...], max_iter: int) -> tuple[Stage, ...]:
    """With the passes of each stage's slowest fit, for which a launch must wait."""

    def most_passes(stage: Stage) -> int:
        steps = min(dict(stage.counts).get("limit", max_iter), max_iter)
        return steps * (_CAREFUL_PASSES if isinstance(stage.kernel, Careful) else 1)

    return tuple(replace(stage, most_passes=most_passes(stage)) for stage in stages)
