"""What the careful stage adds to each step: it learns of kinks and of rounding from its trials, and can give up."""

from ..._backend import Array, namespace, tree_map
from ..._linalg.stacks import nonzero_or_one
from ..objective import Objective
from . import cuts, plateau, rounding
from .acceptance import Judgement
from .state import Care, Run, State
from .step import pressed
from .systems import Orthogonal, Point, Subproblem


def first_care(start: Array) -> Care:
    xp = namespace(start)
    zeros = xp.zeros_like(start[0, :])
    return Care(cuts.empty_bundle(start), zeros + 1, plateau.Plateau(start, zeros + xp.inf, zeros, zeros))


def with_lessons(
    objective: Objective, system: Orthogonal, before: State, tried: Point, verdict: Judgement, after: State, run: Run
) -> tuple[State, cuts.Cuts]:
    """From the point that lost, which is the trial or the one that it replaced."""
    assert before.care is not None
    xp, trial, old, accepted = namespace(after.params), before.trial, before.point, verdict.accepted
    loser = tree_map(
        lambda a, b: xp.where(accepted, a, b),
        (before.params, system.descent(old.matrix), old.cost),
        (trial.params, system.descent(tried.matrix), tried.cost),
    )
    bundle = cuts.with_point(before.care.bundle, *loser, nonzero_or_one(after.scale))
    misfit, step = objective.misfit(after.point.cost, run.problem), trial.params - before.params
    known = cuts.cuts_of(bundle, after.params, after.point, misfit, trial.rounding.noise)
    # A failure that the cuts explain is no reason for a shorter step.
    is_explained = ~accepted & cuts.rule_out(known, step, trial.predicted) & ~trial.is_probe
    damping = after.damping._replace(value=xp.where(is_explained, before.damping.value, after.damping.value))

    is_puzzling = before.active & ~accepted & verdict.was_undamped & verdict.is_similar
    found = rounding.measured_excess(objective, is_puzzling, old, before.params, step, before.easing, run.problem)
    excess = xp.maximum(found, xp.where(accepted & ~verdict.is_similar, 1.0, before.care.excess))
    return after._replace(damping=damping, care=before.care._replace(bundle=bundle, excess=excess)), known


def with_cuts(
    system: Orthogonal, state: State, subproblem: Subproblem, known: cuts.Cuts, run: Run
) -> tuple[State, cuts.Blend]:
    assert state.care is not None
    resting = subproblem._replace(held=pressed(system, subproblem, state.params, run.problem.bounds))
    blend = cuts.blended(system, resting, state.point, known)
    bundle = state.care.bundle._replace(weights=blend.weights)
    return state._replace(care=state.care._replace(bundle=bundle)), blend


def given_up_if_futile(state: State, run: Run) -> State:
    if run.baseline is None or run.runaway is None or state.care is None:
        return state
    flat = plateau.extended(state.care.plateau, state.params, state.point, run.baseline)
    futile = plateau.is_futile(flat, state.params, state.point, state.trial.pivot, run.baseline, run.problem)
    futile = futile | plateau.retraces(run.runaway, state.params, state.point, run.problem)
    futile, care = futile & ~state.converged, state.care._replace(plateau=flat)
    return state._replace(active=state.active & ~futile, stalled=state.stalled | futile, care=care)
