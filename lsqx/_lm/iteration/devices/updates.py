"""What the devices of a careful policy add to each step: they note what its trials show, and can end the run."""

from ...._backend import Array, namespace, tree_map
from ...._linalg.stacks import count, nonzero_or_one
from ...objective import Objective
from ...problem import Problem
from .. import rounding
from ..acceptance import Judgement
from ..state import Run, State
from ..step import pressed
from ..systems import Point, Subproblem, System
from . import cuts, plateau

_CRAWLING = 3  # least dampings: the smallest pivot of a damped system, up to which the damping is a third of it
_SMOTHERING = 1e3  # a damping that leaves a thousandth of the step, even along the strongest direction


def with_new_cut(
    objective: Objective, system: System, before: State, tried: Point, verdict: Judgement, after: State, run: Run
) -> tuple[State, cuts.Cuts]:
    """Adds the point that lost to the bundle: the trial, or the one that it replaced."""
    assert before.bundle is not None
    xp, trial, old, accepted = namespace(after.params), before.trial, before.point, verdict.accepted
    loser = tree_map(
        lambda a, b: xp.where(accepted, a, b),
        (before.params, system.descent(old.matrix), old.cost),
        (trial.params, system.descent(tried.matrix), tried.cost),
    )
    bundle = cuts.with_point(before.bundle, *loser, nonzero_or_one(after.scale))
    misfit, step = objective.misfit(after.point.cost, run.problem), trial.params - before.params
    known = cuts.cuts_of(system, bundle, after.params, after.point, misfit, trial.rounding.noise)
    # A failure that the cuts explain is no reason for a shorter step.
    is_explained = ~accepted & cuts.rule_out(known, step, trial.predicted) & ~trial.is_probe
    damping = after.damping._replace(value=xp.where(is_explained, before.damping.value, after.damping.value))
    return after._replace(damping=damping, bundle=bundle), known


def with_blend(
    system: System, state: State, subproblem: Subproblem, known: cuts.Cuts, run: Run
) -> tuple[State, cuts.Blend]:
    """The blend of slopes for the next step, whose weights the bundle remembers."""
    assert state.bundle is not None
    resting = subproblem._replace(held=pressed(system, subproblem, state.params, run.problem.bounds))
    if (rows := subproblem.constraints) is not None and rows.upper is not None and state.trial.reaction is not None:
        # The inequalities that held the last step back are taken to hold this one too.
        resting = resting._replace(
            constraints=rows.equalities((rows.d == rows.upper) | (state.trial.reaction.forces != 0), rows.d)
        )
    blend = cuts.blended(system, resting, state.point, known)
    return state._replace(bundle=state.bundle._replace(weights=blend.weights)), blend


def next_excess(objective: Objective, before: State, verdict: Judgement, run: Run) -> Array:
    """The model's rounding is measured when a step fails that should have worked, and forgotten far from there."""
    xp, accepted, step = namespace(before.params), verdict.accepted, before.trial.params - before.params
    is_puzzling = before.active & ~accepted & verdict.was_undamped & verdict.is_similar
    found = rounding.measured_excess(
        objective, is_puzzling, before.point, before.params, step, before.smoothing, run.problem
    )
    return xp.maximum(found, xp.where(accepted & ~verdict.is_similar, 1.0, before.excess))


def rank_at(objective: Objective, system: System, point: Point, problem: Problem) -> tuple[Array, Array]:
    """The rank as far as the system tells it without pivoting; and each column's sine, or the least that it tells."""
    xp, sines, least = namespace(point.cost), system.sines(point), system.least_sine(point.norms)
    is_dependent, held = ~(sines > least), objective.held(problem)
    rank = sines.shape[0] - count(is_dependent if held is None else is_dependent & ~held)
    return rank, xp.where(is_dependent, least, sines)


def _zeros(objective: Objective, point: Point, problem: Problem) -> Array:
    """A column of zeros, as an amplitude on its bound leaves them, hinders no factorisation."""
    held = objective.held(problem)
    return count(point.norms == 0 if held is None else (point.norms == 0) & ~held)


def _crawls(state: State, least: Array | float, zeros: Array) -> Array:
    """Pivots can hide a weak direction. The least damping is then most of what holds the step back."""
    return (state.damping.value <= least) & (state.trial.pivot <= _CRAWLING * least) & (zeros == 0)


def is_at_its_limit(objective: Objective, system: System, state: State, problem: Problem) -> Array:
    """Whether the factorisation may have left a direction where it was."""
    zeros, (rank, sines) = _zeros(objective, state.point, problem), rank_at(objective, system, state.point, problem)
    return (rank + zeros < sines.shape[0]) | _crawls(state, system.least_damping(sines), zeros)


def given_up_if_futile(objective: Objective, system: System, hands_on: bool, state: State, run: Run) -> State:
    assert state.plateau is not None
    (rank, sines), point = rank_at(objective, system, state.point, run.problem), state.point
    least, zeros = system.least_damping(sines), _zeros(objective, point, run.problem)
    is_undamped, crawls = state.damping.value <= least, _crawls(state, least, zeros)
    has_lost_rank = (rank + zeros < run.generic_rank) | (crawls & (run.generic_rank == sines.shape[0]))
    flat = plateau.extended(state.plateau, sines, has_lost_rank, state.params, point, state.scale, run.problem)
    xp = namespace(sines)
    least_gain = xp.maximum(state.trial.rounding.clear_change, run.tol * objective.misfit(point.cost, run.problem))
    is_smothered = (state.damping.value > _SMOTHERING) & (state.trial.predicted <= least_gain)
    smothered = xp.where(is_smothered, flat.smothered + 1, flat.smothered)
    flat = flat._replace(crawled=xp.where(crawls, flat.crawled + 1, 0.0), smothered=smothered)
    futile = plateau.is_futile(flat, has_lost_rank, point.cost > run.to_beat)
    if hands_on:  # a direction that is free everywhere looks the same, but only for the last few steps
        futile = futile | (has_lost_rank & is_undamped) | (flat.crawled >= plateau.MOST_IDLE_STEPS)
    futile = futile & ~state.converged
    return state._replace(active=state.active & ~futile, stalled=state.stalled | futile, plateau=flat)
