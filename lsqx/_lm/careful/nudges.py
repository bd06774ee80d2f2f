"""How far to move an unknown whose value and slope tell nothing of its size, as a doublet's splitting at zero.

The cost is asked, for one unknown at a time, until a move changes it by a small share. That has no units.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace, tree_map
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import as_number, epsilon, first_of, nonzero_or_one
from ..objective import Objective
from ..problem import Problem

# Of the cost. After less, a saddle that is flat to fourth order still looks free. More might reach another minimum.
_LEAST, _MOST = 1e-3, 3e-2
_LEAP = 300.0  # the most from one move to the next
_MOST_TRIES = 14  # they span any unit. The best is then kept, or else the guess, since another may need this one moved
_ULPS = 100  # of the cost: a change that is more than rounding


class _Moves(NamedTuple):
    """What the tries of one unknown have shown, in shares of its guess."""

    tries: Array
    short: Array  # the largest that was too short
    long: Array  # the smallest that was too long
    best: Array  # where its effect levels off, as it does while an amplitude is small
    change: Array  # that the best made


class Nudge(NamedTuple):
    active: Array
    waiting: Array  # the first of these is being tried
    guess: Array  # of each move
    share: Array  # of that guess. The very first is zero, to learn the cost
    moves: _Moves
    params: Array
    cost: Array


def turned_inward(change: Array, params: Array, bounds: Bounds) -> Array:
    """The opposite change, for an unknown whose bound leaves no room for this one."""
    return namespace(params).where(within(bounds, params + change) == params, -change, change)


def _no_moves(like: Array) -> _Moves:
    zeros = namespace(like).zeros_like(like)
    return _Moves(zeros, zeros, zeros + float("inf"), zeros + 1, zeros)


def nudge_from(params: Array, waiting: Array, guess: Array) -> Nudge:
    xp = namespace(params)
    zeros, waiting = xp.zeros_like(params[0, :]), waiting & (guess != 0)
    return Nudge(xp.any(waiting, axis=0), waiting, guess, zeros, _no_moves(zeros), params, zeros)


def point_of_nudge(nudge: Nudge, bounds: Bounds | None) -> Array:
    xp = namespace(nudge.params)
    return within(bounds, nudge.params + xp.where(first_of(nudge.waiting), nudge.guess * nudge.share, 0.0))


def after_nudging(nudge: Nudge, params: Array, cost: Array, size: Array, plain: float = 1.0) -> Nudge:
    """`size` is what changes in the cost are compared with. A move that has no effect keeps the share `plain`."""
    xp, share, moves = namespace(cost), nudge.share, nudge.moves
    change = xp.abs(cost - nudge.cost) / nonzero_or_one(size)
    is_short, is_long = change < _LEAST, ~(change <= _MOST)
    is_kept = (share == 0) | ~(is_short | is_long) | (moves.tries == _MOST_TRIES)
    is_best = is_short & (change > 2 * moves.change + _ULPS * epsilon(cost))
    moves = _Moves(
        moves.tries + 1,
        xp.where(is_short, share, moves.short),
        xp.where(is_long, share, moves.long),
        xp.where(is_best, share, xp.where(moves.change > 0, moves.best, plain)),
        xp.where(is_best, change, moves.change),
    )
    waiting = nudge.waiting & ~(first_of(nudge.waiting) & is_kept & (share != 0))
    return nudge._replace(
        active=xp.any(waiting, axis=0),
        waiting=waiting,
        share=xp.where(is_kept, 1.0, _next_share(moves, change)),
        moves=tree_map(partial(xp.where, is_kept), _no_moves(share), moves),
        params=xp.where(is_kept & nudge.active, params, nudge.params),
        cost=xp.where(is_kept, cost, nudge.cost),
    )


def _next_share(moves: _Moves, change: Array) -> Array:
    xp, (tries, short, long, best, _) = namespace(change), moves
    # No longer than would do at fourth order, since a wild move may land in another minimum.
    growth = xp.where(change * _LEAP**4 > _MOST, xp.sqrt(xp.sqrt(_MOST / nonzero_or_one(change))), _LEAP)
    share = xp.where(long == xp.inf, short * growth, xp.where(short == 0, long / _LEAP, xp.sqrt(short) * xp.sqrt(long)))
    return xp.where(tries == _MOST_TRIES, best, share)


def nudged(objective: Objective, first: Nudge, problem: Problem) -> Array:
    if objective.linear == objective.free:
        return first.params
    return backend_of(first.params).iterate(partial(_tried, objective), first, problem, brief=True).params


def nudged_together(objective: Objective, params: Array, guess: Array, problem: Problem) -> Array:
    """For one problem, of whose unknowns thousands may need it. Each is taken to have its equal part of the cost."""
    xp, zero = namespace(params), namespace(params).zeros_like(params[:1, :])
    part = xp.mean(as_number(guess != 0, guess), axis=0)
    nudge = nudge_from(zero, zero + part > 0, zero + 1)
    while nudge.active:
        share = point_of_nudge(nudge, None)
        cost = objective.cost(within(problem.bounds, params + share * guess), problem)
        nudge = after_nudging(nudge, share, cost, part * problem.size_of(nudge.cost))
    return params + nudge.params * guess


def _tried(objective: Objective, nudge: Nudge, problem: Problem) -> Nudge:
    params = point_of_nudge(nudge, problem.bounds)
    return after_nudging(nudge, params, objective.cost(params, problem), nudge.cost)
