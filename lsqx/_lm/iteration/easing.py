"""A loss is first made easy to step on, and comes nearer to itself as the fit goes well. See `losses.terms`."""

from ..._backend import Array, namespace, tree_map
from ..losses import ROBUST, hardest_wall
from .state import State

# A robust loss's curvature is trusted more after a step that gains more than was predicted, and less after a poor one.
_BETTER_THAN_PREDICTED, _POOR = 1.1, 0.5
_FLOOR_FALL, _FLOOR_RISE = 0.3, 3
_LEAST_FLOOR = 1e-6  # a flat part of the loss still needs some curvature

# A curved wall can be followed only in steps as short as it is hard, so most of the way is gone along a soft one.
_SOFTEST_WALL, _HARDENING = 0.01, 100  # in counts, and the factor between one wall and the next
_NEARLY_THERE = 0.1  # of the softness: a gain this small is less than hardening will undo


def first_easing(loss: str, like: Array) -> Array | None:
    return None if loss == "linear" else namespace(like).full_like(like, 1.0 if loss in ROBUST else _SOFTEST_WALL)


def next_easing(loss: str, easing: Array | None, accepted: Array, gain_ratio: Array, is_start: Array) -> Array | None:
    if easing is None or loss not in ROBUST:
        return easing
    xp = namespace(easing)
    may_fall = accepted & (gain_ratio > _BETTER_THAN_PREDICTED) & ~is_start & (easing > _LEAST_FLOOR)
    raised = xp.where(easing < _FLOOR_FALL, _FLOOR_RISE * easing, 1.0)
    return xp.where(accepted & (gain_ratio > _POOR), xp.where(may_fall, _FLOOR_FALL * easing, easing), raised)


def with_harder_wall(state: State, may_go_on: Array) -> State:
    """A minimum on Poisson's soft wall is only the start for a harder one."""
    if state.point.is_walled is None or state.easing is None:
        return state
    xp, softness, hardest, trial = namespace(state.params), state.easing, hardest_wall(state.params), state.trial
    is_soft = state.point.is_walled & (softness > hardest)
    is_near = state.converged | ((trial.predicted < _NEARLY_THERE * softness) & (state.damping.value < trial.pivot))
    state = state._replace(converged=state.converged & ~is_soft)
    harder = xp.where(softness > _HARDENING * hardest, softness / _HARDENING, hardest)
    again = state._replace(
        active=may_go_on,
        point=state.point._replace(cost=xp.full_like(softness, xp.inf)),
        damping=state.damping._replace(value=state.damping.value * harder / softness),
        easing=harder,
        trial=trial._replace(params=state.params, predicted=xp.zeros_like(softness)),
    )
    if state.plateau is not None:  # a cost on the softer wall is nothing to compare with
        again = again._replace(plateau=state.plateau._replace(cost=again.point.cost))
    is_due = is_soft & is_near & may_go_on
    return tree_map(lambda new, old: old if new is old else xp.where(is_due, new, old), again, state)
