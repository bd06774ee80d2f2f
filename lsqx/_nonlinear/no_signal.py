"""Giving up on data that hold no signal, such as the background of an image.

There a peak narrows onto one pixel, or a rate runs off, for hundreds of steps that gain next to nothing. A fit is
given up only if it is no better than a constant, and the data scatter about that constant as noise does. A peak that
a poor start has missed fails the second test.
"""

from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace
from .._linalg.stacks import dot, nonzero_or_one
from .losses import terms
from .objective import Objective, total_cost

# In variances of the noise, for each unknown. Chance gives 1 to a linear one, and more to one that searches, as a
# peak's position does.
_GAIN_BY_CHANCE = 4
# Neighbours in noise are correlated by less than this many standard errors, 99 times in 100. Among a few
# points that is no test, so there is a plain limit too.
_CORRELATION_BY_CHANCE, _MOST_CORRELATION = 2.4, 0.33
_NOTICEABLE = 0.01  # a fall in cost, in variances: that of moving a parameter by a tenth of its error
_MOST_IDLE_STEPS = 8  # enough for a run of rejections to end
_FLAT = 1e-3  # the squared pivot of a direction that the data hardly see
_DRIFT = 0.1  # of a parameter's size


class Plateau(NamedTuple):
    """The point at which the cost last fell noticeably, and the steps since."""

    params: Array
    cost: Array
    idle: Array


def baseline(objective: Objective, n_obs: Array, data: Tile) -> Tile:
    """The cost of the data's mean, whether they look like noise about it, and the fit's degrees of freedom."""
    backend, y = backend_of(data["y"]), data["y"]
    xp, count = backend.xp, backend.xp.astype(n_obs, y.dtype)
    root = data.get("root", xp.ones_like(y))
    mean = dot(root * root, y) / nonzero_or_one(dot(root, root))
    scatter = (y - mean) * root
    correlation = dot(scatter, backend.previous_row(scatter)) / dot(scatter, scatter)
    return {
        "cost_of_mean": total_cost(terms(objective.loss, mean[None, :], data, 1.0)),
        "is_white": (correlation * xp.sqrt(count) < _CORRELATION_BY_CHANCE) & (correlation < _MOST_CORRELATION),
        "dof": nonzero_or_one(count - sum(objective.wanted)),
    }


def is_noise(objective: Objective, cost: Array, data: Tile) -> Array:
    """The F-test of a fit with this cost against the mean, on data that look like noise."""
    xp, plain = namespace(cost), data["cost_of_mean"]
    by_chance = _GAIN_BY_CHANCE * sum(objective.wanted) * xp.minimum(cost, plain) / data["dof"]
    return data["is_white"] & (xp.abs(plain - cost) < by_chance)


def extended(plateau: Plateau, params: Array, cost: Array, data: Tile) -> Plateau:
    xp = namespace(cost)
    fell = plateau.cost - cost > _NOTICEABLE * cost / data["dof"]
    return Plateau(
        *(xp.where(fell, *pair) for pair in zip((params, cost, 0.0), plateau._replace(idle=plateau.idle + 1)))
    )


def is_hopeless(objective: Objective, plateau: Plateau, params: Array, pivot: Array, data: Tile) -> Array:
    """Slow convergence to a proper minimum is also a plateau, but no parameter drifts there along a flat direction."""
    xp = namespace(params)
    drifts = xp.any(xp.abs(params - plateau.params) > _DRIFT * xp.abs(params), axis=0) & (pivot < _FLAT)
    return drifts & (plateau.idle >= _MOST_IDLE_STEPS) & is_noise(objective, plateau.cost, data)
