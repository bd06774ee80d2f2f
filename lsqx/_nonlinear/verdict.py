"""What both kernels ask of a point before they vouch for it, and the outputs that they share."""

from .._backend import Array, Tile, namespace
from .._inputs.observations import Weighed
from .._linalg.stacks import epsilon, spread
from .._result.outputs import variance_factor
from .objective import Objective, within_bounds

# Values of `pending`. A stage takes the problems at its level and above.
NEEDS_CARE, NEEDS_MORE_STEPS = 1, 2


def starting_point(objective: Objective, tile: Tile, data: Tile) -> Array:
    """Where an earlier stage left off, with one column for each problem."""
    xp, start = namespace(tile["p0"]), tile["start"]
    pinned = objective.pinned(data)
    start = start if pinned is None else xp.where(pinned, tile["p0"], start)
    return spread(within_bounds(start, data), max(array.shape[-1] for array in tile.values()))


def is_solvable(weighed: Weighed, tile: Tile, start: Array) -> Array:
    present = ~weighed.invalid & (weighed.n_obs > 0)
    if "filled" in tile:
        present = present & tile["filled"]
    return spread(present, start.shape[-1])


def faded(lengths: Array, peak: Array, params: Array, data: Tile, margin: float = 1.0) -> Array:
    """The unknowns that have ceased to matter, as a rate does when its amplitude fits to zero.

    Their columns may still be independent, but they have shrunk, and now move the model by less than rounding.
    """
    xp, eps = namespace(lengths), epsilon(lengths)
    size = xp.sqrt(data["energy"]) + xp.max((xp.abs(params) + eps**0.5 * xp.abs(data["p0"])) * lengths, axis=0)
    return (lengths < 1e-3 * peak) & (lengths * xp.abs(params) <= margin * eps**0.75 * size)


def may_be_saddle(objective: Objective, lengths: Array, params: Array, cost: Array, data: Tile) -> Array:
    """Whether a free unknown never left its start. Only a symmetry does that, and it may hide a way down."""
    xp, eps = namespace(params), epsilon(params)
    still = xp.abs(params - data["p0"]) * lengths <= 10 * eps * xp.sqrt(cost)
    pinned = objective.pinned(data)
    if pinned is not None:
        still = still & ~pinned
    if "lower" in data:
        still = still & ~on_bounds(params, data)
    return xp.any(still, axis=0) & (cost > eps * data["energy"])


def on_bounds(params: Array, data: Tile) -> Array:
    return (params <= data["lower"]) | (params >= data["upper"])


def noise_variance(objective: Objective, tile: Tile, cost: Array, dof: Array) -> Array:
    return variance_factor(cost, dof, "sigma" in tile or objective.loss == "poisson")


def extras(objective: Objective, tile: Tile, weighed: Weighed, params: Array, iterations: Array) -> Tile:
    xp, count = namespace(params), params.shape[-1]
    outputs = {"iterations": iterations}
    if "lower" in tile:
        fixed = objective.pinned({"p0": params})
        resting = on_bounds(params, tile)
        outputs["at_bound"] = resting if fixed is None else resting & ~fixed
    if "sigma" in tile or "weights" in tile:
        outputs["weight_sum"] = spread(weighed.total(xp.zeros_like(params[0, :])), count)
    return outputs
