"""What both stages check before they report a minimum, and the outputs that they share."""

from .._backend import Array, Tile, namespace
from .._inputs.constraints import within
from .._inputs.observations import Weights
from .._linalg.stacks import epsilon, spread
from .iteration.rounding import COST_ULPS
from .objective import Objective
from .problem import Inputs, Problem

# Values of `pending`. A stage takes the problems at its level and above.
NEEDS_CONSTRAINTS, NEEDS_QR, NEEDS_CARE, NEEDS_MORE_STEPS = 1, 2, 3, 4


def starting_point(objective: Objective, inputs: Inputs, problem: Problem) -> Array:
    """The point at which an earlier stage left off, with one column for each problem."""
    held = objective.held(problem)
    start = inputs.start if held is None else namespace(held).where(held, inputs.p0, inputs.start)
    return spread(within(problem.bounds, start), inputs.problems)


def is_solvable(weights: Weights, inputs: Inputs) -> Array:
    present = ~weights.invalid & (weights.n_obs > 0)
    return spread(present if inputs.filled is None else present & inputs.filled, inputs.problems)


def may_be_saddle(objective: Objective, norms: Array, params: Array, cost: Array, problem: Problem) -> Array:
    """Whether a free unknown never left its start. Only a symmetry does that, and it may hide a way down."""
    xp, eps, held = namespace(params), epsilon(params), objective.held(problem)
    cost = objective.misfit(cost, problem)
    unmoved = xp.abs(params - problem.p0) * norms <= COST_ULPS * eps * xp.sqrt(cost)
    if held is not None:
        unmoved = unmoved & ~held
    if problem.bounds is not None:
        unmoved = unmoved & ~problem.bounds.touches(params)
    return xp.any(unmoved, axis=0) & (cost > eps * problem.y_squares)


def extras(objective: Objective, inputs: Inputs, weights: Weights, params: Array, iterations: Array) -> Tile:
    outputs = {"iterations": iterations}
    if inputs.bounds is not None:
        fixed, resting = objective.fixed(params), inputs.bounds.touches(params)
        resting = resting if inputs.fixed is None else resting & ~inputs.fixed
        outputs["at_bound"] = resting if fixed is None else resting & ~fixed
    if inputs.weighting.is_weighted:
        outputs["weight_sum"] = spread(weights.total(params), params.shape[-1])
    return outputs
