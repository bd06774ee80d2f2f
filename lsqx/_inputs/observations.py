"""Which observations count, and how much: `sigma`, `weights`, `where`, and missing values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, as_tile, backend_of, namespace
from .._driver import Operand
from .._linalg.stacks import count
from .._stored import stored_as
from .arrays import ArrayLike, as_array, as_real, dtype_of


@stored_as("Weighting")
class Weighting(NamedTuple):
    """The arguments of these names: as they were given, as checked arrays, or as a kernel gets them."""

    sigma: Array = None
    weights: Array = None
    where: Array = None

    @property
    def is_weighted(self) -> bool:
        return self.sigma is not None or self.weights is not None


def check_weighting(given: Weighting, data: str, shape: tuple[int, ...]) -> dict[str, Array]:
    """The arguments that were given, as arrays whose last axis fits the observations of `data`."""
    if given.sigma is not None and given.weights is not None:
        raise ValueError("give sigma (known standard deviations) or weights (relative ones), not both")
    arrays = {name: (as_array if name == "where" else as_real)(value, name) for name, value in as_tile(given).items()}
    if "where" in arrays and dtype_of(arrays["where"]).kind not in "biu":
        raise TypeError(f"where must hold booleans, not {dtype_of(arrays['where'])}")
    return {name: along_observations(array, name, data, shape) for name, array in arrays.items()}


def check_observations(y: ArrayLike) -> Array:
    observed = as_array(y, "y")
    if observed.ndim == 0 or observed.shape[-1] == 0:
        raise ValueError(f"y has shape {tuple(observed.shape)}, but it needs observations on its last axis")
    return observed


def along_observations(array: Array, name: str, data: str, shape: tuple[int, ...]) -> Array:
    if array.ndim == 0:
        return array[None]
    if array.shape[-1] not in (1, shape[-1]):
        hint = f" For one value a problem, pass {name}[..., None]." if tuple(array.shape) == shape[:-1] else ""
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but {data} has shape {shape}: observations lie on the last "
            f"axis, where {name} needs length {shape[-1]} or 1.{hint}"
        )
    return array


def weighting_operands(weighting: dict[str, Array], work: np.dtype) -> dict[str, Operand]:
    return {name: Operand(a, 1, np.dtype(bool) if name == "where" else work) for name, a in weighting.items()}


class Weights(NamedTuple):
    """The weights of a tile's observations. Arrays are (m, B) or (B,), and B may be 1."""

    root: Array | None  # square roots of the weights, zero where missing; None if all are 1
    n_obs: Array
    invalid: Array

    def clean(self, values: Array) -> Array:
        """`values` (m, ..., B) with zero for all that is missing, whatever stood there."""
        if self.root is None:
            return values
        return namespace(values).where(self._like(values) > 0, values, 0.0)

    def apply(self, values: Array) -> Array:
        return values if self.root is None else self.clean(values) * self._like(values)

    def _like(self, values: Array) -> Array:
        root: Array = self.root
        return root if values.ndim == 2 else root[:, None, :]

    def total(self, like: Array) -> Array:
        """The sum of the weights."""
        xp = namespace(like)
        return xp.astype(self.n_obs, like.dtype) if self.root is None else xp.sum(self.root * self.root, axis=0)

    def twice(self) -> "Weights":
        """For the real and then the imaginary parts of complex observations."""
        root = None if self.root is None else namespace(self.root).concat([self.root, self.root])
        return Weights(root, 2 * self.n_obs, self.invalid)


def weigh(weighting: Weighting, data: Sequence[Array], rows: int, like: Array) -> Weights:
    """Apply the rules for missing and invalid observations to `data`, arrays of shape (m, B) or (m, n, B).

    An invalid problem keeps no observation, so that nothing infinite reaches the arithmetic.
    """
    backend = backend_of(like)
    xp = backend.xp
    suspect = [array for array in data if backend.compiles or not backend.surely_all(xp.isfinite(array))]
    if not suspect and all(array is None for array in weighting):
        return Weights(None, backend.full((1,), rows, like, xp.int32), backend.full((1,), False, like, xp.bool))
    present = backend.full((rows, 1), True, like, xp.bool)
    wrong = ~present
    for array in suspect:
        missing, infinite = xp.isnan(array), xp.isinf(array)
        present = present & ~(missing if array.ndim == 2 else xp.any(missing, axis=1))
        wrong = wrong | (infinite if array.ndim == 2 else xp.any(infinite, axis=1))
    sigma, weights, where = weighting
    if where is not None:
        present = present & where
    root: Array = 1.0
    if sigma is not None:
        present, wrong = present & (sigma < xp.inf), wrong | (sigma <= 0)
        root = 1 / xp.where((sigma > 0) & (sigma < xp.inf), sigma, 1.0)
    elif weights is not None:
        present, wrong = present & (xp.abs(weights) > 0), wrong | (weights < 0) | xp.isinf(weights)
        root = xp.sqrt(xp.where((weights > 0) & (weights < xp.inf), weights, 1.0))
    invalid = xp.any(present & wrong, axis=0)
    return Weights(xp.astype(present & ~invalid, like.dtype) * root, count(present), invalid)


def real_rows(values: Array) -> Array:
    """Complex observations as real ones: all the real parts, then all the imaginary ones."""
    xp = namespace(values)
    if dtype_of(values).kind != "c":
        return xp.concat([values, xp.zeros_like(values)])
    return xp.concat([xp.real(values), xp.imag(values)])
