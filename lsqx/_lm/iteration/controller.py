"""The Levenberg–Marquardt iteration: evaluate the trial, accept or reject it, solve for a step, and test for the end.

Every quantity is compared with another of the same units, and each problem reads its own history alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace, tree_map
from ..._linalg.pseudo_inverse import column_scales
from ..._linalg.stacks import dot, held_like, nonzero_or_one
from ..._linalg.units import lengths_under
from ..known.constraints import on_step, restored, secant_row
from ..objective import Objective
from . import rounding, stopping
from .acceptance import Judgement, judge
from .damping import Method, next_damping, next_scale, pooled_scale, relative_scale
from .devices import updates
from .devices.cuts import Cuts, empty_bundle
from .devices.plateau import no_plateau
from .devices.projection import projected
from .policy import PLAIN, Policy
from .rounding import Rounding
from .smoothing import first_smoothing, next_smoothing, with_harder_wall
from .state import Reaction, Run, State, Trial
from .step import Step, accelerate, bounded_step, moved, reaction_of
from .stopping import Pace, Probes
from .systems import Normal, Point, Subproblem, System, no_point

_MEASURABLE_BEND = 1e8  # times the reduction that rounding predicts: a shorter step's bend is lost in rounding


class _Proposal(NamedTuple):
    subproblem: Subproblem
    step: Array
    predicted: Array  # the reduction in cost; not finite if the solve failed
    pivot: Array
    is_optimal: Array | bool  # within the bounds
    is_cut: Array | bool  # by what points close by have shown
    rounding: Rounding
    reaction: Reaction | None
    resting: Array | None  # the constraints that the step leaves at their limits, if some are inequalities


@dataclass(frozen=True)
class Controller:
    objective: Objective
    system: System
    method: Method
    policy: Policy = PLAIN
    stepper: Callable[..., Step] = bounded_step  # a sparse system has its own search among the limits

    def minimise(self, start: Array, iterations: Array, active: Array, run: Run) -> State:
        """The start is the first trial, so that the model stands once in a compiled loop."""
        backend = backend_of(start)
        zeros = backend.xp.zeros_like(start[0, :])
        no, point = zeros > 0, no_point(self.system, start, self.objective.loss)
        rows, blank = run.problem.constraints, backend.xp.zeros_like(start)
        reaction = (
            None if rows is None else Reaction(backend.xp.zeros_like(rows.C[:, 0, :]) + zeros, blank, blank, blank)
        )
        damping = self.method.first(run.is_resumed, run.is_restart, zeros)
        if run.is_weak is not None:
            least = self.system.at(run.problem.rcond).least_damping(zeros)
            damping = damping._replace(value=backend.xp.where(run.is_weak, least, damping.value))
        state = State(
            active=active | no,
            converged=no,
            stalled=no,
            iterations=iterations - backend.xp.astype(active | no, backend.xp.int32),
            params=start,
            point=point,
            damping=damping,
            smoothing=first_smoothing(self.objective.loss, zeros),
            scale=point.norms if run.first_scale is None else point.norms + run.first_scale,
            probes=Probes(no, zeros + 1),
            trial=Trial(start, zeros, Rounding(zeros, zeros), zeros + 1, no, reaction),
            bundle=empty_bundle(start) if self.policy.has_cuts else None,
            excess=zeros + 1 if self.policy.measures_rounding else None,
            plateau=no_plateau(start) if self.policy.gives_up else None,
        )
        # The devices and the other systems take a problem's numbers apart as arrays.
        if self.policy is PLAIN and type(self.system) is Normal and rows is None:
            return backend.iterate_on_numbers(self.step, state, run, start)
        return backend.iterate(self.step, state, run)

    def at(self, rcond: Array | None) -> "Controller":
        return self if rcond is None else replace(self, system=self.system.at(rcond))

    def step(self, before: State, run: Run) -> State:
        return self.at(run.problem.rcond)._step(before, run)

    def _step(self, before: State, run: Run) -> State:
        before = before._replace(trial=self._projected(before, run)) if self.policy.projects else before
        point = self.system.evaluate(self.objective, before.trial.params, run.problem, before.smoothing)
        point = Point(held_like(point.cost, before.point.cost), *point[1:])
        verdict = judge(self.system, before, point, run.problem)
        state, cuts = self._accept_or_reject(before, point, verdict, run), None
        if self.policy.has_cuts:
            state, cuts = updates.with_new_cut(self.objective, self.system, before, point, verdict, state, run)
        if self.policy.measures_rounding:
            state = state._replace(excess=updates.next_excess(self.objective, before, verdict, run))
        state, proposal = self._solve(state, cuts, run)
        previous = namespace(point.cost).where(verdict.accepted & verdict.was_undamped, before.trial.predicted, 0.0)
        state, is_probe = self._test_for_the_end(state, proposal, Pace(previous, verdict.curvature), run)
        state = state._replace(trial=self._trial(state, proposal, is_probe, run))
        if self.policy.gives_up:
            state = updates.given_up_if_futile(self.objective, self.system, self.policy.hands_on, state, run)
        return with_harder_wall(state, before.active & (state.iterations < run.limit))

    def _projected(self, state: State, run: Run) -> Trial:
        """A run that is allowed no step leaves its start alone."""
        trial, is_due = state.trial, (run.limit > 0) & ~run.is_restart if self.policy.accelerates else run.limit > 0
        params = projected(self.objective, self.system, trial.params, run.problem, state.smoothing)
        return trial._replace(params=namespace(params).where(is_due, params, trial.params))

    def _accept_or_reject(self, state: State, point: Point, verdict: Judgement, run: Run) -> State:
        xp, trial, accepted = namespace(point.cost), state.trial, verdict.accepted
        is_start, least = state.point.cost == xp.inf, self.system.least_damping(point.cost)
        best = tree_map(lambda new, kept: xp.where(accepted, new, kept), point, state.point)
        fall = self.method.fastest_fall(self.policy.fastest_fall)
        damping = next_damping(state.damping, accepted, verdict.gain_ratio, trial.pivot, fall)
        value = xp.where(trial.is_probe | (damping.value < least), least, damping.value)
        damping = damping._replace(value=xp.where(is_start, state.damping.value, value))
        scale = xp.maximum(state.scale, pooled_scale(best.norms, run.problem.p0)) if self.method.pools else state.scale
        return state._replace(
            iterations=state.iterations + 1,
            params=xp.where(accepted, trial.params, state.params),
            point=best,
            damping=damping,
            smoothing=next_smoothing(self.objective.loss, state.smoothing, accepted, verdict.gain_ratio, is_start),
            scale=next_scale(scale, best.norms, damping.value <= least),
            probes=state.probes.after_step(verdict.is_similar, verdict.was_undamped),
        )

    def _subproblem(self, state: State, run: Run) -> Subproblem:
        xp, damping, scale, problem = namespace(state.params), state.damping.value, state.scale, run.problem
        least, norms = self.system.least_damping(damping), state.point.norms
        is_projected = self.objective.linear_mask(scale) if self.policy.projects else None
        if is_projected is not None and self.policy.accelerates:
            is_projected = is_projected & ~run.is_restart
        if run.sizes is not None:
            stepped = norms if is_projected is None else xp.where(is_projected, 0.0, norms)
            relative = relative_scale(stepped, state.params, run.sizes)
            scale = xp.where(run.is_restart & (damping > least), relative, scale)
        damping = self.method.in_solve(damping, least)
        if is_projected is not None:  # Kaufman's step: the linear unknowns follow the others freely
            damping, scale = xp.where(is_projected, least, damping), xp.where(is_projected, norms, scale)
        matrix = state.point.matrix
        if self.objective.relations is not None and state.trial.reaction is not None:
            matrix = self.system.with_row(matrix, state.trial.reaction.bend)
        rows = on_step(self.objective.relations, state.params, problem)
        # In an arbitrary unit, an unknown that the data hardly see could miss its constraints by any amount.
        if rows is not None:
            scale = lengths_under(scale, rows.C)
            scale = xp.where(scale > 0, scale, column_scales(scale, rows.C))
        return Subproblem(
            matrix,
            nonzero_or_one(scale),
            damping,
            held=self.objective.held(problem),
            constraints=rows,
            rcond=problem.rcond,
        )

    def _solve(self, state: State, cuts: Cuts | None, run: Run) -> tuple[State, _Proposal]:
        backend, params, point, problem = backend_of(state.params), state.params, state.point, run.problem
        subproblem, gap, is_cut = self._subproblem(state, run), 0.0, False
        if cuts is not None:
            state, blend = updates.with_blend(self.system, state, subproblem, cuts, run)
            subproblem, gap, is_cut = subproblem._replace(matrix=blend.matrix), blend.gap, blend.matters
        step, pivot, held, is_optimal, forces, resting = self.stepper(self.system, subproblem, params, problem.bounds)
        rows, reaction = subproblem.constraints, None
        pivot = held_like(pivot, point.cost)
        excess = 1.0 if state.excess is None else state.excess
        blur = rounding.estimated(self.objective, point, params, pivot, excess, problem)
        step = self.method.shortened(step, state.damping.value)
        gap = gap if cuts is None else self.method.shortened(gap, state.damping.value)
        predicted = self.system.predicted_reduction(subproblem.matrix, step)
        if rows is not None:
            before = reaction_of(rows.C, forces)
            reaction = Reaction(forces, before, before, backend.xp.zeros_like(step))
            predicted = predicted - 2 * dot(reaction.before, step)
        predicted, scaled = backend.materialised(backend.xp.abs(held_like(predicted, pivot))), subproblem.scale * step
        pivot = self.method.pivot(pivot, predicted / held_like(dot(scaled, scaled), pivot))
        rows = rows if rows is None or resting is None else rows.equalities(resting, 0.0 * rows.slack)
        subproblem = subproblem._replace(held=held, constraints=rows)
        return state, _Proposal(subproblem, step, predicted + gap, pivot, is_optimal, is_cut, blur, reaction, resting)

    def _test_for_the_end(self, state: State, proposal: _Proposal, pace: Pace, run: Run) -> tuple[State, Array]:
        """Marks the runs that have converged or stalled, and says for which a probe must decide."""
        cost, predicted, blur = state.point.cost, proposal.predicted, proposal.rounding
        xp, misfit = namespace(cost), self.objective.misfit(cost, run.problem)
        is_undamped = state.damping.is_negligible(proposal.pivot, self.system.least_damping(cost))
        is_trusted = is_undamped & (state.probes.is_steady | proposal.is_cut) & proposal.is_optimal
        is_last = stopping.is_last_step(predicted, pace, run.tol, misfit)
        if proposal.is_cut is not False:
            is_last = xp.where(proposal.is_cut, predicted <= run.tol * misfit, is_last)
        is_lost = (predicted <= blur.reduction) & (blur.noise < xp.inf)
        converged = (is_trusted & (is_last | is_lost)) | (
            is_undamped & is_lost & blur.explains(run.problem.size_of(cost))
        )
        is_probe = state.probes.needs_probe(predicted, run.tol * misfit, blur.reduction)
        if self.policy.doubts_slopes:  # wrong ones would accept for ever the steps that are too short for the cost
            is_probe = is_probe | ((predicted <= blur.noise) & state.damping.is_overwhelming(proposal.pivot))
        is_probe = is_probe & ~is_trusted & ~state.trial.is_probe
        probes = state.probes.after_probe(is_probe)
        stalled = ~converged & (probes.is_exhausted | state.damping.is_exhausted | (cost == xp.inf))
        active = ~converged & ~stalled & (state.iterations < run.limit)
        return state._replace(active=active, converged=converged, stalled=stalled, probes=probes), is_probe

    def _trial(self, state: State, proposal: _Proposal, is_probe: Array, run: Run) -> Trial:
        xp, predicted, problem = namespace(state.params), proposal.predicted, run.problem
        is_usable = xp.isfinite(predicted)
        step = xp.where(is_usable, proposal.step, 0.0)
        if self.policy.accelerates:
            bent, too_bent = accelerate(self.system, self.objective, proposal.subproblem, state, step, problem)
            is_measurable = (predicted > _MEASURABLE_BEND * proposal.rounding.reduction) & ~state.converged & is_usable
            is_measurable = is_measurable & ~proposal.is_cut if self.policy.has_cuts else is_measurable
            is_measurable = is_measurable & run.is_restart if self.policy.projects else is_measurable
            step, is_usable = xp.where(is_measurable, bent, step), is_usable & ~(is_measurable & too_bent)
        params, reaction, is_held = moved(state.params, step, problem.bounds), proposal.reaction, proposal.resting
        if reaction is not None and (is_held is not None or self.objective.relations is not None):
            is_held = xp.ones_like(reaction.forces, dtype=xp.bool) if is_held is None else is_held
            params, is_met, slopes = restored(self.objective, params, is_held, proposal.subproblem.scale, problem)
            params, is_usable = xp.where(is_met, params, state.params), is_usable & is_met
            after = reaction_of(slopes, reaction.forces)
            bend = secant_row(after - reaction.before, params - state.params, proposal.subproblem.scale)
            reaction = Reaction(reaction.forces, reaction.before, after, bend)
        predicted = xp.where(is_usable, predicted, xp.nan)
        return Trial(params, predicted, proposal.rounding, proposal.pivot, is_probe, reaction)


def last_point(state: State) -> tuple[Array, Array]:
    """The parameters and their cost, with the last, negligible step applied where there was one."""
    xp, trial, cost = namespace(state.params), state.trial, state.point.cost
    applied = state.converged & (trial.predicted >= 0)
    # A sum of squares stays above zero. A likelihood's cost may lie below it.
    lowered = xp.where(applied, xp.where((trial.predicted < cost) | (cost < 0), cost - trial.predicted, 0.0), cost)
    return xp.where(applied, trial.params, state.params), lowered
