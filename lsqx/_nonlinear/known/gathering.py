"""All that a call knows besides its data: first checked, and then prepared beside the model."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of
from ..._driver import Operand, read
from ..._inputs.arrays import as_array, as_real, dtype_of, like_kind
from ..._inputs.calls import SolverOptions
from ..._inputs.likelihoods import Noise
from ..._inputs.observations import along_observations
from ..._lm.known.densities import ARRAY
from ..._model.arguments.shapes import Shapes
from ..._model.context import Context, PreparedModel
from ..._model.probe import is_known
from ..._model.sides.curves import prepare_side, with_sides
from ..._model.sides.likelihood import prepare_likelihood
from .constraints import Arrange, CheckedConstraints, check_constraints
from .parameters import Parameters
from .prior import CheckedPrior, check_prior
from .ties import Tying

PRIOR, RELATIONS, LIKELIHOOD = "prior", "constraints", "likelihood"  # the roles of a model's sides


class Known(NamedTuple):
    parameters: Parameters
    constraints: CheckedConstraints
    prior: CheckedPrior
    noise: Noise | None = None  # with checked arrays

    @property
    def arrays(self) -> dict[str, Array]:
        own = {} if self.noise is None else {f"{ARRAY}{i}": array for i, array in enumerate(self.noise._arrays)}
        return {**self.constraints.arrays, **(self.prior.arrays or {}), **own}

    def operands(self, work: np.dtype) -> dict[str, Operand]:
        return {key: Operand(a, 2 if key == "C" else 1, like_kind(work, a)) for key, a in self.arrays.items()}

    def beside(self, model: PreparedModel, context: Context, operands: Mapping[str, Operand]) -> PreparedModel:
        """`context` is the model's, and `operands` hold the data."""
        given = {PRIOR: self.prior.side, RELATIONS: self.constraints.side}
        sides = {role: prepare_side(*side, f"the {role}", context) for role, side in given.items() if side is not None}
        if self.noise is not None and self.noise._function is not None:
            arrays = [operands[key] for key in ("y", *(key for key in self.arrays if key.startswith(ARRAY)))]
            y, *others = _samples(arrays, context)
            sides[LIKELIHOOD] = prepare_likelihood(self.noise._function, [y * 1.0, _near(y), *others], context)
        return with_sides(model, sides)

    def tying(self, context: Context) -> Tying | None:
        if not (tied := self.parameters.ties.tied):
            return None
        values = prepare_side(*self.parameters.values_of(tied), "the function in tied", context)
        return Tying(values, self.parameters.is_tied, self.constraints.of_ties)


def check_known(
    options: SolverOptions,
    parameters: Parameters,
    y: tuple[int, ...] = (),
    shapes: Shapes | None = None,
    shared: Collection[str] = (),
    arrange: Arrange | None = None,
    every_tie: bool = False,
) -> Known:
    """`y` is the data's shape."""
    constraints, noise = check_constraints(options.constraints, options.bounds, parameters, arrange, every_tie), None
    if isinstance(loss := options.loss, Noise):
        arrays = (as_array(array, "the loss's array") for array in loss._arrays)
        arrays = (array if dtype_of(array).kind == "b" else as_real(array, "the loss's array") for array in arrays)
        noise = loss._with(arrays=tuple(along_observations(array, "the loss's array", "y", y) for array in arrays))
    return Known(parameters, constraints, check_prior(options.prior, parameters, shapes or {}, shared), noise)


def _samples(operands: list[Operand], context: Context) -> list[np.ndarray]:
    """The first problem's, with made-up values for what is missing or not known yet."""

    def first(operand: Operand) -> np.ndarray:
        values = np.linspace(1, 2, context.rows)
        if is_known(operand) and 0 not in context.batch:
            values = read(operand, context.batch, slice(0, 1))
            values = np.broadcast_to(backend_of(values).to_host(values)[0], context.rows)
        return np.where(np.isfinite(values), values, 1.0).astype(bool if dtype_of(operand.array).kind == "b" else float)

    return list(map(first, operands))


def _near(y: np.ndarray) -> np.ndarray:
    """Values that a model might give: between each observation and their mean, and so within any convex range."""
    return (3 * y + np.mean(y)) / 4
