"""How much lower the cost goes near a result, by two methods that share nothing with lsqx.

MINPACK follows smooth valleys, and a random search gets along kinks. Both begin with short steps and only descend, so
that they stay in the result's own basin.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .problems import READ_NOISE, Problems

_RHO = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (1 + np.sqrt(1 + z)),
    "huber": lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z),
    "cauchy": np.log1p,
    "arctan": np.arctan,
    "student": lambda z: 1.25 * np.log1p(z),
}
_FIRST_STEP = 1e-5  # of the residuals' norm
_SEARCH_STEPS = 150
_DIFFERENCE = 1e-5  # of a standard error
_NEGATIVE_COUNTS = 100  # the cost of each count that is predicted below zero
_TRIFLE = 1e-3  # counts


class Polished(NamedTuple):
    params: np.ndarray
    before: np.ndarray  # the cost
    after: np.ndarray


def residuals(problems: Problems, params: np.ndarray, row: int | slice = slice(None)) -> np.ndarray:
    """Signed roots of each observation's cost."""
    y, values = problems.y[row], problems.values(params, row)
    if problems.sigma is None:
        y, values = (y, values) if problems.loss == "poisson" else (y + READ_NOISE**2, values + READ_NOISE**2)
        deviance = 2 * special.kl_div(y, np.maximum(values, 0)) - _NEGATIVE_COUNTS * np.minimum(values, 0)
        return np.copysign(np.sqrt(np.abs(deviance)), y - values)
    sigma = problems.sigma[row]
    if problems.loss == "rician":
        rest = np.sqrt(np.abs(2 * np.log(special.i0e(y / sigma * values / sigma))))
        return np.concatenate([(y - np.abs(values)) / sigma, rest], axis=-1)
    scaled = (y - values) / (2 * sigma)
    own = 2 * np.copysign(np.sqrt(_RHO.get(problems.loss, _RHO["linear"])(scaled * scaled)), scaled)
    if problems.prior is None:
        return own
    return np.concatenate([own, (params[..., 1:2] - problems.prior[row][..., :1]) / problems.prior[row][..., 1:]], -1)


def cost(problems: Problems, params: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.sum(residuals(problems, params) ** 2, axis=-1), nan=np.inf, posinf=np.inf)


def effects(problems: Problems, params: np.ndarray) -> np.ndarray:
    """The model's derivatives by the logarithm of each parameter, in standard deviations: (problems, m, n)."""
    moves = 1e-6 * np.eye(params.shape[1])
    up, down = ([problems.values(params * (1 + s * move)) for move in moves] for s in (1, -1))
    return np.nan_to_num(np.moveaxis((np.array(up) - down) / (2e-6 * problems.noise), 0, -1), posinf=0, neginf=0)


def polish(problems: Problems, params: np.ndarray) -> Polished:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        before = cost(problems, params)
        if problems.loss == "poisson":  # a result may rest a trifle below zero, where the polish may not
            values = problems.model(problems.x, *params.T[..., None])
            before += _NEGATIVE_COUNTS * np.clip(values, -_TRIFLE, 0).sum(axis=1)
        # Along each of these axes, a unit step is one standard error, or at most the parameters' own size.
        _, values, vectors = np.linalg.svd(effects(problems, params), full_matrices=False)
        axes = params[:, :, None] * vectors.mT / np.maximum(values, 1)[:, None, :]
        params = _searched(problems, params, axes, _FIRST_STEP * np.sqrt(before))
        params = np.array([_by_minpack(problems, row, *pair) for row, pair in enumerate(zip(params, axes))])
        return Polished(problems.allowed(params), before, np.minimum(before, cost(problems, params)))


def _searched(problems: Problems, params: np.ndarray, axes: np.ndarray, length: np.ndarray) -> np.ndarray:
    rng, best = np.random.default_rng(0), cost(problems, params)
    for _ in range(_SEARCH_STEPS):
        trial = params + length[:, None] * np.matvec(axes, rng.normal(size=params.shape))
        found = cost(problems, trial)
        params, length = np.where((found < best)[:, None], trial, params), length * np.where(found < best, 1.5, 0.95)
        best = np.minimum(found, best)
    return params


def _by_minpack(problems: Problems, row: int, params: np.ndarray, axes: np.ndarray) -> np.ndarray:
    def misfit(move: np.ndarray) -> np.ndarray:
        return np.nan_to_num(residuals(problems, params + axes @ move, row), nan=1e100, posinf=1e100, neginf=-1e100)

    def slopes(move: np.ndarray) -> np.ndarray:
        ahead, behind = (residuals(problems, params + (move + s * steps) @ axes.T, row) for s in (1, -1))
        return np.nan_to_num((ahead - behind) / (2 * _DIFFERENCE), posinf=0, neginf=0).T

    origin, steps = np.zeros(len(params)), _DIFFERENCE * np.eye(len(params))
    radius = _FIRST_STEP * np.linalg.norm(misfit(origin))
    if not 0 < radius < 1e90:
        return params
    move = optimize.leastsq(misfit, origin, Dfun=slopes, factor=radius, diag=origin + 1, ftol=1e-11, maxfev=200)[0]
    return params + axes @ move
