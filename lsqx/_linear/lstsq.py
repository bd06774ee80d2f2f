"""`lstsq` in memory: its checks, and the plan of stages for each method."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backend import NUMPY, Array, replace
from .._driver import Fusion, HostPlan, Operand, Placement, Plan, Route, Solved, Stage, solve_batch, tile_size
from .._inputs.arrays import Precision, broadcast_batch, check_choice, check_number, choose_precision
from .._inputs.calls import LstsqCall
from .._inputs.constraints import constraint_operands
from .._inputs.correlation import COPIES, NOT_FUSED
from .._inputs.limits import check_unknown_count
from .._inputs.observations import Weighting
from .._inputs.relations import Rows, known_equalities
from .._linalg.pseudo_inverse import default_rcond
from .._result.fit import Result
from .._result.outputs import folded, has_derivatives
from .._result.storage import SHAREABLE
from .._stored import stored_as
from .bounded.plan import Sizes, bounded_plan, deferring_plan
from .bounded.region import LIMITS, check_limits, has_faces
from .design_reader import numbered_reader, reading
from .kernels import (
    NEEDS_OWN_MASK,
    NEEDS_RANK,
    NEEDS_REFINEMENT,
    NEEDS_STABLE_METHOD,
    SHARED_ALONG_ROWS,
    ApplyShared,
    Complete,
    FactoriseShared,
    Form,
    FullRank,
    RankRevealing,
)
from .rows import LinearInputs, check_equations, design_epsilon, equation_operands, has_complex_unknowns
from .solution import LEAST_QUICK_SINE, linear_rules

METHODS = ("auto", "cholesky", "qr", "svd", "refine")
# Of a design in a kernel, for JAX's arrays. A larger one is left to XLA, whose products and factorisations are blocked.
_MOST_UNKNOWNS, _MOST_ENTRIES = 64, 1 << 20
_ALONG_ROWS = SHARED_ALONG_ROWS | {"A", "b", "conjugate", "x", *Weighting._fields}


@stored_as("solve_lstsq")
def solve_lstsq(call: LstsqCall, names: tuple[str, ...] = ()) -> Result:
    """`names` are those by which the bounds may go."""
    method, rcond = call.options.method, call.options.rcond
    check_choice("method", method, METHODS)
    arrays = check_equations(call.equations)
    n = arrays["A"].shape[-1]
    limits = check_limits(call.options, names or numbered_reader(n, False).names, has_complex_unknowns(arrays))
    given = [] if rcond is None else [check_number("rcond", rcond)]
    placement = call.execution.placement([*arrays.values(), *limits.values(), *given])
    designs = (arrays[key] for key in ("A", "conjugate") if key in arrays)
    precision = for_limits(choose_precision(placement, call.execution.dtype, arrays["b"], designs), limits, placement)
    operands = equation_operands(arrays, precision.work) | constraint_operands(limits, precision.work)
    if given:
        operands["rcond"] = Operand(given[0], 0, precision.work)
    as_complex = has_complex_unknowns(arrays | limits)
    solved = solve_equations(operands, n, as_complex, method, placement, precision, design_epsilon(arrays))
    return Result(reading(numbered_reader(n, as_complex), limits), *solved)


def for_limits(precision: Precision, limits: dict[str, Array], placement: Placement) -> Precision:
    """In float32 the quick search within bounds seldom ends well, so the widest precision is the faster one."""
    return precision._replace(work=placement.widest_float) if "lower" in limits else precision


def solve_equations(
    operands: dict[str, Operand],
    n: int,
    as_complex: bool,
    method: str,
    placement: Placement,
    precision: Precision,
    design_eps: float = 0.0,
    expand: Callable[[LinearInputs], LinearInputs] | None = None,
) -> Solved:
    work = precision.work
    rows, n = (count * (1 + as_complex) for count in (operands["b"].core_shape[0], n))
    check_unknown_count(n)
    batch = broadcast_batch({key: operand.batch for key, operand in operands.items()})
    usual = default_rcond(rows, n, design_eps, float(np.finfo(work).eps))
    quick = method in ("auto", "cholesky") and "rcond" not in operands and rows >= n and usual < LEAST_QUICK_SINE
    operands = {"rcond": Operand(np.asarray(usual), 0, work)} | operands
    limits = LIMITS.intersection(operands)
    if (
        "d_upper" in limits
        and not known_equalities(Rows(*(operands[key].array for key in ("C", "d", "d_upper")))).any()
    ):
        limits -= {"d"}
    planner = _Planner(Form(as_complex, False, expand), method, quick, limits, rows, n, precision, placement)
    own = frozenset(key for key, operand in operands.items() if not operand.shared)
    if "lower" in limits:
        operands["start"] = Operand(np.zeros(n), 1, work, expand=True)
    if placement.backend is NUMPY and placement.progress is None and expand is None and "noise_cov" not in operands:
        return solve_batch(_plan_on_host(planner, own), operands, batch, placement)
    plan = planner.plan(own)
    if "noise_cov" in operands:
        plan = _for_correlated_noise(plan, operands, placement)
    elif (host := placement.host) is not None and n <= _MOST_UNKNOWNS and rows * n <= _MOST_ENTRIES:
        plan = replace(plan, on_host=HostPlan(replace(planner, placement=host), frozenset(operands), host))
    return solve_batch(_folded(plan, expand, placement), operands, batch, placement)


def _folded(plan: Plan, expand: object, placement: Placement) -> Plan:
    """A series is saved with its scatter apart."""
    return folded(plan, placement) if expand is None else plan


@dataclass(frozen=True)
class _Planner:
    """The plan depends on which operands differ between the problems."""

    form: Form
    method: str
    quick: bool  # normal equations may be tried
    limits: frozenset[str]  # the keys of the bounds and constraints; without "d" if none is known to be an equality
    rows: int  # real ones, as the unknowns are
    n: int
    precision: Precision
    placement: Placement

    def plan(self, own: frozenset[str]) -> Plan:
        limits, (work, result) = self.limits, self.precision
        form = replace(
            self.form, shared_design=bool(own) and own <= {"b", "d"} | (LIMITS if has_faces(limits) else set())
        )
        # One problem can afford QR, and on XLA one more stage takes longer to compile than it saves.
        by_rank = self.quick and bool(own) and not self.placement.backend.compiles
        quick, size = self.quick and "d" not in limits, Sizes(self.rows, self.n, work.itemsize)
        if not has_faces(limits):
            plan = _plan(form, self.method, quick, by_rank, self.placement, size, result)
        else:
            plan = bounded_plan(form, self.method, "C" in limits, self.placement, size, result)
        if "C" in limits and "d" not in limits:
            plan = deferring_plan(_plan(form, self.method, quick, by_rank, self.placement, size, result), plan, form)
        return replace(plan, fusion=Fusion(self.rows // (1 + form.as_complex), _ALONG_ROWS, self.n, work))

    def __call__(self, own: frozenset[str]) -> Plan | None:
        """For fused kernels, which gain nothing on one problem."""
        return _folded(self.plan(own), self.form.expand, self.placement) if own else None


@functools.lru_cache(maxsize=64)
def _plan_on_host(planner: _Planner, own: frozenset[str]) -> Plan:
    """It depends on nothing else there, and takes longer to make than a small problem does to solve."""
    return folded(planner.plan(own), planner.placement)


def _for_correlated_noise(plan: Plan, operands: dict[str, Operand], placement: Placement) -> Plan:
    """A stage that looks for gaps may factorise a matrix for each problem, so one that does not goes first."""
    most = tile_size(placement, COPIES * operands["noise_cov"].dtype.itemsize * operands["b"].core_shape[0] ** 2)
    first, *later = plan.stages
    if isinstance(first.kernel, FullRank) and first.kernel.looks_for_missing:
        first, later = replace(first, kernel=replace(first.kernel, looks_for_missing=False)), list(plan.stages)
    is_shared = all(operands[key].shared for key in ("noise_cov", "where") if key in operands)
    if not is_shared or not isinstance(first.kernel, ApplyShared | FullRank):
        first = replace(first, tile=min(first.tile, most))
    stages = (first, *(replace(stage, tile=min(stage.tile, most)) for stage in later))
    return replace(plan, stages=stages, fallback=Route("arrays", NOT_FUSED))


def _plan(
    form: Form,
    method: str,
    quick: bool,
    by_rank: bool,
    placement: Placement,
    size: Sizes,
    result: np.dtype,
) -> Plan:
    rows, n, itemsize = size
    design_bytes = itemsize * (rows + 2 * n) * (n + 1)
    stable = "refine" if method == "auto" else method
    own_tile = tile_size(placement, design_bytes)
    stages: list[Stage] = []
    if form.shared_design:
        tile = tile_size(placement, 4 * itemsize * (rows + n))
        stages.append(Stage(ApplyShared(form, "qr" if method == "auto" else method, method == "auto"), tile))
        if method == "auto":
            stages.append(Stage(ApplyShared(form, "refine"), tile, NEEDS_REFINEMENT, passes=30, factorisations=10))
    elif quick and not (placement.traced and placement.backend.compiles):
        stages.append(Stage(FullRank(form, looks_for_missing=False), own_tile, factorisations=2))
    if quick:
        stages.append(
            Stage(FullRank(form, looks_for_missing=True), own_tile, NEEDS_OWN_MASK, passes=2, factorisations=2)
        )
    if by_rank:
        stages.append(Stage(RankRevealing(form), -(-own_tile // 2), NEEDS_RANK, passes=5, factorisations=15))
    tile = tile_size(placement, 8 * design_bytes)
    stages.append(Stage(Complete(form, stable), tile, NEEDS_STABLE_METHOD, passes=40, factorisations=60))
    return Plan(
        tuple(replace(stage, is_bounded=True) for stage in stages),
        result,
        prepare=FactoriseShared(form, stable) if form.shared_design else None,
        shared=tuple(SHAREABLE) if form.shared_design else (),
        rules=linear_rules(Complete(form, "qr")),
        usable=has_derivatives,
        fallback=Route("arrays", "method='svd' calls LAPACK; 'qr' finds the rank too" if method == "svd" else None),
    )
