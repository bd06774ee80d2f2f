"""One piece of a long curve at given parameters: its part of the normal equations, and of all that a fit reports."""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, Tile, as_tile, namespace
from ..._linalg.stacks import as_number, spread
from ..iteration.systems import Normal
from ..objective import Objective
from ..problem import Inputs
from ..scatter import for_errors, known_noise
from .elimination import SUM, Sums, blocks_of, gram_of, smoothing_in


class Counts(NamedTuple):
    chi2: Array
    weight_sum: Array
    fault: Array


@dataclass(frozen=True)
class Summing:
    """The tile's `common` holds the parameters. Without a `smoothing`, the sums are those for errors."""

    objective: Objective

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        (problem, weights), xp = objective.prepare(inputs), namespace(inputs.p0)
        problem, params, pulls = objective.with_y_squares(problem), spread(tile["common"], inputs.problems), None
        if "smoothing" in tile:
            linear = objective.linearise(params, problem, smoothing_in(objective.loss, tile["smoothing"]))
        else:
            linear, pulls = for_errors(
                objective, params, problem, known_noise(objective, inputs.weighting.is_absolute, params[0, :])
            )
        cost, matrix, norms, *_ = Normal().point(linear)
        matrix = gram_of(blocks_of(linear), tile["basis"])[:-1, ...] if "basis" in tile else matrix
        chi2 = objective.chi2(params, problem, None if "smoothing" in tile and objective.loss != "linear" else linear)
        sums = Sums(
            matrix=matrix[:, :-1, :],
            descent=matrix[:, -1, :],
            squares=norms * norms,
            inside_squares=norms * norms,
            blur=xp.zeros_like(norms),
            cost=chi2 if objective.loss == "poisson" else cost,
            y_squares=problem.y_squares,
            own_terms=xp.zeros_like(cost),
            dof=as_number(weights.n_obs, cost),
            pulls=xp.zeros_like(norms[:1, :]) if pulls is None else xp.stack(xp.broadcast_arrays(*pulls)),
        )
        outputs = as_tile(sums, SUM) | as_tile(Counts(chi2, weights.total(cost), weights.fault))
        return {key: spread(array, inputs.problems) for key, array in outputs.items()}
