"""The Levenberg–Marquardt iteration: evaluate the trial, accept or reject it, solve for a step, and test for the end.

Every quantity is compared with another of the same units, and each problem reads its own history alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace, tree_map
from ..._linalg.stacks import dot, nonzero_or_one
from ..losses import ROBUST
from ..objective import Objective
from . import no_signal, stopping
from .acceptance import judge
from .damping import Method, next_curvature_floor, next_damping
from .scaling import next_scale, relative_scale
from .state import Run, State, Trial
from .step import accelerate, bounded_step, constraints_on_step, moved
from .stopping import Rounding, Settling
from .systems import Point, Subproblem, System, no_point

_MEASURABLE_BEND = 1e8  # times the reduction that rounding predicts: a shorter step's bend is lost in rounding


class _Proposal(NamedTuple):
    subproblem: Subproblem
    step: Array
    predicted: Array  # the reduction in cost; not finite if the solve failed
    pivot: Array
    is_optimal: Array | bool  # within the bounds
    rounding: Rounding


@dataclass(frozen=True)
class Controller:
    objective: Objective
    system: System
    method: Method

    def minimise(self, start: Array, iterations: Array, active: Array, run: Run) -> State:
        """The start is the first trial, so that the model stands once in a compiled loop."""
        backend = backend_of(start)
        zeros = backend.xp.zeros_like(start[0, :])
        no, point = zeros > 0, no_point(start)
        state = State(
            active=active | no,
            converged=no,
            stalled=no,
            iterations=iterations - backend.xp.astype(active | no, backend.xp.int32),
            params=start,
            point=point,
            damping=self.method.first(run.is_resumed, zeros),
            curvature_floor=zeros + 1 if self.objective.loss in ROBUST else None,
            scale=point.norms if run.first_scale is None else point.norms + run.first_scale,
            largest_norms=point.norms,
            settling=Settling(no, zeros + 1),
            plateau=None if run.baseline is None else no_signal.Plateau(start, point.cost, zeros),
            trial=Trial(start, zeros, zeros, zeros + 1, no),
        )
        return backend.iterate(self.step, state, run)

    def step(self, before: State, run: Run) -> State:
        point = self.system.evaluate(self.objective, before.trial.params, run.problem, before.curvature_floor)
        state, previous = self._accept_or_reject(before, point)
        proposal = self._solve(state, run)
        state, is_probe = self._test_for_the_end(state, proposal, previous, run)
        state = state._replace(trial=self._trial(state, proposal, is_probe, run))
        return self._give_up_if_futile(state, before, run)

    def _accept_or_reject(self, state: State, point: Point) -> tuple[State, Array]:
        """Also gives the trial's predicted reduction, if that tells the rate of convergence, or else 0."""
        xp, old, trial = namespace(point.cost), state.point, state.trial
        is_start, least = old.cost == xp.inf, self.system.least_damping(point.cost)
        step = trial.params - state.params
        accepted, gain_ratio, leaps = judge(old, point, step, state.scale, trial.predicted, trial.noise)
        accepted = backend_of(accepted).materialised(accepted & state.active)
        best = tree_map(lambda new, kept: xp.where(accepted, new, kept), point, old)

        was_undamped, floor = state.damping.is_slight(trial.pivot, least), state.curvature_floor
        fall = self.method.fastest_fall(self.system.fastest_fall)
        damping = next_damping(state.damping, accepted, gain_ratio, trial.pivot, fall)
        value = xp.where(trial.is_probe | (damping.value < least), least, damping.value)
        damping = damping._replace(value=xp.where(is_start, state.damping.value, value))
        updated = state._replace(
            iterations=state.iterations + 1,
            params=xp.where(accepted, trial.params, state.params),
            point=best,
            damping=damping,
            curvature_floor=None if floor is None else next_curvature_floor(floor, accepted, gain_ratio, is_start),
            scale=next_scale(state.scale, xp.where(leaps, point.norms, best.norms), best.norms, damping.value <= least),
            largest_norms=xp.maximum(state.largest_norms, best.norms),
            settling=state.settling.after_step(old.norms, point.norms, was_undamped, is_start),
        )
        return updated, xp.where(accepted & was_undamped, trial.predicted, 0.0)

    def _solve(self, state: State, run: Run) -> _Proposal:
        backend, params, point, problem = backend_of(state.params), state.params, state.point, run.problem
        xp, damping, least = backend.xp, state.damping.value, self.system.least_damping(params)
        scale = state.scale
        if run.is_relative is not None:
            scale = xp.where(
                run.is_relative & (damping > least), relative_scale(point.norms, params, problem.p0), scale
            )
        subproblem = Subproblem(
            point.matrix,
            nonzero_or_one(scale),
            self.method.in_solve(damping, least),
            held=self.objective.held(problem),
            constraints=constraints_on_step(params, problem.constraints),
        )
        step, pivot, held, is_optimal = bounded_step(self.system, subproblem, params, problem.bounds)
        rounding = stopping.rounding_at(point, params, pivot, problem, self.objective.rounding(params))
        step = self.method.shortened(step, damping)
        predicted = backend.materialised(xp.abs(self.system.predicted_reduction(point.matrix, step)))
        pivot = self.method.pivot(pivot, predicted / dot(subproblem.scale * step, subproblem.scale * step))
        return _Proposal(subproblem._replace(held=held), step, predicted, pivot, is_optimal, rounding)

    def _test_for_the_end(self, state: State, proposal: _Proposal, previous: Array, run: Run) -> tuple[State, Array]:
        """Also gives whether a probe is due."""
        cost, predicted, rounding = state.point.cost, proposal.predicted, proposal.rounding
        is_undamped = state.damping.is_negligible(proposal.pivot, self.system.least_damping(cost))
        is_trusted = is_undamped & state.settling.is_steady & proposal.is_optimal
        goal = stopping.goal_for(run.tol, cost, state.iterations)
        converged = stopping.is_last_step(predicted, previous, goal, rounding, cost) & is_trusted
        converged = converged | stopping.is_exact(predicted, cost, rounding)
        is_probe = ~is_trusted & state.settling.needs_probe(predicted, goal, rounding.noise) & ~state.trial.is_probe
        settling = state.settling.after_probe(is_probe)
        stalled = ~converged & (settling.is_exhausted | state.damping.is_exhausted | (cost == namespace(cost).inf))
        active = ~converged & ~stalled & (state.iterations < run.limit)
        return state._replace(active=active, converged=converged, stalled=stalled, settling=settling), is_probe

    def _trial(self, state: State, proposal: _Proposal, is_probe: Array, run: Run) -> Trial:
        xp, predicted, problem = namespace(state.params), proposal.predicted, run.problem
        is_usable = xp.isfinite(predicted)
        step = xp.where(is_usable, proposal.step, 0.0)
        if self.system.accelerates and self.method.accelerates:
            bent, too_bent = accelerate(self.system, self.objective, proposal.subproblem, state, step, problem)
            is_measurable = (predicted > _MEASURABLE_BEND * proposal.rounding.reduction) & ~state.converged & is_usable
            step, is_usable = xp.where(is_measurable, bent, step), is_usable & ~(is_measurable & too_bent)
        params, predicted = moved(state.params, step, problem.bounds), xp.where(is_usable, predicted, xp.nan)
        return Trial(params, predicted, proposal.rounding.noise, proposal.pivot, is_probe)

    def _give_up_if_futile(self, state: State, before: State, run: Run) -> State:
        if run.baseline is None or before.plateau is None:
            return state
        plateau = no_signal.extended(before.plateau, state.params, state.point.cost, run.baseline)
        hopeless = ~state.converged & no_signal.is_hopeless(plateau, state.params, state.trial.pivot, run.baseline)
        # Each step of a runaway counts as a probe that led nowhere.
        runs_away = stopping.is_struggling(state.damping, before.damping, state.trial.pivot)
        runs_away = runs_away & stopping.is_running_away(state.point, state.params, state.trial.params, run.problem)
        return state._replace(
            active=state.active & ~hopeless,
            stalled=state.stalled | hopeless,
            settling=state.settling.after_probe(runs_away),
            plateau=plateau,
        )


def last_point(state: State) -> tuple[Array, Array]:
    """The parameters and their cost, with the last, negligible step applied where there was one."""
    xp, trial, cost = namespace(state.params), state.trial, state.point.cost
    applied = state.converged & (trial.predicted >= 0)
    lowered = xp.where(applied, xp.where(trial.predicted < cost, cost - trial.predicted, 0.0), cost)
    return xp.where(applied, trial.params, state.params), lowered
