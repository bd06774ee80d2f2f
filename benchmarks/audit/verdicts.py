"""Each fit's status and error bars, held against the polish and the truth."""

import warnings
from typing import NamedTuple

import numpy as np

import lsqx

from .polish import cost, effects, polish
from .problems import ROBUST, Problems

ALLOWED_GAIN = {"float64": 1e-6, "float32": 1e-2}  # the share of the cost that a SUCCESS may leave
_OUTLIER = 5  # standard deviations: under a robust loss, a point further off determines nothing
_MOST_RELATIVE_ERROR = 100  # a parameter whose error is more times its size is not determined
_SLOPE_ERROR = 1e-10  # of the differences that give the slopes: a smaller singular value is their rounding
_ROUNDINGS = 2  # that the result may be off by
_NEARBY = 1e-3  # of each parameter: the model rounds differently at such points, but by about as much
_STILL = 0.01  # of each parameter: the polish moves one that is at a minimum by less


class Verdicts(NamedTuple):
    success: np.ndarray  # where a direction is free, that is `RANK_DEFICIENT` with just that rank missing
    false_success: np.ndarray
    false_alarm: np.ndarray  # no SUCCESS, at a minimum where every parameter is determined
    covered: np.ndarray  # for a success, the share of its parameters within two standard errors of the truth
    is_true: np.ndarray  # a success with errors, which fits at least as well as a truth that has every component
    gain: np.ndarray  # the share of the cost that the polish removed


def _rounding(problems: Problems, params: np.ndarray, slopes: np.ndarray, dtype: str) -> np.ndarray:
    """The cost of what the precision hides: the last digits of the parameters, and the error of the model's values."""
    nearby = params * (1 + _NEARBY * np.random.default_rng(0).normal(size=(8, *params.shape)))
    arguments = [a.astype(dtype) for a in (problems.x, *np.moveaxis(nearby, -1, 0)[..., None])]
    errors = problems.model(*arguments) - problems.model(*(a.astype(float) for a in arguments))
    of_values = np.nanmax(np.sum((errors / problems.noise) ** 2, axis=-1), axis=0)
    return _ROUNDINGS**2 * (np.sum((np.finfo(dtype).eps * slopes) ** 2, axis=(1, 2)) + of_values)


def _is_inlier(problems: Problems, params: np.ndarray) -> np.ndarray:
    misfit = np.abs(problems.y - problems.model(problems.x, *params.T[..., None]))
    return (misfit < _OUTLIER * problems.noise) | (problems.loss not in (*ROBUST, "student"))


def judge(problems: Problems, fit: lsqx.Fit, dtype: str) -> Verdicts:
    success, params, stderr = np.asarray(fit.success), np.asarray(fit.params, float), np.asarray(fit.stderr, float)
    is_wrong = success & (problems.free > 0)
    is_wrong |= success & ~np.isclose(problems.allowed(params), params, 1e3 * np.finfo(dtype).eps, 0).all(axis=1)
    if problems.free:
        success = (fit.status == lsqx.Status.RANK_DEFICIENT) & (fit.rank == params.shape[1] - problems.free)
    polished = polish(problems, np.nan_to_num(params))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        slopes = effects(problems, polished.params)
        rounding = _rounding(problems, params, slopes, dtype)
        gain = (polished.before - polished.after - rounding) / polished.before
        is_minimum = gain <= ALLOWED_GAIN[dtype]
        is_still = np.all(np.abs(polished.params - params) <= _STILL * np.abs(params), axis=1) | (problems.free > 0)
        counted = slopes * _is_inlier(problems, polished.params)[..., None]
        values = np.linalg.svd(counted, compute_uv=False)
        is_determined = values[:, -1 - problems.free - (problems.loss == "tie")] > np.maximum(
            1 / _MOST_RELATIVE_ERROR, _SLOPE_ERROR * values[:, 0]
        )
        has_errors = np.all((stderr > 0) & (np.isfinite(stderr) | (problems.free > 0)), axis=1)
        # Some models take a width, say, with either sign.
        covered = np.mean(np.abs(np.abs(params) - np.abs(problems.truth)) <= 2 * stderr, axis=1)
        is_true = (polished.before <= cost(problems, problems.truth)) & np.all(problems.truth != 0, axis=1)
    false_alarm = ~success & is_minimum & is_still & is_determined
    false_success, is_true = is_wrong | (success & ~(is_minimum & has_errors)), is_true & success & (not problems.free)
    return Verdicts(success, false_success, false_alarm, covered, is_true, gain)
