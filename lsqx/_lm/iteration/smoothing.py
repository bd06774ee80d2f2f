"""A loss is first made easy to step on, and comes nearer to itself as the fit goes well. See `losses.terms`."""

from ..._backend import Array, namespace, tree_map
from ..losses import Loss, hardest_wall
from .state import State

# A robust loss's curvature is trusted more after a step that gains more than was predicted, and less after one that
# gains under half, which is where the damping rises too. The factor is the same as the damping's.
_FLOOR_FALL = 1 / 3
# A curved wall can be followed only in steps as short as it is hard, so most of the way is gone along a soft one. This
# is its first softness, in counts, and the factor from each wall to the next. Without it, 44% of peaks of six counts
# need the careful stage, and with it 3%.
_SOFTNESS = 0.01


def first_smoothing(loss: Loss, like: Array) -> Array | None:
    return None if loss == "linear" else namespace(like).full_like(like, _SOFTNESS if loss == "poisson" else 1.0)


def next_smoothing(
    loss: Loss, smoothing: Array | None, accepted: Array, gain_ratio: Array, is_start: Array
) -> Array | None:
    if smoothing is None or loss == "poisson":
        return smoothing
    xp = namespace(smoothing)
    may_fall = accepted & (gain_ratio > 1) & ~is_start
    raised = xp.where(smoothing < _FLOOR_FALL, smoothing / _FLOOR_FALL, 1.0)
    return xp.where(accepted & (2 * gain_ratio > 1), xp.where(may_fall, _FLOOR_FALL * smoothing, smoothing), raised)


def with_harder_wall(state: State, may_go_on: Array) -> State:
    """A minimum on Poisson's soft wall is only the start for a harder one."""
    if state.point.is_walled is None or state.smoothing is None:
        return state
    xp, softness, hardest, trial = namespace(state.params), state.smoothing, hardest_wall(state.params), state.trial
    is_soft = state.point.is_walled & (softness > hardest)
    # A gain below the softness is less than hardening will undo.
    is_near = state.converged | ((trial.predicted < softness) & (state.damping.value < trial.pivot))
    state = state._replace(converged=state.converged & ~is_soft)
    harder = xp.where(_SOFTNESS * softness > hardest, _SOFTNESS * softness, hardest)
    again = state._replace(
        active=may_go_on,
        point=state.point._replace(cost=xp.full_like(softness, xp.inf)),
        damping=state.damping._replace(value=state.damping.value * harder / softness),
        smoothing=harder,
        trial=trial._replace(params=state.params, predicted=xp.zeros_like(softness)),
    )
    if state.plateau is not None:  # a cost on the softer wall is nothing to compare with
        again = again._replace(plateau=state.plateau._replace(cost=again.point.cost))
    is_due = is_soft & is_near & may_go_on
    return tree_map(lambda new, old: old if new is old else xp.where(is_due, new, old), again, state)
