"""What a nonlinear kernel is given, and the same made ready for the solver. Arrays have the batch last."""

from typing import NamedTuple

from .._backend import Array, Tile, named, namespace
from .._inputs.constraints import Bounds, Constraints
from .._inputs.observations import Weighting
from .._linalg.stacks import epsilon


class Inputs(NamedTuple):
    """A stage's operands. Those that do not apply are None."""

    y: Array
    sigma: Array
    weights: Array
    where: Array
    noise_cov: Array
    whitening: Array
    p0: Array  # the caller's start
    lower: Array
    upper: Array
    C: Array
    d: Array
    d_upper: Array
    fixed: Array  # where that differs between problems
    prior_mean: Array
    prior_sd: Array
    loss_scale: Array
    tol: Array
    max_iter: Array
    # Where an earlier stage left off, and the step at which this one does.
    start: Array
    iterations: Array
    limit: Array
    filled: Array  # false for the padding of a compiled tile
    model: Tile  # the predictors and the model's constants, under the keys that its curve knows

    @classmethod
    def of(cls, tile: Tile) -> "Inputs":
        return named(cls, tile)._replace(model={key: a for key, a in tile.items() if key not in cls._fields})

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.sigma, self.weights, self.where, self.noise_cov, self.whitening)

    @property
    def bounds(self) -> Bounds | None:
        return None if self.lower is None else Bounds(self.lower, self.upper)

    @property
    def problems(self) -> int:
        return max(array.shape[-1] for array in (*self[:-1], *self.model.values()) if array is not None)


# The inputs whose first axis is not the observations'. All others that have an axis lie along them.
CONSTRAINTS = ("C", "d", "d_upper")
PER_UNKNOWN = frozenset({"p0", "start", "lower", "upper", "fixed", *CONSTRAINTS})
PRIOR_KEYS = ("prior_mean", "prior_sd")  # they lie along rows of their own


class Prior(NamedTuple):
    """More observations, of the prior's function."""

    mean: Array
    root: Array  # of the weights, zero where there is none


class Problem(NamedTuple):
    """Real rows and real unknowns, with finite stand-ins for whatever is missing."""

    y: Array
    root: Array | None  # of the weights, zero where an observation is missing; None if all are 1
    loss_scale: Array
    p0: Array
    bounds: Bounds | None
    constraints: Constraints | None
    model: Tile
    whitening: Array | None = None  # for correlated noise: `y` has been multiplied by it, and the model is to be
    y_squares: Array = None  # the squared norm of the weighted data, against which rounding is judged
    prior: Prior | None = None
    usual_cost: Array = None  # under a likelihood whose cost has no natural zero: the number of observations
    rcond: Array = None  # the least sine at which QR takes a column for independent, if each problem has its own

    def size_of(self, cost: Array) -> Array:
        """What changes in the cost are compared with."""
        if self.usual_cost is None:
            return cost
        return self.usual_cost + epsilon(cost) ** 0.5 * namespace(cost).abs(cost)
