"""A quick check at the answer for one curve, by plain calls of the model alone. It holds the kernel to the function
directly, as `kernel.py` holds it to the record. It raises no alarm: what it doubts gets the whole check."""

import functools
import math

import numpy as np

from ..._backend import NUMPY, Tile, named
from ..._driver import Solved
from ..._inputs.observations import Weighting, weigh
from ..._lm import losses
from ..._lm.problem import Problem
from ..._model.called import Called, PlainCall, as_parameters
from ..._model.checking.comparison import VALUE_POWER, generic_direction
from ..._result.status import Status
from ..plan import Work

_STEP = 1e-6  # of the data's size: far above rounding, and too short to show a bend
_ERROR_SHARE = 1e-3  # the covariance is that of the point before the last step, which is some tenth of this
_EPS = {np.dtype(kind): float(np.finfo(kind).eps) for kind in (np.float32, np.float64)}
_direction = functools.cache(generic_direction)


def passes_at_a_glance(work: Work, solved: Solved) -> bool:
    """For a record that has never been checked, so it takes a look at the errors too."""
    shortcuts, arrays = work.model.shortcuts, {key: operand.array for key, operand in work.operands.items()}
    is_plain = all(type(array) is np.ndarray for array in arrays.values()) and "noise_cov" not in arrays
    is_plain = is_plain and not (work.model.sides or work.tying or work.setup.known.noise)
    if not (is_plain and work.batch == () and len(shortcuts) == 1 and work.setup.placement.backend is NUMPY):
        return False
    plain = shortcuts[0].references[-1]
    xs = {key: arrays[key].astype(work.operands[key].dtype) for key in work.objective.predictors}
    with np.errstate(all="ignore"):
        return isinstance(plain, Called) and looks_right(plain.call, work, arrays | xs, solved, needs_errors=True)


def looks_right(model: PlainCall, work: Work, arrays: Tile, solved: Solved, needs_errors: bool = False) -> bool:
    """`arrays` are the operands that describe the data, on the host."""
    objective, outputs = work.objective, solved.outputs
    if outputs["status"].size != 1 or outputs["status"].item() != Status.SUCCESS:
        return False
    y, params, chi2 = arrays["y"].reshape(-1), outputs["params"].reshape(-1).astype(float), outputs["chi2"].item()
    eps = max(*map(_EPS.__getitem__, work.setup.precision), objective.curve.accuracy.values)
    root, is_absolute = None, "sigma" in arrays
    if "sigma" in arrays or "weights" in arrays or "where" in arrays or outputs["n_obs"].item() != len(y):
        given = {key: arrays[key].reshape(-1, 1) for key in Weighting._fields if key in arrays}
        given = {key: array.astype(bool if key == "where" else float) for key, array in given.items()}
        weights = weigh(named(Weighting, given), y[:, None], [], len(y), params)
        root = None if weights.root is None else weights.root[:, 0]

    def weighted(values: np.ndarray) -> np.ndarray:
        return values if root is None else np.where(root > 0, values * root, 0.0)

    def length(values: np.ndarray) -> float:
        values = weighted(values)
        return math.sqrt(np.vdot(values, values).real)

    def curve(point: np.ndarray) -> np.ndarray:
        xs = [arrays[key].flatten() for key in objective.predictors]
        return np.array(model(xs, as_parameters(point, objective.complex_params)), subok=True)

    try:
        values, size = curve(params), length(y * 1.0)
        misfit = math.sqrt(_deviance(values, y, root)) if objective.loss == "poisson" else length(y - values)
        if not abs(misfit - math.sqrt(chi2)) <= _STEP * misfit + eps**VALUE_POWER * size:
            return False
        if objective.loss != "linear" or (step := _step(outputs, is_absolute, _STEP * size)) is None:
            return not needs_errors
        moved = next((point for point in (params + step, params - step) if _is_within(point, arrays)), None)
        if moved is None:
            return not needs_errors
        return abs(length(curve(moved) - values) / (_STEP * size) - 1) <= _ERROR_SHARE
    except Exception:
        return False


def _deviance(values: np.ndarray, y: np.ndarray, root: np.ndarray | None) -> float:
    counts = y * 1.0 if root is None else np.where(root > 0, y, 0.0)
    values = np.broadcast_to(values if root is None else np.where(root > 0, values, 0.0), y.shape)
    return float(losses.chi2("poisson", values, named(Problem, {"y": counts, "root": root})))


def _step(outputs: Tile, is_absolute: bool, change: float) -> np.ndarray | None:
    """One that changes the weighted curve by so much, if the covariance is right. None if that tells nothing."""
    units, dof = outputs["cov_units"].reshape(-1) * outputs["scatter"].item(), outputs["dof"].item()
    matrix = outputs["cov"].reshape(len(units), len(units)).astype(float)
    vector = _direction(units.shape) / np.sqrt(matrix.diagonal() + 1e-300)
    product = matrix @ vector
    squared_change = (vector @ product) * (1.0 if is_absolute else outputs["chi2"].item() / max(dof, 1))
    return units * product * (change / math.sqrt(squared_change)) if squared_change > 0 and dof > 0 else None


def _is_within(params: np.ndarray, arrays: Tile) -> bool:
    return "lower" not in arrays or not np.count_nonzero((params < arrays["lower"]) | (params > arrays["upper"]))
