"""A fit with shared parameters, on a batch in memory or on each block of a larger one."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from .._backend import NUMPY, Array, Kernel, Tile, as_tile, backend_of, named, namespace, tree_map
from .._driver import Operand, Plan, Rule, Solved, Stage, Through, densify, solve_batch, tile_size
from .._inputs.constraints import Bounds
from .._linalg.stacks import epsilon, finite_or_zero
from .._lm.careful.stage import Careful
from .._lm.losses import is_likelihood
from .._lm.outer.elimination import SUM, Eliminating, Elimination, OnCommon, Sums, rules_with
from .._lm.outer.joint_errors import JOINT, Completion, JointSolution, beside_cusps, solution
from .._lm.outer.shared import Ending, JointOptions, minimised, with_prior
from .._lm.problem import Prior
from .._result.outputs import has_derivatives
from .checking.answers import check_answers
from .plan import Work

_NEWTONS_SMOOTHING = 1e-6  # of a robust loss, so that the eliminated unknowns follow as they truly do
_CORES = {"params": 1, "cov": 2, "cov_units": 1, "coupling": 2, "null_space": 2, "status": 0, "rank": 0}
_CORES |= {"at_bound": 1, "running_away": 1}


class Survey(NamedTuple):
    """What a block says of the shared unknowns before any is fitted. Arrays are (k, 1)."""

    start: Array
    bounds: Bounds
    setting: JointOptions


class Batch(Protocol):
    def survey(self) -> Survey: ...

    def sums(self, common: Array, other: Array, smoothing: Array | None, basis: Array | None) -> Sums:
        """Those for errors, if there is no `smoothing`. The `other` point is then `beside_cusps`; else the start."""
        ...


def shared_solution(batch: Batch) -> JointSolution:
    """On the host."""
    start, bounds, setting = batch.survey()
    with NUMPY.working_on(None):
        common, ending = minimised(lambda values, *rest: batch.sums(values, start, *rest), start, bounds, setting)
        sums = batch.sums(common, beside_cusps(common, bounds, ending, setting), None, ending.basis)
        return solution(common, sums, bounds, ending, setting)


class Blocks(NamedTuple):
    """`ask(name, *args)` gives every block's answer."""

    ask: Callable[..., Iterable[Array]]

    def survey(self) -> Survey:
        starts, bounds, settings = zip(*self.ask("survey"))
        rows = [setting.rows for setting in settings]
        meeting = Bounds(np.max([b.lower for b in bounds], axis=0), np.min([b.upper for b in bounds], axis=0))
        return Survey(np.average(starts, axis=0, weights=rows), meeting, settings[0]._replace(rows=sum(rows)))

    def sums(self, common: Array, other: Array, smoothing: Array | None, basis: Array | None) -> Sums:
        return Sums(*map(sum, zip(*self.ask("sums", common, other, smoothing, basis))))


def settings_of(smoothing: Array | None, basis: Array | None, real: np.dtype) -> dict[str, Operand]:
    """The operands that say which sums are wanted. A basis that is known to change nothing is spared."""
    operands = {} if smoothing is None else {"smoothing": Operand(smoothing[0], 0, real)}
    if basis is None or (backend_of(basis) is NUMPY and np.array_equal(basis[..., 0], np.eye(len(basis)))):
        return operands
    return operands | {"basis": Operand(basis[..., 0], 2, real)}


class Block:
    """The small system is on the host, unless JAX is tracing the fit."""

    def __init__(self, work: Work, is_shared: tuple[bool, ...]) -> None:
        self.work, self._is_shared, self._places = work, is_shared, np.flatnonzero(is_shared)
        self._placement, self._real = work.setup.placement, work.setup.precision.work
        self._small = self._placement.storage if self._placement.traced else NUMPY
        self._warm: tuple[float, Array] | None = None  # a cost to beat, and the best unknowns so far

    def survey(self) -> Survey:
        work, small, numbers = self.work, self._small, self.work.operands

        def over_problems(key: str, join: Callable[[Array], Array], absent: float) -> Array:
            if key not in numbers:
                return np.full((len(self._places), 1), absent, self._real)
            backend = backend_of(numbers[key].array)
            values = backend.take(
                backend.cast(numbers[key].array, self._real), self._places, numbers[key].array.ndim - 1
            )
            return self._brought(join(values))[:, None]

        def tightest(key: str, name: str, absent: float) -> Array:
            def join(values: Array) -> Array:
                xp = namespace(values)
                return getattr(xp, name)(xp.where(xp.isnan(values), absent, values), axis=tuple(range(values.ndim - 1)))

            return over_problems(key, join, absent)

        def number(key: str) -> Array:
            return small.cast(self._brought(numbers[key].array), numbers[key].dtype)[None]

        setting = JointOptions(
            work.setup.settings.loss,
            number("loss_scale"),
            work.setup.settings.method,
            number("tol"),
            number("max_iter"),
            math.prod(work.batch) * numbers["y"].core_shape[0] * (1 + work.objective.as_complex),
            "sigma" in numbers or "noise_cov" in numbers or is_likelihood(work.objective.loss),
            _has_twins(numbers["p0"].array, self._places),
            work.objective.rounding(np.zeros((), self._real)),
            self._prior(),
        )
        bounds = Bounds(tightest("lower", "max", -np.inf), tightest("upper", "min", np.inf))
        return Survey(*tree_map(small.xp.asarray, (over_problems("p0", _typical, 0.0), bounds)), setting)

    def _prior(self) -> Prior | None:
        if (given := self.work.setup.known.prior.on_shared) is None:
            return None
        xp, (mean, sd) = self._small.xp, (self._small.cast(self._brought(a), self._real)[:, None] for a in given)
        is_given = ~xp.isnan(mean) & (sd < np.inf)
        return Prior(xp.where(is_given, mean, 0.0), 1 / xp.where(is_given, sd, np.inf))

    def sums(self, common: Array, other: Array, smoothing: Array | None, basis: Array | None) -> Sums:
        solved = self._eliminated(common, other, smoothing, basis)
        if smoothing is None:  # these are the answers, and the other blocks must hear of a mismatch before any is final
            check_answers(self.work, solved, is_joint=True)
        outputs = solved.outputs
        sums = self._total(outputs)
        # A far point may be as good by symmetry. The iteration does not move there, so neither must the starts.
        if self._small is NUMPY and (self._warm is None or sums.cost[0] <= self._warm[0]):
            margin = epsilon(sums.cost) ** 0.5 * abs(finite_or_zero(sums.cost)[0])
            self._warm = sums.cost[0] - margin, outputs["params"]
        return sums

    def solved(self) -> Solved:
        """For a batch that is all in this block."""
        with self._placement.entered():
            start, bounds, setting = self.survey()
            small, xp = self._small, self._small.xp

            def balance(common: Array) -> Array:
                """It is zero at the solution, which gives the solution's derivatives."""
                sums = self.sums(common, start, xp.full(1, _NEWTONS_SMOOTHING, self._real), None)
                descent = with_prior(sums, common, None, setting.prior).descent
                return xp.where(
                    common <= bounds.lower,
                    common - bounds.lower,
                    xp.where(common >= bounds.upper, common - bounds.upper, descent),
                )

            def solve(first: Array) -> tuple[Array, Ending]:
                return minimised(lambda values, *rest: self.sums(values, start, *rest), first, bounds, setting)

            common, ending = small.root(balance, solve, start)
            final = self._eliminated(common, beside_cusps(common, bounds, ending, setting), None, ending.basis)
            return self._completed(final, solution(common, self._total(final.outputs), bounds, ending, setting))

    def given(self, joint: JointSolution) -> Solved:
        with self._placement.entered():
            return self._completed(self._eliminated(joint.common, joint.inside, None, None), joint)

    def _brought(self, array: Array) -> Array:
        return backend_of(array).to_host(array) if self._small is NUMPY else self._small.xp.asarray(array)

    def _total(self, outputs: Tile) -> Sums:
        axes, sums = tuple(range(len(self.work.batch))), named(Sums, outputs, SUM)
        return Sums(*(self._brought(_summed(part, axes))[..., None] for part in sums))

    def _eliminated(self, common: Array, other: Array, smoothing: Array | None, basis: Array | None) -> Solved:
        work, plan = self.work, partial(self._eliminating, smoothing is None)
        index = np.maximum(np.cumsum(self._is_shared) - 1, 0)
        given = {
            key: self._small.take(values[:, 0], index, 0)
            for key, values in (("common", common), ("other common", other))
        }
        operands = {key: Operand(values, 1, self._real) for key, values in given.items()}
        operands |= settings_of(smoothing, basis, self._real)
        return work.run(plan, operands | work.resuming(self._warm and self._warm[1]), is_quiet=smoothing is not None)

    def _eliminating(self, is_for_errors: bool, work: Work) -> Plan:
        elimination = Elimination(work.objective, self._is_shared, is_for_errors)
        free = tuple(is_free and not shared for is_free, shared in zip(work.objective.free, self._is_shared))
        own = replace(work.objective, free=free)
        plan = work.plan(replace(own, curve=OnCommon(own.curve, self._is_shared)))

        def eliminating(kernel: Kernel) -> Eliminating:
            is_careful = isinstance(kernel, Careful)
            return Eliminating(
                kernel, replace(elimination, by_qr=isinstance(kernel, Careful) and kernel.by_qr), is_careful
            )

        stages = tuple(replace(stage, kernel=eliminating(stage.kernel)) for stage in plan.stages)
        return replace(
            plan, stages=stages, result_dtype=self._real, rules=rules_with(elimination, work.plan(own).rules)
        )

    def _completed(self, final: Solved, joint: JointSolution) -> Solved:
        work, n = self.work, len(self._is_shared)
        outputs = {key: array for key, array in final.outputs.items() if not key.startswith(SUM)}
        is_deficient = self._small is not NUMPY or joint.rank[0] < len(self._places) or self._placement.backend.compiles
        own = {
            key: densify(outputs[key], work.batch)
            for key in _CORES
            if key in outputs and (is_deficient or key != "null_space")
        }
        operands = {key: Operand(array, _CORES[key], _dtype(array)) for key, array in own.items()}
        operands |= {key: Operand(a[..., 0], a.ndim - 1, _dtype(a)) for key, a in as_tile(joint, JOINT).items()}
        kernel, result = Completion(self._is_shared), work.setup.precision.result
        rule = Rule(("params", "cov", "cov_units", "scatter"), Through(kernel))
        plan = Plan(
            (Stage(kernel, tile_size(self._placement, 16 * self._real.itemsize * n * n)),),
            result,
            rules=(rule,),
            usable=has_derivatives,
        )
        quiet = replace(self._placement.without_fusion(), progress=None)
        completed = solve_batch(plan, operands, work.batch, quiet).outputs
        del outputs["coupling"]
        narrowed = {
            key: self._placement.storage.cast(outputs[key], result) for key in ("chi2", "weight_sum") if key in outputs
        }
        return Solved(outputs | narrowed | completed, final.route)


def _dtype(array: Array) -> np.dtype:
    return backend_of(array).numpy_dtype(array.dtype)


def _summed(array: Array, axes: tuple[int, ...]) -> Array:
    """In the widest precision, since a million terms would lose float32's digits."""
    backend = backend_of(array)
    total = backend.xp.sum(backend.cast(array, backend.widest_float(backend.device_of(array))), axis=axes)
    return backend.cast(total, _dtype(array))


def _has_twins(p0: Array, places: np.ndarray) -> bool:
    """Among the first problem's starts. Traced ones are taken to differ, which spares a longer program."""
    backend = backend_of(p0)
    if backend.is_traced(p0):
        return False
    first = backend.to_host(p0[(0,) * (p0.ndim - 1) + (...,)])
    return len(np.unique(first[places])) < len(places)


def _typical(values: Array) -> Array:
    """Of starts (..., k): their median, or on several devices their mean, which gathers nothing."""
    backend, axes = backend_of(values), tuple(range(values.ndim - 1))
    if not axes:
        return values
    host = (
        None
        if backend.is_traced(values)
        else backend.as_host_view(values)
        if backend.compiles
        else backend.to_host(values)
    )
    if host is None:
        return backend.xp.nanmean(values, axis=axes)
    return (
        np.nanmedian(np.where(np.isfinite(host).any(axis=axes), host, 1.0), axis=axes)
        if host.size
        else np.ones(host.shape[-1], host.dtype)
    )
