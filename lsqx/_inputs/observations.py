"""Which observations count, and how much: `sigma`, `weights`, `where`, and missing values."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, as_tile, backend_of, namespace
from .._driver import Operand
from .._linalg.stacks import count, diagonal
from .._result.status import Fault, first_status
from .._stored import stored_as
from .arrays import ArrayLike, as_array, as_real, dtype_of
from .correlation import check_noise_cov, whitened, whitening_for
from .limits import MOST_OBSERVATIONS, check_size

_MATRICES = ("noise_cov", "whitening")


@stored_as("Weighting")
class Weighting(NamedTuple):
    """The arguments of these names: as they were given, as checked arrays, or as a kernel gets them."""

    sigma: Array = None
    weights: Array = None
    where: Array = None
    noise_cov: Array = None  # beside `weights`, which only `curve_fit` can ask for, it is relative
    whitening: Array = None  # of a `noise_cov` that all the problems share, for those without gaps of their own

    @property
    def is_weighted(self) -> bool:
        return self.sigma is not None or self.weights is not None or self.noise_cov is not None

    @property
    def is_absolute(self) -> bool:
        return self.is_weighted and self.weights is None

    def check_choice(self) -> None:
        given = [name for name in ("sigma", "weights", "noise_cov") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"give {given[0]} or {given[1]}, not both: sigma holds known standard deviations, weights relative "
                "inverse variances, and noise_cov a known covariance"
            )


def check_weighting(given: Weighting, data: str, observed: Array, xs: Sequence[Array] = ()) -> dict[str, Array]:
    """The arguments that were given, as arrays whose last axis fits the observations."""
    shape = tuple(observed.shape)
    check_size(f"the number of observations in {data}", shape[-1], MOST_OBSERVATIONS)
    arrays = {name: (as_array if name == "where" else as_real)(value, name) for name, value in as_tile(given).items()}
    if "where" in arrays and dtype_of(arrays["where"]).kind not in "biu":
        raise TypeError(f"where must hold booleans, not {dtype_of(arrays['where'])}")
    covariance = arrays.pop("noise_cov", None)
    arrays = {name: along_observations(array, name, data, shape) for name, array in arrays.items()}
    return arrays if covariance is None else arrays | check_noise_cov(covariance, observed, arrays.get("where"), xs)


def check_observations(y: ArrayLike) -> Array:
    observed = as_array(y, "y")
    if observed.ndim == 0 or observed.shape[-1] == 0:
        raise ValueError(f"y has shape {tuple(observed.shape)}, but it needs observations on its last axis")
    return observed


def along_observations(array: Array, name: str, data: str, shape: tuple[int, ...]) -> Array:
    if array.ndim == 0:
        return array[None]
    if array.shape[-1] not in (1, shape[-1]):
        hint = _remedy(tuple(array.shape), name, data, shape)
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but {data} has shape {shape}: observations lie on the last "
            f"axis, where {name} needs length {shape[-1]} or 1.{hint}"
        )
    return array


def _remedy(own: tuple[int, ...], name: str, data: str, shape: tuple[int, ...]) -> str:
    hints = [f" For one value a problem, pass {name}[..., None]."] * (own == shape[:-1])
    hints += [" It takes booleans, not positions."] * (name == "where")
    runs = [tuple(range(start, stop)) for stop in range(len(shape), 0, -1) for start in range(stop)]
    lengths = [(axes, tuple(shape[axis] for axis in axes)) for axes in runs]
    axes = next((axes for axes, found in lengths if own in (found, (math.prod(found),))), None)
    if axes and data == "y":
        spelt = axes[0] if len(axes) == 1 else tuple(a - len(shape) * (axes[-1] == len(shape) - 1) for a in axes)
        hints.append(f" If the observations lie as {name}'s do, pass axis={spelt} to lsqx.fit.")
    return "".join(hints)


def weighting_operands(weighting: dict[str, Array], work: np.dtype) -> dict[str, Operand]:
    return {
        name: Operand(array, 2 if name in _MATRICES else 1, np.dtype(bool) if name == "where" else work)
        for name, array in weighting.items()
    }


class Weights(NamedTuple):
    """The weights of a tile's observations. Arrays are (m, B) or (B,), and B may be 1."""

    root: Array | None  # square roots of the weights, zero where missing; None if all are 1
    n_obs: Array
    fault: Array  # a `Fault`, or 0
    whitening: Array | None = None  # (m, m, B), for correlated noise; `root` is then 0 or 1
    parts: int | None = None  # 2 for complex observations

    @property
    def invalid(self) -> Array:
        return self.fault != 0

    def with_faults(self, cases: Sequence[tuple[Array | bool, Fault]]) -> "Weights":
        xp = namespace(self.fault)
        return self._replace(fault=xp.where(self.invalid, self.fault, first_status(cases, self.fault)))

    def whitened(self, values: Array) -> Array:
        return whitened(self.whitening, values, self.parts or 1)

    def clean(self, values: Array) -> Array:
        """`values` (m, ..., B) with zero for all that is missing, whatever stood there."""
        if self.root is None:
            return values
        return namespace(values).where(self._like(values) > 0, values, 0.0)

    def apply(self, values: Array) -> Array:
        return self.whitened(values if self.root is None else self.clean(values) * self._like(values))

    def _like(self, values: Array) -> Array:
        root: Array = self.root
        return root if values.ndim == 2 else root[:, None, :]

    def total(self, like: Array) -> Array:
        """The sum of the weights."""
        xp = namespace(like)
        if self.whitening is not None:
            m = self.whitening.shape[0]
            own = xp.sum(self.whitening * self.whitening, axis=0)
            total = xp.sum(own if self.root is None else own * self.root[:m, :], axis=0)
            return total * (self.parts or 1)
        return xp.astype(self.n_obs, like.dtype) if self.root is None else xp.sum(self.root * self.root, axis=0)

    def twice(self) -> "Weights":
        """For the real and then the imaginary parts of complex observations."""
        root = None if self.root is None else namespace(self.root).concat([self.root, self.root])
        return self._replace(root=root, n_obs=2 * self.n_obs, parts=2)


def weigh(weighting: Weighting, y: Array | None, xs: Sequence[Array], rows: int, like: Array) -> Weights:
    """Apply the rules for missing and invalid observations to the data, which are (m, B) or (m, n, B).

    An invalid problem keeps no observation, so that nothing infinite reaches the arithmetic.
    """
    backend, (sigma, weights, where, noise_cov, whitening) = backend_of(like), weighting
    xp, data = backend.xp, [(y, Fault.INFINITE_Y)] * (y is not None) + [(x, Fault.INFINITE_X) for x in xs]
    suspect = [(a, fault) for a, fault in data if backend.compiles or not backend.surely_all(xp.isfinite(a))]
    is_whole = not suspect and all(array is None for array in (sigma, where))
    if is_whole and (whitening is not None or not weighting.is_weighted):
        return Weights(None, backend.full((1,), rows, like, xp.int32), backend.full((1,), 0, like, xp.int8), whitening)
    present, wrong = backend.full((rows, 1), True, like, xp.bool), []
    for array, fault in suspect:
        missing, infinite = (t if t.ndim == 2 else xp.any(t, axis=1) for t in (xp.isnan(array), xp.isinf(array)))
        present = present & ~missing
        wrong.append((infinite, fault))
    if where is not None:
        present = present & where
    root: Array = 1.0
    if sigma is not None:
        present = present & (sigma < xp.inf)
        wrong.append((sigma <= 0, Fault.SIGMA))
        root = 1 / xp.where((sigma > 0) & (sigma < xp.inf), sigma, 1.0)
    elif noise_cov is not None:
        present = present & (diagonal(noise_cov) < xp.inf)
        if whitening is None or (suspect and not backend.surely_all(present == (diagonal(whitening) != 0))):
            whitening, is_definite = whitening_for(noise_cov, present)
            wrong.append((~is_definite, Fault.NOISE_COV))
    elif weights is not None:
        present = present & (xp.abs(weights) > 0)
        wrong.append(((weights < 0) | xp.isinf(weights), Fault.WEIGHT))
        root = xp.sqrt(xp.where((weights > 0) & (weights < xp.inf), weights, 1.0))
    n_obs = count(present)
    fault = first_status([(xp.any(present & found, axis=0), fault) for found, fault in wrong], n_obs)
    return Weights(xp.astype(present & (fault == 0), like.dtype) * root, n_obs, fault, whitening)


def real_rows(values: Array) -> Array:
    """Complex observations as real ones: all the real parts, then all the imaginary ones."""
    xp = namespace(values)
    if dtype_of(values).kind != "c":
        return xp.concat([values, xp.zeros_like(values)])
    return xp.concat([xp.real(values), xp.imag(values)])
