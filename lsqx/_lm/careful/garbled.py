"""Telling slopes that are only rounding, as those of `(exp(-a * t) - exp(-b * t)) / (b - a)` are where a and b merge.

A smooth run proves its Jacobian by finding it the same twice. One that ends on a kink cannot, and the cuts would take
such rounding for kinks. So the Jacobian is found at points a few ulps apart, until two neighbours agree.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import within
from ..._linalg.stacks import apply, apply_transposed, epsilon, nonzero_or_one, norms, uneven
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Problem

_MOST_CHANGE = 1e-2  # of the slopes in the weakest direction. The errors would be off by about as much
_MOST_BEYOND_A_KINK = 1e-3  # only a true kink excuses more than that, and rounding seldom agrees so well by chance
_ULPS = 4  # between the points. Nearer ones share much of their rounding
_MOST_POINTS = 3  # beside the answer, since a true kink or two may lie among them


class _Walk(NamedTuple):
    active: Array
    count: Array
    pull: Array  # of the probe on the last Jacobian. A kernel's loop cannot carry the rows themselves
    differs: Array


class _Given(NamedTuple):
    params: Array
    root: Array
    probe: Array  # residuals of unit mean square
    problem: Problem


def is_garbled(
    objective: Objective, linear: Linearisation, params: Array, root: Array, is_wanted: Array, problem: Problem
) -> Array:
    """`root` times its transpose is the inverse normal matrix."""
    backend, xp = backend_of(params), namespace(params)
    rows = linear.change(apply(root, xp.zeros_like(params) + uneven(params)))
    given = _Given(params, root, rows * (int(problem.y.shape[0]) ** 0.5 / nonzero_or_one(norms(rows))), problem)
    first = _Walk(is_wanted, xp.ones_like(params[0, :]), _pull(linear, given), is_wanted)
    return backend.iterate(partial(_walked, objective), first, given, brief=True).differs


def _pull(linear: Linearisation, given: _Given) -> Array:
    """In standard errors, so that slopes with a random error of 1% change it by 0.01."""
    return apply_transposed(given.root, linear.descent(given.probe))


def _walked(objective: Objective, walk: _Walk, given: _Given) -> _Walk:
    params, xp = given.params, namespace(given.params)
    nearby = within(given.problem.bounds, params * (1 + walk.count * _ULPS * epsilon(params) * uneven(params)))
    pull = _pull(objective.linearise(nearby, given.problem), given)
    most = xp.where(walk.count > 1, _MOST_BEYOND_A_KINK, xp.full_like(walk.count, _MOST_CHANGE))
    differs = xp.where(walk.active, norms(pull - walk.pull) > most, walk.differs)
    return _Walk(walk.active & differs & (walk.count < _MOST_POINTS), walk.count + 1, pull, differs)
